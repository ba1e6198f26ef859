"""The result of a kernel method: one regression function of plain variables."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from .._base.results import Results, Settings, State
from .._inference import Draws
from .._inference.comparisons import Added
from .._reporting import Effect, draw_effects, grid_over
from .._rows import subsample
from .._runtime.arrays import Floats
from .axis import stretch_axis
from .bootstrap import KernelOptions

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Partial dependence is averaged over so many rows, since each costs a pass.
BACKGROUND_ROWS = 60
GRID_POINTS = 40


class KernelResults(Results[Settings, State]):
    """A result whose regression function does not split into terms."""

    _bootstrap_options = KernelOptions()

    @abstractmethod
    def _on_scale(self, j: int) -> Floats | None:
        """Variable j at the fitted rows on its kernel's scale, unless on its range."""

    def _grid(self, j: int, count: int) -> Floats:
        """Values of variable j, evenly spaced both in its units and on its scale."""
        x, placed = self._design.x[:, j], self._on_scale(j)
        grid = grid_over(self._design.formula.variables[j], x, count)
        if placed is None:
            return grid
        order = np.argsort(x)
        places = np.searchsorted(placed[order], np.linspace(0, 1, count))
        return np.union1d(grid, x[order].take(places, mode="clip"))

    def _terms(self, x: Floats) -> dict[str, Floats]:
        return {"mean": self._linear(x) if len(x) else np.empty(0)}

    def _as_if_added(self, moved: Sequence[int]) -> Added | None:
        return Added() if set(moved) & set(self._needed()) else None

    def _banded_plots(self, draws: Draws) -> dict[str, Callable[..., Figure]]:
        return {"effects": partial(self._plot_bands, draws)}

    def _effect_points(self, j: int) -> tuple[Floats, Floats]:
        """A grid in variable j, and each of its values put into typical rows."""
        design = self._design
        order = np.argsort(self._fitted_linear(), kind="stable")
        typical = subsample(order, BACKGROUND_ROWS)
        grid = self._grid(j, GRID_POINTS)
        points = np.tile(design.x[typical], (len(grid), 1))
        points[:, j] = np.repeat(grid, len(typical))
        return grid, points

    def _effect(self, j: int) -> Effect:
        """Partial dependence: the fit along variable j, averaged over the others."""
        design = self._design
        grid, points = self._effect_points(j)
        curve = self._linear(points).reshape(len(grid), -1).mean(axis=1)
        x = design.x[:, j]
        residuals = np.interp(x, grid, curve) + design.y - self._fitted_linear()
        variable = design.formula.variables[j]
        return Effect(variable.name, (variable,), (grid,), curve, (x,), residuals)

    def _shown(self, terms: Sequence[str] | None) -> Sequence[int]:
        formula = self._design.formula
        return self._kept() if terms is None else formula.find_terms(terms, "terms")

    def _plot_effects(self, terms: Sequence[str] | None = None) -> Figure:
        shown = self._shown(terms)
        return self._draw([self._effect(j) for j in shown], shown)

    def _draw(self, effects: Sequence[Effect], shown: Sequence[int]) -> Figure:
        figure = draw_effects(effects, self._design.formula.response.name)
        return self._uncrowded(figure, shown)

    def _uncrowded(self, figure: Figure, shown: Sequence[int]) -> Figure:
        """Stretch the axis of each variable that left its range, to show its rows."""
        for ax, j in zip(figure.axes, shown, strict=False):
            is_number = self._design.formula.variables[j].kind == "number"
            if is_number and self._on_scale(j) is not None:
                stretch_axis(ax, self._design.x[:, j])
        return figure

    def _plot_bands(
        self,
        draws: Draws,
        terms: Sequence[str] | None = None,
        alpha: float = 0.05,
        simultaneous: bool = False,
    ) -> Figure:
        effects, shown = [], self._shown(terms)
        for j in shown:
            grid, points = self._effect_points(j)
            groups = points.reshape(len(grid), -1, points.shape[1])
            band = draws.average_band(groups, alpha, simultaneous)
            effects.append(self._effect(j).within(band.lower, band.upper))
        return self._draw(effects, shown)
