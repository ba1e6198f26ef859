"""From draws to intervals, a block of points at a time."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from .._runtime.arrays import Floats, Ints
from .._runtime.parallel import Runner, blocks
from .one_sided import OneSidedRows
from .resampler import PointDraws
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
    evaluate: Callable[[Floats], PointDraws], factor: float, strata: Ints, x: Floats
) -> PointDraws:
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
    return PointDraws(estimate, draws)


def averaged(evaluate: Callable[[Floats], PointDraws], groups: Floats) -> PointDraws:
    """The means of ``evaluate`` over ``groups``: groups by rows by variables."""
    found = evaluate(groups.reshape(-1, groups.shape[2]))
    return PointDraws(
        *(v.reshape(*v.shape[:-1], *groups.shape[:2]).mean(-1) for v in found)
    )


def band_over(
    evaluate: Callable[[Floats], PointDraws],
    x: Floats,
    width: int,
    weights: RowWeights,
    alpha: Floats | float,
    simultaneous: bool,
    runner: Runner,
    one_sided: OneSidedRows | None = None,
) -> Band:
    """Intervals for what ``evaluate`` gives, ``width`` values at each row of ``x``."""
    size = int(
        np.clip(BLOCK_CELLS // (weights.plan.draws * max(width, 1)), 1, BLOCK_POINTS)
    )
    by_moments = weights.plan.scheme == "calibrated" and not simultaneous
    if by_moments and not one_sided and len(x) > size and evaluate(x[:1]).is_lazy:
        size = int(np.clip(BLOCK_CELLS // max(width, 1), 1, LAZY_POINTS))
    tasks = [x[rows] for rows in blocks(len(x), size)]
    parts, centres, extremes = [], [], np.zeros(())
    for part in runner.map(
        partial(_block, evaluate, weights, alpha, simultaneous, one_sided),
        tasks,
        "Intervals",
    ):
        parts.append(part.band)
        centres.append(part.centre)
        extremes = np.maximum(extremes, part.extremes)
    estimate, lower, upper, error = map(np.concatenate, zip(*parts, strict=True))
    if simultaneous:
        centre = np.concatenate(centres)
        multiple = np.quantile(extremes, 1 - alpha, axis=0, method="weibull")
        if one_sided is not None:
            each = np.minimum(2 * ndtr(-multiple), alpha)
            return band_over(
                evaluate, x, width, weights, each, False, runner, one_sided
            )
        lower = np.minimum(lower, centre - multiple * error)
        upper = np.maximum(upper, centre + multiple * error)
    return Band(estimate, lower, upper, error)


def calibrated_band(
    spread: PointDraws, alpha: Floats | float, one_sided: OneSidedRows | None
) -> tuple[Band, Floats]:
    """And its centre, which is corrected for bias. The band holds the estimate too."""
    (centre, error), estimate = spread.moments(), spread.estimate
    down = up = -ndtri(alpha / 2)
    if one_sided is not None:
        down, up = one_sided.reaches(spread.draws, up)
    lower = np.minimum(centre - down * error, estimate)
    return Band(
        estimate, lower, np.maximum(centre + up * error, estimate), error
    ), centre


def _block(
    evaluate: Callable[[Floats], PointDraws],
    weights: RowWeights,
    alpha: Floats | float,
    simultaneous: bool,
    one_sided: OneSidedRows | None,
    x: Floats,
) -> _Block:
    spread = evaluate(x)
    if weights.plan.scheme == "calibrated":
        band, centre = calibrated_band(spread, alpha, one_sided)
        error = band.error
    else:
        centre, error = spread.moments()
        lower, upper = np.quantile(spread.draws, [alpha / 2, 1 - alpha / 2], axis=0)
        band = Band(spread.estimate, lower, upper, error)
    if not simultaneous:
        return _Block(band, centre[:0], np.zeros(()))
    scale = np.divide(1, error, out=np.zeros_like(error), where=error > 0)
    if weights.plan.scheme == "calibrated":
        scale *= spread.band_factor
    deviations = np.abs(spread.draws - centre) * scale
    return _Block(band, centre, np.fmax.reduce(deviations, axis=1, initial=0.0))
