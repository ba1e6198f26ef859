"""COSSO's terms and its path, as figures."""

from __future__ import annotations

from abc import abstractmethod
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..._base.effects.curves import Limits, effect_rows, grids_for
from ..._base.effects.plotting import banded
from ..._base.effects.steep_ends import STEEP_END, STEEP_END_WITH_LOGARITHM
from ..._base.results.results import Results
from ..._families import Family
from ..._formula import Design
from ..._inference import Draws
from ..._inference.comparisons import Added
from ..._reporting import (
    ACCENT,
    Effect,
    Partial,
    draw_criterion,
    draw_effects,
    draw_lines,
    log_axis,
    panels,
    say,
)
from ..._reporting.canvas import set_title
from ..._runtime.arrays import Floats
from ..inference.logarithms import with_steep_ends
from ..robust import as_least_squares
from ..state import COSSOSettings, COSSOState

if TYPE_CHECKING:
    from matplotlib.figure import Figure

CURVE_POINTS = 200
# Averaging over rows removes noise but not smoothing bias, so an average along a curve
# takes draws with this multiple of the variances. Chosen by benchmarks/effects.py.
ROUGHER_FOR_AVERAGES = 10.0


@dataclass(frozen=True, eq=False)
class Figures:
    """``linear`` is the linear predictor at the fitted rows, without offset."""

    design: Design
    family: Family
    state: COSSOState
    kept: list[int]
    linear: Floats

    def components(
        self,
        limits: Limits | None,
        terms: Sequence[str] | None = None,
        sharey: bool | None = None,
        combine: bool = True,
        points: int = CURVE_POINTS,
    ) -> Figure:
        effects = self.effects(terms, points, limits, combine)
        return draw_effects(effects, self._label, sharey)

    def effects(
        self,
        terms: Sequence[str] | None,
        points: int,
        limits: Limits | None,
        combine: bool,
    ) -> list[Effect]:
        shown = list(self._shown(terms))
        if not combine:
            return [self._effect(j, [j], points, limits) for j in shown]
        extra = self._sole_pairs() if terms is None else []
        sums = [
            (j, [k for k in sorted(shown) if self._is_part(k, j)])
            for j in shown + extra
        ]
        return [self._effect(j, parts, points, limits) for j, parts in sums]

    def path(
        self, path: pd.DataFrame, tuning: pd.Series, terms: Sequence[str] | None = None
    ) -> Figure:
        state, labels = self.state, self.design.formula.labels
        if len(path) < 2:
            figure, (ax,) = panels(1)
            say(ax, "There was no term to choose, so there is no path.")
            return figure
        figure, (sizes, criterion) = panels(2, columns=1, size=(7.5, 3.0))
        named = [labels[j] for j in self._shown(terms)]
        counted = path.index.name == "terms"
        if counted:
            held = len(self.kept) > state.penalty
            name = "number of terms" + ", besides those in keep" * held
            path, tuning = path.rename_axis(name), tuning.rename_axis(name)
        draw_lines(sizes, path, named, "size of effect (s.d.)", state.penalty)
        draw_criterion(criterion, tuning, state.penalty)
        set_title(sizes, "Each term along the path")
        set_title(criterion, "Lower is better; dashed: the fit")
        if state.criterion == "cv" and state.errors:
            error = dict(state.errors)["relaxed"]
            criterion.axhline(error, color=ACCENT, linewidth=1, label="relaxed")
            criterion.legend(frameon=False, fontsize="small")
        for ax in (sizes, criterion):
            if counted:
                ax.locator_params(axis="x", integer=True, nbins=12, min_n_ticks=1)
            elif state.estimator == "exact" and state.penalties.min() > 0:
                log_axis(ax)
                ax.invert_xaxis()
        return figure

    @property
    def _label(self) -> str:
        return f"effect on {self.family.linear_name(self.design.formula.response.name)}"

    def _shown(self, terms: Sequence[str] | None) -> Sequence[int]:
        if terms is None:
            return sorted(self.kept, key=lambda j: -self.state.effects[j])
        return self.design.formula.find_terms(terms, "terms")

    def _is_part(self, k: int, j: int) -> bool:
        """Whether term k is j itself, or one of the terms of lower order within it."""
        terms = self.design.formula.terms
        return k == j or set(terms[k].variables) < set(terms[j].variables)

    def _sole_pairs(self) -> list[int]:
        """Dropped pairs of two kept terms that have no other pair, as in te(a, b).

        The user asked for their surface, which is still the sum of the two.
        """
        variables = [set(term.variables) for term in self.design.formula.terms]
        uses = Counter(v for own in variables if len(own) > 1 for v in own)
        alone = {v for j in self.kept if len(variables[j]) == 1 for v in variables[j]}
        return [
            j
            for j, own in enumerate(variables)
            if len(own) == 2 and j not in self.kept and own <= alone
            if all(uses[v] == 1 for v in own)
        ]

    def _effect(
        self, j: int, parts: list[int], points: int, limits: Limits | None
    ) -> Effect:
        """The sum of the terms ``parts``, over term j's first two variables.

        Any further variable is held at a value that it has: its upper quartile, since
        a pure interaction all but vanishes at the centre.
        """
        design, formula, family = self.design, self.design.formula, self.family
        own = list(dict.fromkeys(formula.terms[j].variables))
        variables = tuple(formula.variables[v] for v in own[:2])
        data = tuple(design.x[:, v] for v in own[:2])
        grids, mesh = grids_for(variables, data, points)
        x = np.zeros((len(mesh[0]), len(formula.variables)), order="F")
        x[:, own[:2]] = np.column_stack(mesh)
        for v in own[2:]:
            x[:, v] = np.quantile(design.x[:, v], 0.75, method="lower")
        dots = None
        if len(own) == 1 and not (family.is_probability or family.is_survival):
            eta = self.linear + design.offset
            weights, residuals = None, design.y - eta
            if not family.is_robust:  # Its working residuals would hide the outliers.
                curvature, residuals = family.working(design.y, eta)
                weights = design.weights * curvature
            dots = Partial(self.state.term(j, design.x) + residuals, design.y, weights)
        estimate = np.sum([self.state.term(k, x) for k in parts], axis=0)
        effect = Effect(
            " + ".join(formula.terms[k].label for k in parts),
            variables,
            grids,
            estimate.reshape([len(grid) for grid in grids]),
            data,
            dots,
            held=tuple((formula.variables[v], x[0, v]) for v in own[2:]),
        )
        if limits is None:
            return effect
        band = limits.draws.sum_band(x, np.array(parts), *limits[1:])
        return effect.within(*band[1:])


