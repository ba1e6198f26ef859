"""P-values of quadratic forms, and false discovery rates."""

import math

import numpy as np
from scipy.special import log_ndtr

from .._runtime.arrays import Floats

# Within this many standard deviations of the mean the saddlepoint formula is 0 / 0.
NEAR_MEAN = 1e-3
# Below this log p-value, a Cauchy quantile is one over pi p to all of its digits.
FAR_TAIL = -25.0
# One p-value next to 1 would outvote any evidence in the others.
HIGHEST_COMBINED = 0.9
# So many find a saddlepoint to about twelve digits.
HALVINGS = 44


def log_weighted_chi_square_tails(values: Floats, weights: Floats) -> Floats:
    """The log chances that weighted sums of squared standard normals pass ``values``.

    ``weights`` has a row for each. By the saddlepoint approximation, whose relative
    error is a few percent even far out in the tail, where false discovery rates are
    decided.
    """
    largest = weights.max(axis=1)
    values, weights = values / largest, weights / largest[:, None]
    mean, squares = weights.sum(axis=1), (weights**2).sum(axis=1)
    logs = math.log(2) + log_ndtr(-np.sqrt(values))
    is_mixed = (mean > 1 + 1e-9) & (values > 1e-9)
    is_near = is_mixed & (np.abs(values - mean) < NEAR_MEAN * np.sqrt(2 * squares))
    skewness = 8 * (weights**3).sum(axis=1) / (2 * squares) ** 1.5
    logs[is_near] = np.log(0.5 - skewness[is_near] / (6 * math.sqrt(2 * math.pi)))
    values, weights = values[far := is_mixed & ~is_near], weights[far]
    # The cumulant function's slope is the value where 1 - 2t is the gap.
    low, high = -np.log(2 * values), np.log(2 * weights.shape[1] / values)
    for _ in range(HALVINGS):
        gap = np.exp(middle := (low + high) / 2)
        factors = 1 - weights + weights * gap[:, None]
        is_over = (weights / factors).sum(axis=1) > values
        low, high = np.where(is_over, middle, low), np.where(is_over, high, middle)
    t = (1 - gap) / 2
    w = np.copysign(np.sqrt(2 * t * values + np.log(factors).sum(axis=1)), t)
    v = t * np.sqrt(2 * ((weights / factors) ** 2).sum(axis=1))
    logs[far] = log_ndtr(-w - np.log(v / w) / w)
    return logs


def log_combined(logs: Floats) -> float:
    """One log p-value from those of several tests, however they depend on each other.

    This is the Cauchy combination of Liu and Xie (2020).
    """
    if len(logs) == 1:
        return float(logs[0])
    if logs.min() < FAR_TAIL:
        return math.log(len(logs)) - float(np.logaddexp.reduce(-logs))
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
