"""Maps and curves of local coefficients, and the bandwidth's profile."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..._reporting import (
    ACCENT,
    GREY,
    INK,
    MOST_PANELS,
    along,
    draw_criterion,
    draw_lines,
    literal,
    log_axis,
    panels,
    say,
    stretch_axis,
)
from ..._reporting.digits import plain
from ..._reporting.effects import label_heights
from ..._reporting.limits import Extent, set_heights
from ..._runtime.arrays import Bools, Floats
from .maps import Ground, draw_map
from .summary import local_models

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# One for each of the commonest local models, and a grey for the rest.
MODEL_COLOURS = (*(f"C{k}" for k in (0, 1, 2, 3, 4, 5, 6, 8, 9)), "#c9ccd1")
MOST_STRIPS = 30
TYPICAL = "level at typical values"


def term_panels(
    ground: Ground, count: int, map_width: float = 3.8
) -> tuple[Figure, list[Axes]]:
    """A panel for each of ``count`` columns, with a word if some or all are lacking."""
    shown = min(count, MOST_PANELS)
    figure, axes = panels(
        max(shown, 1), size=(map_width, 3.3) if ground.is_map else (3.7, 3.0)
    )
    if not shown:
        say(axes[0], "No term was selected.")
    if count > shown:
        title = f"{shown} of {count} coefficients; choose others with terms=[...]"
        figure.suptitle(title, fontsize="medium")
    return figure, axes


def draw_coefficients(
    ground: Ground, params: pd.DataFrame, level: str | None, sharey: bool
) -> Figure:
    """A panel for each column of ``params``, which has a row for each location.

    If the last is the local level and no slope, ``level`` says of what.
    """
    figure, axes = term_panels(ground, params.shape[1], map_width=4.2)
    key, extents = None, {}
    for ax, (name, column), label in zip(
        axes, params.items(), levels_of(params, level), strict=False
    ):
        values = column.to_numpy()
        if ground.is_map:
            scale = params.to_numpy() if sharey else values
            key = draw_map(ax, ground, values, scale, label) or key
        else:
            key = draw_curve(ax, ground, values, label) or key
            extents[ax] = Extent(values if label else np.append(values, 0))
        remarks = [TYPICAL] * bool(label) + [_verdict(values)]
        name_panel(ax, name, "\n".join(filter(None, remarks)))
    set_heights(extents, sharey)
    name_zeros(figure, key)
    return figure


def name_zeros(figure: Figure, key: Any) -> None:
    if key:
        figure.legend(
            [key], ["exactly zero"], loc="outside lower center", frameon=False
        )


def levels_of(params: pd.DataFrame, level: str | None) -> list[str | None]:
    """For each column, what it is the level of; None for a slope."""
    return [*[None] * (params.shape[1] - 1), level]


def _verdict(values: Floats) -> str:
    if np.ptp(values) == 0:
        return f"constant at {plain(values[0])}" if values[0] else "zero everywhere"
    return f"zero at {share_of_locations(values == 0)}" if not values.all() else ""


def share_of_locations(flags: Bools) -> str:
    share = flags.mean()
    if 0 < share < 0.005 or 0.995 <= share < 1:
        return f"{flags.sum():,} of {len(flags):,} locations"
    return f"{share:.0%} of locations"


def name_panel(ax: Axes, name: object, remark: str) -> None:
    ax.set_title(
        f"{literal(name, 30)}\n{remark}".strip(), fontsize="medium", loc="left"
    )


def draw_curve(ax: Axes, ground: Ground, values: Floats, level: str | None) -> Any:
    x, zero = along(ax, ground.variables[0], ground.values[:, 0]), values == 0
    if not level:
        ax.axhline(0, color=GREY, linewidth=0.6)
    ax.plot(x, values, "-" if ground.complete else ".", color=INK, lw=1.8, ms=3)
    label_heights(ax, level or "coefficient")
    places = ground.values[:, 0]
    stretch_axis(ax, ground.variables[0], places, places, values)
    if not zero.any():
        return None
    return ax.plot(x[zero], values[zero], "s", color=ACCENT, markersize=3)[0]


def draw_selection(ground: Ground, included: pd.DataFrame) -> Figure:
    """Each location in the colour of its local model, or a strip for each term."""
    included = included.loc[:, included.any()]
    figure, (ax,) = panels(1, size=(6.0, 3.4) if ground.is_map else (5.0, 2.4))
    if included.empty:
        say(ax, "No term was selected.")
    elif ground.is_map:
        _model_map(ax, ground, included)
    else:
        _strips(ax, ground, included.iloc[:, :MOST_STRIPS])
    return figure


def _model_map(ax: Axes, ground: Ground, included: pd.DataFrame) -> None:
    names, codes = local_models(included, len(MODEL_COLOURS) - 1)
    colours = MODEL_COLOURS[: len(names)]
    for k, colour in enumerate(colours):
        ground.paint(ax, codes == k, colour, s=1.5 * ground.marker_size)
    labels = [f"{literal(n)}: {np.mean(codes == k):.0%}" for k, n in enumerate(names)]
    ax.legend(
        [ground.key(ax, colour) for colour in colours],
        labels,
        title="Terms in the local model",
        loc="upper left",
        bbox_to_anchor=(1, 1),
        frameon=False,
        fontsize="small",
    )


def _strips(ax: Axes, ground: Ground, included: pd.DataFrame) -> None:
    x = along(ax, ground.variables[0], ground.values[:, 0])
    for place, kept in enumerate(included.to_numpy().T):
        ax.axhline(place, color=GREY, linewidth=0.6, zorder=1)
        half = 0.2 * kept
        ax.fill_between(x, place - half, place + half, step="mid", color=INK, lw=0)
    ax.set_yticks(range(included.shape[1]), [literal(name) for name in included])
    ax.set_ylim(included.shape[1] - 0.5, -0.5)
    ax.set_title("Where each term is in", fontsize="medium", loc="left")


def draw_profile(profile: pd.DataFrame, chosen: float) -> Figure:
    """``profile`` has the criterion first, then ``edf`` and ``admissible``."""
    figure, (left, right) = panels(2, size=(4.4, 3.3))
    _criterion(left, profile, chosen)
    draw_criterion(right, profile["edf"].rename("effective degrees of freedom"), chosen)
    log_axis(right)
    return figure


def draw_scales(table: pd.DataFrame, units: str) -> Figure:
    """``table`` has each coefficient's ``kind`` and ``bandwidth``."""
    table = table.sort_values(["kind", "bandwidth"], ascending=[False, True])
    table = table.iloc[:MOST_STRIPS]
    figure, (ax,) = panels(1, size=(3.8, 0.8 + 0.2 * len(table)))
    places, varying = np.arange(len(table)), (table["kind"] == "varying").to_numpy()
    ax.barh(places[varying], table["bandwidth"][varying], 0.6, color=INK)
    for place, (kind, value) in enumerate(table[["kind", "bandwidth"]].to_numpy()):
        words, end = (f"{value:,.3g}", value) if varying[place] else (kind, 0)
        words = f"{value:,.0f}" if "e+" in words else words
        ax.annotate(
            words, (end, place), (4, 0), textcoords="offset points", va="center"
        )
    ax.set_yticks(places, [literal(name) for name in table.index])
    ax.set(ylim=(len(table) - 0.5, -0.5), xlabel=literal(f"bandwidth ({units})"))
    ax.set_xlim(0, 1.15 * ax.get_xlim()[1])
    return figure


def draw_path(
    path: pd.DataFrame, named: Sequence[str], profile: pd.DataFrame, chosen: float
) -> Figure:
    figure, (left, right) = panels(2, size=(4.8, 3.3))
    draw_lines(left, path, named, "share of rows that keep the term", chosen)
    left.set_ylim(-0.03, 1.03)
    log_axis(left)
    _criterion(right, profile, chosen)
    return figure


def _criterion(ax: Axes, profile: pd.DataFrame, chosen: float) -> None:
    criterion, barred = profile.iloc[:, 0], ~profile["admissible"]
    draw_criterion(ax, criterion.mask(barred & (not barred.all())), chosen)
    if barred.any():
        ax.axvspan(
            profile.index[0],
            profile.index[barred].max(),
            color=GREY,
            alpha=0.2,
            label="nearly interpolates",
        )
        ax.legend(frameon=False, fontsize="small")
    log_axis(ax)
