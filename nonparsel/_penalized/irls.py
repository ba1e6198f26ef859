"""Penalised iteratively reweighted least squares, for any working model."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from .._runtime.arrays import Floats
from .columns import Columns
from .gram import Fit, LeastSquares
from .working import Observations, WorkingModel

# Fisher scoring takes under ten steps, unless classes separate.
MOST_STEPS, MOST_HALVINGS = 100, 64
# Where it has not converged by then, the expected curvature is far from the real one.
FISHER_STEPS, ROBUST_FISHER_STEPS = 20, 3
# A row with this share of the typical slack is pressed against the domain's edge.
PRESSED = 1e-2

# From a step's sums and the last fit, to the minimiser of the penalised quadratic.
Solver = Callable[[LeastSquares, Fit], Fit]


class StepRule(Protocol):
    """How much of each step is taken. ``model`` is near the last ``fit``."""

    columns: Columns
    fit: Fit

    @property
    def model(self) -> WorkingModel: ...

    def step(self, sums: LeastSquares, proposal: Fit) -> bool:
        """Move towards the proposal, and say whether to stop."""

    def give_up(self) -> None: ...


def irls(rule: StepRule, solve: Solver) -> LeastSquares:
    """Step until the rule stops, and return the last step's sums."""
    for _ in range(MOST_STEPS):
        sums = rule.model.sums(rule.columns)
        if rule.step(sums, solve(sums, rule.fit)):
            return sums
    rule.give_up()
    return sums


class Halving:
    """Each step is halved until the penalised deviance falls.

    With no ``barrier`` it stops at the edge of the link's domain, and is ``pressed``.
    """

    def __init__(
        self,
        data: Observations,
        columns: Columns,
        penalty: Callable[[Floats], float],
        fit: Fit,
        tolerance: float,
        barrier: float = 0.0,
    ) -> None:
        self.data, self.columns, self.penalty = data, columns, penalty
        self.fit, self.tolerance, self.barrier = fit, tolerance, barrier
        self.eta, self.count = self._linear(fit), 0
        self.pressed = not barrier and is_pressed(data, self.eta)
        self.objective = np.inf if self.pressed else self._objective(self.eta, fit)

    @property
    def model(self) -> WorkingModel:
        family = self.data.family
        steps = ROBUST_FISHER_STEPS if family.is_robust else FISHER_STEPS
        observed = self.count >= steps and not (family.is_bounded or family.is_survival)
        return self.data.at(self.eta, self.barrier, observed)

    def step(self, sums: LeastSquares, proposal: Fit) -> bool:
        eta, family, before = self._linear(proposal), self.data.family, self.objective
        self.count, self.pressed = self.count + 1, False
        for _ in range(MOST_HALVINGS):
            objective = self._objective(eta, proposal)
            if objective <= before + 1e-12 * abs(before):
                break
            self.pressed |= family.is_bounded and objective == np.inf
            eta, proposal = (self.eta + eta) / 2, halfway(self.fit, proposal)
        else:  # No step in this direction gains, down to rounding error.
            converged = proposal.converged and bool(np.isfinite(eta).all())
            self.fit = self.fit._replace(theta=proposal.theta, converged=converged)
            return True
        self.fit, self.eta, self.objective = proposal, eta, objective
        if not self.barrier and is_pressed(self.data, eta):
            self.pressed = True
            return True
        enough = self.tolerance * abs(objective) / min(self.data.rows, 100)
        enough += 0.0 if family.is_robust else 1e-12
        # A step that the domain cut short gains little, however far it has to go.
        return before - objective <= enough and not self.pressed

    def give_up(self) -> None:
        self.fit = self.fit._replace(converged=False)

    def _linear(self, fit: Fit) -> Floats:
        return fit.intercept + self.columns.times(fit.beta) + self.data.offset

    def _objective(self, eta: Floats, fit: Fit) -> float:
        """With the barrier, and infinity outside the domain."""
        data, logs = self.data, 0.0
        if data.family.is_bounded:
            slack = data.family.slack(data.response, eta)
            if not (slack > 0).all():
                return np.inf
            logs = data.weights @ np.log(np.where(np.isinf(slack), 1.0, slack)).sum(0)
        return data.deviance_at(eta) - 2 * self.barrier * logs + self.penalty(fit.beta)


def is_pressed(data: Observations, eta: Floats) -> bool:
    if not data.family.is_bounded:
        return False
    slack = data.family.slack(data.response, eta).min(axis=0)
    slack = slack[np.isfinite(slack)]
    return bool(len(slack) and slack.min() <= PRESSED * np.abs(slack).mean())


def halfway(start: Fit, end: Fit) -> Fit:
    return end._replace(
        intercept=(start.intercept + end.intercept) / 2,
        beta=(start.beta + end.beta) / 2,
    )
