"""Intervals for a new response, sized by how well held-out rows were predicted."""

from __future__ import annotations

import numpy as np

from .._families import Family
from .._formula import Design
from .._runtime.arrays import Floats


def prediction_limits(
    design: Design,
    family: Family,
    held_out: Floats,
    mean: Floats,
    variance: Floats,
    typical_variance: float,
    alpha: float,
) -> tuple[Floats, Floats]:
    """Limits around ``mean``, whose own error has this ``variance``.

    ``held_out`` has the fitted rows' leave-one-out means. Their residuals already hold
    a typical row's error of estimation, so only the excess over ``typical_variance``
    widens an interval. Bias is counted, and no shape is assumed for Gaussian errors.
    """
    known = np.isfinite(held_out)
    y, weights, held_out = design.y[known], design.weights[known], held_out[known]
    tails = np.array([alpha / 2, 1 - alpha / 2])
    if family.has_additive_noise:
        residuals = y - held_out
        noise = float(np.mean(residuals**2))
        widening = (
            np.sqrt((noise + variance) / (noise + typical_variance)) if noise else 1.0
        )
        low, high = np.quantile(residuals, tails, method="weibull")
        return mean + widening * min(low, 0), mean + widening * max(high, 0)
    if family.is_binary(y):
        return (mean > 1 - alpha / 2).astype(float), (mean >= alpha / 2).astype(float)
    # As a ratio of sums, it is not swayed by the rows whose means are near zero.
    spread = np.sqrt(family.variance(held_out))
    dispersion = np.sum((y - held_out) ** 2 / spread) / np.sum(spread)
    if family.is_probability:
        dispersion = max(dispersion, np.mean(1 / weights))
    total = dispersion * family.variance(mean) + np.maximum(
        variance - typical_variance, 0
    )
    lower, upper = family.quantiles(mean, total, tails[:, None])
    return lower, upper
