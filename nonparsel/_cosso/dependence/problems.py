"""A finished fit as generalised least squares, for whatever is worked out from it."""

import numpy as np

from ..._families import GAUSSIAN, Family, Response
from ..._formula import Design
from ..._penalized import (
    Blocks,
    Columns,
    Dense,
    Fit,
    Likelihood,
    NormalPosterior,
    VarianceBounds,
    WorkingModel,
)
from ..._penalized.bounds import dispersion_range
from ..._penalized.covariance import DependentRows, by_laplace, tuned_covariance
from ..._penalized.covariance.precision import source_of
from ..._penalized.gram import Tall
from ..._penalized.refit import Prior, refitted, regression_on
from ..._penalized.reml import FINE, restricted_likelihood
from ..._penalized.working import Observations
from ..._rows import Serial, Structure
from ..._runtime.arrays import Floats
from ..lin_zhang.folds import Fold, split_sums
from ..problems import observations_of
from ..state import COSSOState, Mixed
from .checks import check_cost
from .effects import RandomEffects

# Counts and shares vary less within a group than their law says they do over all the
# groups. This share of that variance is the least that is believed.
LEAST_WITHIN = 0.25
# Counts and shares have white noise from the start, beside this share of latent error.
FIRST_SHARE = 0.3
# A final covariance and the working weights are found in turn at most so many times.
MOST_TURNS = 12
# And so many times for the model of no terms, which is only a start.
NULL_TURNS = 3
# A variable tells the time if it moves at most steps, and this share of them one way.
CLOCK = 0.99
# Taking the groups out of the sums costs digits, so rounding error is so much larger.
ROUNDING_WITHIN = 1e3


def fitted_linear(design: Design, state: COSSOState) -> Floats:
    """The linear predictor at the fitted rows, with offset and random effects."""
    fit, random = state.fit, RandomEffects(design, state.mixed).total(design.x)
    return (
        fit.intercept + state.basis.times(design.x, fit.beta) + random + design.offset
    )


def working_model(design: Design, family: Family, state: COSSOState) -> WorkingModel:
    """Near the fit, of whichever case the rows are."""
    if state.mixed is not None:
        return working_of(design, family, state)
    data = observations_of(design, family, state.spread if family.is_robust else None)
    return data.at(fitted_linear(design, state))


def working_of(design: Design, family: Family, state: COSSOState) -> DependentRows:
    """The same, for rows that are known to be dependent."""
    mixed, eta = state.mixed, fitted_linear(design, state)
    assert mixed is not None
    data, structure = observations_of(design, family), Structure.of(design)
    return DependentRows.at(
        data, structure, mixed.covariance, eta, mixed.laplace_dispersion
    )


def first_model(
    null: WorkingModel, structure: Structure, dispersions: tuple[float, float]
) -> DependentRows:
    """With the groups' variances of no terms, and no correlation in time yet."""
    check_cost(structure)
    data, covariance = null.data, structure.independent()
    if structure.has_time and structure.is_steady and not data.family.is_least_squares:
        covariance = covariance._replace(serial=Serial(0.0, FIRST_SHARE, latent=True))
    model = DependentRows.at(data, structure, covariance, null.eta)
    model = _tuned_alone(model, dispersions)
    return model.with_covariance(model.covariance._replace(serial=covariance.serial))


def model_of_column(
    values: Floats, weights: Floats, structure: Structure
) -> DependentRows:
    """A predictor as if it were the response, with the covariance that suits it."""
    zeros = np.zeros(len(values))
    data = Observations(Response(values), weights, zeros, GAUSSIAN)
    model = DependentRows.at(data, structure, structure.independent(), zeros)
    least = dispersion_range(GAUSSIAN, data.response, model.deviance)[0]
    return _tuned_alone(model, (ROUNDING_WITHIN * least, np.inf))


def _tuned_alone(
    model: WorkingModel, dispersions: tuple[float, float]
) -> DependentRows:
    nothing = Dense(Blocks([]), np.empty((0, model.data.rows)))
    prior = Prior(np.empty(0), np.empty(0, dtype=bool), dispersions)
    for _ in range(1 if model.data.family.is_least_squares else NULL_TURNS):
        fit = model.sums(nothing).ridge(prior.theta)
        model = refitted(model, nothing, prior, 1.0, fit)[0]
    assert isinstance(model, DependentRows)
    return model


