"""Ticks for an axis that is not linear. Importing this module imports Matplotlib."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.ticker import Locator, MaxNLocator

from .._runtime.arrays import Floats

# Two ticks would not show that the scale is uneven.
FEWEST_TICKS, MOST_TICKS = 3, 7
# The multiples of each power of ten, from the roundest.
MULTIPLES = ((1,), (1, 3), (1, 2, 5), (1, 1.5, 2, 3, 5, 7))
# The width of a digit and the height of a line, for a font of size one.
DIGIT, LINE = 0.64, 1.6


class RoundLocator(Locator):
    """Round numbers whose labels fit, and that leave the shortest stretch bare."""

    def __call__(self) -> Any:
        axis: Any = self.axis
        return self.tick_values(*axis.get_view_interval())

    def tick_values(self, vmin: float, vmax: float) -> Any:
        axis: Any = self.axis
        low, high = sorted((vmin, vmax))
        scale = axis.get_transform().transform
        first, last = scale(np.array([low, high]))

        def faults(ticks: Floats) -> tuple[bool, bool, float]:
            places = (scale(ticks) - first) / (last - first)
            crowded = len(ticks) > MOST_TICKS or self._overlap(ticks, places)
            # An end has a tick on only one side of it.
            bare = np.diff(places, prepend=-places[0], append=2 - places[-1]).max()
            return len(ticks) < FEWEST_TICKS, crowded, len(ticks) if crowded else bare

        inside = (t[(t >= low) & (t <= high)] for t in self._choices(low, high))
        return min(filter(len, inside), key=faults, default=np.array([low, high]))

    def nonsingular(self, v0: float, v1: float) -> tuple[float, float]:
        """One value on a logarithmic axis must not be widened to below zero."""
        return (v0 / 2, v1 * 2) if v0 == v1 > 0 else super().nonsingular(v0, v1)

    def _choices(self, low: float, high: float) -> Iterator[Floats]:
        axis: Any = self.axis
        width, reach = getattr(axis.get_transform(), "linear_width", 0), max(-low, high)
        # On an asinh scale, smaller numbers than about its width run into zero.
        for least in (width / 2, width, 10 * width) if width else (low,):
            if not 0 < least <= reach < np.inf:
                continue
            powers = np.arange(np.floor(np.log10(least)), np.log10(reach) + 1)
            strides = range(2, 2 + len(powers) // FEWEST_TICKS)
            for sizes in (
                *(np.outer(10**powers, multiples).ravel() for multiples in MULTIPLES),
                *(10 ** powers[powers % stride == 0] for stride in strides),
            ):
                sizes = sizes[sizes >= least]
                yield np.concatenate([-sizes[::-1], [0], sizes])
        for count in range(FEWEST_TICKS, MOST_TICKS):
            even = MaxNLocator(count, steps=[1, 2, 5, 10], min_n_ticks=FEWEST_TICKS)
            yield np.asarray(even.tick_values(low, high))

    def _overlap(self, ticks: Floats, places: Floats) -> bool:
        axis: Any = self.axis
        size, box = axis.majorTicks[0].label1.get_size(), axis.axes.bbox
        length, room = box.height, np.full(len(ticks), LINE)
        if axis.axis_name == "x":
            spell = axis.get_major_formatter()
            length, room = (
                box.width,
                DIGIT * np.array([len(spell(t)) + 1 for t in ticks]),
            )
        apart = np.diff(places) * length * 72 / axis.figure.dpi
        return bool((apart < size * (room[1:] + room[:-1]) / 2).any())
