"""Draw fitted effects: curves, dots for levels, and surfaces for pairs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from .._formula import Variable
from .._rows import subsample
from .._runtime.arrays import Floats
from .axis import is_discrete, stretch_axis
from .canvas import (
    ACCENT,
    DIVERGING,
    GREY,
    INK,
    MOST_PANELS,
    MOST_POINTS,
    MOST_STYLES,
    along,
    line_style,
    literal,
    name_lines,
    panels,
    plain_numbers,
    remark,
    say,
    set_title,
    thinned,
)
from .limits import Extent, set_heights
from .residuals import Partial, binned_means, draw_dots, draw_means, needs_means

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# A surface is left blank farther than this share of the axes from any row.
TOO_FAR = 0.12
# With more curves than this in a panel, their bands would hide them.
MOST_BANDS = 8
LONG_LEGEND, MANY_LEVELS = 8, 12
# Where the effect of being missing stands, in widths of the axis.
BESIDE = 1.1


@dataclass(frozen=True, eq=False)
class Effect:
    """A function of one or two variables on a grid, with the rows behind it.

    ``estimate``, its limits and its standard ``error`` have an axis for each grid.
    ``data`` holds each variable's observed values, and ``partial`` the partial
    residuals. ``held`` has the values of any further variables. If the estimate is a
    mean, ``linear`` has the linear predictor, whose shape the axes must not bend.
    ``missing`` is what a gap in the one variable adds, and then any limits for that.
    Unless it ``has_rows``, ``data`` has only each variable's own quantiles.
    A map has an ``aspect``: the length of a unit up, over that of a unit across.
    """

    title: str
    variables: tuple[Variable, ...]
    grids: tuple[Floats, ...]
    estimate: Floats
    data: tuple[Floats, ...]
    partial: Partial | None = None
    lower: Floats | None = None
    upper: Floats | None = None
    error: Floats | None = None
    held: tuple[tuple[Variable, float], ...] = ()
    linear: Floats | None = None
    missing: tuple[float, ...] = ()
    aspect: float | None = None
    has_rows: bool = True

    @property
    def shape(self) -> Floats:
        return self.estimate if self.linear is None else self.linear

    def within(self, lower: Floats, upper: Floats, error: Floats) -> Effect:
        lower, upper, error = (
            values.reshape(self.estimate.shape) for values in (lower, upper, error)
        )
        return replace(self, lower=lower, upper=upper, error=error)


def draw_effects(
    effects: Sequence[Effect], ylabel: str, sharey: bool | None, centred: bool = True
) -> Figure:
    """A panel for each effect. Where they are ``centred``, zero means no effect."""
    shown = [with_levels(effect) for effect in effects[:MOST_PANELS]]
    figure, axes = _panels_for(shown)
    if not shown:
        say(axes[0], "No term was selected.")
    extents = {}
    for ax, effect in zip(axes, shown, strict=False):
        factors = [variable.is_factor for variable in effect.variables]
        if factors == [False, False]:
            _surface(ax, effect, ylabel, centred)
        else:
            extents[ax] = (_single if len(factors) == 1 else _by_level)(ax, effect)
            label_heights(ax, ylabel)
        held = [f"at {v.name} = {v.spell(value)}" for v, value in effect.held]
        set_title(ax, effect.title, *held)
    set_heights(extents, sharey)
    if len(effects) > len(shown):
        figure.suptitle(
            f"{len(shown)} of {len(effects)} terms; choose others with terms=[...]",
            fontsize="medium",
        )
    return figure


def label_heights(ax: Axes, label: str) -> None:
    """Faint rules carry the ticks across, and show where two panels' scales differ."""
    ax.set_ylabel(literal(label))
    plain_numbers(ax.yaxis)
    ax.grid(axis="y", color=GREY, alpha=0.2, linewidth=0.5)
    ax.set_axisbelow(True)


def with_levels(effect: Effect) -> Effect:
    """A variable with two values is drawn as a factor is."""
    variables, grids, data = [*effect.variables], [*effect.grids], [*effect.data]
    for k, variable in enumerate(effect.variables):
        if is_discrete(variable, data[k]):
            names = [variable.spell(value) for value in grids[k]]
            names = names if len(set(names)) == len(names) else list(map(str, grids[k]))
            variables[k] = variable._replace(kind="factor", levels=tuple(names))
            data[k] = np.searchsorted(grids[k], data[k]).astype(float)
            grids[k] = np.arange(len(names), dtype=float)
    return replace(
        effect, variables=tuple(variables), grids=tuple(grids), data=tuple(data)
    )


