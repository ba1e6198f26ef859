"""Axes and grids that show a variable's rows, and add no bend to its curves."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .._formula import Variable
from .._runtime.arrays import Floats
from .canvas import chosen_xscale, log_axis, plain_numbers, round_ticks, thinned

if TYPE_CHECKING:
    from matplotlib.axes import Axes

XSCALES = (None, "linear", "log")
# An axis is left straight if the central 80% of the rows fill this share of it.
ROOMY = 0.25
# Another scale is harder to read, so it must give those rows this many times the room.
ROOMIER = 1.5
# A curve is drawn as a line is if, over the rows, a line explains this share of it.
LINE_SHARE = 0.95
# A stretched axis runs past the data by this share of its length, at each end.
MARGIN = 0.03
# The gid of a horizontal axis that has a meaning only as it is drawn.
FIXED = "fixed scale"


class Stretch(NamedTuple):
    """A logarithm; or, with a ``width``, asinh(x / width), which passes through 0."""

    width: float

    def __call__(self, x: Floats) -> Floats:
        return np.arcsinh(x / self.width) if self.width else np.log(x)

    def inverse(self, places: Floats) -> Floats:
        return self.width * np.sinh(places) if self.width else np.exp(places)

    def spaced(self, low: float, high: float, count: int) -> Floats:
        first, last = self(np.array([low, high]))
        grid = self.inverse(np.linspace(first, last, count))
        grid[[0, -1]] = low, high
        return grid


LOGARITHM = Stretch(0.0)


def is_discrete(variable: Variable, x: Floats) -> bool:
    """Whether it is a factor, or has two values and so nothing between them."""
    return variable.is_factor or bool(np.all((x == x.min()) | (x == x.max())))


def grid_over(variable: Variable, x: Floats, count: int, side: str = "x") -> Floats:
    """The levels, or values over the observed range that are closest where rows are."""
    if is_discrete(variable, x):
        return np.unique(x)
    if stretch := _stretch_of(variable, x, side):
        return stretch.spaced(x.min(), x.max(), count)
    return np.linspace(x.min(), x.max(), count)


def stretch_axis(
    ax: Axes,
    variable: Variable,
    x: Floats,
    grid: Floats,
    curves: Floats | None,
    side: str = "x",
) -> Floats:
    """Give a labelled axis its scale, and return the grid's places on that scale.

    Any ``curves`` have a row for each value in ``grid``. Unless the user chose, crowded
    rows are spread out only if that shows the curves better too.
    """
    stretch = _stretch_of(variable, x, side)
    if stretch is None:
        return grid
    if side == "y" or chosen_xscale() is None:
        if _filled(stretch(x)) < ROOMIER * _filled(x):
            return grid
        if curves is not None and not _suits(stretch, x, grid, curves):
            return grid
    _set_stretch(ax, stretch, x, side)
    return stretch(grid)


def impose_xscale(axes: Sequence[Axes]) -> None:
    """Give the user's scale to each horizontal axis of numbers that lacks it.

    Levels and dates keep their places, and bars must start from zero.
    """
    from matplotlib.ticker import AutoLocator

    wanted = chosen_xscale()
    for ax in axes:
        if wanted == "linear" and ax.get_xscale() != "linear":
            ax.set_xscale("linear")
            ax.locator_params(axis="x", nbins=5, min_n_ticks=3)
            plain_numbers(ax.xaxis)
        if wanted != "log" or not isinstance(ax.xaxis.get_major_locator(), AutoLocator):
            continue
        if ax.get_aspect() != "auto":
            raise ValueError('xscale="log" would distort the map. Leave it out.')
        if ax.has_data() and not ax.containers and ax.xaxis.get_gid() != FIXED:
            _check_positive(ax.get_xlabel(), ax.dataLim.xmin)
            _set_stretch(ax, LOGARITHM, ax.dataLim.intervalx, "x")


def _stretch_of(variable: Variable, x: Floats, side: str) -> Stretch | None:
    """The scale that the user chose, or else one that may suit crowded rows."""
    wanted = chosen_xscale() if side == "x" else None
    if wanted == "linear" or variable.kind == "date" or variable.is_factor:
        return None
    if wanted == "log":
        _check_positive(variable.name, x.min())
        return LOGARITHM
    if variable.kind != "number" or is_discrete(variable, x) or _filled(x) >= ROOMY:
        return None
    if x.min() > 0 and _filled(np.log(x)) >= ROOMIER * _filled(x):
        return LOGARITHM
    width = 10 ** np.round(np.log10(np.median(np.abs(x[x != 0]))))
    return Stretch(float(width)) if 2 * width < np.abs(x).max() else None


def _check_positive(name: str, least: float) -> None:
    if least <= 0:
        raise ValueError(
            f'xscale="log" needs values above zero, but {name} goes down to '
            f"{least:.4g}. Leave xscale out, or choose other panels with terms=[...]."
        )


def _set_stretch(ax: Axes, stretch: Stretch, x: Floats, side: str) -> None:
    ends = stretch(np.array([x.min(), x.max()]))
    ends += MARGIN * (np.ptp(ends) or 1.0) * np.array([-1, 1])
    ax.set(**{f"{side}lim": stretch.inverse(ends)})
    axis = ax.xaxis if side == "x" else ax.yaxis
    if stretch.width:
        scale = ax.set_xscale if side == "x" else ax.set_yscale
        scale("asinh", linear_width=stretch.width)
        round_ticks(axis)
    else:
        log_axis(ax, side)
    name = "asinh" if stretch.width else "log"
    axis.set_label_text(f"{axis.get_label_text()} ({name} scale)")


def _filled(x: Floats) -> float:
    return float(np.ptp(np.quantile(x, [0.1, 0.9])) / np.ptp(x))


def _suits(stretch: Stretch, x: Floats, grid: Floats, curves: Floats) -> bool:
    """Whether the curves are no lines, and are less steep on this scale."""
    curves, rows = curves.reshape(len(grid), -1), x[thinned(len(x))]
    explained = total = 0.0
    for curve in curves.T:
        heights = np.interp(rows, grid, curve)
        known = np.isfinite(heights)
        if known.any() and np.ptp(rows[known]) > 0:
            moments = np.cov(rows[known], heights[known])
            explained += moments[0, 1] ** 2 / moments[0, 0]
            total += moments[1, 1]
    if explained > LINE_SHARE * total:
        return False
    return _steepness(stretch(grid), curves) < _steepness(grid, curves)


def _steepness(places: Floats, curves: Floats) -> float:
    """The mean squared slope, on an axis of length one.

    By Cauchy and Schwarz it is least on the scale that spreads the curves' change
    evenly. So a line is least steep on its own scale, and log x on a logarithmic one.
    """
    steps = np.diff(places) / np.ptp(places)
    rises = np.diff(curves, axis=0)
    return float(np.nansum(rises[steps > 0] ** 2 / steps[steps > 0, None]))
