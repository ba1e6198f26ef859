"""Whether each coefficient varies, is constant, or is absent."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.special import chdtrc

from ..._runtime.arrays import Bools
from .equations import Solution
from .scales import tune_scales

# The log Bayes factor that a surface needs over a constant. With the scale chosen to
# suit, about one constant in twenty reaches it by chance.
VARYING = 2.0
# A term that is constant is kept if Wald's test rejects zero at this level.
PRESENT = 0.02


def without_weak_variation(solution: Solution, retune: bool = True) -> Solution:
    """Hold constant each coefficient whose variation the data do not favour enough.

    Correlated covariates can stand in for each other, so doubtful ones go one by one.
    """
    while solution.prior.varying.any():
        equations, varying = solution.equations, solution.prior.varying
        evidence = np.full(len(varying), np.inf)
        for j in np.flatnonzero(varying):
            own = (equations.owners == j) & (equations.functions > 0)
            evidence[j] = solution.wald(own)[1]
        if evidence.min() >= VARYING:
            break
        weakest = evidence <= max(evidence.min(), VARYING / 4)
        prior = solution.prior.constant(weakest)
        solution = tune_scales(equations, prior, prior.varying & retune)
    return solution


def without_weak_terms(solution: Solution, terms: Sequence[Bools]) -> Solution:
    """Drop, weakest first, those of ``terms`` that are constant and near zero.

    Each of ``terms`` marks the coefficients of a term that may be dropped.
    """
    equations = solution.equations
    left = [own for own in terms if not solution.prior.varying[own].any()]
    while left:
        chances = [_chance(solution, own[equations.owners]) for own in left]
        if max(chances) < PRESENT:
            break
        present = solution.prior.present & ~left.pop(int(np.argmax(chances)))
        solution = equations.solve(solution.prior._replace(present=present))
    return solution


def _chance(solution: Solution, unknowns: Bools) -> float:
    """The p-value. It is 1 for columns that others span."""
    rank = round(solution.edf[unknowns].sum())
    return float(chdtrc(rank, solution.wald(unknowns)[0])) if rank else 1.0
