"""From a design to a fitted state: set up the problem, tune it, keep the outcome."""

from __future__ import annotations

import numpy as np

from .._families import Family
from .._formula import Design
from .._penalized import Columns
from .._penalized.bounds import VarianceBounds, dispersion_range, variance_bounds
from .._penalized.likelihood import Likelihood, Problem
from .._penalized.squares import Fit, LeastSquares, mean_fit
from .._rows import assign_folds, design_order
from .._runtime.arrays import Floats, Ints
from .._runtime.parallel import Runner
from .basis.columns import Streamed, columns_at
from .basis.terms import LARGEST_DEFAULT, Basis, build_basis, margin_sizes
from .selection.exact import FINE_GAP, Exact
from .selection.folds import Fold, split_likelihood, split_squares
from .selection.tuner import Estimate, Tuner
from .state import COSSOSettings, COSSOState

# With this many rows a column, one quadratic approximation serves for all tuning.
ROWS_FOR_QUADRATIC = 25
# The pilot fit lets each term vary this many times as much as the noise.
PILOT_SIGNAL = 10


def fit_cosso(design: Design, settings: COSSOSettings, runner: Runner) -> COSSOState:
    """Fit, and fit again with a larger basis for any curve that fills its own."""
    sizes = margin_sizes(design.formula, len(design.y))
    order, tests = design_order(design), []
    if settings.estimator == "auto" or settings.criterion == "cv":
        count = min(settings.folds, len(design.y))
        tests = assign_folds(order, count, settings.seed)
    while True:
        basis = build_basis(design.formula, design.x, order, sizes)
        state = _fit_in(basis, design, settings, tests, runner)
        growing = [
            j
            for j in state.too_small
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
            found.append(margin.variable)
    return tuple(found)


def likelihood_of(design: Design, family: Family, columns: Columns) -> Likelihood:
    """Where the dispersion is estimated, weights only count against each other."""
    weights = design.weights / (design.weights.mean() if family.has_dispersion else 1.0)
    return Likelihood(columns, design.y, weights, design.offset, family)


def bounds_of(
    design: Design, settings: COSSOSettings, basis: Basis, problem: Problem
) -> VarianceBounds:
    keep = np.isin(np.arange(len(basis.components)), settings.keep)
    smooth = np.array([component.is_smooth for component in basis.components], bool)
    null = problem.deviance(problem.ridge(np.zeros(len(keep))))
    explainable = bool(np.ptp(design.y) > 0 or np.ptp(design.offset) > 0)
    dispersion = dispersion_range(settings.family, design.y, null)
    return variance_bounds(
        problem.traces * (keep | explainable), keep, smooth, dispersion
    )


def _fit_in(
    basis: Basis,
    design: Design,
    settings: COSSOSettings,
    tests: list[Ints],
    runner: Runner,
) -> COSSOState:
    family = settings.family
    whole = likelihood_of(design, family, columns_at(basis, design.x, runner))
    problem, folds, level = _problems(whole, tests)
    bounds = bounds_of(design, settings, basis, problem)
    unit = whole.loss_unit if settings.estimator == "exact" else 1.0
    tuner = Tuner(problem, folds, bounds, settings.criterion, runner)
    penalty = None if settings.penalty is None else settings.penalty * unit
    estimate = tuner.estimate(settings.estimator, penalty)
    fits = [fit for fit in (estimate.fit, estimate.averaged_in) if fit]
    if isinstance(problem, LeastSquares) and family.is_least_squares:
        plain = problem
    else:
        fits = [fit._replace(intercept=fit.intercept + level) for fit in fits]
        problem, level = whole.precise(), 0.0
        fits = [_converge(problem, bounds, estimate, fit) for fit in fits]
        plain = whole.columns.least_squares(whole.y, whole.weights)
    fit = mean_fit(fits)  # of ``problem``, whose response lacks the level
    *path, effects = _norms(plain, [*estimate.path, fit])
    return COSSOState(
        basis,
        fit._replace(intercept=fit.intercept + level),
        plain.totals.x_mean,
        effects,
        np.mean([problem.edf(part) for part in fits], axis=0),
        estimate.estimator,
        estimate.penalty / unit,
        estimate.smoothing,
        estimate.criterion,
        estimate.curve.penalties / unit,
        estimate.curve.scores,
        np.array(path),
        estimate.order,
        estimate.errors,
        _too_small(design, basis, problem, bounds, fit),
        None if estimate.averaged_in is None else estimate.averaged_in.theta,
    )


def _problems(
    whole: Likelihood, tests: list[Ints]
) -> tuple[Problem, list[Fold], float]:
    """The problem to tune on, its folds, and a level taken out of its response."""
    columns = whole.columns
    if whole.family.is_least_squares:
        y, weights = whole.y - whole.offset, whole.weights
    elif (
        isinstance(columns, Streamed)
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
    if estimate.estimator == "exact":
        kept = fit.theta * bounds.kept
        return Exact(problem, bounds, kept, FINE_GAP).fit(estimate.penalty, fit)
    final = problem.ridge(fit.theta, fit)
    return final._replace(converged=final.converged and fit.converged)


def _norms(problem: LeastSquares, path: list[Fit]) -> Floats:
    """The standard deviation over the rows of each term in each fit."""
    betas = np.array([fit.beta for fit in path])
    norms = np.zeros((len(path), len(problem.blocks)))
    used = np.any([fit.theta for fit in path], axis=0)
    for terms, columns in problem.blocks.by_size():
        terms, columns = terms[used[terms]], columns[used[terms]]
        pieces = betas[:, columns].transpose(1, 0, 2)
        norms[:, terms] = (
            (pieces @ problem.diagonal_blocks(columns) * pieces).sum(axis=2).T
        )
    return np.sqrt(np.maximum(norms, 0.0) / problem.totals.weight)
