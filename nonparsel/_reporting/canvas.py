"""The look that all figures share, and axes in the data's own units."""

from __future__ import annotations

import math
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from .._formula import Variable
from .._runtime.arrays import Floats, Ints

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

INK = "#1b4f8a"
ACCENT = "#c4501b"
GREY = "#8a8f98"
DIVERGING = "RdBu_r"
MOST_PANELS = 16
MOST_POINTS = 3000
MOST_TICKS = 25


def literal(text: object, longest: int = 44) -> str:
    """Text that Matplotlib shows as it is, never as maths."""
    words = str(text)
    if len(words) > longest:
        words = f"{words[: longest // 2]}..{words[2 - longest // 2 :]}"
    return words.replace("$", r"\$")


def panels(
    count: int, *, columns: int | None = None, size: tuple[float, float] = (3.7, 3.0)
) -> tuple[Figure, list[Axes]]:
    """A figure with ``count`` axes in a grid; ``size`` is one panel's, in inches."""
    import matplotlib.pyplot as plt

    columns = columns or (2 if count == 4 else min(count, 3 if count <= 9 else 4))
    rows = math.ceil(count / columns)
    scale = 1.4 if count == 1 else 1.0
    figure = plt.figure(
        figsize=(scale * size[0] * columns, scale * size[1] * rows),
        layout="constrained",
    )
    vars(figure)["_repr_mimebundle_"] = partial(_show_once, figure)
    axes = [figure.add_subplot(rows, columns, place + 1) for place in range(count)]
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
        ax.tick_params(labelsize="small")
        ax.locator_params(axis="x", nbins=5)
    return figure, axes


def _show_once(figure: Figure, **_: Any) -> dict[str, Any]:
    """A notebook shows a cell's value, then every open figure, so close this one."""
    import matplotlib.pyplot as plt

    if "inline" in plt.get_backend():
        plt.close(figure)
    return {}


def say(ax: Axes, message: str) -> None:
    """Put a sentence where there is nothing to draw."""
    ax.set_axis_off()
    ax.text(0.5, 0.5, message, ha="center", va="center", transform=ax.transAxes)


def along(ax: Axes, variable: Variable, values: Floats, side: str = "x") -> Any:
    """Label an axis with a variable, and return its values as they should be drawn."""
    axis = ax.xaxis if side == "x" else ax.yaxis
    unit = " (days)" if variable.kind == "duration" else ""
    axis.set_label_text(literal(variable.name) + unit)
    if variable.is_factor:
        step = math.ceil(len(variable.levels) / MOST_TICKS)
        names = [literal(level, 16) for level in variable.levels[::step]]
        crowded = side == "x" and sum(map(len, names)) > 32
        style: dict[str, Any] = {"rotation": 60, "ha": "right"} if crowded else {}
        axis.set_ticks(range(0, len(variable.levels), step), names, **style)
    if variable.kind != "date":
        return values
    import matplotlib.dates

    locator = matplotlib.dates.AutoDateLocator(minticks=3, maxticks=7)
    axis.set_major_locator(locator)
    axis.set_major_formatter(matplotlib.dates.ConciseDateFormatter(locator))
    return np.round(values * 86_400e6).astype("datetime64[us]")


def log_axis(ax: Axes, side: str = "x") -> None:
    """A logarithmic axis with plain numbers, at 1, 2 and 5 if there is room."""
    from matplotlib import ticker

    ax.set(**{f"{side}scale": "log"})
    axis = ax.xaxis if side == "x" else ax.yaxis
    low, high = sorted(axis.get_view_interval())
    axis.set_major_locator(
        ticker.LogLocator(subs=(1, 2, 5) if high < 300 * low else (1,))
    )
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter(ticker.NullFormatter())


def thinned(count: int) -> Ints:
    """Rows to draw as points: all of them, or a fixed sample of a great many."""
    if count <= MOST_POINTS:
        return np.arange(count)
    return np.sort(np.random.default_rng(0).choice(count, MOST_POINTS, replace=False))


def scatter(ax: Axes, x: Any, y: Any) -> None:
    """Background points, fainter the more there are."""
    alpha = float(np.clip(8 / math.sqrt(len(x) + 1), 0.12, 0.6))
    ax.scatter(x, y, s=9, color=GREY, alpha=alpha, linewidths=0, zorder=1)
