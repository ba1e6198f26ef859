"""The scale on which a kernel measures distance.

The papers use each variable's range. Skew or one stray row then crowds the rows into
a corner, where no single bandwidth suits them. So a variable that is unevenly spread
has other scales too, and refinement chooses among them by leave-one-out error.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from ..._runtime.arrays import Floats
from ..._runtime.stored import stored

# The largest gap between a row's share of the range and its share of the ranks. Below
# UNEVEN, ranks are not worth trying. Above CROWDED they are tried first: a normal
# variable has about 0.25, and an exponential one 0.55.
UNEVEN, CROWDED = 0.15, 0.35
# A stray lies beyond the central 90% of the rows by more than their width, which for
# a normal variable is 4.9 standard deviations from the mean.
TAIL = 0.05
# Over sqrt(n), how far smoothed ranks may be from the ranks. Chance alone takes them
# so far from a fitted curve in about one sample in fifty (Lilliefors's test).
RANK_NOISE = 1.0
# Shifts before a logarithm, over the central width: from extreme skew to none.
SHIFTS = np.geomspace(1e-7, 1e2, 55)
# The shift is chosen on so many quantiles, whatever the number of rows.
QUANTILES = 200
# Where rows are crowded, a bandwidth under NARROW leaves the rest nearly alone in their
# windows, and a few lucky ones can decide the leave-one-out error. Such a fit must win
# by this much in twice the log-likelihood: odds of 20 to 1.
NARROW, CROWDING_PENALTY = 0.25, 6.0
MEANINGS = {
    "rank": "the variable's ranks, so a bandwidth is a share of the rows",
    "trimmed": "the range without far-out values, which are read as its nearest end",
}


@dataclass(frozen=True, eq=False)
class UnitScale:
    """Maps each variable's observed range to [0, 1], and leaves factors alone."""

    low: Floats
    span: Floats

    @classmethod
    def of(cls, x: Floats, is_factor: Sequence[bool]) -> UnitScale:
        low, span = x.min(axis=0), np.ptp(x, axis=0)
        return cls(
            np.where(is_factor, 0.0, low),
            np.where(np.logical_or(is_factor, span == 0), 1.0, span),
        )

    def __call__(self, x: Floats) -> Floats:
        return (x - self.low) / self.span


@stored("KernelScale")
@dataclass(frozen=True, eq=False)
class Scale:
    """A rising map from shares of one variable's range to [0, 1].

    It is straight between the ``knots``, and level outside them.
    """

    name: str
    knots: Floats
    positions: Floats

    def __call__(self, unit: Floats) -> Floats:
        if self.name == "range":  # A factor's codes must pass too.
            return unit
        return np.interp(unit, self.knots, self.positions)


ENDS = np.array([0.0, 1.0])
RANGE = Scale("range", ENDS, ENDS)
# For each variable, the scales that it may take, with the one to start from first.
Candidates = tuple[tuple[Scale, ...], ...]


def candidate_scales(unit: Floats, levels: int = 0) -> tuple[Scale, ...]:
    """The scales worth trying for a variable on [0, 1], the one to start from first."""
    if levels:
        return (RANGE,)
    values, ranks = _mid_ranks(unit)
    trimmed = scale_named("trimmed", unit)
    straight = (RANGE,) if trimmed is RANGE else (trimmed, RANGE)
    gap = np.abs(straight[0](values) - ranks).max()
    if gap <= UNEVEN:
        return straight
    rank = scale_named("rank", unit)
    return (rank, *straight) if gap > CROWDED else (*straight, rank)


def scale_named(name: str, unit: Floats) -> Scale:
    """The "range", the range "trimmed" of strays, or the smoothed "rank"."""
    if name == "rank" and np.ptp(unit) > 0:
        values, ranks = _mid_ranks(unit)
        tolerance = RANK_NOISE / np.sqrt(len(unit))
        return Scale(name, values, _bent(_lognormal_cdf(values), ranks, tolerance))
    if name == "trimmed":
        bulk = _without_strays(unit)
        if len(bulk) < len(unit):
            return Scale(name, np.array([bulk.min(), bulk.max()]), ENDS)
    return RANGE


