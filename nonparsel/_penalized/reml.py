"""The blocks' variances by restricted maximum likelihood."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._runtime.arrays import Floats, Ints
from .bounds import VarianceBounds
from .likelihood import Problem
from .squares import Fit, Laplace

# The fixed point takes tens of steps where a variance is on its way to zero.
MOST_STEPS = 200
# Gains in log-likelihood at which to stop: to compare models, and for a final fit.
ROUGH, FINE = 0.2, 1e-4


class REMLFit(NamedTuple):
    """The blocks ``terms`` at their REML variances.

    ``fit`` has all of the problem's blocks, and ``laplace`` only these. The restricted
    ``likelihood`` is a log, and omits a constant that no variance changes.
    """

    terms: Ints
    fit: Fit
    laplace: Laplace
    dispersion: float
    likelihood: float


def reml(
    problem: Problem,
    bounds: VarianceBounds,
    theta: Floats,
    start: Fit | None = None,
    tolerance: float = FINE,
) -> REMLFit:
    """MacKay's (1992) fixed point, from ``theta``. Blocks at zero there stay out.

    Each step sets a block's variance to its coefficients' sum of squares over its
    effective degrees of freedom.
    """
    terms = theta.nonzero()[0]
    inside, theta = problem.restrict(terms), theta[terms]
    blocks, columns = problem.blocks.take(terms)
    lowest, highest = bounds.lowest[terms], bounds.highest[terms]
    fixed = blocks.spread(bounds.fixed[terms]).nonzero()[0]
    start = start and start._replace(beta=start.beta[columns])
    best: tuple[float, float, Laplace] | None = None
    converged = False
    for _ in range(MOST_STEPS):
        laplace = inside.laplace(np.minimum(np.maximum(theta, lowest), highest), start)
        likelihood, dispersion = restricted_likelihood(problem, bounds, laplace, fixed)
        converged = not len(terms) or (
            best is not None and likelihood < best[0] + tolerance
        )
        if best is None or likelihood > best[0]:
            best = likelihood, dispersion, laplace
        if converged:
            break
        start, edf = laplace.fit, blocks.sums(1 - laplace.variances)
        theta = blocks.sums(start.beta**2) / (dispersion * np.maximum(edf, 1e-12))
    assert best is not None
    likelihood, dispersion, laplace = best
    beta, theta = np.zeros(problem.blocks.width), np.zeros(len(problem.blocks))
    beta[columns], theta[terms] = laplace.fit.beta, laplace.fit.theta
    fit = Fit(laplace.fit.intercept, beta, theta, converged and laplace.fit.converged)
    return REMLFit(terms, fit, laplace, dispersion, likelihood)


def restricted_likelihood(
    problem: Problem, bounds: VarianceBounds, laplace: Laplace, fixed: Ints
) -> tuple[float, float]:
    """Its log, up to a constant, and the dispersion that maximises it.

    The intercept and the ``fixed`` columns, as far as they differ, each use up a row.
    """
    used = problem.has_intercept + round(len(fixed) - laplace.variances[fixed].sum())
    deviance = max(laplace.penalised_deviance, 0.0)
    rows, (low, high) = max(problem.rows - used, 1), bounds.dispersion
    dispersion = min(max(deviance / rows, low), high)
    twice = deviance / dispersion + rows * math.log(dispersion) + laplace.logdet
    return -twice / 2, dispersion
