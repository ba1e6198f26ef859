"""Whether each coefficient varies, is constant, or is absent."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import chdtrc

from ..._runtime.arrays import Bools
from .equations import SurfacePosterior
from .scales import tune_scales

# The log Bayes factor that a surface needs over a constant. With the scale chosen to
# suit, about one constant in twenty reaches it by chance.
VARYING = 2.0
# A term is present if Wald's test rejects a mean of zero at this level over the number
# of terms, or if it reaches VARYING plus the log of that number. So about one fit in
# six has a false term, however many there are.
PRESENT = 0.06


def without_weak_variation(
    solution: SurfacePosterior, retune: bool = True
) -> SurfacePosterior:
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


def without_weak_terms(
    solution: SurfacePosterior, terms: Sequence[Bools]
) -> SurfacePosterior:
    """Drop, weakest first, the terms that are near zero and do not clearly vary.

    Each of ``terms`` marks the coefficients of a term that may be dropped.
    """
    equations, count = solution.equations, max(len(terms), 2)
    unknowns, varies = [own[equations.owners] for own in terms], equations.functions > 0
    needed = VARYING + math.log(count)
    left = [
        k for k, own in enumerate(unknowns) if solution.wald(own & varies)[1] < needed
    ]
    while left:
        chances = [_chance(solution, unknowns[k] & ~varies) for k in left]
        if max(chances) < PRESENT / count:
            break
        own, prior = terms[left.pop(int(np.argmax(chances)))], solution.prior
        solution = equations.solve(
            prior.constant(own)._replace(present=prior.present & ~own)
        )
    return solution


def _chance(solution: SurfacePosterior, unknowns: Bools) -> float:
    """The p-value. It is 1 for columns that others span."""
    rank = round(solution.edf[unknowns].sum())
    return float(chdtrc(rank, solution.wald(unknowns)[0])) if rank else 1.0
