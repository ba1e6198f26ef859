"""Draw the rodeo's bandwidths: by step, at the end, by entry and along a variable."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..._formula import Variable
from ..._reporting import (
    ACCENT,
    GREY,
    INK,
    along,
    draw_lines,
    log_axis,
    panels,
    say,
    stretch_axis,
)
from ..._reporting.axis import is_discrete
from ..._reporting.canvas import distinct_labels
from ..._runtime.arrays import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MOST_ROWS = 40
SHARES = {"range": "range", "trimmed": "trimmed range", "rank": "rows"}
BANDWIDTH = "bandwidth (share of range)"


def draw_trace(trace: pd.DataFrame, selected: list[str], stop: int) -> Figure:
    figure, (ax,) = panels(1, size=(4.8, 3.0))
    if len(trace) == 1:
        say(ax, "No bandwidth was narrowed.")
        return figure
    named = [label for label in selected if trace[label].nunique() > 1]
    draw_lines(ax, trace, named, BANDWIDTH, stop if stop < len(trace) - 1 else None)
    log_axis(ax, "y")
    ax.locator_params(axis="x", integer=True)
    ax.set_title("Bandwidths at each step", fontsize="medium", loc="left")
    return figure


def draw_bandwidths(table: pd.DataFrame, h0: float) -> Figure:
    """A line from h0 to where the search stopped, and a dot where the fit ended."""
    table = table.sort_values(["selected", "narrowed_to"], ascending=[False, True])
    figure, ax, table = _rows(table, "Final bandwidths")
    rows, searched = np.arange(len(table)), table["narrowed_to"]
    ax.hlines(rows, searched, h0, color=GREY, linewidth=0.8)
    ax.plot(searched, rows, "o", color=GREY, mfc="white", label="end of the search")
    final = table["bandwidth"].where(table["form"] == "curved")
    ax.plot(final, rows, "o", color=INK, label="in the fit")
    place = ax.get_yaxis_transform()
    for row, term in enumerate(table.itertuples()):
        words = ["linear"] if term.selected and term.bandwidth == np.inf else []
        if term.scale in ("rank", "trimmed"):
            words.append(f"{term.scale} scale")
        if words:
            ax.text(
                1.01, row, ", ".join(words), color=INK, va="center", transform=place
            )
    log_axis(ax, "x")
    rescaled = table["scale"].isin(["rank", "trimmed"]).any()
    ax.set_xlabel("bandwidth (share of range, or of scale)" if rescaled else BANDWIDTH)
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    return figure


def draw_order(table: pd.DataFrame, strength: pd.Series) -> Figure:
    """The variables in order of entry, each with its first test's statistic."""
    entered = table[table["order"].notna()].sort_values("order")
    figure, ax, entered = _rows(entered, "Order of entry, from the top")
    if entered.empty:
        say(ax, "No variable entered.")
        return figure
    rows = np.arange(len(entered))
    for kept, colour, label in ((True, INK, "selected"), (False, GREY, "not selected")):
        if (these := entered["selected"].to_numpy() == kept).any():
            ax.barh(
                rows[these], strength[entered.index[these]], color=colour, label=label
            )
    ax.axvline(1, color=ACCENT, linestyle="--", linewidth=1)
    ax.set_xlabel("test statistic / threshold, at the first step")
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    return figure


def draw_local(
    curves: Sequence[tuple[Variable, Floats, Floats, Floats, str]], sharey: bool
) -> Figure:
    figure, axes = panels(max(len(curves), 1))
    if not curves:
        say(axes[0], "No variable has a curved effect.")
    for ax, (variable, data, grid, bandwidths, scale) in zip(
        axes, curves, strict=False
    ):
        style: dict[str, Any] = {"drawstyle": "steps-mid"}
        if is_discrete(variable, data):
            style = {"marker": "o", "linestyle": ""}
        ax.plot(along(ax, variable, grid), bandwidths, color=INK, **style)
        if not is_discrete(variable, data):
            stretch_axis(ax, variable, data, grid, np.log(bandwidths))
        if sharey:
            every = np.concatenate([curve[3] for curve in curves])
            ax.set_ylim(every.min() / 1.2, every.max() * 1.2)
        log_axis(ax, "y")
        ax.set_ylabel(f"local bandwidth (share of {SHARES[scale]})")
    return figure


def _rows(table: pd.DataFrame, title: str) -> tuple[Figure, Axes, pd.DataFrame]:
    """Axes with a labelled row for each of the table's first variables."""
    shown = table.iloc[:MOST_ROWS]
    if len(shown) < len(table):
        title += f" ({len(shown)} of {len(table)} variables)"
    figure, (ax,) = panels(1, size=(4.2, 1.3 + 0.15 * len(shown)))
    ax.set_yticks(range(len(shown)), distinct_labels(shown.index, 30))
    ax.set_ylim(len(shown) - 0.4, -0.6)
    ax.set_title(title, fontsize="medium", loc="left")
    return figure, ax, shown