def with_best_covariance(
    model: DependentRows, columns: Columns, prior: Prior, is_marginal: bool
) -> DependentRows:
    """For these variances of the terms.

    Unless it ``is_marginal``, the fit is the joint mode with the random effects.
    """
    is_linear = model.data.family.is_least_squares
    for _ in range(MOST_TURNS):
        model = model if is_linear else model.settled(columns, prior.theta)[0]
        covariance, _, gain = tuned_covariance(
            model.precision, regression_on(model, columns, prior), FINE / 5
        )
        model = model.with_covariance(covariance)
        if is_linear or gain < FINE:
            break
    if is_marginal and model.precision.structure.is_complete and not is_linear:
        model = by_laplace(model, regression_on(model, columns, prior), 10 * FINE)
    return model


def finished_fit(
    model: DependentRows, columns: Columns, prior: Prior
) -> tuple[Fit, Mixed]:
    """Taken to convergence."""
    none = np.zeros(len(prior.theta))
    bounds = VarianceBounds(
        none > 0, prior.flat, prior.flat, none, none, none, prior.dispersions
    )
    return settled_fit(model, columns, prior.theta, bounds)


def clocks(structure: Structure, x: Floats) -> set[int]:
    """The variables that tell the time, whatever they are called."""
    dependence = structure.dependence
    if dependence.steps is None:
        return set()
    within = np.isfinite(dependence.steps[:-1])
    moves = (np.sign(np.diff(column[dependence.order]))[within] for column in x.T)
    return {
        j
        for j, signs in enumerate(moves)
        if abs(signs.sum()) > CLOCK * np.abs(signs).sum() > CLOCK * len(signs) / 2
    }


def dispersion_within(
    structure: Structure, whole: Likelihood, usual: tuple[float, float]
) -> tuple[float, float]:
    """The range of the dispersion, given the family's ``usual`` one."""
    if whole.family.has_dispersion:
        return usual[0] * (ROUNDING_WITHIN if structure.terms else 1.0), usual[1]
    if structure.predicted == len(structure.terms):
        return usual
    return LEAST_WITHIN * usual[0], usual[1]


def split_units(
    working: DependentRows, columns: Columns, count: int, seed: int
) -> tuple[Tall, list[Fold]]:
    """The problem, and up to ``count`` folds of whole units."""
    precision, rows = working.precision, len(working.response)
    if not count:
        return working.sums(columns), []
    members = precision.structure.folds(count, seed)
    sums = precision.weighted_sums(source_of(columns, working.response), members)
    sizes = members[:, precision.structure.units[:rows]].sum(axis=1).astype(int)
    return split_sums(columns.blocks, sums, sizes.tolist())


def settled_fit(
    working: DependentRows,
    columns: Columns,
    theta: Floats,
    bounds: VarianceBounds,
) -> tuple[Fit, Mixed]:
    """At these variances, with the random effects and the freedom that they spend."""
    inside, beta = theta.nonzero()[0], np.zeros(columns.blocks.width)
    places, columns = columns.blocks.take(inside)[1], columns.take_terms(inside)
    working, quadratic, found = working.settled(columns, theta[inside])
    fixed = columns.blocks.spread(bounds.fixed[inside]).nonzero()[0]
    dispersion = restricted_likelihood(quadratic, bounds, found, fixed)[1]
    fit, precision = found.fit, working.precision
    effects, edf, count = [], 0.0, precision.structure.predicted
    if count:
        residuals = working.residuals(fit.intercept + columns.times(fit.beta))
        effects = precision.effects(residuals)[:count]
        parts = precision.structure.slices[:count]
        own = np.concatenate([np.arange(part.start, part.stop) for part in parts])
        # What the other terms' columns share with the groups is not spent twice.
        shared = precision.spherical(source_of(columns, working.response))[own]
        taken = (
            NormalPosterior(quadratic, fit)
            .variance(shared[:, :-2], shared[:, -2])
            .sum()
        )
        edf = float(len(own) - precision.factor.inverse_at(own, own).sum() - taken)
    beta[places] = fit.beta
    mixed = Mixed(
        working.covariance, dispersion, tuple(effects), edf, working.laplace_dispersion
    )
    return fit._replace(beta=beta, theta=theta), mixed
