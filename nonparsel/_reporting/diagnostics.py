"""The four residual plots, each titled with what to look for."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from .._rows import subsample
from .._runtime.arrays import Floats
from .canvas import ACCENT, GREY, INK, literal, panels, scatter, thinned

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def draw_diagnostics(
    response: str, y: Floats, fitted: Floats, residuals: Floats, kind: str
) -> Figure:
    from scipy.special import ndtri

    figure, (level, spread, normal, agreement) = panels(4, size=(4.2, 3.2))
    name = literal(response)
    _with_trend(level, fitted, residuals)
    level.axhline(0, color=GREY, linewidth=0.8)
    _label(level, "Missed shape: should be flat", f"fitted {name}", kind)

    _with_trend(spread, fitted, np.abs(residuals))
    _label(spread, "Unequal spread: should be flat", f"fitted {name}", f"|{kind}|")

    ranks = subsample(np.arange(len(y)), 2000, "ends")
    expected = ndtri((ranks + 0.5) / len(y))
    normal.plot(expected, np.sort(residuals)[ranks], ".", color=INK, markersize=4)
    normal.plot(expected, residuals.mean() + residuals.std() * expected, color=ACCENT)
    _label(normal, "Tails: on the line if normal", "normal quantile", kind)

    _with_trend(agreement, fitted, y)
    ends = [fitted.min(), fitted.max()]
    agreement.plot(ends, ends, color=GREY, linewidth=0.8)
    _label(agreement, "Calibration: should follow the diagonal", f"fitted {name}", name)
    return figure


def _with_trend(ax: Axes, x: Floats, y: Floats) -> None:
    """Points, and their means in bins of equal count."""
    rows = thinned(len(x))
    scatter(ax, x[rows], y[rows])
    bins = np.array_split(np.argsort(x), int(np.clip(np.sqrt(len(x)) / 2, 1, 25)))
    ax.plot([x[b].mean() for b in bins], [y[b].mean() for b in bins], color=ACCENT)


def _label(ax: Axes, title: str, xlabel: str, ylabel: str) -> None:
    ax.set_title(title, fontsize="medium", loc="left")
    ax.set(xlabel=xlabel, ylabel=ylabel)
