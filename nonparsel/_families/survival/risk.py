"""Cox's partial likelihood, with Efron's rule for tied events.

The times of events are numbered stratum by stratum. A row is then at risk over one
range of those numbers, and nothing else need know of its entry or its stratum.
"""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._runtime.arrays import Bools, Floats, Ints
from ..response import Response
from .spans import Spans

# For the curvature, follow-up is cut into so many periods with equal numbers of events.
# Standard errors are then within about 1% of those with a period for each event.
PERIODS = 32


class EventTimes(NamedTuple):
    """The distinct ``times`` of events in each of their ``strata``.

    Times are numbered from 1, and ``spans`` has those at which each row was at risk.
    ``steps`` has the rows with an event, by that number, and ``shares`` has l / d for
    the l-th of d that tie, from l = 0.
    """

    times: Floats
    strata: Ints
    spans: Spans
    steps: Ints
    shares: Floats

    @property
    def last(self) -> Ints:
        return self.spans.last

    def reached(self, times: Floats, strata: Ints | None = None) -> Ints:
        """The number of the stratum's last event by each time, or 0 if it had none."""
        own = np.zeros((), np.intp) if strata is None else strata
        found = _keys(self.strata, self.times).searchsorted(_keys(own, times), "right")
        return np.asarray(found * (found > self.strata.searchsorted(own)))

    def since_start(self) -> Spans:
        """For 0 and each time, the times of its stratum up to it."""
        first = np.append(0, self.strata.searchsorted(self.strata))
        return Spans(first, np.arange(len(first)), len(self.times))

    def sums(self, values: Floats, rows: Ints | slice = slice(None)) -> Floats:
        """The values of these rows, summed by their last time."""
        sums = np.bincount(self.last[rows], values, len(self.times) + 1)
        return sums.astype(float, copy=False)


def event_times(response: Response) -> EventTimes:
    events, times, entry = response.events, response.values, response.entry
    strata = (
        np.zeros(len(times), np.intp) if response.stratum is None else response.stratum
    )
    order = np.lexsort([times, strata])
    steps, keys = order[events[order]], _keys(strata, times)
    distinct, starts, counts = np.unique(
        keys[steps], return_index=True, return_counts=True
    )
    last = np.empty(len(times), dtype=np.intp)
    last[order] = distinct.searchsorted(keys[order], "right")
    own = strata[steps[starts]]
    first = own.searchsorted(strata)
    if entry is not None:
        first = distinct.searchsorted(_keys(strata, entry), "right")
    shares = (np.arange(len(steps)) - starts.repeat(counts)) / counts.repeat(counts)
    spans = Spans(first, last, len(distinct))
    return EventTimes(times[steps[starts]], own, spans, steps, shares)


def pooled_times(response: Response) -> EventTimes:
    """As if all rows were of one stratum."""
    if response.stratum is None:
        return response.cached(event_times)
    return event_times(replace(response, stratum=None))


