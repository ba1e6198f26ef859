"""Half an event for each direction in which the data have none.

A level or a region with no events, or with nothing else, sends its linear predictor
towards infinity. The likelihood is flat there, so its curvature says nothing of how far
back the truth may lie. Firth's (1993) penalty holds such a fit at a finite point. Here
only the rows that need it get it, so other fits are left as they are.
"""

from __future__ import annotations

import dataclasses

import numpy as np

from ..._families.exponential import Poisson
from ..._families.survival.cox import AnchoredCox
from ..._inference.one_sided import OneSidedRows
from ..._penalized import Fit, Likelihood
from ..._runtime.arrays import Bools, Floats, Ints
from ..._smooths.tensor_products import Basis
from .draws import matrix_of
from .leverage import row_variances

# A row at the edge of the response's range is separated if its linear predictor has more
# than this variance. A level with one event has 1, and one with half an event has 2.
SEPARATED = 1.5
# The steps stop once the added events move by this share of their number.
MOST_STEPS, TOLERANCE = 15, 0.02
# So many separated rows stand for all of them in the search for an interval's limits.
MOST_ROWS = 200


class FirthAdjustment:
    """``likelihood`` is ``whole``, with events added to the rows that are ``separated``."""

    def __init__(
        self, whole: Likelihood, basis: Basis, x: Floats, dispersion: float
    ) -> None:
        self.whole = self.likelihood = whole
        self.basis, self.x, self.dispersion = basis, x, dispersion
        self.separated: Bools = np.zeros(len(x), dtype=bool)
        self.leverages = np.zeros(len(x))

    def settled(self, fit: Fit) -> Fit:
        """A fit of ``likelihood``, after adding the events that its variances need."""
        edge = _at_edge(self.whole)
        for _ in range(MOST_STEPS if edge.any() else 0):
            y, weights = self.likelihood.working(fit)
            terms = fit.theta.nonzero()[0]
            columns = self.whole.columns.take_terms(terms)
            variances = row_variances(
                columns.least_squares(y, weights),
                columns,
                self.basis.take(terms),
                self.x,
                fit.theta[terms],
                weights,
            )
            self.separated |= edge & (variances * self.dispersion > SEPARATED)
            leverages = np.minimum(weights * variances, 1.0) * self.separated
            adjusted = self._with_events(leverages, fit)
            now, before, plain = map(_events, (adjusted, self.likelihood, self.whole))
            change, total = np.abs([now - before, now - plain]) @ adjusted.weights
            if change <= TOLERANCE * total:
                break
            self.leverages, self.likelihood = leverages, adjusted
            fit = self.likelihood.ridge(fit.theta, fit)
        return fit

    def one_sided(
        self, fit: Fit, joint: Ints, change: Floats, order: Ints
    ) -> OneSidedRows | None:
        """``change`` has the draws' steps in the intercept and the ``joint`` terms."""
        rows = order[self.separated[order]]
        if not len(rows):
            return None
        own, eta = self.likelihood, self.likelihood.linear(fit)
        family, counts = own.family, np.ones(len(rows))
        if family.is_survival:  # With the baseline held, events are Poisson counts.
            family, eta = Poisson(), np.log(own.working(fit)[1] / own.weights)
        if len(rows) > MOST_ROWS:  # Even steps, half by leverage and half by number.
            rows = rows[np.argsort(eta[rows].astype(np.float32), kind="stable")]
            mass = self.leverages[rows] / self.leverages.sum() + 1 / len(rows)
            steps = (np.arange(MOST_ROWS) + 0.5) * 2 / MOST_ROWS
            taken, times = np.unique(
                mass.cumsum().searchsorted(steps), return_counts=True
            )
            rows, counts = rows[taken], times * 2 / (MOST_ROWS * mass[taken])
        columns = matrix_of(self.basis.take(joint), self.x[rows])
        return OneSidedRows(
            family,
            _events(own)[rows],
            own.weights[rows] * counts / self.dispersion,
            eta[rows],
            change[:, :1] + change[:, 1:] @ columns,
        )

    def _with_events(self, leverages: Floats, fit: Fit) -> Likelihood:
        """Each row gains half of its leverage in events, and as much in failures."""
        whole, family = self.whole, self.whole.family
        added = leverages * self.dispersion
        if family.is_survival:
            adjusted = AnchoredCox(added=added / (2 * whole.weights))
            return dataclasses.replace(whole, family=adjusted)
        if family.is_probability:
            weights = whole.weights + added
            y = whole.y + added * (0.5 - whole.y) / weights
            return dataclasses.replace(whole, y=y, weights=weights)
        mean = family.mean(whole.linear(fit))
        y = whole.y + added / 2 * family.variance(mean) / (mean * whole.weights)
        return dataclasses.replace(whole, y=y)


def _events(problem: Likelihood) -> Floats:
    """The response as a count or a share, with what was added to it."""
    if not problem.family.is_survival:
        return problem.y
    added = problem.family.added if isinstance(problem.family, AnchoredCox) else 0.0
    return ~np.signbit(problem.y) + added


def _at_edge(whole: Likelihood) -> Bools:
    """The rows whose response only an infinite linear predictor would fit."""
    family, y = whole.family, whole.y
    if family.is_survival:
        return np.signbit(y)
    if y.ndim > 1 or family.has_additive_noise or family.is_bounded:
        return np.zeros(len(y), dtype=bool)
    return (y == 0) | ((y == 1) & family.is_probability)
