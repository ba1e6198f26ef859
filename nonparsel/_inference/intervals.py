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
    estimate, draws = evaluate(x)
    for stratum in np.unique(strata) if factor != 1 else ():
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
    tasks = [x[rows] for rows in blocks(len(x), size)]
    parts, centres, extremes = [], [], np.zeros(())
    for part in runner.map(
        partial(_block, evaluate, weights, alpha), tasks, "Intervals"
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


def _block(
    evaluate: Callable[[Floats], Spread], weights: RowWeights, alpha: float, x: Floats
) -> _Block:
    estimate, draws = evaluate(x)
    centre, error = draws.mean(axis=0), draws.std(axis=0, ddof=1)
    if weights.plan.scheme == "calibrated":
        reach = ndtri(1 - alpha / 2) * error
        # The centre is corrected for bias, so the estimate could fall outside.
        lower = np.minimum(centre - reach, estimate)
        upper = np.maximum(centre + reach, estimate)
    else:
        lower, upper = np.quantile(draws, [alpha / 2, 1 - alpha / 2], axis=0)
    scale = np.divide(1, error, out=np.zeros_like(error), where=error > 0)
    extremes = np.fmax.reduce(np.abs(draws - centre) * scale, axis=1, initial=0.0)
    return _Block(Band(estimate, lower, upper, error), centre, extremes)