def _keys(strata: Ints, times: Floats) -> np.ndarray:
    """They sort by stratum and then by time, as NumPy sorts complex numbers."""
    return strata + 1j * np.minimum(times, np.finfo(float).max)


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
        return self._since_start.by_row(self._jumps(factors))

    def exposures(self, factors: Floats | float = 1.0) -> Floats:
        """The part of `baseline` that each row lived through."""
        line = self.line
        missed = factors * self.step_weights / self.totals * line.shares
        found = line.spans.by_row(self._jumps(factors))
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
        found[line.steps] += values[line.steps] - self._among_ties(means)
        return found

    def baseline_residuals(self, time: float) -> Floats:
        """Each row's share, at unit weight, of the error in its baseline by then."""
        line = self.line
        factors = (line.times[self._at - 1] <= time) / self.totals
        found = -self.hazards * self.exposures(factors)
        found[line.steps] += self._among_ties(factors)
        return found

    def leverages(self) -> Floats:
        """Each row's mean share p of its risk sets, weighted by p(1 - p)."""
        one, two, three = (
            self.risks ** (k + 1) * self.exposures(self.totals**-k) for k in range(3)
        )
        return np.clip((two - three) / np.maximum(one - two, 1e-300), 0.0, 1.0)

    def row_information(self, values: Floats) -> Floats:
        """Each row's share, at unit weight, of the information in such a column."""
        means = self.means(values)
        moments = self.exposures(means**2) - 2 * values * self.exposures(means)
        return self.expected * values**2 + self.hazards * moments

    def off_diagonal(self) -> Floats:
        """C, rows by periods, such that the curvature is diag(expected) - CC'.

        It is only for rows with no strata and no late entry.
        """
        assert self.line.spans.is_nested
        at, count = self._at, len(self._at)
        cuts = np.unique(at[(np.arange(1, PERIODS + 1) * count - 1) // PERIODS])
        edges, exposures = self.baseline()[np.append(0, cuts)], self.exposures()
        found = exposures - edges[:-1, None]
        np.clip(found, 0.0, np.diff(edges)[:, None], out=found)
        found *= self.risks
        found /= np.sqrt(found.sum(axis=1, keepdims=True) + 1e-300)
        return found.T

    @cached_property
    def _since_start(self) -> Spans:
        return self.line.since_start()

    def _among_ties(self, values: Floats) -> Floats:
        """By step, the mean of the values of the steps that tie with it."""
        sums = self.line.sums(values, self.line.steps)
        return sums[self._at] / np.bincount(self._at)[self._at]

    def _jumps(self, factors: Floats | float) -> Floats:
        return self.line.sums(
            factors * self.step_weights / self.totals, self.line.steps
        )

    def _at_risk(self, values: Floats) -> Floats:
        line = self.line
        later = line.spans.by_time(values)
        leaving = line.sums(values[line.steps], line.steps)
        return later[self._at] - line.shares * leaving[self._at]


def kaplan_meier(response: Response, weights: Floats) -> tuple[Floats, Floats]:
    """The times of events, and the share that survives to 0 and past each of them.

    Strata are pooled.
    """
    line = response.cached(pooled_times)
    at_risk = np.maximum(line.spans.by_time(weights), 1e-300)
    dying = line.sums(weights[line.steps], line.steps)
    return line.times, np.cumprod(np.maximum(1 - dying / at_risk, 0.0), dtype=float)


def concordance(response: Response, scores: Floats, weights: Floats) -> float:
    """Harrell's: how often, of two rows, the one that fails first has the higher score.

    Each event is compared with the others at risk then. Tied scores count half, and a
    row censored at the time of an event outlived it.
    """
    line, events = response.cached(event_times), response.events
    ranks, at = np.unique(scores, return_inverse=True)[1], line.last[events]
    found = _compared(2 * line.last + ~events, 2 * at, ranks, events, weights)
    if not line.spans.is_nested:  # Less those that are at risk only later.
        found -= _compared(line.spans.first, at - 1, ranks, events, weights)
    count, pairs, concordant = found
    return float(concordant / pairs) if count and pairs else np.nan


def _compared(
    keys: Ints, limits: Ints, ranks: Ints, events: Bools, weights: Floats
) -> Floats:
    """Each event beside the rows with a key over its limit.

    It gives the pairs' number, their weight, and the weight of the concordant. They are
    counted a binary digit of the ranks at a time, in n log n.
    """
    own, counts, order = (
        ranks[events],
        weights[events],
        np.argsort(-keys, kind="stable"),
    )
    ranks, weights = ranks[order], weights[order]
    # Each event is compared with the rows from start up to end.
    end = (-keys[order]).searchsorted(-limits)
    start, count = np.zeros_like(end), end.sum()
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
    return np.array([count, pairs, lower + tied / 2])


def _running(values: np.ndarray) -> np.ndarray:
    return np.append(0, values.cumsum())
