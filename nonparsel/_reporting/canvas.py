"""The look that all figures share, and axes in the data's own units."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._formula import Variable
from .._runtime.arrays import Floats, Ints

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.figure import Figure

INK = "#1b4f8a"
ACCENT = "#c4501b"
GREY = "#8a8f98"
MUTED = "#5c616b"
DIVERGING = "RdBu_r"
MOST_PANELS = 16
MOST_POINTS = 3000
MOST_TICKS = 70
# Twenty colours, each with three kinds of dash.
DASHES = ("-", "--", ":")
MOST_STYLES = 20 * len(DASHES)


class Placement(NamedTuple):
    """What the user asked of the figure that is being drawn, and its panels so far."""

    axes: list[Axes] | None
    figsize: Any
    xscale: str | None
    used: list[Axes]


_PLACEMENT: ContextVar[Placement | None] = ContextVar("placement", default=None)


def _placement() -> Placement:
    return _PLACEMENT.get() or Placement(None, None, None, [])


def chosen_xscale() -> str | None:
    return _placement().xscale


def literal(text: object, longest: int = 44) -> str:
    """Text that Matplotlib shows as it is, never as maths."""
    words = str(text)
    if len(words) > longest:
        words = f"{words[: longest // 2]}..{words[2 - longest // 2 :]}"
    return words.replace("$", r"\$")


def distinct_labels(texts: Sequence[object], longest: int) -> list[str]:
    """Shortened, but never so far that two different texts read the same."""
    wanted = len(set(map(str, texts)))
    while len(set(names := [literal(text, longest) for text in texts])) < wanted:
        longest += 4
    return names


@contextmanager
def drawing_on(ax: Any, figsize: Any, xscale: str | None) -> Iterator[list[Axes]]:
    """Within this, `panels` gives the user's axes, or a figure of the user's size.

    It yields a list of the panels given. A new figure is closed if drawing fails.
    """
    import matplotlib.pyplot as plt
    from matplotlib.axes import Axes

    axes = None if ax is None else list(np.ravel(np.array(ax, dtype=object)))
    if axes is not None and not all(isinstance(one, Axes) for one in axes):
        raise TypeError(f"ax must be Matplotlib axes, or a list of them, not {ax!r}.")
    if figsize is not None and axes is not None:
        raise ValueError("Give ax or figsize, not both: axes already have their size.")
    if figsize is not None and np.shape(figsize) != (2,):
        raise ValueError(f"figsize must be (width, height) in inches, not {figsize!r}.")
    used: list[Axes] = []
    token = _PLACEMENT.set(Placement(axes, figsize, xscale, used))
    try:
        yield used
    except Exception:
        if used and axes is None:
            plt.close(used[0].figure.figure)
        raise
    finally:
        _PLACEMENT.reset(token)


def panels(
    count: int,
    *,
    columns: int | None = None,
    size: tuple[float, float] = (3.7, 3.0),
    spans: Sequence[int] | None = None,
) -> tuple[Figure, list[Axes]]:
    """A figure with ``count`` axes in a grid, each as wide as its span.

    ``size`` is that of one place in the grid, in inches.
    """
    import matplotlib.pyplot as plt

    given, figsize, _, used = _placement()
    if given is not None:
        if len(given) < count:
            raise ValueError(
                f"This figure has {count} panels, but ax has {len(given)}. Pass that "
                "many axes, or choose fewer panels with terms=[...]."
            )
        used += given[:count]
        return given[0].figure.figure, given[:count]
    spans = spans or [1] * count
    total = sum(spans)
    columns = columns or (2 if total == 4 else min(total, 3 if total <= 9 else 4))
    columns = max(columns, *spans)
    places = _packed(spans, columns)
    rows = 1 + max(row for row, _ in places)
    scale = 1.4 if count == 1 else 1.0
    if figsize is None:
        width = size[0] * (columns if count > 1 else max(columns, scale))
        figsize = width, scale * size[1] * rows + 0.7 * (max(spans) > 1)
    figure = plt.figure(figsize=tuple(figsize), layout="constrained")
    vars(figure)["_repr_mimebundle_"] = partial(_show_once, figure)
    grid = figure.add_gridspec(rows, columns)
    axes = [figure.add_subplot(grid[place]) for place in places]
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
        ax.tick_params(labelsize="small")
        ax.locator_params(axis="x", nbins=5)
        ax.locator_params(min_n_ticks=3)
    used += axes
    return figure, axes


def has_room(count: int) -> bool:
    """Whether `panels` can give so many."""
    given = _placement().axes
    return given is None or len(given) >= count


def _packed(spans: Sequence[int], columns: int) -> list[tuple[int, slice]]:
    """Each panel goes in the first row that has room for it."""
    filled, places = [0] * len(spans), []
    for span in spans:
        row = next(k for k, used in enumerate(filled) if used + span <= columns)
        places.append((row, slice(filled[row], filled[row] + span)))
        filled[row] += span
    return places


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


def set_title(ax: Axes, *lines: str) -> None:
    wrapped = [part for line in lines for part in textwrap.wrap(literal(line, 100), 38)]
    ax.set_title("\n".join(wrapped), fontsize="medium", loc="left")


def remark(ax: Axes, words: str) -> None:
    """Say in a corner what the panel leaves out, below any earlier remark."""
    earlier = sum(text.get_gid() == "remark" for text in ax.texts)
    ax.annotate(
        words,
        (1, 1),
        (-2, -2 - 9 * earlier),
        "axes fraction",
        "offset points",
        ha="right",
        va="top",
        size="x-small",
        color=MUTED,
        gid="remark",
        bbox={"facecolor": "white", "alpha": 0.8, "linewidth": 0, "pad": 1},
        zorder=5,
    )


def line_style(place: int, count: int) -> dict[str, Any]:
    """A look of its own for each of up to `MOST_STYLES` lines."""
    if count <= 10:
        return {"color": f"C{place}", "lw": 1.8}
    from matplotlib import colormaps

    # The ten strong colours come before their pale twins.
    colour = colormaps["tab20"](2 * (place % 10) + place // 10 % 2)
    return {"color": colour, "ls": DASHES[place // 20 % len(DASHES)], "lw": 1.4}


def name_lines(
    ax: Axes,
    lines: Sequence[Any],
    names: Sequence[str],
    title: str | None = None,
    beside: bool = True,
) -> None:
    place: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1)}
    ax.legend(
        lines,
        distinct_labels(names, 34 if title is None else 18),
        title=title and literal(title),
        frameon=False,
        fontsize="small" if len(lines) <= 10 else "x-small",
        ncols=math.ceil(len(lines) / 15),
        labelspacing=0.3,
        columnspacing=1,
        **(place if beside else {}),
    )


def along(ax: Axes, variable: Variable, values: Floats, side: str = "x") -> Any:
    """Label an axis with a variable, and return its values as they should be drawn."""
    axis = ax.xaxis if side == "x" else ax.yaxis
    unit = " (days)" if variable.kind == "duration" else ""
    axis.set_label_text(literal(variable.name) + unit)
    if variable.is_factor:
        step = math.ceil(len(variable.levels) / MOST_TICKS)
        names = distinct_labels(variable.levels, 24)[::step]
        style: dict[str, Any] = {"fontsize": "x-small"} if len(names) > 12 else {}
        if side == "x" and len(names) * max(map(len, names)) > 40:
            slanted = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
            style |= slanted if len(names) <= 35 else {"rotation": 90}
        axis.set_ticks(range(0, len(variable.levels), step), names, **style)
        if step > 1:
            axis.set_label_text(
                f"{literal(variable.name)} (1 level in {step} is named)"
            )
    elif variable.kind != "date":
        plain_numbers(axis)
    if variable.kind != "date":
        return values
    import matplotlib.dates

    locator = matplotlib.dates.AutoDateLocator(minticks=3, maxticks=7)
    axis.set_major_locator(locator)
    axis.set_major_formatter(matplotlib.dates.ConciseDateFormatter(locator))
    return np.round(values * 86_400e6).astype("datetime64[us]")


def plain_numbers(axis: Axis, unit: float = 1.0) -> None:
    """Ticks in full, as multiples of ``unit``, with no offset or power in a corner."""

    def spelt(value: float, _: float) -> str:
        reach = max(map(abs, axis.get_view_interval())) / unit
        number = value / unit
        if axis.get_scale() != "log":  # Even steps miss zero by a rounding error.
            number = round(number / reach, 14) * reach + 0.0
        # A year has no comma, and nobody counts the zeros of a billion.
        style = ",.10g" if 1e4 <= reach < 1e9 else ".10g" if reach < 1e4 else ".4g"
        return format(number, style).replace("-", "\N{MINUS SIGN}")

    axis.set_major_formatter(spelt)


def log_axis(ax: Axes, side: str = "x") -> None:
    ax.set(**{f"{side}scale": "log"})
    round_ticks(ax.xaxis if side == "x" else ax.yaxis)


def round_ticks(axis: Axis) -> None:
    """Plain, round numbers all along an axis that is not linear."""
    from .ticks import RoundLocator

    axis.set_major_locator(RoundLocator())
    axis.set_ticks([], minor=True)
    plain_numbers(axis)


def thinned(count: int) -> Ints:
    """Rows to draw as points: all of them, or a fixed sample of a great many."""
    if count <= MOST_POINTS:
        return np.arange(count)
    return np.sort(np.random.default_rng(0).choice(count, MOST_POINTS, replace=False))


def scatter(ax: Axes, x: Any, y: Any) -> None:
    """Background points, fainter the more there are."""
    alpha = float(np.clip(8 / math.sqrt(len(x) + 1), 0.12, 0.6))
    ax.scatter(x, y, s=9, color=GREY, alpha=alpha, linewidths=0, zorder=1)
