"""Room for a curve to be steep at an end of its variable, as log x is near zero.

Smoothing flattens such an end. That matters little to the curve, but an average slope
can rest on those few rows, so its draws allow for a logarithm wherever one fits.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy as np

from ..._formula import Design
from ..._penalized.reml import ROUGH, reml
from ..._rows import design_order
from ..._smooths.candidates import CandidateBlocks
from ..._smooths.tables import CurveTables, NodeTable
from ..._smooths.tensor_products import Basis, Component
from ..dependence.problems import working_model
from ..problems import bounds_of, is_curve, likelihood_of
from ..state import COSSOSettings, COSSOState
from .augmented_basis import added, columns_of

# A logarithm's pole lies beyond the end by the span of this share of the distinct
# values. That is about where zero is, for a lognormal or a uniform variable.
POLE = 0.02
# It is allowed for if it raises the restricted log-likelihood by as much as AIC asks.
LEAST_GAIN = 1.0
# Its prior ratio of signal to noise, at which it is all but unshrunk.
UNSHRUNK = 1e3


def with_steep_ends(
    design: Design, settings: COSSOSettings, state: COSSOState, variables: Sequence[int]
) -> COSSOState:
    """The same fit, with a variance for each logarithm of ``variables`` that fits."""
    if not state.is_tabled:
        return state
    candidates = CandidateBlocks(design.formula, design.x, design_order(design))
    for j in state.terms.tolist():
        v, *others = design.formula.terms[j].variables
        if others or v not in variables or not is_curve(design, j):
            continue
        for end in (0, 1) if candidates.curves(v).scales else ():
            extra = Basis((_logarithm(candidates.curves(v), end),), np.array([j]))
            state = _added_if_better(design, settings, state, extra)
    return state


def _added_if_better(
    design: Design, settings: COSSOSettings, state: COSSOState, extra: Basis
) -> COSSOState:
    wider, (k,) = added(state, extra)
    columns = columns_of(wider.basis, design.x)
    problem = likelihood_of(design, settings.family, columns)
    bounds = bounds_of(design, settings, wider.basis, problem)
    quadratic = working_model(design, settings.family, state).sums(columns)
    theta = wider.fit.theta.copy()
    theta[k] = UNSHRUNK * bounds.unit[k]
    without, within = (
        reml(quadratic, bounds, start, tolerance=ROUGH).likelihood
        for start in (wider.fit.theta, theta)
    )
    if within - without < LEAST_GAIN:
        return state
    return dataclasses.replace(wider, fit=wider.fit._replace(theta=theta))


def _logarithm(curves: CurveTables, end: int) -> Component:
    """Of the distance from the lower end, 0, or from the upper, 1."""
    nodes, rows = (
        np.abs(u.clip(0, 1) - end) for u in (curves.grid.nodes, curves.sample)
    )
    pole = np.quantile(np.unique(rows), POLE)
    values = np.log(nodes + pole) - np.log(rows + pole).mean()
    table = NodeTable(curves.grid, "line", values[None], np.ones(1))
    return Component((table,), np.zeros((1, 1), dtype=np.intp))
