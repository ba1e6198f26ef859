"""Draw quantities along a tuning parameter."""

from __future__ import annotations

from collections.abc import Collection
from typing import TYPE_CHECKING

import pandas as pd

from .canvas import ACCENT, GREY, INK, line_style, literal, name_lines

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_NAMED = 20
MOST_LINES = 200


def draw_lines(
    ax: Axes,
    path: pd.DataFrame,
    named: Collection[str],
    ylabel: str,
    chosen: float | None,
) -> None:
    """A line for each column against the index: ``named`` in colour, the rest grey."""
    coloured = list(named)[:MOST_NAMED]
    others = path.drop(columns=coloured).iloc[:, :MOST_LINES]
    if others.shape[1]:
        ax.plot(path.index, others.to_numpy(), color=GREY, linewidth=0.7, alpha=0.6)
    lines = [
        ax.plot(path.index, path[label], **line_style(place, len(coloured)))[0]
        for place, label in enumerate(coloured)
    ]
    if lines:
        name_lines(ax, lines, coloured)
    _finish(ax, path.index, ylabel, chosen)


def draw_criterion(ax: Axes, criterion: pd.Series, chosen: float | None) -> None:
    """A tuning criterion against its index, labelled by their names."""
    x = criterion.index
    ax.plot(x, criterion, ".-", color=INK, markersize=4)
    _finish(ax, x, str(criterion.name), chosen)


def _finish(ax: Axes, index: pd.Index, ylabel: str, chosen: float | None) -> None:
    if chosen is not None:
        ax.axvline(chosen, color=ACCENT, linestyle="--", linewidth=1)
    ax.set(xlabel=literal(index.name or ""), ylabel=literal(ylabel))
