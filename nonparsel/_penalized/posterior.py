"""The normal posterior of a fit's coefficients, given its variances."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._runtime.arrays import Floats, Ints
from .gram import Factors, Fit, LeastSquares
from .likelihood import Problem


@dataclass(frozen=True, eq=False)
class NormalPosterior:
    """Evaluates linear functions of the coefficients. Nothing is computed until asked.

    ``functions`` has a row for each, and ``intercept`` is each one's multiple of the
    intercept: 1 for a prediction, 0 for a difference or a slope.
    """

    problem: Problem
    fit: Fit
    dispersion: float = 1.0

    def mean(self, functions: Floats, intercept: Floats | float = 1.0) -> Floats:
        return functions @ self.fit.beta + intercept * self.fit.intercept

    def variance(self, functions: Floats, intercept: Floats | float = 1.0) -> Floats:
        left, right, level = self._factors_of(functions, intercept)
        return self.dispersion * ((left * right).sum(axis=1) + level**2)

    def covariance(self, functions: Floats, intercept: Floats | float = 1.0) -> Floats:
        left, right, level = self._factors_of(functions, intercept)
        return self.dispersion * (left @ right.T + np.outer(level, level))

    @cached_property
    def _prepared(self) -> tuple[LeastSquares, Ints, Floats, Factors]:
        quadratic, terms = self.problem.quadratic(self.fit), self.fit.theta.nonzero()[0]
        blocks, columns = quadratic.blocks.take(terms)
        scale = blocks.spread(np.sqrt(self.fit.theta[terms]))
        return quadratic, columns, scale, quadratic.covariance_factors(columns, scale)

    def _factors_of(
        self, functions: Floats, intercept: Floats | float
    ) -> tuple[Floats, Floats, Floats]:
        """About the columns' means, the intercept is independent of all else."""
        quadratic, columns, scale, factors = self._prepared
        totals, multiples = quadratic.totals, np.broadcast_to(intercept, len(functions))
        centred = functions[:, columns] - np.outer(multiples, totals.x_mean[columns])
        level = multiples * totals.intercept / np.sqrt(totals.weight)
        return *factors(centred * scale), level
