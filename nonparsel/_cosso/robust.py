"""The start and the finish of a fit by Student's t, or of a quantile."""

from dataclasses import replace

import numpy as np
from scipy.optimize import linprog

from .._families import GAUSSIAN, Family, Response
from .._families.robust import usual_size
from .._formula import Design
from .._inference.noise import fit_noise
from .._penalized import Fit, Likelihood
from .._rows import Dependence, design_order, subsample
from .._runtime.arrays import Floats
from .._runtime.parallel import Runner
from .dependence.problems import fitted_linear
from .estimator import fit_cosso
from .problems import likelihood_weights, penalised_edf
from .state import COSSOSettings, COSSOState

# The pilot halves the weight of a residual of this many median ones, as a t law with
# about four degrees of freedom does.
HALF_WEIGHT = 2.7
# It stops once its residuals shrink by less than this share, and takes them to be at
# least the last share of the response's own spread, which ties would take to zero.
MOST_PILOTS, PILOT_SETTLED, LEAST_SIZE = 6, 0.1, 1e-3
# So many rows tell how the spread changes. In that fit a residual counts for at most so
# many typical ones. Every row's spread is within the last factor of the median.
SPREAD_ROWS, LARGEST_RESIDUAL, SPREAD_RANGE = 10_000, 5.0, 20.0
# The linear programme of a quantile starts with so many rows for each column.
FREE_ROWS = 100


def robust_start(
    design: Design, settings: COSSOSettings, runner: Runner
) -> tuple[Family, Floats, Floats | None]:
    """The first shape and linear predictor, and each row's spread for a quantile."""
    state, q = _pilot(design, settings, runner), settings.family.level
    eta, edf = fitted_linear(design, state), penalised_edf(design, settings, state)
    spread = None if q is None else row_spread(design, eta)
    response, weights = (
        Response.of(design, spread),
        likelihood_weights(design, GAUSSIAN),
    )
    unit = 1.0 if spread is None else spread
    family = settings.family.with_shape_fitted(response, eta, weights, edf)
    residuals = Response((design.y - eta) / unit)
    eta = eta + unit * family.start(residuals, weights, np.zeros(len(eta)))
    return family.with_shape_fitted(response, eta, weights, edf), eta, spread


def working_problem(
    design: Design, settings: COSSOSettings, response: Response, eta: Floats
) -> tuple[Design, COSSOSettings]:
    """A robust fit as least squares near ``eta``. Any other is left as it is."""
    if not settings.family.is_robust:
        return design, settings
    weights, residuals = settings.family.working(response, eta)
    working = replace(design, y=eta + residuals, weights=design.weights * weights)
    return working, replace(settings, family=GAUSSIAN)


def as_least_squares(
    design: Design, settings: COSSOSettings, state: COSSOState
) -> tuple[Design, COSSOSettings]:
    """What stands for a finished fit in its intervals and tests."""
    if not settings.family.is_robust:
        return design, settings
    response = Response.of(design, state.spread)
    return working_problem(design, settings, response, fitted_linear(design, state))


def _pilot(design: Design, settings: COSSOSettings, runner: Runner) -> COSSOState:
    """The response's centre, by least squares with ever less weight on the outliers."""
    quick = replace(settings, family=GAUSSIAN, estimator="relaxed", penalty=None)
    residuals = design.y - design.offset
    residuals = residuals - np.median(residuals)
    least = LEAST_SIZE * usual_size(residuals)
    for _ in range(MOST_PILOTS):
        size = HALF_WEIGHT * max(usual_size(residuals), least)
        trust = 1 / (1 + (residuals / size) ** 2)
        weighted = replace(design, weights=design.weights * trust)
        state = fit_cosso(weighted, quick, runner)
        residuals = design.y - fitted_linear(design, state)
        shrinkage = np.log(trust * (1 + (residuals / size) ** 2)).mean()
        if shrinkage > np.log1p(-PILOT_SETTLED):
            break
    return state


def row_spread(design: Design, centre: Floats) -> Floats:
    """Each row's, on a scale at which the working weights have a mean of one."""
    rows = subsample(design_order(design), SPREAD_ROWS, "strides")
    dependence = Dependence.of(design)
    sizes, x = np.abs(design.y - centre)[rows], np.column_stack([design.x, centre])
    noise = fit_noise(
        x[rows],
        np.arange(x.shape[1]),
        np.array([*(v.is_factor for v in design.formula.variables), False]),
        np.minimum(sizes, LARGEST_RESIDUAL * np.quantile(sizes, 0.8)),
        design.weights[rows] / design.weights[rows].mean(),
        LARGEST_RESIDUAL,
        None if dependence is None else dependence.units[rows],
    )
    if noise is None:
        return np.ones(len(x))
    spread = noise(x)
    spread = np.clip(spread / np.median(spread), 1 / SPREAD_RANGE, SPREAD_RANGE)
    return spread * np.sqrt(np.average(spread**-2, weights=design.weights))


def exact_quantile(problem: Likelihood, q: float, fit: Fit) -> Fit:
    """With nothing penalised, the regression quantile of Koenker and Bassett (1978).

    It is the dual of a linear programme. A row far from ``fit`` keeps its side, so only
    the nearest are left free, until none of the others turns out to have crossed.
    """
    residuals = problem.response.values - problem.linear(fit)
    unit, weights = usual_size(residuals), problem.weights
    x = np.vstack(
        [np.ones(len(weights)), problem.columns.matrix(np.arange(len(weights)))]
    )
    x[1:] *= problem.blocks.spread(fit.theta > 0)[:, None]
    assert problem.response.spread is not None
    nearest = np.argsort(np.abs(residuals) / problem.response.spread, kind="stable")
    count = FREE_ROWS * len(x)
    while True:
        free, held = nearest[:count], nearest[count:]
        pulls = weights[held] * (q - (residuals[held] < 0))
        found = linprog(
            -residuals[free] / unit,
            A_eq=x[:, free],
            b_eq=-x[:, held] @ pulls,
            bounds=np.outer(weights[free], [q - 1, q]),
        )
        if found.success:
            step = -unit * found.eqlin.marginals
            if ((residuals - step @ x)[held] * pulls >= 0).all():
                beta = fit.beta + step[1:]
                return fit._replace(intercept=fit.intercept + step[0], beta=beta)
        if not len(held):
            return fit._replace(converged=False)
        count *= 4
