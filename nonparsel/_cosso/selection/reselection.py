"""A search by evidence once more under new row weights, among fixed components."""

from __future__ import annotations

import numpy as np

from ..._penalized import LeastSquares, VarianceBounds
from ..._penalized.elimination import Elimination
from ..._penalized.evidence import spectra_outside
from ..._penalized.reml import ROUGH, at_variances, reml
from ..._runtime.arrays import Floats
from ..state import COSSOState
from .proposals import RATIOS

# A component outside the fit picks its best variance, so it needs at least this log
# Bayes factor even where its term, being kept or pooled, needs none.
LEAST = 1.5


def select_again(
    problem: LeastSquares, bounds: VarianceBounds, state: COSSOState
) -> Floats:
    """Tune the variances, admit what now has its evidence, and drop what has not."""
    assert state.needed is not None
    owners, ties = state.basis.owners, np.arange(len(state.fit.theta))
    if state.pooled is not None:
        ties[state.pooled] = -1
    model = reml(problem, bounds, state.fit.theta, None, ROUGH, ties)
    theta = model.fit.theta.copy()
    for group in spectra_outside(problem, model, bounds.free & (theta == 0)):
        trials = bounds.unit[group.terms, None] * RATIOS
        factors = group.log_bayes_factors(trials, model.dispersion)
        passes = factors.max(axis=1) > np.maximum(
            state.needed[owners[group.terms]], LEAST
        )
        theta[group.terms] = (
            passes * bounds.unit[group.terms] * RATIOS[factors.argmax(axis=1)]
        )
    model = at_variances(problem, bounds, theta)
    theta, layout = model.fit.theta.copy(), problem.blocks.take(model.terms)[0]
    posterior = Elimination(layout, model, problem.rows - 1, bounds.dispersion)
    of_column = layout.spread(owners[model.terms])

    def surplus(j: int) -> float:
        assert state.needed is not None
        return posterior.evidence(np.flatnonzero(of_column == j)) - state.needed[j]

    free = np.setdiff1d(of_column, owners[bounds.kept]).tolist()
    for j in posterior.prune(free, surplus, lambda j: np.flatnonzero(of_column == j)):
        theta[owners == j] = 0.0
    return theta
