"""Draw importance against its permutation null, and MEKRO's path."""

from __future__ import annotations

from collections.abc import Collection
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..._reporting.canvas import (
    ACCENT,
    GREY,
    INK,
    distinct_labels,
    log_axis,
    panels,
    say,
)
from ..._reporting.paths import draw_criterion, draw_lines
from ..._runtime.arrays import Floats

if TYPE_CHECKING:
    from matplotlib.figure import Figure

LEADERS = 15
CURVE_POINTS = 400
BUDGET = "budget xi"


def draw_importance(
    table: pd.DataFrame, chosen: pd.DataFrame | None, null: Floats, threshold: float
) -> Figure:
    """The chosen or leading columns, and the whole ranking beside a permuted one."""
    figure, (named, ranked) = panels(2, size=(4.4, 3.8))
    leaders = table.iloc[:LEADERS] if chosen is None else chosen
    places = np.arange(len(leaders))
    colours = np.where(leaders["selected"], INK, GREY).tolist()
    named.barh(places, leaders["importance"], height=0.65, color=colours)
    named.set_yticks(places, distinct_labels(leaders.index, 24))
    named.invert_yaxis()
    named.axvline(threshold, color=ACCENT, linestyle="--", linewidth=1)
    named.set_xlabel("importance")
    title = "Leading columns" if chosen is None else "Chosen columns"
    named.set_title(title, fontsize="medium", loc="left")

    ranks = np.unique(np.geomspace(1, len(table), CURVE_POINTS).round().astype(int))
    observed = table["importance"].to_numpy()[ranks - 1]
    permuted = np.sort(null, axis=1).mean(axis=0)[-ranks]
    ranked.plot(ranks, observed, ".", color=INK, markersize=6, label="observed")
    ranked.plot(ranks, permuted, color=GREY, linewidth=1.5, label="rows permuted")
    ranked.axhline(threshold, color=ACCENT, ls="--", linewidth=1, label="threshold")
    ranked.set(xlabel="rank", ylabel="importance")
    ranked.locator_params(axis="x", integer=True)
    if len(table) > LEADERS:
        log_axis(ranked)
    ranked.legend(frameon=False, fontsize="small")
    ranked.set_title(f"All {len(table):,} columns", fontsize="medium", loc="left")
    return figure


def draw_path(
    path: pd.DataFrame, criterion: pd.Series, kept: Collection[str], chosen: float
) -> Figure:
    """Inverse bandwidths, and the criterion, against the budget."""
    path, criterion = path.rename_axis(BUDGET), criterion.rename_axis(BUDGET)
    if len(path) < 2:
        figure, (ax,) = panels(1)
        say(ax, "MEKRO had no variable to try.")
        return figure
    figure, (lines, curve) = panels(2, size=(4.6, 3.4))
    draw_lines(lines, path, kept, "1 / bandwidth", chosen)
    draw_criterion(curve, criterion[np.isfinite(criterion)], chosen)
    curve.set_xlim(lines.get_xlim())
    return figure
