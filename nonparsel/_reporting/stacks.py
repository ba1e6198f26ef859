"""The probabilities of several classes along a variable, stacked to one."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from .._formula import Variable
from .axis import stretch_axis
from .canvas import (
    INK,
    along,
    distinct_labels,
    literal,
    panels,
    say,
    set_title,
    thinned,
)
from .effects import Effect, with_levels

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def draw_stacks(
    stacks: Sequence[Effect], classes: Variable, is_ordered: bool, count: int
) -> Figure:
    """Each estimate is points by classes. They are the first of ``count`` panels."""
    from matplotlib import colormaps
    from matplotlib.patches import Patch

    size = len(classes.levels)
    colours = colormaps["viridis"](np.linspace(0.1, 0.95, size))
    if not is_ordered and size <= 20:
        colours = colormaps["tab10" if size <= 10 else "tab20"](np.arange(size))
    figure, axes = panels(max(len(stacks), 1))
    if not stacks:
        say(axes[0], "No term was selected.")
        return figure
    for ax, stack in zip(axes, stacks, strict=True):
        _stack(ax, with_levels(stack), colours)
    figure.legend(
        [Patch(color=colour) for colour in colours[::-1]],
        distinct_labels(classes.levels[::-1], 24),
        title=literal(classes.name),
        loc="outside right upper" if figure.get_layout_engine() else "upper right",
        frameon=False,
        fontsize="small",
        ncols=1 + size // 20,
    )
    if count > len(stacks):
        title = f"{len(stacks)} of {count} columns; choose others with terms=[...]"
        figure.suptitle(title, fontsize="medium")
    return figure


def _stack(ax: Axes, stack: Effect, colours: np.ndarray) -> None:
    (variable,), (grid,), (data,) = stack.variables, stack.grids, stack.data
    places, tops = along(ax, variable, grid), stack.estimate.cumsum(axis=1)
    for top, own, colour in zip(tops.T, stack.estimate.T, colours, strict=True):
        if variable.is_factor:
            ax.bar(places, own, 0.8, top - own, color=colour, ec="white", lw=0.5)
        else:
            ax.fill_between(places, top - own, top, color=colour, ec="white", lw=0.5)
    if not variable.is_factor:
        if stack.has_rows:
            rows = along(ax, variable, data[thinned(len(data))])
            ax.plot(rows, np.full(len(rows), -0.025), "|", color=INK, alpha=0.3, ms=5)
        ax.margins(x=0)
        stretch_axis(ax, variable, data, grid, tops[:, :-1])
    ax.set(ylim=(0 if variable.is_factor else -0.05, 1), ylabel="probability")
    set_title(ax, stack.title)
