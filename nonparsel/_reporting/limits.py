"""Vertical limits that show the curves, even beside a very wide band."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .._runtime.arrays import Floats
from .canvas import remark

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Bands may reach this share of the curves' own range beyond them, or else this many
# typical widths.
SHARE_OF_RANGE, TYPICAL_WIDTHS = 0.5, 1.0
# They are cut there only if the whole of them would need this many times the room.
WORTH_CUTTING = 1.3
MARGIN = 0.06


class Extent(NamedTuple):
    """What a panel must show, and the band that it should show if it can."""

    values: Floats
    lower: Floats | None = None
    upper: Floats | None = None


def set_heights(extents: Mapping[Axes, Extent], share: bool) -> None:
    for group in [list(extents)] if share else [[ax] for ax in extents]:
        low, high = _limits([extents[ax] for ax in group])
        if not low < high:
            continue
        margin = MARGIN * (high - low)
        low, high = low - margin, high + margin
        for ax in group:
            ax.set_ylim(low, high)
            _, lower, upper = extents[ax]
            if lower is None or upper is None:
                continue
            if (lower < low).any() or (upper > high).any():
                remark(ax, "interval runs off the panel")


def _limits(extents: Sequence[Extent]) -> tuple[float, float]:
    values = _finite([extent.values for extent in extents])
    if not len(values):
        return np.nan, np.nan
    low, high = values.min(), values.max()
    bands = [(a, b) for _, a, b in extents if a is not None and b is not None]
    widths = [np.median(w) for a, b in bands if len(w := _finite([b - a]))]
    if not widths:
        return low, high
    typical = np.quantile(widths, 0.5, method="lower")
    reach = max(SHARE_OF_RANGE * (high - low), TYPICAL_WIDTHS * typical)
    ends = _finite([values, *(v for band in bands for v in band)])
    cut = np.clip(ends, low - reach, high + reach)
    shown = cut if np.ptp(ends) > WORTH_CUTTING * np.ptp(cut) else ends
    return shown.min(), shown.max()


def _finite(arrays: Sequence[Floats]) -> Floats:
    values = np.concatenate([np.empty(0), *map(np.ravel, arrays)])
    return values[np.isfinite(values)]
