"""Cox's partial likelihood, with Efron's rule for tied events.

After one sort of the times, every sum over the rows at risk is a cumulative sum.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._runtime.arrays import Bools, Floats, Ints
from ..response import Response

# For the curvature, follow-up is cut into so many periods with equal numbers of events.
# Standard errors are then within about 1% of those with a period for each event.
PERIODS = 32


class EventTimes(NamedTuple):
    """The distinct ``times`` of events, and the ``last`` of them that each row reached.

    Times are numbered from 1, and 0 is before the first. ``steps`` has the rows with an
    event, by time, and ``shares`` has l / d for the l-th of d that tie, from l = 0.
    """

    times: Floats
    events: Bools
    last: Ints
    steps: Ints
    shares: Floats

    def sums(self, values: Floats, rows: Ints | slice = slice(None)) -> Floats:
        """The values of these rows, summed by their last time."""
        sums = np.bincount(self.last[rows], values, len(self.times) + 1)
        return sums.astype(float, copy=False)


def event_times(response: Response) -> EventTimes:
    events, times = response.events, response.values
    order = np.argsort(times, kind="stable")
    steps = order[events[order]]
    starts = np.flatnonzero(np.diff(times[steps], prepend=-1.0))
    distinct, counts = times[steps[starts]], np.diff(starts, append=len(steps))
    last = np.empty(len(times), dtype=np.intp)
    last[order] = distinct.searchsorted(times[order], "right")
    shares = (np.arange(len(steps)) - starts.repeat(counts)) / counts.repeat(counts)
    return EventTimes(distinct, events, last, steps, shares)


class RiskSets:
    """The rows at risk at each event, under these relative ``hazards``.

    Tied events are taken one at a time, each with their mean weight, while all of them
    leave the risk set gradually. Arrays "by step" have an entry for each event.
    """

    def __init__(self, response: Response, hazards: Floats, weights: Floats) -> None:
        self.line = line = response.cached(event_times)
        self.hazards, self.weights, self.risks = hazards, weights, weights * hazards
        self._at = line.last[line.steps]
        tied = line.sums(weights[line.steps], line.steps)[self._at]
        self.step_weights = tied / np.bincount(self._at)[self._at]
        self.totals = self._at_risk(self.risks)

    def log_likelihood(self) -> float:
        steps = self.line.steps
        own = self.weights[steps] @ np.log(self.hazards[steps])
        return float(own - self.step_weights @ np.log(self.totals))

    def means(self, values: Floats) -> Floats:
        """By step, the mean of the rows' values over those at risk."""
        return self._at_risk(self.risks * values) / self.totals

    def baseline(self, factors: Floats | float = 1.0) -> Floats:
        """The cumulative hazard at each time, with each step's part times a factor."""
        jumps = factors * self.step_weights / self.totals
        return self.line.sums(jumps, self.line.steps).cumsum()

    def exposures(self, factors: Floats | float = 1.0) -> Floats:
        """The part of `baseline` that each row lived through."""
        line = self.line
        missed = factors * self.step_weights / self.totals * line.shares
        found = self.baseline(factors)[line.last]
        found[line.steps] -= line.sums(missed, line.steps)[self._at]
        return found

    @cached_property
    def expected(self) -> Floats:
        """Each row's expected number of events."""
        return self.hazards * self.exposures()

    def score_residuals(self, values: Floats) -> Floats:
        """Each row's share, at unit weight, of the score of a column of ``values``."""
        line, means = self.line, self.means(values)
        found = self.hazards * self.exposures(means) - self.expected * values
        tied = line.sums(means, line.steps)[self._at] / np.bincount(self._at)[self._at]
        found[line.steps] += values[line.steps] - tied
        return found

    def off_diagonal(self) -> Floats:
        """C, rows by periods, such that the curvature is diag(expected) - CC'."""
        at, count = self._at, len(self._at)
        cuts = np.unique(at[(np.arange(1, PERIODS + 1) * count - 1) // PERIODS])
        edges, exposures = self.baseline()[np.append(0, cuts)], self.exposures()
        found = exposures - edges[:-1, None]
        np.clip(found, 0.0, np.diff(edges)[:, None], out=found)
        found *= self.risks
        found /= np.sqrt(found.sum(axis=1, keepdims=True) + 1e-300)
        return found.T

    def _at_risk(self, values: Floats) -> Floats:
        line = self.line
        later = line.sums(values)[::-1].cumsum()[::-1]
        leaving = line.sums(values[line.steps], line.steps)
        return later[self._at] - line.shares * leaving[self._at]


def kaplan_meier(response: Response, weights: Floats) -> tuple[Floats, Floats]:
    """The times of events, and the share that survives to 0 and past each of them."""
    line = response.cached(event_times)
    at_risk = line.sums(weights)[::-1].cumsum()[::-1]
    dying = line.sums(weights[line.steps], line.steps)
    return line.times, np.cumprod(np.maximum(1 - dying / at_risk, 0.0))


def concordance(response: Response, scores: Floats, weights: Floats) -> float:
    """Harrell's: how often, of two rows, the one that fails first has the higher score.

    Tied scores count half. A row censored at the time of an event outlived it. The
    pairs are counted a binary digit of the scores' ranks at a time, in n log n.
    """
    events, times = response.events, response.values
    order = np.lexsort([events, -times])
    events, times, weights = events[order], times[order], weights[order]
    ranks = np.unique(scores[order], return_inverse=True)[1]
    fresh = np.append(True, (times[1:] != times[:-1]) | (events[1:] != events[:-1]))
    # Each event is compared with the rows from start up to end.
    end = np.maximum.accumulate(np.arange(len(times)) * fresh)[events]
    start, own, counts = np.zeros_like(end), ranks[events], weights[events]
    pairs, lower = counts @ _running(weights)[end], 0.0
    for digit in reversed(range(int(ranks.max()).bit_length())):
        is_zero, has_one = (ranks >> digit) & 1 == 0, (own >> digit) & 1 == 1
        below, zeros = _running(weights * is_zero), _running(is_zero)
        lower += counts @ (has_one * (below[end] - below[start]))
        start, end = (
            np.where(has_one, zeros[-1] + place - zeros[place], zeros[place])
            for place in (start, end)
        )
        order = np.argsort(~is_zero, kind="stable")
        ranks, weights = ranks[order], weights[order]
    tied = counts @ (_running(weights)[end] - _running(weights)[start])
    return float((lower + tied / 2) / pairs) if pairs else np.nan


def _running(values: np.ndarray) -> np.ndarray:
    return np.append(0, values.cumsum())