def _panels_for(effects: Sequence[Effect]) -> tuple[Figure, list[Axes]]:
    """A panel takes two places for many levels, and three for a long legend."""
    spans = []
    for effect in effects:
        counts = [len(v.levels) or np.inf for v in effect.variables]
        has_legend = len(counts) == 2 and LONG_LEGEND < min(counts) <= MOST_STYLES
        crowded = any(len(v.levels) > MANY_LEVELS for v in effect.variables)
        spans.append(3 if has_legend else 2 if crowded else 1)
    return panels(max(len(effects), 1), spans=spans or None)


def _single(ax: Axes, effect: Effect) -> Extent:
    (variable,), (grid,), (data,) = effect.variables, effect.grids, effect.data
    rows, dots = thinned(len(data)), None
    observed = data[rows]
    if variable.is_factor:
        # The rows stand beside each estimate, and so never cover its interval.
        observed = observed - np.random.default_rng(0).uniform(0.08, 0.36, len(rows))
        ax.set_xlim(-0.6, len(grid) - 0.4)
    observed = along(ax, variable, observed)
    if (partial := effect.partial) is not None:
        if not needs_means(partial, data, grid, effect.estimate):
            dots = draw_dots(ax, observed, partial.values, effect.estimate)
        elif not variable.is_factor:  # A level's mean is its estimate, already drawn.
            places, dots = binned_means(partial, data, grid, effect.estimate)
            draw_means(ax, along(ax, variable, places), dots)
    _trace(ax, variable, grid, effect, np.s_[:], {"color": INK, "lw": 2})
    if not variable.is_factor:
        _rug(ax, effect, variable, data)
        stretch_axis(ax, variable, data, grid, effect.shape)
    if not effect.missing:
        return Extent(effect.estimate, effect.lower, effect.upper, dots)
    _beside(ax, *effect.missing)
    heights = np.append(effect.estimate, effect.missing)
    return Extent(heights, effect.lower, effect.upper, dots)


def _beside(ax: Axes, shift: float, *limits: float) -> None:
    """The effect of being missing, just right of the axis."""
    style: dict[str, Any] = {"color": ACCENT, "clip_on": False}
    place = ax.get_yaxis_transform()
    ax.plot([BESIDE] * len(limits), limits, "-_", lw=1.4, transform=place, **style)
    ax.plot(BESIDE, shift, "o", ms=4.5, transform=place, **style)
    style |= {"ha": "center", "va": "top", "fontsize": "small"}
    ax.text(BESIDE, -0.02, "if\nmissing", transform=ax.transAxes, **style)


def _by_level(ax: Axes, effect: Effect) -> Extent:
    """A curve, or a row of dots, for each level, where that level has rows."""
    counts = [len(v.levels) or np.inf for v in effect.variables]
    by = int(counts[1] <= counts[0])
    variable, factor = effect.variables[1 - by], effect.variables[by]
    grid, data, count = effect.grids[1 - by], effect.data[1 - by], len(factor.levels)
    if count > MOST_BANDS and effect.lower is not None and not variable.is_factor:
        effect = replace(effect, lower=None, upper=None)
        remark(ax, "too many curves for bands")
    handles, seen = [], np.zeros(effect.estimate.shape, dtype=bool)
    for code in range(count):
        own, places = data[(effect.data[by] == code) | (not effect.has_rows)], grid
        if variable.is_factor:
            inside = np.isin(grid, own)
            places = grid + 0.5 * (code / max(count - 1, 1) - 0.5)
        else:  # From the last grid point below its rows to the first above them.
            inside = np.append(grid[1:], np.inf) > own.min(initial=np.inf)
            inside &= np.append(-np.inf, grid[:-1]) < own.max(initial=-np.inf)
        part = (inside, code) if by else (code, inside)
        seen[part] = True
        style = line_style(code, count)
        handles.append(_trace(ax, variable, places[inside], effect, part, style))
    if not variable.is_factor:
        _rug(ax, effect, variable, data)
        curves = np.where(seen, effect.shape, np.nan)
        stretch_axis(ax, variable, data, grid, curves if by else curves.T)
    if count <= MOST_STYLES:
        name_lines(ax, handles, factor.levels, factor.name, count > LONG_LEGEND)
    else:
        remark(ax, f"{count:,} levels of {literal(factor.name, 16)}")
    lower, upper = (v if v is None else v[seen] for v in (effect.lower, effect.upper))
    return Extent(effect.estimate[seen], lower, upper)


