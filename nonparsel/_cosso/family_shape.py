"""The one outer loop, for a family with a shape such as the negative binomial's alpha.

The shape and the mean say little of each other, so they are found in turn. A quick fit
gives the first shape, and the terms seldom have to be selected twice. A robust loss is
nearly flat far from the fit, so its terms are selected by least squares on the working
response near the last one.
"""

from dataclasses import replace

import numpy as np

from .._families import Family, Response
from .._formula import Design
from .._penalized import Likelihood
from .._runtime.arrays import Floats
from .._runtime.parallel import Runner
from .._smooths.columns import columns_of
from .dependence.problems import fitted_linear
from .estimator import fit_cosso
from .problems import likelihood_of, likelihood_weights, penalised_edf
from .robust import exact_quantile, robust_start, working_problem
from .state import COSSOSettings, COSSOState

# Terms are selected again, at most so many times, while a round moves the rows' scores
# by more than a share of their size: by a new shape, or by a robust fit's new place.
# With dependent rows no refit follows, so the share is less.
MOST_ROUNDS, SAME_SHAPE, SAME_PLACE, SAME_DEPENDENT = 8, 0.1, 0.15, 0.03
# The same for the coefficients alone, with the terms and their variances held. Where
# nothing is penalised they are taken further, to maximum likelihood.
SAME_FIT, SAME_MAXIMUM, MOST_REFITS = 1e-2, 1e-5, 15


def fit_with_shape(
    design: Design, settings: COSSOSettings, runner: Runner
) -> tuple[COSSOSettings, COSSOState]:
    """The fit, and the settings with the family's shape filled in."""
    is_robust = settings.family.is_robust
    family, eta, spread = (robust_start if is_robust else _start)(
        design, settings, runner
    )
    response, settings = Response.of(design, spread), replace(settings, family=family)
    for _ in range(MOST_ROUNDS):
        working, quick = working_problem(design, settings, response, eta)
        state = replace(fit_cosso(working, quick, runner), spread=spread)
        if not is_robust:
            settings, state, change = _with_best_shape(design, settings, state)
        settings, state = _refitted(design, settings, state)
        before, eta = eta, fitted_linear(design, state)
        if is_robust:
            moved, noise = (
                float(working.weights @ v**2)
                for v in (eta - before, working.y - before)
            )
            change = (moved / (noise + 1e-300)) ** 0.5
        enough = SAME_PLACE if is_robust else SAME_SHAPE
        if change <= (SAME_DEPENDENT if state.mixed else enough):
            break
    q = settings.family.level
    if q is not None and not state.mixed and not penalised_edf(design, settings, state):
        fit = exact_quantile(_problem(design, settings.family, state), q, state.fit)
        state = replace(state, fit=fit)
    return settings, state


def _start(
    design: Design, settings: COSSOSettings, runner: Runner
) -> tuple[Family, Floats, None]:
    """The shape and the linear predictor of the main effects, under a proxy family."""
    mains = tuple(term for term in design.formula.terms if term.order == 1)
    design = replace(design, formula=replace(design.formula, terms=mains))
    settings = replace(settings, estimator="relaxed", penalty=None, keep=())
    state = fit_cosso(design, replace(settings, family=settings.family.proxy), runner)
    family = _with_best_shape(design, settings, state)[0].family
    return family, fitted_linear(design, state), None


def _refitted(
    design: Design, settings: COSSOSettings, state: COSSOState
) -> tuple[COSSOSettings, COSSOState]:
    """The coefficients and the shape, each the best for the other."""
    if state.mixed is not None:  # Only a search moves those coefficients.
        return _with_best_shape(design, settings, state)[:2]
    problem, converged = _problem(design, settings.family, state), state.fit.converged
    enough = SAME_FIT if penalised_edf(design, settings, state) else SAME_MAXIMUM
    for _ in range(MOST_REFITS):
        fit = replace(problem, family=settings.family).ridge(state.fit.theta, state.fit)
        state = replace(state, fit=fit._replace(converged=fit.converged and converged))
        settings, state, change = _with_best_shape(design, settings, state)
        if change < enough:
            break
    return settings, state


def _problem(design: Design, family: Family, state: COSSOState) -> Likelihood:
    columns = columns_of(state.basis, design.x)
    return likelihood_of(design, family, columns, state.spread).precise()


def _with_best_shape(
    design: Design, settings: COSSOSettings, state: COSSOState
) -> tuple[COSSOSettings, COSSOState, float]:
    """The same fit, and the share by which the new shape moves the rows' scores."""
    old, eta = settings.family, fitted_linear(design, state)
    response, weights = (
        Response.of(design, state.spread),
        likelihood_weights(design, old),
    )
    edf = penalised_edf(design, settings, state)
    new = old.with_shape_fitted(response, old.mean(eta), weights, edf)
    before, after = (np.array(f.working(response, eta)) for f in (old, new))
    if old.has_dispersion and old.link == "log":
        # Tweedie's power sets the units of the weights, and so of the dispersion.
        ratio = float(weights @ after[0] / (weights @ before[0]))
        state, after[0] = state.with_dispersion_times(ratio), after[0] / ratio
    scores, moved = before.prod(axis=0), after.prod(axis=0)
    change = np.linalg.norm(moved - scores) / (np.linalg.norm(scores) + 1e-300)
    return replace(settings, family=new), state, float(change)
