"""A quantile's fit as least squares, with each row's density as its curvature."""

from dataclasses import replace
from typing import cast

import numpy as np

from ..._families.robust import (
    Quantile,
    hall_sheather,
    usual_size,
    weighted_quantiles,
)
from ..._formula import Design
from ..._penalized.leverage import row_variances
from ..._runtime.arrays import Floats
from ..._smooths.columns import columns_of
from ..dependence.problems import fitted_linear
from ..problems import likelihood_of, penalised_edf
from ..robust import as_least_squares, exact_quantile
from ..state import COSSOSettings, COSSOState
from .posterior import Source

# A value that this share of the rows have is a heap.
HEAP = 0.05
# From fewer rows between two quantiles, a density is uncertain by over a quarter.
FEW_BETWEEN = 16


def quantile_source(
    design: Design, settings: COSSOSettings, state: COSSOState
) -> Source:
    family, eta = cast(Quantile, settings.family), fitted_linear(design, state)
    working, plain = as_least_squares(design, settings, state)
    is_exact = len(settings.keep) == len(state.edf) and not state.mixed
    if is_exact and not penalised_edf(design, settings, state):
        weights = design.weights * _densities(design, family, state)
        variances = family.q * (1 - family.q) / weights / weights.mean()
        working = replace(design, y=eta, weights=weights)
        noise = design.weights * np.sqrt(variances)
        return Source(working, plain, state, design.weights, noise)
    shares = _away_from_heap(design, family, eta, cast(Floats, state.spread))
    weights = working.weights * shares
    working = replace(working, y=eta + (working.y - eta) / shares, weights=weights)
    return Source(working, plain, state, design.weights)


def _densities(design: Design, family: Quantile, state: COSSOState) -> Floats:
    """From two nearby quantiles, as in Hendricks and Koenker (1992).

    The fit's own smooth density serves where those meet, and is a limit where few rows
    lie between them.
    """
    q, step = family.q, hall_sheather(family.q, len(design.y))
    while step >= min(q, 1 - q):
        step /= 2
    columns = columns_of(state.basis, design.x)
    problem = likelihood_of(design, family, columns, state.spread)
    low, high = (
        problem.linear(exact_quantile(problem, level, state.fit))
        for level in (q - step, q + step)
    )
    is_apart = high - low > 1e-8 * usual_size(design.y - low)
    eta, spread = problem.linear(state.fit), cast(Floats, state.spread)
    smooth = family.density / spread * _away_from_heap(design, family, eta, spread)
    found = np.divide(2 * step, high - low, out=smooth.copy(), where=is_apart)
    ones = np.ones(len(eta))
    sums = columns.least_squares(eta, ones)
    between = 2 * step / row_variances(sums, columns, state.fit.theta, ones)
    return np.where(between < FEW_BETWEEN, np.minimum(found, smooth), found)


def _away_from_heap(
    design: Design, family: Quantile, eta: Floats, spread: Floats
) -> Floats:
    """Each row's density over the fit's, which a heap of ties makes far too high.

    That is so only for the rows whose quantile lies clear of the heap.
    """
    values, counts = np.unique(design.y, return_counts=True)
    heap, residuals = values[counts.argmax()], design.y - eta
    is_clear = np.abs(eta - heap) > usual_size(residuals[design.y != heap]) / 2
    if counts.max() <= max(HEAP * len(eta), 2) or is_clear.sum() < 2:
        return np.ones(len(eta))
    step = hall_sheather(family.q, int(is_clear.sum()))
    levels = np.clip(family.q + np.array([-step, step]), 0, 1)
    own = (residuals / spread)[is_clear], design.weights[is_clear]
    width = np.ptp(weighted_quantiles(*own, levels)) * family.density
    return np.where(is_clear, np.ptp(levels) / max(width, np.ptp(levels)), 1.0)