def _trace(
    ax: Axes,
    variable: Variable,
    grid: Floats,
    effect: Effect,
    part: Any,
    style: dict[str, Any],
) -> Any:
    x, colour = along(ax, variable, grid), style["color"]
    if variable.is_factor:
        size = 4.5 if len(variable.levels) <= 3 * MANY_LEVELS else 3.0
        style = {"color": colour, "marker": "o", "ls": "", "ms": size, "mfc": colour}
    if effect.lower is not None and effect.upper is not None:
        lower, upper = effect.lower[part], effect.upper[part]
        if variable.is_factor:
            ax.vlines(x, lower, upper, color=colour, linewidth=1.4, zorder=4)
            ends = np.tile(x, 2), np.append(lower, upper)
            ax.scatter(
                *ends, (2 * size) ** 2, [colour], marker="_", linewidths=1.2, zorder=4
            )
            style["mfc"] = "white"  # A short interval shows through.
        else:
            ax.fill_between(x, lower, upper, color=colour, alpha=0.2, linewidth=0)
    return ax.plot(x, effect.estimate[part], zorder=3, **style)[0]


def _rug(ax: Axes, effect: Effect, variable: Variable, data: Floats) -> None:
    """Of very many rows, a sample of the distinct values, which keeps both ends."""
    if not effect.has_rows:
        return
    x = along(ax, variable, subsample(np.unique(data), MOST_POINTS, "ends"))
    place = ax.get_xaxis_transform()
    ax.plot(x, np.full(len(x), 0.015), "|", color=GREY, ms=6, mew=0.5, transform=place)


def _surface(ax: Axes, effect: Effect, label: str, centred: bool) -> None:
    from scipy.spatial import KDTree

    rows = thinned(len(effect.data[0]))
    first, second = effect.variables
    x, y = along(ax, first, effect.grids[0]), along(ax, second, effect.grids[1], "y")
    across, up = (values[rows] for values in effect.data)
    observed = along(ax, first, across), along(ax, second, up, "y")
    # Distances are measured on the axes as they are drawn.
    drawn = effect.grids
    if effect.aspect:
        ax.set_aspect(effect.aspect)  # The map may be narrow, so it has few ticks.
        ax.locator_params(axis="x", nbins=4, steps=[1, 2, 5, 10], min_n_ticks=2)
    else:
        drawn = (
            stretch_axis(ax, first, effect.data[0], drawn[0], effect.shape),
            stretch_axis(ax, second, effect.data[1], drawn[1], effect.shape.T, "y"),
        )
    shares = [(grid - grid[0]) / np.ptp(grid) for grid in drawn]
    places = map(np.interp, effect.data, effect.grids, shares, strict=False)
    mesh = np.stack(np.meshgrid(*shares, indexing="ij"), axis=-1)
    distance, _ = KDTree(np.column_stack(list(places))).query(mesh)
    distance = distance * effect.has_rows
    height = np.ma.masked_invalid(np.where(distance > TOO_FAR, np.nan, effect.estimate))
    reach = float(np.abs(height.compressed()).max(initial=0)) or 1.0
    colours: dict[str, Any] = {"cmap": DIVERGING, "vmin": -reach, "vmax": reach}
    image = ax.pcolormesh(
        x, y, height.T, rasterized=True, **(colours if centred else {})
    )
    if height.count() and np.ptp(height.compressed()) > 0:
        ax.contour(x, y, height.T, levels=7, colors="k", linewidths=0.4, alpha=0.5)
    if effect.lower is not None and effect.upper is not None:
        if centred:
            unsure = (effect.lower <= 0) & (effect.upper >= 0) & (distance <= TOO_FAR)
            veil = np.ma.masked_where(~unsure, np.zeros(unsure.shape)).T
            ax.pcolormesh(
                x, y, veil, cmap="Greys", vmin=0, vmax=1, alpha=0.65, rasterized=True
            )
        remark(ax, "pale: interval includes 0" if centred else "intervals not shown")
    if effect.has_rows:
        ax.scatter(*observed, s=2, color="k", alpha=0.3, linewidths=0)
    # A map may not fill its panel, so its bar is tied to the map itself.
    beside = ax.inset_axes((1.03, 0, 0.05, 1)) if effect.aspect else None
    bar = ax.figure.colorbar(image, beside, ax, pad=0.02)
    bar.ax.tick_params(labelsize="small")
    plain_numbers(bar.ax.yaxis)
    bar.set_label(literal(label), fontsize="small")