def crowding_penalty(name: str, first: str, bandwidth: float) -> float:
    """What a kernel must gain to use this scale in place of a variable's first."""
    alone = bandwidth < NARROW or first == "trimmed"  # Strays are alone at any width.
    return CROWDING_PENALTY * (alone and name not in (first, "rank"))


def scale_note(names: Collection[str]) -> list[str]:
    """A summary's explanation of the scales in use, if any is not the range."""
    meanings = [f'"{name}" is {MEANINGS[name]}' for name in MEANINGS if name in names]
    return [f"Scale {'; '.join(meanings)}."] if meanings else []


def rescaled(unit: Floats, scales: Sequence[Scale]) -> Floats:
    """Rows by variables, from shares of the range to each variable's own scale."""
    if all(scale.name == "range" for scale in scales):
        return unit
    return np.column_stack([s(u) for s, u in zip(scales, unit.T, strict=True)])


def _mid_ranks(unit: Floats) -> tuple[Floats, Floats]:
    """The distinct values, and their mid-ranks stretched to [0, 1]."""
    values, counts = np.unique(unit, return_counts=True)
    ranks = np.cumsum(counts) - counts / 2
    return values, (ranks - ranks[0]) / (np.ptp(ranks) or 1.0)


def _without_strays(unit: Floats) -> Floats:
    ordered, tail = np.sort(unit), min(int(np.ceil(TAIL * len(unit))), len(unit) - 1)
    low, high = ordered[tail], ordered[-1 - tail]
    reach = (high - low) * (1 + 1e-6)  # Whole numbers often lie just on the fence.
    return unit[(unit >= low - reach) & (unit <= high + reach)] if reach > 0 else unit


def _lognormal_cdf(values: Floats) -> Floats:
    """The shifted lognormal distribution function that best follows sorted values.

    Ranks themselves are jagged, and a steep function of them inherits that as noise.
    This family is smooth, and runs from the normal to any skew in either direction.
    """
    if len(values) < 5:
        return values
    shares = (np.arange(len(values)) + 0.5) / len(values)
    central = np.linspace(TAIL, 1 - TAIL, QUANTILES)
    quantiles, scores = np.interp(central, shares, values), ndtri(central)
    if quantiles[0] + quantiles[-1] < 2 * np.median(quantiles):
        values, quantiles = -values, -quantiles  # The slopes then turn negative.
    low, width = _without_strays(values).min(), np.ptp(quantiles)
    logs = np.log(np.maximum(quantiles - low, 0) / width + SHIFTS[:, None])
    centres = logs.mean(axis=1, keepdims=True)
    slopes = (logs - centres) @ scores / np.sum((logs - centres) ** 2, axis=1)
    misfit = np.sum((ndtr(slopes[:, None] * (logs - centres)) - central) ** 2, axis=1)
    best = np.argmin(misfit)
    logged = np.log(np.maximum(values - low, 0) / width + SHIFTS[best])
    return ndtr(slopes[best] * (logged - centres[best]))


def _bent(curve: Floats, ranks: Floats, tolerance: float) -> Floats:
    """A rising curve, pinned to the ranks wherever it is furthest from them.

    Pins are added until it is within ``tolerance`` everywhere, so ties, a heap of
    zeros or two separate clusters are followed too.
    """
    curve = curve + 1e-6 * ranks  # Where the curve is level, the ranks take over.
    pins = [0, len(ranks) - 1]
    while True:
        bent = np.interp(curve, curve[pins], ranks[pins])
        gaps = np.abs(bent - ranks)
        if gaps.max() <= tolerance:
            return bent
        pins = sorted([*pins, int(np.argmax(gaps))])
