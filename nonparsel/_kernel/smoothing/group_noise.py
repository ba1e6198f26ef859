"""Noise that the rows of a group share.

Row i has the variance 1 / weight of its own, and all rows of a group have ``ratio``
more in common. Errors are scored by that model's likelihood, so what a group shares
counts once, however many rows it has.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from ..._runtime.arrays import Floats, Ints

# A row's own noise has at least this share of the response's variance. With none, as
# where the response is constant within groups, every row would count again.
LEAST_OWN = 1e-8
# The ratio is sought between these multiples of a typical row's own variance.
RATIOS = 1e-6, 1e11


def group_sums(values: Floats, groups: Ints) -> Floats:
    """Along the last axis, with a place for every code up to the largest."""
    if values.ndim > 1:
        return np.array([group_sums(row, groups) for row in values])
    return np.asarray(np.bincount(groups, values), dtype=float)


class GroupSums(NamedTuple):
    """Of weighted residuals: the sum of squares, and each group's sum and weight."""

    squares: float
    sums: Floats
    totals: Floats
    rows: int

    def left(self, ratio: float) -> float:
        """The sum of squares without what the groups share."""
        means = self.sums**2 / np.maximum(self.totals, 1e-300)
        within = max(self.squares - means.sum(), 0.0)
        return float(within + np.sum(means / (1 + ratio * self.totals)))

    def inflation(self, ratio: float) -> float:
        """With this factor, n log(`left`) is minus twice the log-likelihood."""
        return float(np.exp(np.log1p(ratio * self.totals).sum() / self.rows))

    def best_ratio(self, floor: float) -> float:
        """By maximum likelihood, with ``floor`` added to the sum of squares."""

        def slope(log_ratio: float) -> float:
            ratio = np.exp(log_ratio)
            shares = 1 / (1 + ratio * self.totals)
            fall = np.sum((self.sums * shares) ** 2) / (self.left(ratio) + floor)
            return float(self.rows * fall / (self.totals @ shares) - 1 - 1e-9)

        low, high = np.log(np.array(RATIOS) * self.rows / self.totals.sum())
        if slope(low) <= 0:
            return 0.0
        return float(np.exp(high if slope(high) >= 0 else brentq(slope, low, high)))


class SharedNoise(NamedTuple):
    """The rows' groups and weights, and the ratio of shared to own variance."""

    groups: Ints
    weights: Floats
    ratio: float

    @classmethod
    def of(
        cls, residuals: Floats, weights: Floats, groups: Ints, floor: float
    ) -> SharedNoise:
        ratio = cls(groups, weights, 0.0).sums(residuals).best_ratio(floor)
        return cls(groups, weights, ratio)

    def sums(self, residuals: Floats) -> GroupSums:
        return GroupSums(
            float(self.weights @ residuals**2),
            group_sums(self.weights * residuals, self.groups),
            group_sums(self.weights, self.groups),
            int(np.count_nonzero(self.weights)),
        )

    def times(self, values: Floats, power: float) -> Floats:
        """The values with each group's mean scaled by this power of its variance.

        That is relative to independent rows, so -1/2 takes the correlation out of
        residuals and 1/2 puts it in.
        """
        _, sums, totals, _ = self.sums(values)
        return values + (self.mean_changes(totals, power) * sums)[self.groups]

    def mean_changes(self, totals: Floats, power: float) -> Floats:
        """What `times` adds to a group's values, over their weighted sum."""
        return ((1 + self.ratio * totals) ** power - 1) / np.maximum(totals, 1e-300)

    @property
    def variance(self) -> float:
        """A typical row's whole variance, over its own."""
        return float(1 + self.ratio * self.weights[self.weights > 0].mean())


def floor_of(y: Floats, weights: Floats) -> float:
    """The least sum of squares that the rows' own noise is taken to have."""
    return float(
        LEAST_OWN * weights @ (y - np.average(y, weights=weights)) ** 2 + 1e-300
    )


def grouped_losses(
    residuals: Floats, weights: Floats, groups: Ints, floor: float
) -> tuple[Floats, Floats]:
    """Each row's loss, and half the derivative of their sum in each residual."""
    noise = SharedNoise.of(residuals, weights, groups, floor)
    inflation = noise.sums(residuals).inflation(noise.ratio)
    losses = weights * noise.times(residuals, -0.5) ** 2 + floor / len(weights)
    return inflation * losses, inflation * weights * noise.times(residuals, -1.0)


def decorrelated(residuals: Floats, weights: Floats, groups: Ints) -> Floats:
    """Centred, and with no more in common within groups than between them."""
    residuals = residuals - np.average(residuals, weights=weights)
    noise = SharedNoise.of(residuals, weights, groups, floor_of(residuals, weights))
    shares = weights * noise.times(np.ones(len(weights)), -1.0)
    return noise.times(residuals - np.average(residuals, weights=shares), -0.5)


def by_group(values: Floats, groups: Ints | None) -> Floats:
    """The sums over independent units: each group's, or else the values themselves."""
    if groups is None:
        return values
    return group_sums(values, groups)[np.bincount(groups) > 0]
