"""The one-step COSSO of Lin and Zhang (2006), sections 5 and 6."""

from dataclasses import dataclass

import numpy as np

from ..._penalized.bounds import VarianceBounds
from ..._penalized.gram import Fit
from ..._penalized.likelihood import Problem
from ..._runtime.arrays import Floats
from .garrote import Garrote, garrote_path

# The path costs the cube of its terms, and no useful model has more.
MOST_TERMS = 1000


@dataclass(frozen=True, eq=False)
class OneStep:
    """A smoothing spline of all the terms, and the garrote of its components."""

    problem: Problem
    bounds: VarianceBounds
    penalty: float
    spline: Fit
    garrote: Garrote

    def variances(self, budget: float) -> Floats:
        multipliers = self.garrote.at(budget) + self.bounds.kept
        return self.bounds.bounded(multipliers / self.penalty)

    def path(self, budgets: Floats) -> list[Fit]:
        """Step 4: the smoothing spline again, under each budget's multipliers."""
        fits: list[Fit] = []
        for budget in budgets:
            start = fits[-1] if fits else None
            fits.append(self.problem.ridge(self.variances(budget), start))
        return fits


def one_step(problem: Problem, bounds: VarianceBounds, penalty: float) -> OneStep:
    """Steps 1 to 3, where ``penalty`` is n times the paper's lambda_0."""
    spline = problem.ridge(bounds.bounded(np.full(len(bounds.free), 1 / penalty)))
    quadratic, blocks = problem.quadratic(spline), problem.blocks
    column = quadratic.components(spline.beta)
    # G'z of equation (13), with the kept terms held where the spline put them.
    target = blocks.sums(spline.beta * (quadratic.xwy - penalty / 2 * spline.beta))
    for j in np.flatnonzero(bounds.kept):
        target -= column(int(j))
    garrote = garrote_path(
        column, target, bounds.free, min(problem.rows - 1, MOST_TERMS)
    )
    return OneStep(problem, bounds, penalty, spline, garrote)
