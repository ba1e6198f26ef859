"""What was observed in new rows, against what was predicted for them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import pandas as pd

from .canvas import ACCENT, GREY, MOST_PANELS, literal, panels, remark
from .diagnostics import label_panel
from .survival import Group, draw_curves

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def draw_calibration(
    table: pd.DataFrame, quantity: str, level: float | None, curves: Sequence[Group]
) -> Figure:
    """A panel for each class, if the table has them. ``level`` is a quantile's."""
    parts = {"Calibration: should follow the line": table}
    if table.index.nlevels > 1:
        parts = {str(k): part for k, part in table.groupby(level=0, sort=False)}
    shown = list(parts.items())[:MOST_PANELS]
    figure, axes = panels(len(shown) + bool(curves), size=(4.2, 3.4))
    for ax, (title, part) in zip(axes, shown, strict=False):
        _bins(ax, part, level)
        observed = "observed" if level is None else "share below"
        xlabel = f"predicted {literal(quantity)}"
        label_panel(ax, literal(title), xlabel, f"{observed}, with 95% interval")
    if len(parts) > len(shown):
        remark(axes[-1], f"{len(parts) - len(shown)} more classes are not shown")
    if curves:
        draw_curves(axes[-1], curves)
    return figure


def _bins(ax: Axes, table: pd.DataFrame, level: float | None) -> None:
    x = table["predicted"]
    ax.vlines(x, table["lower"], table["upper"], color=ACCENT, linewidth=1.2)
    ax.plot(x, table["observed"], "o", color=ACCENT, markersize=4)
    if level is not None:
        ax.axhline(level, color=GREY, linewidth=0.8)
        return
    both = table[["predicted", "lower", "upper", "observed"]]
    ends = [both.min(axis=None), both.max(axis=None)]
    ax.plot(ends, ends, color=GREY, linewidth=0.8, zorder=1)
