"""A finished fit as generalised least squares, for whatever is worked out from it."""

from __future__ import annotations

import numpy as np

from ..._families import Family
from ..._formula import Design
from ..._penalized import (
    Columns,
    Fit,
    Likelihood,
    Posterior,
    VarianceBounds,
    WorkingModel,
)
from ..._penalized.covariance import DependentRows
from ..._penalized.covariance.precision import source_of
from ..._penalized.gram import Tall
from ..._penalized.reml import restricted_likelihood
from ..._rows import Structure
from ..._runtime.arrays import Floats
from ..lin_zhang.folds import Fold, split_sums
from ..problems import observations_of
from ..state import COSSOState, Mixed
from .effects import RandomEffects

# Counts and shares vary less within a group than their law says they do over all the
# groups. This share of that variance is the least that is believed.
LEAST_WITHIN = 0.25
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
        own = np.r_[tuple(precision.structure.slices[:count])]
        # What the other terms' columns share with the groups is not spent twice.
        shared = precision.spherical(source_of(columns, working.response))[own]
        taken = Posterior(quadratic, fit).variance(shared[:, :-2], shared[:, -2]).sum()
        edf = float(len(own) - precision.inverse_at(own, own).sum() - taken)
    beta[places] = fit.beta
    mixed = Mixed(
        working.covariance, dispersion, tuple(effects), edf, working.laplace_dispersion
    )
    return fit._replace(beta=beta, theta=theta), mixed
