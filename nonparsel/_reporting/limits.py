"""Vertical limits that show the curves, even beside a wide band or a larger effect."""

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
# Effects are of like size if the largest is at most this many times the smallest.
LIKE_SIZE = 3
# An effect cannot be read off an axis that is this many times as tall as it is.
FLATTENED = 10


class Extent(NamedTuple):
    """A panel's effect, the band that it should show if it can, and its dots."""

    values: Floats
    lower: Floats | None = None
    upper: Floats | None = None
    dots: Floats | None = None


def set_heights(extents: Mapping[Axes, Extent], share: bool | None) -> None:
    """One scale for all, or for each; by default, one for effects of like size."""
    groups = [list(extents)] if share else [[ax] for ax in extents]
    for group in _alike(extents) if share is None else groups:
        low, high = _limits([extents[ax] for ax in group])
        if not low < high:
            continue
        margin = MARGIN * (high - low)
        low, high = low - margin, high + margin
        for ax in group:
            ax.set_ylim(low, high)
            _, lower, upper, _ = extents[ax]
            if lower is None or upper is None:
                continue
            if (lower < low).any() or (upper > high).any():
                remark(ax, "interval runs off the panel")


def _alike(extents: Mapping[Axes, Extent]) -> list[list[Axes]]:
    """From the largest down, a panel joins the first group that leaves it legible."""
    sizes = {ax: _size(extent) for ax, extent in extents.items()}
    groups: list[list[Axes]] = []
    for ax in sorted(sizes, key=sizes.__getitem__, reverse=True):
        size = sizes[ax] or np.inf  # No axis can hide an effect of zero.
        for group in groups:
            height = np.ptp(_limits([extents[other] for other in (*group, ax)]))
            if sizes[group[0]] <= LIKE_SIZE * size and height <= FLATTENED * size:
                group.append(ax)
                break
        else:
            groups.append([ax])
    return groups


def _size(extent: Extent) -> float:
    """The effect's range, and its band's typical width."""
    values = _finite([extent.values])
    return float(np.ptp(values) + sum(_widths([extent]))) if len(values) else 0.0


def _widths(extents: Sequence[Extent]) -> list[float]:
    bands = [b - a for _, a, b, _ in extents if a is not None and b is not None]
    return [float(np.median(w)) for band in bands if len(w := _finite([band]))]


def _limits(extents: Sequence[Extent]) -> tuple[float, float]:
    values = _finite([v for e in extents for v in (e.values, e.dots) if v is not None])
    if not len(values):
        return np.nan, np.nan
    low, high = values.min(), values.max()
    if not (widths := _widths(extents)):
        return low, high
    typical = np.quantile(widths, 0.5, method="lower")
    reach = max(SHARE_OF_RANGE * (high - low), TYPICAL_WIDTHS * typical)
    ends = _finite([v for extent in extents for v in extent if v is not None])
    cut = np.clip(ends, low - reach, high + reach)
    shown = cut if np.ptp(ends) > WORTH_CUTTING * np.ptp(cut) else ends
    return shown.min(), shown.max()


def _finite(arrays: Sequence[Floats]) -> Floats:
    values = np.concatenate([np.empty(0), *map(np.ravel, arrays)])
    return values[np.isfinite(values)]
