"""Between a design and the penalised engine."""

import numpy as np

from .._families import Family, Response
from .._formula import Design
from .._penalized import (
    Columns,
    LeastSquares,
    Likelihood,
    Observations,
    Problem,
    VarianceBounds,
)
from .._penalized.bounds import dispersion_range, variance_bounds
from .._runtime.arrays import Floats
from .._smooths.tensor_products import Basis
from .state import COSSOSettings, COSSOState


def observations_of(
    design: Design, family: Family, spread: Floats | None = None
) -> Observations:
    weights = likelihood_weights(design, family)
    return Observations(Response.of(design, spread), weights, design.offset, family)


def likelihood_of(
    design: Design, family: Family, columns: Columns, spread: Floats | None = None
) -> Likelihood:
    return Likelihood(**vars(observations_of(design, family, spread)), columns=columns)


def likelihood_weights(design: Design, family: Family) -> Floats:
    """Where the dispersion is estimated, weights only count against each other."""
    return design.weights / (design.weights.mean() if family.has_dispersion else 1.0)


def is_explainable(design: Design) -> bool:
    return Response.of(design).varies or bool(np.ptp(design.offset) > 0)


def bounds_of(
    design: Design, settings: COSSOSettings, basis: Basis, problem: Problem
) -> VarianceBounds:
    """A term that the user keeps is held in by its first component."""
    first = np.diff(basis.owners, prepend=-1) > 0
    keep = first & np.isin(basis.owners, settings.keep)
    smooth = np.array([is_curve(design, j) for j in basis.owners], dtype=bool)
    null = problem.deviance(problem.ridge(np.zeros(len(keep))))
    dispersion = dispersion_range(settings.family, Response.of(design), null)
    traces = problem.traces * (keep | is_explainable(design))
    return variance_bounds(traces, keep, smooth, dispersion)


def is_curve(design: Design, j: int) -> bool:
    """A fixed basis is none: it is fitted as a factor is."""
    return design.formula.is_smoothed(design.formula.terms[j])


def penalised_edf(design: Design, settings: COSSOSettings, state: COSSOState) -> float:
    """Kept lines and factors do not count, so that they give the classical estimate."""
    fixed = [j for j in settings.keep if not is_curve(design, j)]
    random = state.mixed.edf if state.mixed else 0.0
    return float(np.delete(state.edf, fixed).sum()) + random


def term_sizes(plain: LeastSquares, basis: Basis, betas: Floats, terms: int) -> Floats:
    """The standard deviation over the rows of each term, for each row of ``betas``."""
    squares, every = np.zeros((len(betas), terms)), np.arange(plain.blocks.width)
    used = plain.blocks.sums(np.abs(betas).sum(axis=0)) > 0
    for j in np.unique(basis.owners[used]).tolist():
        columns = every[basis.columns_of(j)]
        own = betas[:, columns]
        squares[:, j] = (own @ plain.diagonal_blocks(columns[None])[0] * own).sum(
            axis=1
        )
    return np.sqrt(np.maximum(squares, 0.0) / plain.totals.weight)
