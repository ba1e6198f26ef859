"""The residual plots, each titled with what to look for."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from .._formula import Variable
from .._rows import subsample
from .._runtime.arrays import Floats
from .axis import FIXED, stretch_axis
from .canvas import ACCENT, GREY, INK, has_room, literal, panels, scatter, thinned
from .residuals import bins_of, is_heaped
from .timeline import Timeline, Z, draw_timeline

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def draw_diagnostics(
    response: str,
    y: Floats,
    fitted: Floats,
    residuals: Floats,
    kind: str,
    weights: Floats,
    binary: bool,
    timeline: Timeline | None = None,
) -> Figure:
    from scipy.special import ndtri

    count = 6 if timeline is not None and has_room(6) else 4
    figure, (level, spread, normal, agreement, *more) = panels(
        count, columns=2, size=(4.2, 3.2)
    )
    if timeline is not None and more:
        draw_timeline(more[0], more[1], timeline, kind)
    name = literal(response)
    with_trend(level, fitted, residuals)
    level.axhline(0, color=GREY, linewidth=0.8)
    label_panel(level, "Missed shape: should be flat", f"fitted {name}", kind)

    with_trend(spread, fitted, np.abs(residuals))
    label_panel(spread, "Unequal spread: should be flat", f"fitted {name}", f"|{kind}|")
    for ax in (level, spread):  # A flat trend is flat on any scale.
        stretch_axis(ax, Variable(f"fitted {response}", ()), fitted, fitted, None)

    ranks = subsample(np.arange(len(y)), 2000, "ends")
    expected = ndtri((ranks + 0.5) / len(y))
    normal.plot(expected, np.sort(residuals)[ranks], ".", color=INK, markersize=4)
    # A quantile residual is standard normal, so a steeper line is overdispersion.
    standard = kind == "quantile residual"
    line = expected if standard else residuals.mean() + residuals.std() * expected
    normal.plot(expected, line, color=ACCENT)
    title = (
        "Tails: should be on the line" if standard else "Tails: on the line if normal"
    )
    label_panel(normal, title, "normal quantile", kind)
    normal.xaxis.set_gid(FIXED)

    observed, ends = name, [fitted.min(), fitted.max()]
    if binary:
        _shares(agreement, fitted, y, weights)
        observed = "observed share, with 95% interval"
    elif is_heaped(y):  # Beside the few events, every mean would look like zero.
        places = _means(agreement, fitted, y, weights)
        observed, ends = "observed mean, with 95% interval", [ends[0], places.max()]
    else:
        with_trend(agreement, fitted, y)
    agreement.plot(ends, ends, color=GREY, linewidth=0.8)
    title = "Calibration: should follow the diagonal"
    label_panel(agreement, title, f"fitted {name}", observed)
    return figure


def draw_quantile_diagnostics(
    name: str, y: Floats, fitted: Floats, weights: Floats, q: float
) -> Figure:
    """A quantile says nothing of the noise's law, so only its own claim is checked."""
    figure, (level, shares) = panels(2, size=(4.2, 3.2))
    rows, name = thinned(len(y)), f"fitted {literal(name)}"
    scatter(level, fitted[rows], (y - fitted)[rows])
    level.axhline(0, color=GREY, linewidth=0.8)
    label_panel(
        level, f"Residuals: {100 * q:g}% should be below zero", name, "residual"
    )
    _shares(shares, fitted, (y < fitted) + (y == fitted) / 2, weights)
    shares.axhline(q, color=GREY, linewidth=0.8)
    title = "Calibration: should be on the line"
    label_panel(shares, title, name, "share below, with 95% interval")
    return figure


def with_trend(ax: Axes, x: Floats, y: Floats) -> None:
    """Points, and their means in bins, with the range of each that is due to chance."""
    rows, bins = thinned(len(x)), bins_of(x, y, np.ones(len(x)))
    scatter(ax, x[rows], y[rows])
    places, means = (np.array([v[b].mean() for b in bins]) for v in (x, y))
    reach = np.array([Z * y[b].std() / np.sqrt(len(b)) for b in bins])
    ax.plot(places, means, ".-", color=ACCENT)
    ax.fill_between(
        places, means - reach, means + reach, color=ACCENT, alpha=0.15, lw=0
    )


def _means(ax: Axes, fitted: Floats, y: Floats, weights: Floats) -> Floats:
    """The mean response in bins that expect like totals. Return their places."""
    sizes = weights * fitted.clip(0) if y.min() == 0 else weights
    bins = bins_of(fitted, y, sizes if sizes.any() else weights)
    places, means = (
        np.array([np.average(v[b], weights=weights[b]) for b in bins])
        for v in (fitted, y)
    )
    errors = [
        np.linalg.norm(weights[b] * (y[b] - mean)) / weights[b].sum()
        for b, mean in zip(bins, means, strict=True)
    ]
    reach = Z * np.array(errors)
    ax.vlines(places, means - reach, means + reach, color=ACCENT, linewidth=1.2)
    ax.plot(places, means, "o", color=ACCENT, markersize=4)
    return places


def _shares(ax: Axes, fitted: Floats, y: Floats, weights: Floats) -> None:
    """The share of ones in each bin, with Wilson's interval."""
    bins = bins_of(fitted, y, np.ones(len(y)))
    places, shares = (
        np.array([np.average(v[b], weights=weights[b]) for b in bins])
        for v in (fitted, y)
    )
    n = np.array([weights[b].sum() ** 2 / (weights[b] ** 2).sum() for b in bins])
    centre = (n * shares + Z**2 / 2) / (n + Z**2)
    reach = Z * np.sqrt(n * shares * (1 - shares) + Z**2 / 4) / (n + Z**2)
    ax.vlines(places, centre - reach, centre + reach, color=ACCENT, linewidth=1.2)
    ax.plot(places, shares, "o", color=ACCENT, markersize=4)


def label_panel(ax: Axes, title: str, xlabel: str, ylabel: str) -> None:
    ax.set_title(title, fontsize="medium", loc="left")
    ax.set(xlabel=xlabel, ylabel=ylabel)
