"""Screening fits on binned columns, for the many screens that only suggest trials."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._runtime.arrays import Bools, Floats, Ints

# Rounding to so many bins in a bandwidth widens the kernel by under one percent.
BINS_A_BANDWIDTH = 5
# A code, and the one after the last for a missing value, must fit in a byte.
MOST_BINS = 255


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
        places = unit * np.where(levels > 0, 1, count - 1)[:, None] + 0.500001
        return np.where(np.isnan(places), count, places).astype(np.uint8)


class BinnedPass(NamedTuple):
    """``given`` codes the column conditioned on, whose kernel is ``given_kernel``."""

    kernel: Floats
    given: Ints
    given_kernel: Floats
    y: Floats
    weights: Floats
    orders: Ints

    def fits(self, block: tuple[NDArray[np.uint8], Bools]) -> tuple[Floats, Ints]:
        """What ``marginal_fits`` gives, from columns' codes and which are numeric."""
        codes, numeric = block
        count, depth = len(self.kernel), len(self.given_kernel)
        fits, present = np.empty((len(self.orders), len(codes), 4)), codes < count
        for fit, order in zip(fits, self.orders, strict=True):
            weights, y = self.weights[order], self.y[order]
            offsets, loads = self.given[order] * (count + 1), (weights, weights * y)
            sums = np.empty((len(codes), 2, depth * (count + 1)))
            for column, own in zip(codes, sums, strict=True):
                cells = offsets + column
                own[:] = [np.bincount(cells, load, own.shape[1]) for load in loads]
            sums = np.array(sums.reshape(len(codes), 2, depth, -1)[..., :count])
            smooth = self.given_kernel @ sums
            squares = present @ (weights * y**2)
            totals = sums.sum(axis=3, keepdims=True)
            fit[:, :2] = scored(totals, smooth.sum(axis=3, keepdims=True), squares)
            smooth[numeric] = smooth[numeric] @ self.kernel
            fit[:, 2:] = scored(sums, smooth, squares)
        return fits, present.sum(axis=1)


def scored(sums: Floats, smooth: Floats, squares: Floats) -> Floats:
    """Each column's residual sum of squares and trace."""
    mass = np.where(sums[:, 0] > 0, smooth[:, 0], np.inf)
    fitted = smooth[:, 1] / mass
    explained = np.sum(fitted * (2 * sums[:, 1] - fitted * sums[:, 0]), axis=(1, 2))
    return np.c_[squares - explained, np.sum(sums[:, 0] / mass, axis=(1, 2))]
