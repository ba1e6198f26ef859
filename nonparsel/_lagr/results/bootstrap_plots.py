"""Maps of sure signs and of local inclusion, and the hyperprior."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..._reporting import ACCENT, GREY, INK, along, literal, panels
from ..._reporting.digits import plain
from ..._reporting.limits import Extent, set_heights
from ..._runtime.arrays import Floats
from .maps import Ground, draw_map
from .plots import (
    TYPICAL,
    draw_curve,
    levels_of,
    name_panel,
    name_zeros,
    share_of_locations,
    term_panels,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

SIDES = {
    "includes zero": "#d5d8dd",
    "is below zero": "#2166ac",
    "is above zero": "#b2182b",
}


def draw_intervals(
    ground: Ground,
    params: pd.DataFrame,
    lower: Floats,
    upper: Floats,
    level: str | None,
    confidence: float,
    sharey: bool,
) -> Figure:
    """Maps of which side of zero each interval is on, or curves with bands.

    Zero means nothing to the local ``level``, so its map is of the level itself.
    """
    figure, axes = term_panels(ground, params.shape[1])
    keys, zero, extents = [], None, {}
    for ax, (name, column), low, high, label in zip(
        axes, params.items(), lower.T, upper.T, levels_of(params, level), strict=False
    ):
        sides, values = (high < 0) + 2 * (low > 0), column.to_numpy()
        words = (
            TYPICAL if label else f"excludes zero at {share_of_locations(sides > 0)}"
        )
        if not ground.is_map:
            x = along(ax, ground.variables[0], ground.values[:, 0])
            ax.fill_between(x, low, high, color=INK, alpha=0.2, linewidth=0)
            zero = draw_curve(ax, ground, values, label) or zero
            extents[ax] = Extent(values if label else np.append(values, 0), low, high)
        elif label:
            draw_map(ax, ground, values, values, label)
            words += f"\nmedian margin of error {plain(np.median(high - low) / 2)}"
        else:
            keys = _side_map(ax, ground, sides)
        name_panel(ax, name, words)
    set_heights(extents, sharey)
    name_zeros(figure, zero)
    if keys:
        title = f"The {100 * confidence:g}% interval"
        figure.legend(
            keys, SIDES, title=title, loc="outside lower center", ncols=3, frameon=False
        )
    return figure


def draw_local_inclusion(ground: Ground, shares: pd.DataFrame) -> Figure:
    figure, axes = term_panels(ground, shares.shape[1])
    label = "share of draws that keep the term"
    for ax, (name, column) in zip(axes, shares.items(), strict=False):
        if ground.is_map:
            everywhere, values = np.ones(len(column), dtype=bool), column.to_numpy()
            dots = ground.paint(
                ax, everywhere, values, cmap="viridis_r", vmin=0, vmax=1
            )
        else:
            x = along(ax, ground.variables[0], ground.values[:, 0])
            ax.plot(x, column, "-" if ground.complete else ".", color=INK)
            ax.set(ylim=(-0.03, 1.03), ylabel=label)
        ax.set_title(literal(name, 30), fontsize="medium", loc="left")
    if ground.is_map and shares.shape[1]:
        figure.colorbar(dots, ax=axes, label=label, shrink=0.7, aspect=30)
    return figure


def draw_hyperprior(law: Any, bandwidths: Floats, fitted: float, label: str) -> Figure:
    figure, (ax,) = panels(1, size=(4.4, 2.8))
    grid = np.linspace(law.ppf(0.0005), law.ppf(0.9995), 300)
    ax.plot(grid, law.pdf(grid), color=INK, label="gamma hyperprior")
    ax.fill_between(grid, law.pdf(grid), color=INK, alpha=0.15, linewidth=0)
    place = ax.get_xaxis_transform()
    marks = np.full(len(bandwidths), 0.03)
    ax.plot(
        bandwidths, marks, "|", color=GREY, ms=10, transform=place, label="bootstrapped"
    )
    ax.axvline(fitted, color=ACCENT, linestyle="--", linewidth=1, label="the fit's")
    ax.set(xlabel=literal(label), ylabel="density", ylim=(0, None))
    ax.legend(frameon=False, fontsize="small")
    return figure


def _side_map(ax: Axes, ground: Ground, sides: np.ndarray) -> list[Any]:
    for side, colour in enumerate(SIDES.values()):
        ground.paint(ax, sides == side, colour)
    return [ground.key(ax, colour) for colour in SIDES.values()]
