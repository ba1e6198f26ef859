"""The blocks' variances by restricted maximum likelihood."""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dlauum, dpotrf, dtrtrs
from scipy.optimize import nnls

from .._runtime.arrays import Floats, Ints
from .blocks import Blocks
from .bounds import VarianceBounds
from .gram import Fit, Laplace
from .likelihood import Problem

# Fisher scoring takes under ten steps, unless the fit all but interpolates.
MOST_STEPS = 200
# Gains in log-likelihood at which to stop: to compare models, and for a final fit.
ROUGH, FINE = 0.05, 1e-4
# Shares of a step that are tried in turn, until one raises the likelihood.
STEP_LENGTHS = (1.0, 0.5, 0.15, 0.03)
# A block that spends a degree of freedom keeps at least this share of its variance in
# a step. The quadratic behind the step would often take it straight to zero.
LEAST_SHARE = 0.1
# Blocks that span the same functions would make the information singular.
DAMPING = 1e-3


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
    """Fisher scoring from ``theta``. A block that is, or reaches, zero stays out."""
    current = at_variances(problem, bounds, theta, start)
    for _ in range(MOST_STEPS):
        change, expected = _scoring_step(problem, bounds, current)
        if expected < tolerance and change.min(initial=0.0) > -1:
            return current
        for length in STEP_LENGTHS:
            theta = current.fit.theta * (1 + length * change)
            trial = at_variances(problem, bounds, theta, current.fit)
            if (gain := trial.likelihood - current.likelihood) > 0:
                break
        current = trial if gain > 0 else current
        if gain < tolerance:
            return current
    return current._replace(fit=current.fit._replace(converged=False))


def at_variances(
    problem: Problem, bounds: VarianceBounds, theta: Floats, start: Fit | None = None
) -> REMLFit:
    """The fit and its likelihood, with the variances only brought within bounds."""
    theta = np.minimum(bounds.bounded(theta * (theta >= bounds.lowest)), bounds.highest)
    blocks, columns = problem.blocks.take(terms := theta.nonzero()[0])
    start = start and start._replace(beta=start.beta[columns])
    laplace = problem.restrict(terms).laplace(theta[terms], start)
    fixed = blocks.spread(bounds.fixed[terms]).nonzero()[0]
    likelihood, dispersion = restricted_likelihood(problem, bounds, laplace, fixed)
    beta = np.zeros(problem.blocks.width)
    beta[columns] = laplace.fit.beta
    fit = laplace.fit._replace(beta=beta, theta=theta)
    return REMLFit(terms, fit, laplace, dispersion, likelihood)


def _scoring_step(
    problem: Problem, bounds: VarianceBounds, model: REMLFit
) -> tuple[Floats, float]:
    """Each variance's relative change, and the gain that it should bring.

    The step is in the variances and not their logs, so one can reach zero. For a lone
    block of one column it is exact.
    """
    terms, laplace, theta = model.terms, model.laplace, model.laplace.fit.theta
    change = np.zeros(len(model.fit.theta))
    if bounds.fixed[terms].all():
        return change, 0.0
    blocks = problem.blocks.take(terms)[0]
    edf = blocks.sums(1 - laplace.variances)
    gradient = blocks.sums(laplace.fit.beta**2) / (theta * model.dispersion) - edf
    information = _information(blocks, laplace)
    if bounds.dispersion[0] < model.dispersion < bounds.dispersion[1]:
        information -= np.outer(edf, edf) / max(problem.rows - 1, edf.sum() + 1)
    least = np.where(bounds.kept[terms], bounds.lowest[terms] / theta, 0.0)
    pinned = bounds.fixed[terms] | ((theta >= bounds.highest[terms]) & (gradient > 0))
    if pinned.all():
        return change, 0.0
    least = np.maximum(least, LEAST_SHARE * (edf > 1))[~pinned]
    gradient, information = gradient[~pinned], information[np.ix_(~pinned, ~pinned)]
    change[terms[~pinned]] = step = _bounded_newton(information, gradient, least - 1)
    return change, float(gradient @ step - step @ information @ step / 2) / 2


def _information(blocks: Blocks, laplace: Laplace) -> Floats:
    """Twice Fisher's, in log variances: the squared blocks of I - covariance."""
    triangle = dlauum(laplace.inverse_factor.T)[0].T
    np.fill_diagonal(triangle, (1 - laplace.variances) / math.sqrt(2))
    half = blocks.sums(blocks.sums(np.square(triangle, out=triangle)), axis=0)
    return half + half.T


def _bounded_newton(information: Floats, gradient: Floats, least: Floats) -> Floats:
    """The step, of at least ``least``, that maximises the quadratic."""
    size = np.sqrt(np.maximum(information.diagonal(), 1e-30))
    scaled = information / size / size[:, None]
    factor, failed = dpotrf(scaled + DAMPING * np.eye(len(size)))
    if failed:  # Rounding has swamped some block's information.
        factor = np.eye(len(size))
    target = dtrtrs(factor, gradient / size, trans=1)[0] - factor @ (least * size)
    return least + nnls(factor, target, maxiter=100 * len(size))[0] / size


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
