"""A fit whose family has a shape to estimate, such as the negative binomial's alpha.

The shape and the mean say little of each other, so they are found in turn. A quick fit
of the main effects gives the first shape, and the search seldom has to be run twice.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._families import Family
from .._formula import Design
from .._penalized import Likelihood
from .._runtime.arrays import Floats
from .._runtime.parallel import Runner
from .basis.terms import Basis
from .estimator import fit_cosso
from .problems import is_curve, likelihood_of
from .reserves import reserve_columns
from .state import COSSOSettings, COSSOState

# The search is run again while a new shape moves the rows' scores by more than this
# share, and at most so many times.
SAME_SEARCH, MOST_SEARCHES = 0.1, 4
# The same for the coefficients alone, with the terms and their variances held.
SAME_FIT, MOST_REFITS = 1e-5, 30


def fit_with_shape(
    design: Design, settings: COSSOSettings, runner: Runner
) -> tuple[COSSOSettings, COSSOState]:
    """The fit, and the settings with the family's shape filled in."""
    if not settings.family.estimates_shape:
        return settings, fit_cosso(design, settings, runner)
    family = _first_shape(design, settings, runner)
    for _ in range(MOST_SEARCHES):
        settings = replace(settings, family=family)
        state = fit_cosso(design, settings, runner)
        problem = _problem(design, family, state.basis)
        eta = problem.linear(state.fit)
        family = _reshaped(problem, eta, _penalised_edf(design, settings, state))
        if _change(problem, family, eta) < SAME_SEARCH:
            break
    return _refitted(design, settings, state, replace(problem, family=family))


def _first_shape(design: Design, settings: COSSOSettings, runner: Runner) -> Family:
    problem = _problem(design, settings.family, Basis((), np.empty(0, np.intp)))
    start = problem.family.start(problem.y, problem.weights, problem.offset)
    family = _reshaped(problem, start + problem.offset, 0.0)
    mains = tuple(term for term in design.formula.terms if len(term.variables) == 1)
    design = replace(design, formula=replace(design.formula, terms=mains))
    quick = replace(settings, family=family, estimator="relaxed", penalty=None, keep=())
    state = fit_cosso(design, quick, runner)
    problem = _problem(design, family, state.basis)
    return _reshaped(problem, problem.linear(state.fit), float(state.edf.sum()))


def _refitted(
    design: Design, settings: COSSOSettings, state: COSSOState, problem: Likelihood
) -> tuple[COSSOSettings, COSSOState]:
    """The coefficients and the shape, each the best for the other."""
    fit, edf = state.fit, _penalised_edf(design, settings, state)
    for _ in range(MOST_REFITS):
        fit = problem.ridge(fit.theta, fit)
        family = _reshaped(problem, eta := problem.linear(fit), edf)
        if _change(problem, family, eta) < SAME_FIT:
            break
        problem = replace(problem, family=family)
    fit = fit._replace(converged=fit.converged and state.fit.converged)
    return replace(settings, family=family), replace(state, fit=fit)


def _problem(design: Design, family: Family, basis: Basis) -> Likelihood:
    return likelihood_of(design, family, reserve_columns(basis, design.x)).precise()


def _reshaped(problem: Likelihood, eta: Floats, edf: float) -> Family:
    family = problem.family
    return family.with_shape_fitted(problem.y, family.mean(eta), problem.weights, edf)


def _penalised_edf(design: Design, settings: COSSOSettings, state: COSSOState) -> float:
    """Kept lines and factors do not count, so that they give maximum likelihood."""
    fixed = [j for j in settings.keep if not is_curve(design, j)]
    return float(np.delete(state.edf, fixed).sum())


def _change(problem: Likelihood, family: Family, eta: Floats) -> float:
    """How far the rows' scores move under the new family, as a share of their size."""
    old, new = (
        np.multiply(*f.working(problem.y, eta)) for f in (problem.family, family)
    )
    return float(np.linalg.norm(new - old) / (np.linalg.norm(old) + 1e-300))
