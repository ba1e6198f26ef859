"""The result of a COSSO fit."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from .._base.bootstrap import BootstrapResults
from .._base.redundancy import redundancy_notes
from .._base.results import Results
from .._families import Family
from .._inference import RowWeights
from .._reporting import (
    ACCENT,
    Effect,
    Fact,
    draw_criterion,
    draw_effects,
    draw_lines,
    grid_over,
    panels,
)
from .._runtime.arrays import Floats, Ints
from .._runtime.parallel import Runner
from .._runtime.stored import stored
from .bootstrap import COSSOResampler
from .notes import fit_notes
from .state import COSSOSettings, COSSOState

if TYPE_CHECKING:
    from matplotlib.figure import Figure

CRITERIA = {"cv": "CV error", "gcv": "GCV score", "reml": "penalised REML"}
CURVE_POINTS, SURFACE_POINTS = 200, 50


@stored("COSSOResults")
class COSSOResults(Results[COSSOSettings, COSSOState]):
    """A fitted `COSSO`.

    ``table`` has, for each term: ``selected``; ``effect``, the term's standard
    deviation over the rows, on the scale of the linear predictor; ``edf``; and
    ``order``, its place of entry on the path.

    ``plot`` draws ``"components"`` (``terms=[...]`` picks them), ``"path"`` or
    ``"diagnostics"``.

    Examples
    --------
    >>> from nonparsel import datasets, fit
    >>> result = fit("ozone ~ s(temperature) + s(wind)", data=datasets.load_ozone())
    >>> result.table["selected"].to_dict()
    {'s(temperature)': True, 's(wind)': False}
    >>> result.predict({"temperature": [50, 90]}).round().tolist()
    [6.0, 26.0]
    """

    _title = "COSSO"

    @property
    def converged(self) -> bool:
        return bool(self._state.fit.converged)

    @property
    def edf(self) -> pd.Series:
        """Each term's effective degrees of freedom. The intercept has one more."""
        return pd.Series(self._state.edf, self._labels, name="edf", copy=True)

    @property
    def path(self) -> pd.DataFrame:
        """Each term's standard deviation along the penalty, from the simplest model."""
        return pd.DataFrame(
            self._state.path, self._penalties(), self._labels, copy=True
        )

    @property
    def tuning(self) -> pd.Series:
        """The criterion along the penalty. Lower is better."""
        state = self._state
        return pd.Series(
            state.scores, self._penalties(), name=CRITERIA[state.criterion], copy=True
        )

    @property
    def penalty(self) -> float:
        """The chosen budget M or, for the exact estimator, tau squared."""
        return float(self._state.penalty)

    @property
    def estimator(self) -> str:
        """The estimator used, which is the one that "auto" chose."""
        return self._state.estimator

    @property
    def _family(self) -> Family:
        return self._settings.family

    def _penalties(self) -> pd.Index:
        name = "tau squared" if self.estimator == "exact" else "M"
        return pd.Index(self._state.penalties, name=name, copy=True)

    def _kept(self) -> list[int]:
        return sorted(
            {*self._state.fit.theta.nonzero()[0].tolist(), *self._settings.keep}
        )

    def _linear(self, x: Floats) -> Floats:
        fit = self._state.fit
        return fit.intercept + self._state.basis.times(x, fit.beta)

    def _component(self, j: int, x: Floats) -> Floats:
        beta = self._state.fit.beta[self._state.basis.layout[j]]
        if not beta.any():
            return np.zeros(len(x))
        return (
            self._state.basis.component(j, x, beta)
            - self._state.centres[self._state.basis.layout[j]] @ beta
        )

    def _terms(self, x: Floats) -> dict[str, Floats]:
        fit, labels = self._state.fit, self._design.formula.labels
        level = fit.intercept + self._state.centres @ fit.beta
        terms = {label: self._component(j, x) for j, label in enumerate(labels)}
        return {"Intercept": np.full(len(x), level), **terms}

    def _table(self) -> pd.DataFrame:
        state, count = self._state, len(self._design.formula.terms)
        order = pd.array([pd.NA] * count, dtype="Int64")
        order[state.order] = np.arange(1, len(state.order) + 1)
        columns = {
            "selected": np.isin(np.arange(count), self._kept()),
            "effect": state.effects,
            "edf": state.edf,
            "order": order,
        }
        return pd.DataFrame(columns, self._labels)

    def _tables(self) -> dict[str, pd.DataFrame]:
        return {
            "Terms": self.table.sort_values("effect", ascending=False, kind="stable")
        }

    def _facts(self) -> list[Fact]:
        state, settings = self._state, self._settings
        tuned = {"cv": f"{settings.folds}-fold CV", "gcv": "GCV", "reml": "REML"}
        estimator = state.estimator if state.partner is None else "blend"
        return [
            ("Total edf", 1 + state.edf.sum()),
            ("Terms kept", f"{len(self._kept()):,} of {len(state.edf):,}"),
            ("Estimator", estimator + " (auto)" * (settings.estimator == "auto")),
            (
                "Tuned by",
                tuned[state.criterion] if settings.penalty is None else "the user",
            ),
            (f"Penalty ({self._penalties().name})", self.penalty),
            *((f"CV error, {name}", error) for name, error in state.errors),
        ]

    def _notes(self) -> list[str]:
        mu = self.fittedvalues.to_numpy()
        doubts = fit_notes(self._design, self._settings, self._state, mu)
        return [*redundancy_notes(self._design), *doubts]

    def _needed_for(self, terms: Ints) -> list[int]:
        return self._design.formula.variables_in(terms.tolist())

    def _resampler(self, weights: RowWeights, runner: Runner) -> COSSOResampler:
        return COSSOResampler(self._design, self._settings, self._state, weights)

    def _banded_plots(
        self, bootstrap: BootstrapResults
    ) -> dict[str, Callable[..., Figure]]:
        return {"components": partial(self._plot_bands, bootstrap)}

    def _plots(self) -> dict[str, Callable[..., Figure]]:
        return {
            "components": self._plot_components,
            "path": self._plot_path,
            "diagnostics": self._plot_diagnostics,
        }

    def _by_size(self) -> list[int]:
        return sorted(self._kept(), key=lambda j: -self._state.effects[j])

    def _shown(self, terms: Sequence[str] | None) -> Sequence[int]:
        if terms is None:
            return self._by_size()
        return self._design.formula.find_terms(terms, "terms")

    def _effect_points(
        self, j: int
    ) -> tuple[tuple[int, ...], tuple[Floats, ...], Floats]:
        """Term j's first two variables, their grids, and rows that cover the grids.

        Any further variable is held at a value that it has: its upper quartile, since
        a pure interaction all but vanishes at the centre.
        """
        design = self._design
        drawn = tuple(dict.fromkeys(design.formula.terms[j].variables))
        count = CURVE_POINTS if len(drawn) == 1 else SURFACE_POINTS
        variables = design.formula.variables
        grids = tuple(grid_over(variables[v], design.x[:, v], count) for v in drawn[:2])
        mesh = np.meshgrid(*grids, indexing="ij")
        points = np.zeros((mesh[0].size, len(variables)), order="F")
        points[:, drawn[:2]] = np.column_stack([axis.ravel() for axis in mesh])
        for v in drawn[2:]:
            points[:, v] = np.quantile(design.x[:, v], 0.75, method="lower")
        return drawn, grids, points

    def _effect(self, j: int) -> Effect:
        design, variables = self._design, self._design.formula.variables
        drawn, grids, points = self._effect_points(j)
        held = [
            f"{variables[v].name} = {variables[v].spell(points[0, v])}"
            for v in drawn[2:]
        ]
        partial = None
        if len(drawn) == 1 and self._family.name != "binomial":
            eta = self._fitted_linear() + design.offset
            partial = (
                self._component(j, design.x) + self._family.working(design.y, eta)[1]
            )
        return Effect(
            "\n".join(
                [design.formula.terms[j].label, *(f"at {value}" for value in held)]
            ),
            tuple(variables[v] for v in drawn[:2]),
            grids,
            self._component(j, points).reshape([len(grid) for grid in grids]),
            tuple(design.x[:, v] for v in drawn[:2]),
            partial,
        )

    def _effect_label(self) -> str:
        name, link = self._design.formula.response.name, self._family.link
        return (
            f"effect on {name}" if link == "identity" else f"effect on {link}({name})"
        )

    def _plot_components(self, terms: Sequence[str] | None = None) -> Figure:
        return draw_effects(
            [self._effect(j) for j in self._shown(terms)], self._effect_label()
        )

    def _plot_bands(
        self,
        bootstrap: BootstrapResults,
        terms: Sequence[str] | None = None,
        alpha: float = 0.05,
        simultaneous: bool = False,
    ) -> Figure:
        effects = []
        for j in self._shown(terms):
            points = self._effect_points(j)[2]
            band = bootstrap._term_band(points, np.array([j]), alpha, simultaneous)
            effects.append(self._effect(j).within(band.lower, band.upper))
        return draw_effects(effects, self._effect_label())

    def _plot_path(self) -> Figure:
        figure, (sizes, criterion) = panels(2, columns=1, size=(7.5, 3.0))
        labels = self._design.formula.labels
        named = [labels[j] for j in self._by_size()]
        draw_lines(sizes, self.path, named, "size of effect (s.d.)", self.penalty)
        draw_criterion(criterion, self.tuning, self.penalty)
        if self._state.criterion == "cv" and self._state.errors:
            error = dict(self._state.errors)["relaxed"]
            criterion.axhline(error, color=ACCENT, linewidth=1, label="relaxed")
            criterion.legend(frameon=False, fontsize="small")
        if self.estimator == "exact" and self._state.penalties.min() > 0:
            for ax in (sizes, criterion):
                ax.set_xscale("log")
                ax.invert_xaxis()
        return figure
