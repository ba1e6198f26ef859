"""A generalised response, fitted by Fisher scoring on least-squares problems."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._runtime.arrays import Floats, Ints
from .blocks import Blocks
from .columns import Columns
from .gram import Fit, Laplace, LeastSquares
from .irls import MOST_HALVINGS, Halving, Solver, halfway, irls, is_pressed
from .working import Observations

# In log-likelihood, for up to a hundred rows; beyond that it grows with them.
TOLERANCE = 1e-9
# Enough to compare candidates, since Newton's next step would gain far less.
ROUGH_TOLERANCE = 1e-3
# The log barrier's first weight, as a share of a row's deviance, and its rate of fall.
FIRST_BARRIER, BARRIER_RATIO = 1e-2, 0.1
# It leaves rows far enough inside the domain that their weights stay computable.
LAST_BARRIER = 1e-7


@dataclass(frozen=True, eq=False)
class Likelihood(Observations):
    """Offers the estimators what ``LeastSquares`` does, for any family."""

    columns: Columns
    tolerance: float = ROUGH_TOLERANCE

    @property
    def blocks(self) -> Blocks:
        return self.columns.blocks

    @cached_property
    def traces(self) -> Floats:
        return self.quadratic(None).traces

    @property
    def loss_unit(self) -> float:
        """Half the deviance over the paper's loss (RSS / n for least squares)."""
        return float(self.weights.sum()) / (2 if self.family.is_least_squares else 1)

    def precise(self) -> Likelihood:
        return dataclasses.replace(self, tolerance=TOLERANCE)

    def take_rows(self, rows: Ints) -> Likelihood:
        return dataclasses.replace(
            self,
            columns=self.columns.take_rows(rows),
            response=self.response.take(rows),
            weights=self.weights[rows],
            offset=self.offset[rows],
        )

    def restrict(self, terms: Ints) -> Likelihood:
        return dataclasses.replace(self, columns=self.columns.take_terms(terms))

    def linear(self, fit: Fit) -> Floats:
        return fit.intercept + self.columns.times(fit.beta) + self.offset

    def deviance(self, fit: Fit) -> float:
        return self.deviance_at(self.linear(fit))

    def working(self, fit: Fit | None) -> tuple[Floats, Floats]:
        """The response and weights of the least-squares approximation near a fit."""
        return self.at(self.linear(fit or self._flat())).linearised

    def quadratic(self, fit: Fit | None) -> LeastSquares:
        return self.at(self.linear(fit or self._flat())).sums(self.columns)

    def ridge(self, theta: Floats, start: Fit | None = None) -> Fit:
        if not theta.all():
            _, columns = self.blocks.take(terms := theta.nonzero()[0])
            start = start and start._replace(beta=start.beta[columns])
            fit = self.restrict(terms).ridge(theta[terms], start)
            beta = np.zeros(self.blocks.width)
            beta[columns] = fit.beta
            return fit._replace(beta=beta, theta=theta)
        if self.family.is_least_squares:  # It is its own quadratic.
            y, intercept = self.response.values - self.offset, self.family.has_intercept
            return self.columns.least_squares(y, self.weights, intercept).ridge(theta)
        return self.minimise(
            lambda quadratic, _: quadratic.ridge(theta),
            self.ridge_penalty(theta),
            start,
        )

    def ridge_path(self, theta: Floats, penalties: Floats) -> list[Fit]:
        fits: list[Fit] = []
        for penalty in penalties:
            fits.append(self.ridge(theta / penalty, fits[-1] if fits else None))
        return fits

    def edf(self, fit: Fit) -> Floats:
        return self.quadratic(fit).edf(fit)

    def laplace(self, theta: Floats, start: Fit | None = None) -> Laplace:
        """The Laplace approximation."""
        fit = self.ridge(theta, start)
        model = self.at(self.linear(fit))
        quadratic = model.sums(self.columns)
        near = quadratic.tall().laplace(theta)
        return near._replace(
            fit=fit,
            penalised_deviance=model.deviance + self.ridge_penalty(theta)(fit.beta),
            logdet=near.logdet
            + self.family.has_intercept * np.log(quadratic.totals.weight),
        )

    def minimise(
        self,
        solve: Solver,
        penalty: Callable[[Floats], float],
        start: Fit | None,
    ) -> Fit:
        """Minimise deviance plus penalty, given a solver for the quadratic case.

        The minimum can lie on the edge of the link's domain, where halved steps stall.
        It is then reached from inside, under a log barrier that is made ever weaker.
        """

        def descended(fit: Fit, barrier: float) -> Halving:
            rule = Halving(self, self.columns, penalty, fit, self.tolerance, barrier)
            if not rule.pressed:
                irls(rule, solve)
            return rule

        rule = descended(start or self._flat(), 0.0)
        if not rule.pressed:
            return rule.fit
        fit, flat = rule.fit, self._flat()
        for _ in range(MOST_HALVINGS):
            fit = halfway(flat, fit)
            if not is_pressed(self, self.linear(fit)):
                break
        share, unit = FIRST_BARRIER, self.deviance(fit) / self.weights.sum()
        while share > max(LAST_BARRIER, self.tolerance * BARRIER_RATIO) / 2:
            fit = descended(fit, share * unit).fit
            share *= BARRIER_RATIO
        return fit

    def ridge_penalty(self, theta: Floats) -> Callable[[Floats], float]:
        precision = self.blocks.spread(1 / theta)
        return lambda beta: float(precision @ beta**2)

    def _flat(self) -> Fit:
        """A start with no terms."""
        intercept = 0.0
        if self.family.has_intercept:
            intercept = self.family.start(self.response, self.weights, self.offset)
        return Fit(intercept, np.zeros(self.blocks.width), np.zeros(len(self.blocks)))


Problem = LeastSquares | Likelihood
