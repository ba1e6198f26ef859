"""Coefficients and their intervals, one under another."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from .canvas import GREY, INK, literal, log_axis, panels, say

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# In inches, before a lone panel is enlarged.
WIDTH, ROW_HEIGHT, MARGINS = 4.6, 0.2, 0.7


def draw_forest(
    table: pd.DataFrame,
    label: str,
    is_ratio: bool,
) -> Figure:
    """``table`` has ``estimate``, ``lower``, ``upper`` and ``selected``, by name."""
    figure, (ax,) = panels(1, size=(WIDTH, MARGINS + ROW_HEIGHT * max(len(table), 2)))
    if table.empty:
        say(ax, "No line or factor is in the model.")
        return figure
    places, kept = np.arange(len(table)), table["selected"].to_numpy(dtype=bool)
    colours = np.where(kept, INK, GREY).tolist()
    ax.axvline(float(is_ratio), color=GREY, linewidth=0.8, linestyle="--", zorder=1)
    ax.hlines(places, table["lower"], table["upper"], colours, linewidth=1.6)
    faces = np.where(kept, INK, "white").tolist()
    ax.scatter(table["estimate"], places, s=22, c=faces, edgecolors=colours, zorder=3)
    names = [
        literal(name) + " (dropped)" * (not selected)
        for name, selected in zip(table.index, kept, strict=True)
    ]
    ax.set_yticks(places, names)
    ax.set_ylim(len(table) - 0.4, -0.6)
    ax.tick_params(axis="y", length=0)
    ax.set_xlabel(literal(label, 80))
    if is_ratio:
        log_axis(ax)
    return figure
