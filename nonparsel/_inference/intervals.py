"""From draws to intervals, a block of points at a time."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from .._runtime.arrays import Floats, Ints
from .._runtime.parallel import Runner, blocks
from .one_sided import OneSidedRows
from .resampler import PointDraws
from .weights import Plan, RowWeights

# The most draws times points times terms in memory for one task, and the most points.
BLOCK_CELLS = 1 << 21
BLOCK_POINTS = 256
# The most points where the draws need not be formed.
LAZY_POINTS = 1 << 15
# An interval follows the likelihood alone where, at about 95%, that reaches so many
# times as far on one side as on the other.
LOPSIDED = 1.2
# A p-value is sought up to this normal score, to about seven digits.
FARTHEST_SCORE, HALVINGS = 40.0, 28


class Band(NamedTuple):
    """Each is by points, and by terms if there are any.

    ``pvalue`` is the least alpha at which the interval excludes zero, if asked for.
    """

    estimate: Floats
    lower: Floats
    upper: Floats
    error: Floats
    pvalue: Floats

    def exponentiated(self) -> Band:
        """The error is by the delta method."""
        with np.errstate(over="ignore"):
            estimate, lower, upper = np.exp(self[:3])
        return Band(estimate, lower, upper, self.error * estimate, self.pvalue)

    def table(self, index: pd.Index) -> pd.DataFrame:
        values = self.estimate, self.error, self.lower, self.upper, self.pvalue
        names = "estimate", "se", "lower", "upper", "pvalue"
        return pd.DataFrame(dict(zip(names, map(np.ravel, values), strict=True)), index)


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
    tested: bool = False,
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
        partial(_block, evaluate, weights.plan, alpha, simultaneous, one_sided, tested),
        tasks,
        "Intervals",
    ):
        parts.append(part.band)
        centres.append(part.centre)
        extremes = np.maximum(extremes, part.extremes)
    band = Band(*map(np.concatenate, zip(*parts, strict=True)))
    if not simultaneous:
        return band
    multiple = np.quantile(extremes, 1 - alpha, axis=0, method="weibull")
    if one_sided is None:
        centre = np.concatenate(centres)
        band = band._replace(
            lower=np.minimum(band.lower, centre - multiple * band.error),
            upper=np.maximum(band.upper, centre + multiple * band.error),
        )
    else:
        each = np.minimum(2 * ndtr(-multiple), alpha)
        band = band_over(
            evaluate, x, width, weights, each, False, runner, one_sided, tested
        )
    if not tested:
        return band
    # The quantile above, turned round. A band is never narrower than the intervals.
    with np.errstate(divide="ignore", invalid="ignore"):
        scores = np.abs(band.estimate) / band.error
    scores = scores if one_sided is None else -ndtri(band.pvalue / 2)
    tails = np.arange(len(extremes), 0, -1) / (len(extremes) + 1)
    joint = np.interp(scores, np.sort(extremes), tails, left=1.0, right=0.0)
    return band._replace(pvalue=np.fmax(band.pvalue, joint))


def calibrated_band(
    spread: PointDraws,
    alpha: Floats | float,
    one_sided: OneSidedRows | None,
    tested: bool = False,
    degrees: Floats | None = None,
) -> Band:
    """About the estimate, or by the likelihood where events are few.

    With ``degrees`` of freedom it has Student's quantiles in place of the normal's.
    """
    (centre, deviation), estimate = spread.moments(), spread.estimate
    gap = estimate - centre
    error = np.hypot(deviation, gap)
    z = -(ndtri(alpha / 2) if degrees is None else stdtrit(degrees, alpha / 2))
    scores = np.full(np.shape(error), np.nan)
    if one_sided is None:
        lower, upper = estimate - z * error, estimate + z * error
        if tested:
            with np.errstate(divide="ignore", invalid="ignore"):
                scores = np.where(estimate == 0, 0 * error, np.abs(estimate) / error)
    else:
        limits = _likelihood_limits(spread, centre, deviation, one_sided)
        lower, upper = limits(z)
        if tested:
            scores, step = np.zeros(np.shape(error)), FARTHEST_SCORE
            for _ in range(HALVINGS):
                low, high = limits(scores + (step := step / 2))
                scores += step * ((low > 0) | (high < 0))
            scores += 0 * error
    if tested:
        scores = 2 * (ndtr(-scores) if degrees is None else stdtr(degrees, -scores))
    return Band(estimate, lower, upper, error, scores)


def _likelihood_limits(
    spread: PointDraws, centre: Floats, deviation: Floats, one_sided: OneSidedRows
) -> Callable[[Floats | float], tuple[Floats, Floats]]:
    """At any normal score. An estimate that has run far out where the likelihood is
    flat says nothing of the limit on the other side."""
    estimate, reaches = spread.estimate, one_sided.reaches(spread.draws)
    (down, up), gap = reaches(2.0), estimate - centre
    own, other = np.where(gap < 0, (down, up), (up, down))
    is_lopsided = np.maximum(own, other) > LOPSIDED * np.minimum(own, other)
    is_lopsided |= (own != other) & (np.abs(gap) > own * deviation)

    def limits(z: Floats | float) -> tuple[Floats, Floats]:
        down, up = reaches(z) * deviation
        lower = np.minimum(centre - down, estimate - down / 2)
        upper = np.maximum(centre + up, estimate + up / 2)
        return (
            np.where(is_lopsided, lower, estimate - np.hypot(down, z * gap)),
            np.where(is_lopsided, upper, estimate + np.hypot(up, z * gap)),
        )

    return limits


def _saved_band(
    spread: PointDraws, alpha: Floats | float, one_sided: OneSidedRows | None
) -> Band:
    """Before format version 3: about the draws' mean, and out to the estimate."""
    (centre, error), estimate = spread.moments(), spread.estimate
    down = up = -ndtri(alpha / 2)
    if one_sided is not None:
        down, up = one_sided.reaches(spread.draws)(up)
    lower = np.minimum(centre - down * error, estimate)
    upper = np.maximum(centre + up * error, estimate)
    return Band(estimate, lower, upper, error, np.full(np.shape(error), np.nan))


