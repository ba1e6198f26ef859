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
from .dependence.problems import fitted_linear
from .estimator import fit_cosso
from .inference.augmented_basis import columns_of
from .problems import is_curve, likelihood_of, likelihood_weights
from .state import COSSOSettings, COSSOState

# The search is run again while a new shape moves the rows' scores by more than this
# share, and at most so many times. With dependent rows no refit follows, so it is less.
SAME_SEARCH, SAME_MIXED, MOST_SEARCHES = 0.1, 0.03, 4
# The same for the coefficients alone, with the terms and their variances held. Where
# nothing is penalised they are taken further, to maximum likelihood.
SAME_FIT, SAME_MAXIMUM, MOST_REFITS = 1e-2, 1e-5, 15


def fit_with_shape(
    design: Design, settings: COSSOSettings, runner: Runner
) -> tuple[COSSOSettings, COSSOState]:
    """The fit, and the settings with the family's shape filled in."""
    family = _first_shape(design, settings, runner)
    for _ in range(MOST_SEARCHES):
        settings = replace(settings, family=family)
        state = fit_cosso(design, settings, runner)
        family, change = _reshaped(design, settings, state)
        if change < (SAME_SEARCH if state.mixed is None else SAME_MIXED):
            break
    return with_shape_refitted(design, replace(settings, family=family), state)


def with_shape_refitted(
    design: Design, settings: COSSOSettings, state: COSSOState
) -> tuple[COSSOSettings, COSSOState]:
    """The coefficients and the shape, each the best for the other."""
    if state.mixed is not None:  # Only a search moves those coefficients.
        return replace(settings, family=_reshaped(design, settings, state)[0]), state
    problem, converged = problem_of(design, settings.family, state), state.fit.converged
    enough = SAME_FIT if penalised_edf(design, settings, state) else SAME_MAXIMUM
    for _ in range(MOST_REFITS):
        fit = replace(problem, family=settings.family).ridge(state.fit.theta, state.fit)
        state = replace(state, fit=fit._replace(converged=fit.converged and converged))
        family, change = _reshaped(design, settings, state)
        settings = replace(settings, family=family)
        if change < enough:
            break
    return settings, state


def with_spread(y: Floats, spread: Floats | None) -> Floats:
    """The response as a quantile's loss takes it."""
    return y if spread is None else np.column_stack([y, spread])


def problem_of(design: Design, family: Family, state: COSSOState) -> Likelihood:
    design = replace(design, y=with_spread(design.y, state.spread))
    columns = columns_of(state.basis, design.x)
    return likelihood_of(design, family, columns).precise()


def penalised_edf(design: Design, settings: COSSOSettings, state: COSSOState) -> float:
    """Kept lines and factors do not count, so that they give the classical estimate."""
    fixed = [j for j in settings.keep if not is_curve(design, j)]
    random = state.mixed.edf if state.mixed else 0.0
    return float(np.delete(state.edf, fixed).sum()) + random


def _first_shape(design: Design, settings: COSSOSettings, runner: Runner) -> Family:
    mains = tuple(term for term in design.formula.terms if len(term.variables) == 1)
    design = replace(design, formula=replace(design.formula, terms=mains))
    settings = replace(settings, estimator="relaxed", penalty=None, keep=())
    quick = replace(settings, family=settings.family.proxy)
    return _reshaped(design, settings, fit_cosso(design, quick, runner))[0]


def _reshaped(
    design: Design, settings: COSSOSettings, state: COSSOState
) -> tuple[Family, float]:
    """The best shape for a fit, and the share by which it moves the rows' scores."""
    old, eta = settings.family, fitted_linear(design, state)
    y = with_spread(design.y, state.spread)
    weights = likelihood_weights(design, old)
    edf = penalised_edf(design, settings, state)
    new = old.with_shape_fitted(y, old.mean(eta), weights, edf)
    before, after = (np.multiply(*family.working(y, eta)) for family in (old, new))
    return new, float(
        np.linalg.norm(after - before) / (np.linalg.norm(before) + 1e-300)
    )
