"""The rows beside a curve: a dot for each, or their means where dots would mislead."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .._runtime.arrays import Bools, Floats, Ints
from .canvas import MUTED, remark, scatter, thinned
from .limits import FLATTENED

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Rows with one response form a displaced copy of the curve. It is what the eye follows
# once it has this share of them, as the zeros of counts do at a mean of about 1.
HEAP = 1 / 3
# The eye takes the middle dot for the mean. Skewed noise may put this share on one
# side; exponential noise puts 63% there.
ONE_SIDE = 0.75
MOST_BINS = 25


class Partial(NamedTuple):
    """Partial residuals: the curve at each row, plus that row's residual.

    Under the ``weights`` they average to the curve. There are none if the fit is not
    of a mean, as a quantile's is not.
    """

    values: Floats
    response: Floats
    weights: Floats | None


def is_heaped(y: Floats) -> bool:
    """Whether many responses are tied at an end of their range."""
    return bool(np.ptp(y) > 0 and 1 < _tied(y) >= HEAP * len(y))


def bins_of(x: Floats, y: Floats, weights: Floats) -> list[Ints]:
    """Rows in runs of about equal weight. Ties stay together, whatever their order.

    Where the response ``y`` is heaped, the other rows set the number of runs.
    """
    rows = len(y) - _tied(y) * is_heaped(y)
    count, order = int(np.clip(np.sqrt(rows) / 2, 1, MOST_BINS)), np.argsort(x)
    totals = weights[order].cumsum()
    cuts = totals.searchsorted(totals[-1] * np.arange(1, count) / count, "right")
    codes = np.searchsorted(x[order[cuts]], x, side="right")
    return [np.flatnonzero(codes == code) for code in np.unique(codes)]


def needs_means(partial: Partial, x: Floats, grid: Floats, curve: Floats) -> bool:
    """Whether dots would lie beside the curve rather than round it, or flatten it."""
    known = np.isfinite(curve)
    if partial.weights is None or not known.any():
        return False
    residuals = partial.values - np.interp(x, grid[known], curve[known])
    size, near = np.ptp(curve[known]), partial.values[_is_near(partial.values, curve)]
    # In an exact fit the residuals are rounding errors, whose signs mean nothing.
    signs = np.sign(residuals) * (np.abs(residuals) > 1e-3 * size)
    return bool(
        is_heaped(partial.response)
        or max(np.mean(signs < 0), np.mean(signs > 0)) > ONE_SIDE
        or 0 < FLATTENED * size < np.ptp(near)
    )


def binned_means(
    partial: Partial, x: Floats, grid: Floats, curve: Floats
) -> tuple[Floats, Floats]:
    """Places, and the curve there plus the mean residual of the rows nearby."""
    weights, known = partial.weights, np.isfinite(curve)
    assert weights is not None
    residuals = partial.values - np.interp(x, grid[known], curve[known])
    bins = [b for b in bins_of(x, partial.response, weights) if weights[b].any()]
    places, means = (
        np.array([np.average(v[b], weights=weights[b]) for b in bins])
        for v in (x, residuals)
    )
    return places, np.interp(places, grid[known], curve[known]) + means


def draw_means(ax: Axes, places: Floats, means: Floats) -> None:
    ax.scatter(places, means, s=16, color=MUTED, linewidths=0, zorder=2)
    remark(ax, "dots: means in bins")


def draw_dots(ax: Axes, observed: Floats, values: Floats, curve: Floats) -> Floats:
    """Draw those at the `thinned` rows, ``observed``, and return the heights drawn."""
    values = values[thinned(len(values))]
    near = _is_near(values, curve)
    scatter(ax, observed[near], values[near])
    if hidden := int(np.count_nonzero(~near)):
        remark(ax, f"{hidden:,} far point{'s' * (hidden > 1)} hidden")
    return values[near]


def _is_near(values: Floats, curve: Floats) -> Bools:
    """A few wild residuals must not flatten the curve."""
    low, high = np.quantile(values, [0.1, 0.9])
    reach = (high - low) or np.inf
    near = (values >= low - reach) & (values <= high + reach)
    return near | (values >= curve.min()) & (values <= curve.max())


def _tied(y: Floats) -> int:
    return int(max(np.sum(y == y.min()), np.sum(y == y.max())))
