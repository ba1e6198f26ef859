"""P-values of quadratic forms, and false discovery rates."""

from __future__ import annotations

import math

import numpy as np
from scipy.optimize import brentq
from scipy.special import log_ndtr, logsumexp

from .._runtime.arrays import Floats

# Within this many standard deviations of the mean the saddlepoint formula is 0 / 0.
NEAR_MEAN = 1e-3
# Below this log p-value, a Cauchy quantile is one over pi p to all of its digits.
FAR_TAIL = -25.0
# One p-value next to 1 would outvote any evidence in the others.
HIGHEST_COMBINED = 0.9


def log_weighted_chi_square_tail(value: float, weights: Floats) -> float:
    """The log chance that a weighted sum of squared standard normals is over ``value``.

    By the saddlepoint approximation, whose relative error is a few percent even far out
    in the tail, where false discovery rates are decided.
    """
    value, weights = value / weights.max(), weights / weights.max()
    mean, squares = float(weights.sum()), float(weights @ weights)
    if mean < 1 + 1e-9 or value < 1e-9:
        return math.log(2) + float(log_ndtr(-math.sqrt(value)))
    if abs(value - mean) < NEAR_MEAN * math.sqrt(2 * squares):
        skewness = 8 * float(np.sum(weights**3)) / (2 * squares) ** 1.5
        return math.log(0.5 - skewness / (6 * math.sqrt(2 * math.pi)))

    def excess(log_gap: float) -> float:
        """The cumulant function's slope less the value, at 1 - 2t = exp(log_gap)."""
        return (
            float(np.sum(weights / (1 - weights + weights * math.exp(log_gap)))) - value
        )

    gap = math.exp(
        brentq(excess, -math.log(2 * value), math.log(2 * len(weights) / value))
    )
    t, factors = (1 - gap) / 2, 1 - weights + weights * gap
    w = math.copysign(math.sqrt(2 * t * value + np.log(factors).sum()), t)
    v = t * math.sqrt(2 * np.sum((weights / factors) ** 2))
    return float(log_ndtr(-w - math.log(v / w) / w))


def log_combined(logs: Floats) -> float:
    """One log p-value from those of several tests, however they depend on each other.

    This is the Cauchy combination of Liu and Xie (2020).
    """
    if len(logs) == 1:
        return float(logs[0])
    if logs.min() < FAR_TAIL:
        return math.log(len(logs)) - float(logsumexp(-logs))
    quantiles = 1 / np.tan(np.pi * np.minimum(np.exp(logs), HIGHEST_COMBINED))
    return math.log(math.atan2(1, quantiles.mean()) / math.pi)


def q_values(pvalues: Floats) -> Floats:
    """The least false discovery rate at which Benjamini and Hochberg's rule takes each.

    A p-value that is NaN is not counted as a test.
    """
    order = np.argsort(pvalues)[: np.count_nonzero(~np.isnan(pvalues))]
    rates = pvalues[order] * len(order) / np.arange(1, len(order) + 1)
    found = np.full(len(pvalues), np.nan)
    found[order] = np.minimum.accumulate(rates[::-1])[::-1]
    return found
