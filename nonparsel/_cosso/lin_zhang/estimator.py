"""The estimators of Lin and Zhang (2006), in their kernel and with one penalty."""

import dataclasses

import numpy as np

from ..._formula import Design
from ..._penalized.bounds import VarianceBounds
from ..._penalized.covariance import DependentRows
from ..._penalized.gram import Fit, LeastSquares
from ..._penalized.likelihood import Likelihood, Problem
from ..._rows import assign_folds, design_order
from ..._runtime.arrays import Ints
from ..._runtime.parallel import Runner
from ..._smooths.columns import Streamed, columns_at
from ..._smooths.tensor_products import (
    LARGEST_DEFAULT,
    Basis,
    build_basis,
    margin_sizes,
)
from ..dependence.problems import dispersion_within, settled_fit, split_units
from ..problems import bounds_of, likelihood_of, term_sizes
from ..state import COSSOSettings, COSSOState
from .exact import FINE_GAP, Exact
from .folds import Fold, split_likelihood, split_squares
from .tuner import Estimate, Tuner

# With this many rows a column, one quadratic approximation serves for all tuning.
ROWS_FOR_QUADRATIC = 25
# The pilot fit lets each term vary this many times as much as the noise.
PILOT_SIGNAL = 10


def fit_by_penalty(
    design: Design,
    settings: COSSOSettings,
    runner: Runner,
    working: DependentRows | None,
) -> COSSOState:
    """Fit, and fit again with a larger basis for any curve that fills its own.

    Dependent rows are fitted as the ``working`` problem.
    """
    sizes = margin_sizes(design.formula, len(design.y))
    order, tests = design_order(design), []
    if settings.criterion == "cv":
        count = min(settings.folds, len(design.y))
        tests = assign_folds(order, count, settings.seed)
    while True:
        basis = build_basis(design.formula, design.x, order, sizes)
        state = _fit_in(basis, design, settings, tests, runner, working)
        growing = [
            j
            for j in design.formula.variables_in(state.too_small)
            if design.formula.variables[j].k is None and 2 * sizes[j] <= LARGEST_DEFAULT
        ]
        if not growing or settings.penalty is not None:
            return state
        for j in growing:
            sizes[j] *= 2


def _too_small(
    design: Design, basis: Basis, problem: Problem, bounds: VarianceBounds, fit: Fit
) -> tuple[int, ...]:
    """A curve needs more functions if its last ones still carry much signal.

    What lies past the basis is taken to be about half of what its last quarter holds,
    and matters once it exceeds the error of estimation, which is a unit a function.
    """
    quadratic, found = problem.quadratic(fit), []
    noise = np.clip(problem.deviance(fit) / problem.rows, *bounds.dispersion)
    for j in fit.theta.nonzero()[0].tolist():
        (margin, *others), size = basis.components[j].margins, basis.components[j].size
        if others or not margin.is_smooth:
            continue
        tail = np.arange(quadratic.blocks.width)[quadratic.blocks[j]][3 * size // 4 :]
        signal = fit.beta[tail] @ quadratic.cross(tail, tail) @ fit.beta[tail]
        if (
            signal > 2 * size * noise
            and len(np.unique(design.x[:, margin.variable])) > size + 1
        ):
            found.append(j)
    return tuple(found)


def _fit_in(
    basis: Basis,
    design: Design,
    settings: COSSOSettings,
    tests: list[Ints],
    runner: Runner,
    working: DependentRows | None,
) -> COSSOState:
    family = settings.family
    whole = likelihood_of(design, family, columns_at(basis, design.x, runner))
    problem: Problem
    if working is None:
        problem, folds, level = _problems(whole, tests)
    else:
        problem, folds = split_units(working, whole.columns, len(tests), settings.seed)
        level = 0.0
    bounds = bounds_of(design, settings, basis, problem)
    unit = whole.loss_unit if settings.estimator == "exact" else 1.0
    tuner = Tuner(problem, folds, bounds, settings.criterion, runner)
    penalty = None if settings.penalty is None else settings.penalty * unit
    estimate = tuner.estimate(settings.estimator, penalty)
    fit, mixed = estimate.fit, None
    if working is not None:
        within = dispersion_within(
            working.precision.structure, whole, bounds.dispersion
        )
        bounds = dataclasses.replace(bounds, dispersion=within)
        fit, mixed = settled_fit(working, whole.columns, fit.theta, bounds)
        plain = whole.columns.least_squares(whole.response.values, whole.weights)
    elif isinstance(problem, LeastSquares) and family.is_least_squares:
        plain = problem
    else:
        fit = fit._replace(intercept=fit.intercept + level)
        problem, level = whole.precise(), 0.0
        fit = _converge(problem, bounds, estimate, fit)
        plain = whole.columns.least_squares(whole.response.values, whole.weights)
    betas = np.array([step.beta for step in (*estimate.path, fit)])
    *path, effects = term_sizes(plain, basis, betas, len(basis.components))
    return COSSOState(
        basis,
        fit._replace(intercept=fit.intercept + level),
        plain.totals.x_mean,
        effects,
        problem.edf(fit),
        settings.estimator,
        estimate.penalty / unit,
        estimate.smoothing,
        settings.criterion,
        estimate.curve.penalties / unit,
        estimate.curve.scores,
        np.array(path),
        estimate.order,
        _too_small(design, basis, problem, bounds, fit),
        mixed=mixed,
    )


def _problems(
    whole: Likelihood, tests: list[Ints]
) -> tuple[Problem, list[Fold], float]:
    """The problem to tune on, its folds, and a level taken out of its response."""
    columns = whole.columns
    if whole.family.is_least_squares:
        y, weights = whole.response.values - whole.offset, whole.weights
    elif (
        isinstance(columns, Streamed)
        and not whole.response.is_divided
        and whole.rows > ROWS_FOR_QUADRATIC * columns.blocks.width
    ):
        y, weights = whole.working(_pilot(whole))
    else:
        return whole, split_likelihood(whole, tests), 0.0
    level = float(np.average(y, weights=weights)) if np.ptp(y) else float(y[0])
    return *split_squares(columns, y - level, weights, tests), level


def _pilot(whole: Likelihood) -> Fit:
    """A lightly smoothed fit of all terms, close to any fit worth considering."""
    quadratic = whole.quadratic(None)
    noise = quadratic.totals.squares / quadratic.rows
    traces = quadratic.traces
    ratio = PILOT_SIGNAL * whole.rows / (noise if whole.family.has_dispersion else 1)
    return whole.ridge(
        np.divide(ratio, traces, out=np.zeros(len(traces)), where=traces > 0)
    )


def _converge(
    problem: Likelihood, bounds: VarianceBounds, estimate: Estimate, fit: Fit
) -> Fit:
    """Tuning stops Fisher scoring early; the final fit does not."""
    if estimate.is_exact:
        kept = fit.theta * bounds.kept
        return Exact(problem, bounds, kept, FINE_GAP).fit(estimate.penalty, fit)
    final = problem.ridge(fit.theta, fit)
    return final._replace(converged=final.converged and fit.converged)
