"""Firth's adjustment for the rows that need it, so that other fits stay as they are."""

from dataclasses import replace

import numpy as np

from ..._families.exponential import Poisson
from ..._inference.one_sided import OneSidedRows
from ..._penalized import Fit, Likelihood
from ..._penalized.covariance import DependentRows
from ..._penalized.firth import (
    MOST_ROWS,
    SEPARATED,
    at_edge,
    events_of,
    with_half_events,
)
from ..._penalized.leverage import row_variances
from ..._runtime.arrays import Bools, Floats, Ints

# The steps stop once the added events move by this share of their number.
MOST_STEPS, TOLERANCE = 15, 0.02


class FirthAdjustment:
    """``likelihood`` is ``whole``, with events added to the ``separated`` rows.

    Those are at the edge of the response's range, with at least the ``least`` variance.
    """

    def __init__(
        self, whole: Likelihood, dispersion: float, least: float = SEPARATED
    ) -> None:
        self.whole = self.likelihood = whole
        self.dispersion, self.least = dispersion, least
        self.separated: Bools = np.zeros(whole.rows, dtype=bool)
        self.leverages = np.zeros(whole.rows)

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
                fit.theta[terms],
                weights,
            )
            self.separated |= edge & (variances * self.dispersion > self.least)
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

    def dependent(self, model: DependentRows, fit: Fit) -> DependentRows:
        """Near a fit of ``likelihood``, whose offset has the random effects in it."""
        return DependentRows.at(
            replace(self.likelihood, offset=model.data.offset),
            model.precision.structure,
            model.covariance,
            self.likelihood.linear(fit),
            model.laplace_dispersion,
        )

    def one_sided(self, fit: Fit, steps: Floats, order: Ints) -> OneSidedRows | None:
        """``steps`` has the draws' moves in the coefficients and then the intercept."""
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
            marks = (np.arange(MOST_ROWS) + 0.5) * 2 / MOST_ROWS
            taken, times = np.unique(
                mass.cumsum().searchsorted(marks), return_counts=True
            )
            rows, counts = rows[taken], times * 2 / (MOST_ROWS * mass[taken])
        return OneSidedRows(
            family,
            events_of(own)[rows],
            own.weights[rows] * counts / self.dispersion,
            eta[rows],
            steps[:, -1:] + steps[:, :-1] @ own.columns.matrix(rows),
        ).pooled()
