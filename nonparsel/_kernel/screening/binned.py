"""The bins of a column, for the many screens that only suggest trials."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._runtime.arrays import Floats, Ints

# Rounding to so many bins in a bandwidth widens the kernel by under one percent.
BINS_A_BANDWIDTH = 5
# A code, and the one after the last for a missing value, must fit in a byte.
MOST_BINS = 255

# Some columns' bins, a byte to a value, and each one's levels.
Coded = tuple[NDArray[np.uint8], Ints]


class Bins(NamedTuple):
    """The Gaussian kernel between evenly spaced points of [0, 1]."""

    kernel: Floats

    @classmethod
    def of(cls, bandwidth: float, levels: int) -> Bins | None:
        """With room for a factor of so many levels; None if that takes too many."""
        count = max(int(BINS_A_BANDWIDTH / bandwidth) + 2, levels, 16)
        if count > MOST_BINS:
            return None
        at = np.linspace(0, 1 / bandwidth, count)
        return cls(np.exp(-0.5 * np.minimum((at[:, None] - at) ** 2, 200)))

    def codes(self, unit: Floats, levels: Ints) -> NDArray[np.uint8]:
        """The nearest point to each value of each row. Factors keep their codes."""
        count = len(self.kernel)
        # Whole numbers often lie just between two points, where rounding would decide.
        places = unit * np.where(levels > 0, 1.0, count - 1.0)[:, None]
        places += 0.500001
        return np.fmin(places, count, out=places).astype(np.uint8)
