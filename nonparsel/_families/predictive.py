"""The quantiles of a new response, in the steps and with the zeros of the fitted ones.

A continuous law puts its lower limit above zero, and so misses every response of zero.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import gammainc

from .._runtime.arrays import Floats
from .._runtime.parallel import blocks
from .._runtime.stored import stored
from .exponential import Binomial, CountFamily, Gamma, is_whole
from .protocol import Family

# The law of a share is summed exactly up to so many trials. Past it a beta is as good.
MOST_TRIALS = 100
# The Tweedie law of amounts that were fitted as counts: midway from Poisson to gamma.
USUAL_POWER = 1.5
# The numbers of events expected in a compound Poisson law, at which its quantiles are
# found. Past the last, a gamma with its moments is within 1% of them.
EVENTS = np.geomspace(1e-4, 200, 120)
# These only trade time and memory.
BLOCK_ROWS, BISECTIONS = 10_000, 24


@stored("Support")
class Support(NamedTuple):
    """The values that the fitted responses take.

    They move in steps of one over ``size``, if that is not zero, which is a typical
    row's trials or exposure where those are ``uneven``.
    """

    size: float
    uneven: bool
    has_zeros: bool

    @classmethod
    def of(cls, family: Family, y: Floats, weights: Floats) -> Support:
        size, uneven = 0.0, False
        if isinstance(family, Binomial):
            if (trials := _trials(y, weights)) is not None:
                size, uneven = int(1 / np.mean(1 / trials) + 1e-6), bool(np.ptp(trials))
            elif ((y == 0) | (y == 1)).any():
                # As many as the spread suggests, so that the ends have mass.
                size, uneven = max(round(y.mean() * (1 - y.mean()) / y.var()), 2), True
        elif isinstance(family, CountFamily):
            for exposures in (weights, np.ones(len(y))):
                if is_whole(y * exposures):
                    size, uneven = 1 / np.mean(1 / exposures), bool(np.ptp(exposures))
        return cls(float(size), uneven, bool((y == 0).any()))


def response_quantiles(
    family: Family, support: Support, mean: Floats, variance: Floats, levels: Floats
) -> Floats:
    """A row for each of the lower and upper ``levels``."""
    size, uneven, has_zeros = support
    if isinstance(family, Binomial):
        if size:
            return _share_quantiles(family, int(size), uneven, mean, variance, levels)
        return family.quantiles(mean, variance, levels[:, None])
    if size:
        counts = family.quantiles(mean * size, variance * size**2, levels[:, None])
        return _per_unit(counts, size, uneven)
    if not (has_zeros or isinstance(family, CountFamily)):
        return family.quantiles(mean, variance, levels[:, None])
    power = getattr(family, "var_power", USUAL_POWER)
    if has_zeros and 1 < power < 2:
        return tweedie_quantiles(mean, variance, power, levels)
    return _gamma_quantiles(mean, variance, levels)


def tweedie_quantiles(
    mean: Floats, variance: Floats, power: float, levels: Floats
) -> Floats:
    """Of a Poisson number of gamma amounts, with these moments: levels by means."""
    shape = (2 - power) / (power - 1)
    events = mean**2 / np.maximum(variance, 1e-300) / (2 - power)
    found = _gamma_quantiles(mean, variance, levels)
    for row, level in zip(found, levels, strict=True):
        # The quantile leaves zero just where zero's own chance falls below the level.
        grid = np.append(-np.log(level), EVENTS[-np.log(level) < EVENTS])
        amounts = np.interp(events, grid, _compound_quantiles(grid, shape, level))
        amounts *= mean / np.maximum(events * shape, 1e-300) * (events > grid[0])
        np.copyto(row, amounts, where=events <= EVENTS[-1])
    return found


def _compound_quantiles(events: Floats, shape: float, level: float) -> Floats:
    """Of the sum of a Poisson number of standard gammas, by bisection."""
    from scipy import stats

    middle = np.maximum(np.round(events) - 60, 1)  # Over four standard deviations.
    counts = middle[:, None] + np.arange(130)
    chances = stats.poisson.pmf(counts, events[:, None])
    low, high = np.zeros(len(events)), stats.gamma.isf(1e-9, counts[:, -1] * shape)
    for _ in range(BISECTIONS):
        trial = ((np.sqrt(low) + np.sqrt(high)) / 2) ** 2
        above = (chances * (1 - gammainc(counts * shape, trial[:, None]))).sum(axis=1)
        short = above > 1 - level
        low, high = np.where(short, trial, low), np.where(short, high, trial)
    return low


def _gamma_quantiles(mean: Floats, variance: Floats, levels: Floats) -> Floats:
    return Gamma().quantiles(mean, variance, levels[:, None])


def _share_quantiles(
    family: Family,
    size: int,
    uneven: bool,
    mean: Floats,
    variance: Floats,
    levels: Floats,
) -> Floats:
    """Of a beta-binomial, with a typical row's number of trials."""
    from scipy import stats

    spread = variance / family.variance(mean)
    if size > MOST_TRIALS:
        variance = family.variance(mean) * np.maximum(spread, 1 / size)
        low, high = size * family.quantiles(mean, variance, levels[:, None])
        return np.array([np.floor(low), np.ceil(high)]) / size
    correlation = np.clip((spread * size - 1) / max(size - 1, 1), 1e-6, 1 - 1e-6)
    a, b = np.array([mean, 1 - mean])[..., None] * (1 / correlation[:, None] - 1)
    counts = np.empty((2, len(mean)))
    for rows in blocks(len(mean), BLOCK_ROWS):
        upto = stats.betabinom.pmf(np.arange(size), size, a[rows], b[rows]).cumsum(1)
        counts[:, rows] = (upto < levels[:, None, None]).sum(axis=2)
    return np.minimum(_per_unit(counts, size, uneven), 1.0)


def _trials(y: Floats, weights: Floats) -> Floats | None:
    """The weights, or else the least denominator that all of the shares have."""
    if is_whole(weights) and is_whole(y * weights):
        return np.round(weights)
    values = np.unique(y)
    sizes = range(2, MOST_TRIALS + 1) if len(values) <= MOST_TRIALS + 1 else ()
    return next((np.array([m], float) for m in sizes if is_whole(values * m)), None)


def _per_unit(counts: Floats, size: float, uneven: bool) -> Floats:
    """Rows of other sizes fall between the steps, so each limit takes half of one."""
    return np.maximum(counts + uneven * np.array([[-0.5], [0.5]]), 0.0) / size
