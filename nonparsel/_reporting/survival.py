"""Survival curves, and the checks of a Cox model."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .._runtime.arrays import Floats
from .canvas import GREY, MOST_PANELS, line_style, literal, name_lines, panels, say
from .diagnostics import label_panel, with_trend

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The names of so many groups by risk, and the number of times on each curve.
RISK_NAMES = {
    1: ["all rows"],
    2: ["low risk", "high risk"],
    3: ["low risk", "middle risk", "high risk"],
}
CURVE_TIMES = 300


class Group(NamedTuple):
    """The share that survives past each time, as fitted and by Kaplan and Meier.

    ``limits`` are the lower and upper ones of the fitted share.
    """

    name: str
    times: Floats
    fitted: Floats
    seen: Floats | None = None
    limits: Floats | None = None


class OverTime(NamedTuple):
    """For each event: its time, its place on the axis, and a rough effect then."""

    label: str
    times: Floats
    places: Floats
    effects: Floats
    pvalue: float


def draw_survival(groups: Sequence[Group]) -> Figure:
    figure, (ax,) = panels(1)
    draw_curves(ax, groups)
    return figure


def draw_effects_over_time(terms: Sequence[OverTime]) -> Figure:
    """Of very many terms, those with the smallest p-values."""
    if len(terms) > MOST_PANELS:
        terms = sorted(terms, key=lambda term: term.pvalue)[:MOST_PANELS]
    figure, axes = panels(max(len(terms), 1))
    if not terms:
        say(axes[0], "No term was kept, so there is nothing to check.")
    for ax, term in zip(axes, terms, strict=False):
        _over_time(ax, term, literal(term.label, 24))
    return figure


def draw_survival_diagnostics(
    linear: Floats, residuals: Floats, whole: OverTime | None, groups: Sequence[Group]
) -> Figure:
    figure, (level, over_time, curves) = panels(3, size=(4.2, 3.4))
    with_trend(level, linear, residuals)
    level.axhline(0, color=GREY, linewidth=0.8)
    title = "Missed shape: should be flat"
    label_panel(level, title, "fitted log hazard", "events less expected events")
    if whole is None:
        say(over_time, "No term was kept.")
    else:
        _over_time(over_time, whole, "Over time: should be flat")
    draw_curves(curves, groups)
    return figure


def draw_curves(ax: Axes, groups: Sequence[Group]) -> None:
    lines, title = [], "Fitted survival"
    for place, group in enumerate(groups):
        style = line_style(place, len(groups))
        lines += ax.step(group.times, group.fitted, where="post", **style)
        if group.limits is not None:
            (lower, upper), color = group.limits, lines[-1].get_color()
            ax.fill_between(
                group.times, lower, upper, step="post", color=color, alpha=0.2, lw=0
            )
            title = "Fitted survival, with pointwise limits"
        if group.seen is not None:
            style["ls"] = ":"
            ax.step(group.times, group.seen, where="post", **style)
            title = "Survival: fitted (solid) and seen (dotted)"
    name_lines(ax, lines, [group.name for group in groups], beside=len(groups) > 3)
    label_panel(ax, title, "time", "share surviving")
    ax.set_ylim(0, 1.02)


def _over_time(ax: Axes, term: OverTime, title: str) -> None:
    """The events are spread evenly, so the ticks are not."""
    with_trend(ax, term.places, term.effects)
    ax.axhline(1, color=GREY, linewidth=0.8)
    even = np.linspace(0, term.places[-1], 5)
    ticks = np.unique(np.minimum(term.places.searchsorted(even), len(term.places) - 1))
    times = [
        np.format_float_positional(t, 3, False, False, "-") for t in term.times[ticks]
    ]
    ax.set_xticks(term.places[ticks], times)
    ax.set_ylim(*np.quantile(term.effects, [0.02, 0.98]) + np.array([-1, 1]))
    pvalue = "p < 0.001" if term.pvalue < 0.001 else f"p = {term.pvalue:.2g}"
    time = "time (spaced by events)"
    label_panel(ax, f"{title} ({pvalue})", time, "multiple of the fitted effect")
