"""Axes and grids that show a variable's rows, however they are spread."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .._formula import Variable
from .._runtime.arrays import Floats
from .canvas import log_axis

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# An axis is left straight if the central 80% of the rows fill this share of it.
ROOMY = 0.25


class Stretch(NamedTuple):
    """A logarithmic axis, apart from the values within ``straight`` of zero."""

    straight: float

    def spaced(self, low: float, high: float, count: int) -> Floats:
        if not self.straight:
            return np.geomspace(low, high, count)
        ends = np.arcsinh(np.array([low, high]) / self.straight)
        grid = self.straight * np.sinh(np.linspace(ends[0], ends[1], count))
        grid[[0, -1]] = low, high
        return grid


def stretch_of(variable: Variable, x: Floats) -> Stretch | None:
    """The axis for rows that crowd into part of their range, if one helps."""
    if variable.kind != "number" or is_discrete(variable, x) or _filled(x) >= ROOMY:
        return None
    if x.min() > 0 and _filled(np.log(x)) >= 1.5 * _filled(x):
        return Stretch(0.0)
    straight = 10 ** np.round(np.log10(np.median(np.abs(x[x != 0]))))
    return Stretch(float(straight)) if 2 * straight < np.abs(x).max() else None


def is_discrete(variable: Variable, x: Floats) -> bool:
    """Whether it is a factor, or has two values and so nothing between them."""
    return variable.is_factor or bool(np.all((x == x.min()) | (x == x.max())))


def grid_over(variable: Variable, x: Floats, count: int) -> Floats:
    """The levels, or values over the observed range that are even on their axis."""
    if is_discrete(variable, x):
        return np.unique(x)
    if stretch := stretch_of(variable, x):
        return stretch.spaced(x.min(), x.max(), count)
    return np.linspace(x.min(), x.max(), count)


def stretch_axis(ax: Axes, variable: Variable, x: Floats, side: str = "x") -> None:
    """Give a labelled axis the scale that `grid_over` assumes."""
    if (stretch := stretch_of(variable, x)) is None:
        return
    axis, straight = ax.xaxis if side == "x" else ax.yaxis, stretch.straight
    if straight:
        scale = ax.set_xscale if side == "x" else ax.set_yscale
        scale("symlog", linthresh=straight, linscale=2)
        decades = np.log10(np.abs(x).max() / straight)
        powers = straight * 10.0 ** np.arange(0, decades + 1, np.ceil(decades / 3))
        axis.set_ticks([*-powers, 0, *powers])
        axis.set_ticks([], minor=True)
        axis.set_major_formatter("{x:g}")
        ax.set(**{f"{side}lim": (x.min() - straight / 20, x.max() + straight / 20)})
    else:
        ax.set(**{f"{side}lim": (x.min() / 1.04, x.max() * 1.04)})
        log_axis(ax, side)
    beyond = f" beyond {straight:g}" if straight else ""
    axis.set_label_text(f"{axis.get_label_text()} (log scale{beyond})")


def _filled(x: Floats) -> float:
    return float(np.ptp(np.quantile(x, [0.1, 0.9])) / np.ptp(x))
