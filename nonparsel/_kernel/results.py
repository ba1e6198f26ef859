"""The result of a kernel method: one regression function of plain variables."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from .._base.effects.curves import Limits, effect_rows
from .._base.effects.plotting import banded
from .._base.results.results import Results
from .._inference import Draws
from .._inference.comparisons import Added
from .._reporting import Effect, Partial, draw_effects, grid_over
from .._rows import subsample
from .._runtime.arrays import Floats
from .bootstrap import KernelOptions

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Partial dependence is averaged over so many rows, since each costs a pass.
BACKGROUND_ROWS = 60
GRID_POINTS = 60


class KernelResults[Settings, State](Results[Settings, State]):
    """A result whose regression function does not split into terms."""

    _bootstrap_options = KernelOptions()

    def _terms(self, x: Floats) -> dict[str, Floats]:
        return {"mean": self._linear(x) if len(x) else np.empty(0)}

    def _as_if_added(self, moved: Sequence[int]) -> Added | None:
        return Added() if set(moved) & set(self._needed()) else None

    def _banded_plots(self, draws: Draws) -> dict[str, Callable[..., Figure]]:
        return {"effects": banded(self._plot_effects, draws)}

    def _effect(self, j: int, points: int, limits: Limits | None) -> Effect:
        """Partial dependence: the fit along variable j, averaged over typical rows."""
        design = self._design
        variable, x = design.formula.variables[j], design.x[:, j]
        grid = grid_over(variable, x, points)
        order = np.argsort(self._fitted_linear(), kind="stable")
        typical = design.x[subsample(order, BACKGROUND_ROWS)]
        if set(self._needed()) <= {j}:
            typical = typical[:1]
        groups = np.tile(typical, (len(grid), 1, 1))
        groups[..., j] = grid[:, None]
        values = self._linear(groups.reshape(-1, groups.shape[2]))
        curve = values.reshape(len(grid), -1).mean(axis=1)
        residuals = np.interp(x, grid, curve) + design.y - self._fitted_linear()
        dots = Partial(residuals, design.y, design.weights)
        effect = Effect(variable.name, (variable,), (grid,), curve, (x,), dots)
        if limits is None:
            return effect
        return effect.within(*limits.draws.average_band(groups, *limits[1:])[1:4])

    def _shown(self, terms: Sequence[str] | None) -> Sequence[int]:
        formula = self._design.formula
        return self._kept() if terms is None else formula.find_terms(terms, "terms")

    def _effect_tables(
        self, terms: Sequence[str] | None, points: int, limits: Limits, combine: bool
    ) -> list[pd.DataFrame]:
        effects = (self._effect(j, points, limits) for j in self._shown(terms))
        return [effect_rows(self._design, effect) for effect in effects]

    def _plot_effects(
        self,
        limits: Limits | None,
        terms: Sequence[str] | None = None,
        sharey: bool | None = None,
        points: int = GRID_POINTS,
    ) -> Figure:
        effects = [self._effect(j, points, limits) for j in self._shown(terms)]
        name = self._design.formula.response.name
        return draw_effects(effects, name, sharey, centred=False)
