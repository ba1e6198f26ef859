"""The exact minimiser of COSSO's objective (6), which in our basis is a group lasso."""

from dataclasses import dataclass

import numpy as np

from ..._core.descent import group_lasso_path
from ..._penalized.bounds import VarianceBounds
from ..._penalized.gram import Fit, LeastSquares
from ..._penalized.likelihood import Likelihood, Problem
from ..._runtime.arrays import Floats

# Relative duality gaps at which to stop: on the path, and for the final fit.
ROUGH_GAP, FINE_GAP = 1e-5, 1e-9
MOST_SWEEPS = 10_000
# The fewest terms that join the working set at once. The solution is the same.
NEWCOMERS = 10


@dataclass(frozen=True, eq=False)
class Exact:
    """Minimises half the deviance plus a penalty times the sum of the terms' norms.

    ``kept_variances`` are the ridge variances of the terms that are exempt.
    """

    problem: Problem
    bounds: VarianceBounds
    kept_variances: Floats
    gap: float = ROUGH_GAP

    def largest_penalty(self) -> float:
        """The smallest penalty that drops every free term."""
        fit = self.problem.ridge(self.kept_variances)
        return float(
            self._gradient_norms(self.problem.quadratic(fit), fit.beta).max(initial=0.0)
        )

    def path(self, penalties: Floats) -> list[Fit]:
        fits: list[Fit] = []
        for penalty in penalties:
            fits.append(self.fit(penalty, fits[-1] if fits else None))
        return fits

    def fit(self, penalty: float, start: Fit | None) -> Fit:
        problem = self.problem
        start = start or problem.ridge(self.kept_variances)
        if not isinstance(problem, Likelihood):
            return self._solve(problem, penalty, start)

        def twice_penalty(beta: Floats) -> float:
            squares = problem.blocks.sums(beta**2)
            norms = np.sqrt(squares[self.bounds.free]).sum()
            return float(2 * penalty * norms + self._precisions() @ squares)

        return problem.minimise(
            lambda quadratic, fit: self._solve(quadratic, penalty, fit),
            twice_penalty,
            start,
        )

    def _precisions(self) -> Floats:
        kept = self.bounds.kept
        return np.divide(1, self.kept_variances, out=np.zeros(len(kept)), where=kept)

    def _gradient_norms(self, quadratic: LeastSquares, beta: Floats) -> Floats:
        """Each free term's gradient norm, which must pass the penalty to enter."""
        gradient = quadratic.xwy - quadratic.times(beta)
        return np.sqrt(quadratic.blocks.sums(gradient**2)) * self.bounds.free

    def _solve(self, quadratic: LeastSquares, penalty: float, start: Fit) -> Fit:
        """Solve on a working set, so a wide problem forms no whole Gram matrix."""
        blocks, beta = quadratic.blocks, start.beta.copy()
        working = self.bounds.kept | (blocks.sums(beta**2) > 0)
        converged, solved = True, not working.any()
        while True:
            norms_outside = np.where(
                working, 0.0, self._gradient_norms(quadratic, beta)
            )
            violators = np.flatnonzero(norms_outside > penalty * (1 + 1e-10))
            if solved and not len(violators):
                break
            strongest = violators[np.argsort(-norms_outside[violators], kind="stable")]
            working[strongest[: max(NEWCOMERS, np.count_nonzero(working))]] = True
            inner, columns = blocks.take(terms := working.nonzero()[0])
            ridge = np.diag(inner.spread(self._precisions()[terms]))
            path = group_lasso_path(
                quadratic.cross(columns, columns) + ridge,
                quadratic.xwy[columns],
                quadratic.totals.squares,
                inner.starts,
                self.bounds.free[terms].astype(float),
                [penalty],
                beta[columns],
                self.gap,
                MOST_SWEEPS,
            )
            beta[columns], converged = path.coefficients[0], bool(path.converged[0])
            solved = True
        # Lemma 2: the same fit is a smoothing spline with these variances.
        norms = np.sqrt(blocks.sums(beta**2))
        theta = np.minimum(norms / max(penalty, 1e-300), self.bounds.highest)
        theta = np.where(self.bounds.kept, self.kept_variances, theta)
        return quadratic.fit_of(beta, theta, converged)
