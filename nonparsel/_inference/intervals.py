"""From draws to intervals, a block of points at a time."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from .._runtime.arrays import Floats, Ints
from .._runtime.parallel import Runner, blocks
from .resampler import Spread
from .weights import RowWeights

# The most draws times points times terms in memory for one task, and the most points.
BLOCK_CELLS = 1 << 21
BLOCK_POINTS = 256
# The most points where the draws need not be formed.
LAZY_POINTS = 1 << 15


class Band(NamedTuple):
    """Each is by points, and by terms if there are any."""

    estimate: Floats
    lower: Floats
    upper: Floats
    error: Floats


class _Block(NamedTuple):
    band: Band
    centre: Floats
    extremes: Floats  # each draw's largest standardised deviation, by term


def stretched(
    evaluate: Callable[[Floats], Spread], factor: float, strata: Ints, x: Floats
) -> Spread:
    """``evaluate(x)``, with the draws of each stratum stretched about their own mean.

    The square root puts back the variance that estimating each mean takes out.
    """
    if factor == 1:
        return evaluate(x)
    estimate, draws = evaluate(x)
    for stratum in np.unique(strata):
        own = draws[strata == stratum]
        mean, count = own.mean(axis=0), len(own)
        scale = factor * np.sqrt(count / max(count - 1, 1))
        draws[strata == stratum] = mean + scale * (own - mean)
    return Spread(estimate, draws)


def averaged(evaluate: Callable[[Floats], Spread], groups: Floats) -> Spread:
    """The means of ``evaluate`` over ``groups``: groups by rows by variables."""
    found = evaluate(groups.reshape(-1, groups.shape[2]))
    return Spread(
        *(v.reshape(*v.shape[:-1], *groups.shape[:2]).mean(-1) for v in found)
    )


def band_over(
    evaluate: Callable[[Floats], Spread],
    x: Floats,
    width: int,
    weights: RowWeights,
    alpha: float,
    simultaneous: bool,
    runner: Runner,
) -> Band:
    """Intervals for what ``evaluate`` gives, ``width`` values at each row of ``x``."""
    size = int(
        np.clip(BLOCK_CELLS // (weights.plan.draws * max(width, 1)), 1, BLOCK_POINTS)
    )
    by_moments = weights.plan.scheme == "calibrated" and not simultaneous
    if by_moments and len(x) > size and evaluate(x[:1]).is_lazy:
        size = int(np.clip(BLOCK_CELLS // max(width, 1), 1, LAZY_POINTS))
    tasks = [x[rows] for rows in blocks(len(x), size)]
    parts, centres, extremes = [], [], np.zeros(())
    for part in runner.map(
        partial(_block, evaluate, weights, alpha, simultaneous), tasks, "Intervals"
    ):
        parts.append(part.band)
        centres.append(part.centre)
        extremes = np.maximum(extremes, part.extremes)
    estimate, lower, upper, error = map(np.concatenate, zip(*parts, strict=True))
    if simultaneous:
        centre = np.concatenate(centres)
        reach = np.quantile(extremes, 1 - alpha, axis=0, method="weibull") * error
        lower, upper = (
            np.minimum(lower, centre - reach),
            np.maximum(upper, centre + reach),
        )
    return Band(estimate, lower, upper, error)


def calibrated_band(
    estimate: Floats, centre: Floats, error: Floats, alpha: float
) -> Band:
    """The centre is corrected for bias, so the band is widened to hold the estimate."""
    reach = ndtri(1 - alpha / 2) * error
    lower = np.minimum(centre - reach, estimate)
    return Band(estimate, lower, np.maximum(centre + reach, estimate), error)


def _block(
    evaluate: Callable[[Floats], Spread],
    weights: RowWeights,
    alpha: float,
    simultaneous: bool,
    x: Floats,
) -> _Block:
    spread = evaluate(x)
    centre, error = spread.moments()
    if weights.plan.scheme == "calibrated":
        band = calibrated_band(spread.estimate, centre, error, alpha)
    else:
        lower, upper = np.quantile(spread.draws, [alpha / 2, 1 - alpha / 2], axis=0)
        band = Band(spread.estimate, lower, upper, error)
    if not simultaneous:
        return _Block(band, centre[:0], np.zeros(()))
    scale = np.divide(1, error, out=np.zeros_like(error), where=error > 0)
    if weights.plan.scheme == "calibrated":
        scale *= spread.band_factor
    deviations = np.abs(spread.draws - centre) * scale
    return _Block(band, centre, np.fmax.reduce(deviations, axis=1, initial=0.0))
