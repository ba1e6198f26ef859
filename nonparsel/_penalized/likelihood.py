"""A generalised response, fitted by Fisher scoring on least-squares problems."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._families import Family
from .._runtime.arrays import Floats, Ints
from .._runtime.parallel import blocks
from .blocks import Blocks
from .columns import Columns
from .gram import Fit, Laplace, LeastSquares, Tall

# Fisher scoring takes under ten steps, unless classes separate.
MOST_STEPS, MOST_HALVINGS = 100, 64
# In log-likelihood, for up to a hundred rows; beyond that it grows with them.
TOLERANCE = 1e-9
# Enough to compare candidates, since Newton's next step would gain far less.
ROUGH_TOLERANCE = 1e-3
# Where it has not converged by then, the expected curvature is far from the real one.
FISHER_STEPS, ROBUST_FISHER_STEPS = 20, 3
# The real one is found by differences over this step in the linear predictor, and is
# kept above this share of the expected, since it can be negative.
DIFFERENCE, LEAST_CURVATURE = 1e-4, 1e-3
# A row with this share of the typical slack is pressed against the domain's edge.
PRESSED = 1e-2
# The log barrier's first weight, as a share of a row's deviance, and its rate of fall.
FIRST_BARRIER, BARRIER_RATIO = 1e-2, 0.1
# It leaves rows far enough inside the domain that their weights stay computable.
LAST_BARRIER = 1e-7
# This only trades memory for speed.
CHUNK_CELLS = 1 << 19


@dataclass(frozen=True, eq=False)
class Likelihood:
    """Offers the estimators what ``LeastSquares`` does, for any family."""

    columns: Columns
    y: Floats
    weights: Floats
    offset: Floats
    family: Family
    tolerance: float = ROUGH_TOLERANCE

    @property
    def blocks(self) -> Blocks:
        return self.columns.blocks

    @property
    def rows(self) -> int:
        return len(self.y)

    @property
    def has_intercept(self) -> bool:
        return self.family.has_intercept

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
            y=self.y[rows],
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
        return self.working_at(self.linear(fit or self._flat()))

    def quadratic(self, fit: Fit | None) -> LeastSquares:
        return self._quadratic(self.linear(fit or self._flat()))

    def ridge(self, theta: Floats, start: Fit | None = None) -> Fit:
        if not theta.all():
            _, columns = self.blocks.take(terms := theta.nonzero()[0])
            start = start and start._replace(beta=start.beta[columns])
            fit = self.restrict(terms).ridge(theta[terms], start)
            beta = np.zeros(self.blocks.width)
            beta[columns] = fit.beta
            return fit._replace(beta=beta, theta=theta)
        if self.family.is_least_squares:  # It is its own quadratic.
            y, intercept = self.y - self.offset, self.family.has_intercept
            return self.columns.least_squares(y, self.weights, intercept).ridge(theta)
        return self.minimise(
            lambda quadratic, _: quadratic.ridge(theta),
            self._ridge_penalty(theta),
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
        eta = self.linear(fit)
        quadratic = self._quadratic(eta)
        near = quadratic.tall().laplace(theta)
        return near._replace(
            fit=fit,
            penalised_deviance=self.deviance_at(eta)
            + self._ridge_penalty(theta)(fit.beta),
            logdet=near.logdet
            + self.family.has_intercept * np.log(quadratic.totals.weight),
        )

    def minimise(
        self,
        solve: Callable[[LeastSquares, Fit], Fit],
        penalty: Callable[[Floats], float],
        start: Fit | None,
    ) -> Fit:
        """Minimise deviance plus penalty, given a solver for the quadratic case.

        The minimum can lie on the edge of the link's domain, where halved steps stall.
        It is then reached from inside, under a log barrier that is made ever weaker.
        """
        fit, pressed = self._descend(solve, penalty, start or self._flat(), 0.0)
        if not pressed:
            return fit
        flat = self._flat()
        for _ in range(MOST_HALVINGS):
            fit = _halfway(flat, fit)
            if not self._is_pressed(self.linear(fit)):
                break
        share, unit = FIRST_BARRIER, self.deviance(fit) / self.weights.sum()
        while share > max(LAST_BARRIER, self.tolerance * BARRIER_RATIO) / 2:
            fit, _ = self._descend(solve, penalty, fit, share * unit)
            share *= BARRIER_RATIO
        return fit

    def _descend(
        self,
        solve: Callable[[LeastSquares, Fit], Fit],
        penalty: Callable[[Floats], float],
        fit: Fit,
        barrier: float,
    ) -> tuple[Fit, bool]:
        """Fisher scoring. With no barrier it gives up, and says so, at the edge."""
        eta = self.linear(fit)
        if not barrier and self._is_pressed(eta):
            return fit, True
        objective = self._objective(eta, barrier) + penalty(fit.beta)
        for count in range(MOST_STEPS):
            observed = count >= self._fisher_steps
            step = solve(self._quadratic(eta, barrier, observed), fit)
            new_eta, blocked = self.linear(step), False
            for _ in range(MOST_HALVINGS):
                new_objective = self._objective(new_eta, barrier) + penalty(step.beta)
                if new_objective <= objective + 1e-12 * abs(objective):
                    break
                blocked |= self.family.is_bounded and new_objective == np.inf
                new_eta, step = (eta + new_eta) / 2, _halfway(fit, step)
            else:  # No step in this direction gains, down to rounding error.
                converged = step.converged and bool(np.isfinite(new_eta).all())
                stay = fit._replace(theta=step.theta, converged=converged)
                return stay, blocked
            gain = objective - new_objective
            fit, eta, objective = step, new_eta, new_objective
            if not barrier and self._is_pressed(eta):
                return fit, True
            # A step that the domain cut short gains little, however far it has to go.
            enough = self.tolerance * abs(objective) / min(self.rows, 100)
            enough += 0.0 if self.family.is_robust else 1e-12
            if gain <= enough and not blocked:
                return fit, False
        return fit._replace(converged=False), blocked

    @property
    def _fisher_steps(self) -> int:
        """After so many, the steps take the real curvature, row by row."""
        if self.family.is_bounded or self.family.is_survival:
            return MOST_STEPS
        return ROBUST_FISHER_STEPS if self.family.is_robust else FISHER_STEPS

    def _is_pressed(self, eta: Floats) -> bool:
        if not self.family.is_bounded:
            return False
        slack = self.family.slack(self.y, eta).min(axis=0)
        slack = slack[np.isfinite(slack)]
        return bool(len(slack) and slack.min() <= PRESSED * np.abs(slack).mean())

    def _objective(self, eta: Floats, barrier: float) -> float:
        """The deviance with the barrier, and infinity outside the domain."""
        if not self.family.is_bounded:
            return self.deviance_at(eta)
        slack = self.family.slack(self.y, eta)
        if not (slack > 0).all():
            return np.inf
        logs = np.log(np.where(np.isinf(slack), 1.0, slack)).sum(axis=0)
        return self.deviance_at(eta) - 2 * barrier * float(self.weights @ logs)

    def _ridge_penalty(self, theta: Floats) -> Callable[[Floats], float]:
        precision = self.blocks.spread(1 / theta)
        return lambda beta: float(precision @ beta**2)

    def deviance_at(self, eta: Floats) -> float:
        return self.family.loss(self.y, self.family.mean(eta), self.weights)

    def _quadratic(
        self, eta: Floats, barrier: float = 0.0, observed: bool = False
    ) -> LeastSquares:
        y, weights = self.working_at(eta, barrier, observed)
        squares = self.columns.least_squares(y, weights, self.family.has_intercept)
        # A fit with more columns than rows keeps to the diagonal, which overstates the
        # curvature and so only takes more steps.
        if isinstance(squares, Tall) and squares.blocks.width:
            coupling = self.family.coupling(self.y, eta, self.weights)
            if coupling is not None:
                return self._uncoupled(squares, coupling, weights, eta - self.offset)
        return squares

    def _uncoupled(
        self, squares: Tall, coupling: Floats, weights: Floats, linear: Floats
    ) -> Tall:
        """With the full curvature, and the same value and slope at ``linear``."""
        totals, every = squares.totals, np.arange(self.rows)
        shared = -np.outer(totals.x_mean, coupling.sum(axis=0))
        for rows in blocks(self.rows, max(CHUNK_CELLS // squares.blocks.width, 1)):
            shared += self.columns.matrix(every[rows]) @ coupling[rows]
        fitted = (linear - np.average(linear, weights=weights)) @ coupling
        return Tall(
            squares.blocks,
            totals._replace(squares=totals.squares - float(fitted @ fitted)),
            squares.xwy - shared @ fitted,
            squares.gram - shared @ shared.T,
        )

    def working_at(
        self, eta: Floats, barrier: float = 0.0, observed: bool = False
    ) -> tuple[Floats, Floats]:
        weights, residuals = self.family.weighted_working(self.y, eta, self.weights)
        if barrier:
            up, down = 1 / self.family.slack(self.y, eta)
            gradient = weights * residuals + barrier * (up - down)
            weights = weights + barrier * (up**2 + down**2)
            residuals = gradient / weights
        elif observed:
            step = DIFFERENCE
            if self.family.is_robust:  # The linear predictor has the response's units.
                step *= float(np.abs(residuals).mean()) or 1.0
            below, above = (
                np.multiply(*self.family.working(self.y, eta + shift))
                for shift in (-step, step)
            )
            real = np.maximum((below - above) / (2 * step), LEAST_CURVATURE * weights)
            weights, residuals = real, weights * residuals / real
        return eta - self.offset + residuals, self.weights * weights

    def _flat(self) -> Fit:
        """A start with no terms."""
        intercept = 0.0
        if self.family.has_intercept:
            intercept = self.family.start(self.y, self.weights, self.offset)
        return Fit(intercept, np.zeros(self.blocks.width), np.zeros(len(self.blocks)))


def _halfway(start: Fit, end: Fit) -> Fit:
    return end._replace(
        intercept=(start.intercept + end.intercept) / 2,
        beta=(start.beta + end.beta) / 2,
    )


Problem = LeastSquares | Likelihood
