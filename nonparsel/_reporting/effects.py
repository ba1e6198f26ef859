"""Draw fitted effects: curves, dots for factors, and surfaces for pairs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from .._formula import Variable
from .._runtime.arrays import Floats
from .canvas import (
    DIVERGING,
    GREY,
    INK,
    MOST_PANELS,
    along,
    literal,
    panels,
    say,
    scatter,
    thinned,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# A surface is left blank farther than this share of the axes from any row.
TOO_FAR = 0.12


@dataclass(frozen=True, eq=False)
class Effect:
    """A function of one or two variables on a grid, with the rows behind it.

    ``estimate``, ``lower`` and ``upper`` have an axis for each grid. ``data`` holds
    each variable's observed values, and ``partial`` the partial residuals.
    """

    title: str
    variables: tuple[Variable, ...]
    grids: tuple[Floats, ...]
    estimate: Floats
    data: tuple[Floats, ...]
    partial: Floats | None = None
    lower: Floats | None = None
    upper: Floats | None = None

    def within(self, lower: Floats, upper: Floats) -> Effect:
        shape = self.estimate.shape
        return replace(self, lower=lower.reshape(shape), upper=upper.reshape(shape))


def grid_over(variable: Variable, values: Floats, count: int) -> Floats:
    """A factor's codes, or evenly spaced values over the observed range."""
    if variable.is_factor:
        return np.arange(len(variable.levels), dtype=float)
    return np.linspace(values.min(), values.max(), count)


def draw_effects(
    effects: Sequence[Effect], ylabel: str, *, share: bool = True
) -> Figure:
    """A panel for each effect. With ``share``, curves have one vertical scale."""
    shown = effects[:MOST_PANELS]
    figure, axes = panels(max(len(shown), 1))
    if not shown:
        say(axes[0], "No term was selected.")
    curves = []
    for ax, effect in zip(axes, shown, strict=False):
        factors = [variable.is_factor for variable in effect.variables]
        if factors == [False, False]:
            _surface(ax, effect)
        else:
            (_single if len(factors) == 1 else _by_level)(ax, effect)
            ax.set_ylabel(literal(ylabel))
            curves.append(ax)
        ax.set_title(literal(effect.title), fontsize="medium", loc="left")
    if share and curves:
        limits = np.array([ax.get_ylim() for ax in curves])
        for ax in curves:
            ax.set_ylim(limits[:, 0].min(), limits[:, 1].max())
    if len(effects) > len(shown):
        figure.suptitle(
            f"{len(shown)} of {len(effects)} terms; choose others with terms=[...]",
            fontsize="medium",
        )
    return figure


def _single(ax: Axes, effect: Effect) -> None:
    (variable,), (grid,), (data,) = effect.variables, effect.grids, effect.data
    rows = thinned(len(data))
    observed = data[rows]
    if variable.is_factor:
        observed = observed + np.random.default_rng(0).uniform(-0.2, 0.2, len(rows))
        ax.set_xlim(-0.6, len(grid) - 0.4)
    observed = along(ax, variable, observed)
    if effect.partial is not None:
        # A few wild residuals, as counts have, must not flatten the curve.
        partial = effect.partial[rows]
        low, high = np.quantile(partial, [0.1, 0.9])
        reach = (high - low) or np.inf
        near = (partial >= low - reach) & (partial <= high + reach)
        near |= (partial >= effect.estimate.min()) & (partial <= effect.estimate.max())
        scatter(ax, observed[near], partial[near])
        if hidden := np.count_nonzero(~near):
            ax.set_title(
                f"{hidden:,} far points hidden", loc="right", size="x-small", color=GREY
            )
    _trace(ax, variable, grid, effect, np.s_[:], INK)
    if not variable.is_factor:
        _rug(ax, observed)


def _by_level(ax: Axes, effect: Effect) -> None:
    """A curve, or a row of dots, for each level of the effect's factor."""
    by = 1 if effect.variables[1].is_factor else 0
    variable, factor = effect.variables[1 - by], effect.variables[by]
    handles = []
    for code in range(len(factor.levels)):
        grid = effect.grids[1 - by]
        if variable.is_factor:
            grid = grid + 0.4 * (code / max(len(factor.levels) - 1, 1) - 0.5)
        part = np.s_[:, code] if by else np.s_[code, :]
        handles.append(_trace(ax, variable, grid, effect, part, f"C{code % 10}"))
    if not variable.is_factor:
        data = effect.data[1 - by]
        _rug(ax, along(ax, variable, data[thinned(len(data))]))
    if len(handles) <= 10:
        names = [literal(level, 16) for level in factor.levels]
        title = literal(factor.name)
        ax.legend(handles, names, title=title, frameon=False, fontsize="small")


def _trace(
    ax: Axes, variable: Variable, grid: Floats, effect: Effect, part: Any, colour: str
) -> Any:
    x = along(ax, variable, grid)
    if effect.lower is not None and effect.upper is not None:
        lower, upper = effect.lower[part], effect.upper[part]
        if variable.is_factor:
            ax.vlines(x, lower, upper, color=colour, linewidth=2, zorder=2)
        else:
            ax.fill_between(x, lower, upper, color=colour, alpha=0.2, linewidth=0)
    style = "o" if variable.is_factor else "-"
    return ax.plot(x, effect.estimate[part], style, color=colour, lw=2, zorder=3)[0]


def _rug(ax: Axes, x: Floats) -> None:
    place = ax.get_xaxis_transform()
    ax.plot(x, np.full(len(x), 0.015), "|", color=GREY, ms=6, mew=0.5, transform=place)


def _surface(ax: Axes, effect: Effect) -> None:
    from scipy.spatial import KDTree

    rows = thinned(len(effect.data[0]))
    points = np.column_stack([values[rows] for values in effect.data])
    low, span = points.min(axis=0), np.maximum(np.ptp(points, axis=0), 1e-300)
    mesh = np.stack(np.meshgrid(*effect.grids, indexing="ij"), axis=-1)
    distance, _ = KDTree((points - low) / span).query((mesh - low) / span)
    height = np.ma.masked_where(distance > TOO_FAR, effect.estimate)
    reach = float(np.abs(height).max()) or 1.0
    first, second = effect.variables
    x, y = along(ax, first, effect.grids[0]), along(ax, second, effect.grids[1], "y")
    image = ax.pcolormesh(
        x, y, height.T, cmap=DIVERGING, vmin=-reach, vmax=reach, rasterized=True
    )
    if np.ptp(height.compressed()) > 0:
        ax.contour(x, y, height.T, levels=7, colors="k", linewidths=0.4, alpha=0.5)
    if effect.lower is not None and effect.upper is not None:
        unsure = (effect.lower <= 0) & (effect.upper >= 0) & (distance <= TOO_FAR)
        veil = np.ma.masked_where(~unsure, np.zeros(unsure.shape))
        ax.pcolormesh(
            x, y, veil.T, cmap="Greys", vmin=0, vmax=1, alpha=0.65, rasterized=True
        )
    observed = along(ax, first, points[:, 0]), along(ax, second, points[:, 1], "y")
    ax.scatter(*observed, s=2, color="k", alpha=0.3, linewidths=0)
    ax.figure.colorbar(image, ax=ax, pad=0.02).ax.tick_params(labelsize="small")