class PlottedResults(Results[COSSOSettings, COSSOState]):
    """The figures of `COSSOResults`."""

    @property
    @abstractmethod
    def path(self) -> pd.DataFrame: ...

    @property
    @abstractmethod
    def tuning(self) -> pd.Series: ...

    @property
    def _total_edf(self) -> float:
        return float((not self._family.is_survival) + self._state.edf.sum())

    @property
    def _proxy(self) -> tuple[Design, COSSOSettings]:
        """The problem on which intervals are made."""
        return as_least_squares(self._design, self._settings, self._state)

    def _as_if_added(self, moved: Sequence[int]) -> Added:
        """A dropped variable enters by its terms of the lowest order."""
        dropped, terms = set(moved) - set(self._needed()), self._design.formula.terms
        added: set[int] = set()
        for v in dropped:
            orders = {
                j: len(t.variables) for j, t in enumerate(terms) if v in t.variables
            }
            lowest = min(orders.values(), default=0)
            added.update(j for j, order in orders.items() if order == lowest)
        return Added(tuple(sorted(dropped)), tuple(sorted(added)))

    def _smoothed(self) -> dict[int, float]:
        share = STEEP_END if self._state.pooled is None else STEEP_END_WITH_LOGARITHM
        terms = self._design.formula.terms
        pairs = (
            pair for t in terms for pair in zip(t.variables, t.smooth, strict=True)
        )
        return {v: share for v, smooth in pairs if smooth}

    def _draws_for_average(self, moved: Sequence[int]) -> Draws:
        if not (variables := tuple(v for v in sorted(moved) if v in self._smoothed())):
            return self._default_draws
        if variables not in self._rougher_draws:
            state = with_steep_ends(*self._proxy, self._state, variables)
            rougher = state.fit._replace(theta=ROUGHER_FOR_AVERAGES * state.fit.theta)
            result = type(self)(
                self._design, self._settings, replace(state, fit=rougher)
            )
            result._runner = self._runner
            self._rougher_draws[variables] = result._default_draws
        return self._rougher_draws[variables]

    @cached_property
    def _rougher_draws(self) -> dict[tuple[int, ...], Draws]:
        """The same estimates, with draws that are centred on a less smoothed refit."""
        return {}

    def _effect_tables(
        self, terms: Sequence[str] | None, points: int, limits: Limits, combine: bool
    ) -> list[pd.DataFrame]:
        effects = self._figures.effects(terms, points, limits, combine)
        return [effect_rows(self._design, effect) for effect in effects]

    def _banded_plots(self, draws: Draws) -> dict[str, Callable[..., Figure]]:
        return {"components": banded(self._figures.components, draws)}

    def _plots(self) -> dict[str, Callable[..., Figure]]:
        return {
            "components": partial(self._figures.components, None),
            "path": partial(self._figures.path, self.path, self.tuning),
            "diagnostics": self._plot_diagnostics,
        }

    @property
    def _figures(self) -> Figures:
        kept, eta = list(self._kept()), self._fitted_linear()
        return Figures(self._design, self._family, self._state, kept, eta)
