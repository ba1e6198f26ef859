"""Firth's adjustment for the rows that need it, so that other fits stay as they are."""

from __future__ import annotations

import numpy as np

from ..._families.exponential import Poisson
from ..._inference.one_sided import OneSidedRows
from ..._penalized import Fit, Likelihood
from ..._penalized.firth import (
    MOST_ROWS,
    SEPARATED,
    at_edge,
    events_of,
    with_half_events,
)
from ..._runtime.arrays import Bools, Floats, Ints
from ..._smooths.tensor_products import Basis
from .draws import matrix_of
from .leverage import row_variances

# The steps stop once the added events move by this share of their number.
MOST_STEPS, TOLERANCE = 15, 0.02


class FirthAdjustment:
    """``likelihood`` is ``whole``, with events added to the ``separated`` rows."""

    def __init__(
        self, whole: Likelihood, basis: Basis, x: Floats, dispersion: float
    ) -> None:
        self.whole = self.likelihood = whole
        self.basis, self.x, self.dispersion = basis, x, dispersion
        self.separated: Bools = np.zeros(len(x), dtype=bool)
        self.leverages = np.zeros(len(x))

    def settled(self, fit: Fit) -> Fit:
        """A fit of ``likelihood``, after adding the events that its variances need."""
        family = self.whole.family
        edge = at_edge(family, self.whole.response) & (not family.is_bounded)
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
            mean = family.mean(self.whole.linear(fit))
            adjusted = with_half_events(self.whole, leverages * self.dispersion, mean)
            now, before, plain = map(events_of, (adjusted, self.likelihood, self.whole))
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
            events_of(own)[rows],
            own.weights[rows] * counts / self.dispersion,
            eta[rows],
            change[:, :1] + change[:, 1:] @ columns,
        )
