"""Coefficients and their intervals, one under another."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from .._rows import subsample
from .canvas import (
    GREY,
    INK,
    MUTED,
    distinct_labels,
    literal,
    log_axis,
    panels,
    plain_numbers,
    say,
    set_title,
)
from .digits import ratio_to_error, to_error

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# In inches, before a lone panel is enlarged.
WIDTH, ROW_HEIGHT, MARGINS = 5.6, 0.2, 0.7
# Up to the first number of groups are named, and at most the second are drawn.
MOST_NAMED, MOST_GROUPS = 40, 300


def draw_forest(
    table: pd.DataFrame,
    label: str,
    is_ratio: bool,
) -> Figure:
    """``table`` has ``estimate``, ``se``, ``lower``, ``upper`` and ``selected``."""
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
    plain_numbers(ax.xaxis)
    if is_ratio:
        log_axis(ax)
    _write_numbers(ax, table, is_ratio)
    return figure


def _write_numbers(ax: Axes, table: pd.DataFrame, is_ratio: bool) -> None:
    """Rows have their own units, so one axis cannot resolve them all."""
    rows = table[["se", "estimate", "lower", "upper"]].to_numpy().tolist()
    for place, (error, *numbers) in enumerate(rows):
        texts = (
            ratio_to_error(*numbers)
            if is_ratio
            else [to_error(number, error) for number in numbers]
        )
        words = "{} ({} to {})" if np.isfinite(error) else "{}"
        ax.text(
            1.02,
            place,
            words.format(*texts).replace("-", "\N{MINUS SIGN}"),
            color=MUTED,
            size="small",
            va="center",
            transform=ax.get_yaxis_transform(),
        )


def draw_groups(
    tables: Sequence[tuple[pd.DataFrame, pd.DataFrame]], response: str, level: float
) -> Figure:
    """A panel for each column of each table of groups, beside its intervals' reach.

    The groups are in order of their first column.
    """
    longest = min(max(len(estimates) for estimates, _ in tables), MOST_NAMED)
    size = 3.7, max(MARGINS + 0.8 * ROW_HEIGHT * longest, 2.4)
    figure, axes = panels(sum(table.shape[1] for table, _ in tables), size=size)
    each = iter(axes)
    for estimates, reaches in tables:
        order = np.argsort(estimates.iloc[:, 0].to_numpy(), kind="stable")
        places = subsample(np.arange(len(order)), MOST_GROUPS, "ends")
        is_named, order = len(order) <= MOST_NAMED, order[places]
        for effect, ax in zip(estimates, each, strict=False):
            centres, reach = (t[effect].to_numpy()[order] for t in (estimates, reaches))
            ax.axvline(0, color=GREY, linewidth=0.8, linestyle="--", zorder=1)
            width = 1.4 if is_named else 0.5
            ax.hlines(places, centres - reach, centres + reach, GREY, linewidth=width)
            ax.scatter(centres, places, s=16 if is_named else 4, c=INK, zorder=3)
            if is_named:
                ax.set_yticks(
                    places, distinct_labels(estimates.index[order].tolist(), 20)
                )
            ax.set_ylabel(literal(estimates.index.name) + ", by rank" * (not is_named))
            what = response if effect == "Intercept" else f"slope in {effect}"
            ax.set_xlabel(literal(f"{what}, less the population's", 60))
            set_title(ax, f"{effect}, with {100 * level:g}% intervals")
    return figure
