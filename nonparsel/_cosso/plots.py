"""COSSO's terms and its path, as figures."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from .._base.results import Results
from .._families import Family
from .._formula import Design
from .._inference import Draws
from .._inference.comparisons import Added
from .._reporting import (
    ACCENT,
    Effect,
    draw_criterion,
    draw_effects,
    draw_lines,
    grid_over,
    panels,
)
from .._runtime.arrays import Floats
from .state import COSSOSettings, COSSOState

if TYPE_CHECKING:
    from matplotlib.figure import Figure

CURVE_POINTS, SURFACE_POINTS = 200, 50


@dataclass(frozen=True, eq=False)
class Figures:
    """``linear`` is the linear predictor at the fitted rows, without offset."""

    design: Design
    family: Family
    state: COSSOState
    kept: list[int]
    linear: Floats

    def components(self, terms: Sequence[str] | None = None) -> Figure:
        return draw_effects([self._effect(j) for j in self._shown(terms)], self._label)

    def bands(
        self,
        draws: Draws,
        terms: Sequence[str] | None = None,
        alpha: float = 0.05,
        simultaneous: bool = False,
    ) -> Figure:
        effects = []
        for j in self._shown(terms):
            points = self._points(j)[2]
            band = draws.term_band(points, np.array([j]), alpha, simultaneous)
            effects.append(self._effect(j).within(band.lower, band.upper))
        return draw_effects(effects, self._label)

    def path(self, path: pd.DataFrame, tuning: pd.Series) -> Figure:
        state, labels = self.state, self.design.formula.labels
        figure, (sizes, criterion) = panels(2, columns=1, size=(7.5, 3.0))
        named = [labels[j] for j in self._shown(None)]
        draw_lines(sizes, path, named, "size of effect (s.d.)", state.penalty)
        draw_criterion(criterion, tuning, state.penalty)
        if state.criterion == "cv" and state.errors:
            error = dict(state.errors)["relaxed"]
            criterion.axhline(error, color=ACCENT, linewidth=1, label="relaxed")
            criterion.legend(frameon=False, fontsize="small")
        if state.estimator == "exact" and state.penalties.min() > 0:
            for ax in (sizes, criterion):
                ax.set_xscale("log")
                ax.invert_xaxis()
        return figure

    @property
    def _label(self) -> str:
        name, link = self.design.formula.response.name, self.family.link
        return f"effect on {name if link == 'identity' else f'{link}({name})'}"

    def _shown(self, terms: Sequence[str] | None) -> Sequence[int]:
        if terms is None:
            return sorted(self.kept, key=lambda j: -self.state.effects[j])
        return self.design.formula.find_terms(terms, "terms")

    def _points(self, j: int) -> tuple[tuple[int, ...], tuple[Floats, ...], Floats]:
        """Term j's variables, grids for the first two, and rows that cover the grids.

        Any further variable is held at a value that it has: its upper quartile, since
        a pure interaction all but vanishes at the centre.
        """
        design = self.design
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
        design, variables = self.design, self.design.formula.variables
        drawn, grids, points = self._points(j)
        held = [
            f"at {variables[v].name} = {variables[v].spell(points[0, v])}"
            for v in drawn[2:]
        ]
        dots = None
        if len(drawn) == 1 and not self.family.is_probability:
            residuals = self.family.working(design.y, self.linear + design.offset)[1]
            dots = self.state.term(j, design.x) + residuals
        return Effect(
            "\n".join([design.formula.terms[j].label, *held]),
            tuple(variables[v] for v in drawn[:2]),
            grids,
            self.state.term(j, points).reshape([len(grid) for grid in grids]),
            tuple(design.x[:, v] for v in drawn[:2]),
            dots,
        )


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
        return float(self._family.has_intercept + self._state.edf.sum())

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

    def _banded_plots(self, draws: Draws) -> dict[str, Callable[..., Figure]]:
        return {"components": partial(self._figures.bands, draws)}

    def _plots(self) -> dict[str, Callable[..., Figure]]:
        return {
            "components": self._figures.components,
            "path": partial(self._figures.path, self.path, self.tuning),
            "diagnostics": self._plot_diagnostics,
        }

    @property
    def _figures(self) -> Figures:
        kept, eta = list(self._kept()), self._fitted_linear()
        return Figures(self._design, self._family, self._state, kept, eta)