def _block(
    evaluate: Callable[[Floats], PointDraws],
    plan: Plan,
    alpha: Floats | float,
    simultaneous: bool,
    one_sided: OneSidedRows | None,
    tested: bool,
    x: Floats,
) -> _Block:
    spread, is_calibrated = evaluate(x), plan.scheme == "calibrated"
    if not is_calibrated or spread.by_quantiles:
        tail = np.min(alpha) / 2
        lower, upper = np.quantile(spread.draws, [tail, 1 - tail], axis=0)
        if spread.by_quantiles:
            lower, upper = (
                np.fmin(lower, spread.estimate),
                np.fmax(upper, spread.estimate),
            )
        error = spread.moments()[1]
        band = Band(spread.estimate, lower, upper, error, np.full(error.shape, np.nan))
    elif plan.is_centred:
        band = calibrated_band(spread, alpha, one_sided, tested)
    else:
        band = _saved_band(spread, alpha, one_sided)
    if not simultaneous:
        return _Block(band, band.error[:0], np.zeros(()))
    centre = spread.draws.mean(axis=0)
    error, factor = band.error, spread.band_factor if is_calibrated else 1.0
    if is_calibrated and plan.is_centred:
        if one_sided is None:
            centre = spread.estimate
        else:  # The estimate may be all but infinite.
            error = spread.moments()[1]
    scale = np.divide(factor, error, out=np.zeros_like(error), where=error > 0)
    deviations = np.abs(spread.draws - centre) * scale
    return _Block(band, centre, np.fmax.reduce(deviations, axis=1, initial=0.0))
