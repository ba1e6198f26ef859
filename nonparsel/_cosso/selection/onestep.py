"""The one-step COSSO of Lin and Zhang (2006), sections 5 and 6."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._penalized.bounds import Prior
from ..._penalized.likelihood import Problem
from ..._penalized.squares import Fit
from ..._runtime.arrays import Floats
from .garrote import Garrote, garrote_path

MOST_TERMS = 1000


@dataclass(frozen=True, eq=False)
class OneStep:
    """A smoothing spline of all the terms, and the garrote of its components."""

    problem: Problem
    prior: Prior
    penalty: float
    spline: Fit
    garrote: Garrote

    def variances(self, budget: float) -> Floats:
        multipliers = self.garrote.at(budget) + self.prior.kept
        return self.prior.bounded(multipliers / self.penalty)

    def path(self, budgets: Floats) -> list[Fit]:
        """Step 4: the smoothing spline again, under each budget's multipliers."""
        fits: list[Fit] = []
        for budget in budgets:
            start = fits[-1] if fits else None
            fits.append(self.problem.ridge(self.variances(budget), start))
        return fits


def one_step(problem: Problem, prior: Prior, penalty: float) -> OneStep:
    """Steps 1 to 3, where ``penalty`` is n times the paper's lambda_0."""
    spline = problem.ridge(prior.bounded(np.full(len(prior.free), 1 / penalty)))
    quadratic, blocks = problem.quadratic(spline), problem.blocks
    column = quadratic.components(spline.beta)
    # G'z of equation (13), with the kept terms held where the spline put them.
    target = blocks.sums(spline.beta * (quadratic.moment - penalty / 2 * spline.beta))
    for j in np.flatnonzero(prior.kept):
        target -= column(int(j))
    garrote = garrote_path(
        column, target, prior.free, min(problem.rows - 1, MOST_TERMS)
    )
    return OneStep(problem, prior, penalty, spline, garrote)
