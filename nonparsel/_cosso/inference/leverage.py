"""How well a fit knows the linear predictor of each of its own rows."""

from __future__ import annotations

import numpy as np

from ..._penalized import Columns, LeastSquares, Posterior
from ..._runtime.arrays import Floats
from ..._smooths.tensor_products import Basis
from .draws import matrix_of

# A row that the fit all but interpolates would have a held-out error without bound.
MOST_LEVERAGE = 0.99
# With so many rows for each degree of freedom, only a few differ from the mean by
# enough to matter: those whose variance, or leverage, is above NOTABLE.
ROWS_AN_EDF, NOTABLE = 200, 0.2
# They are looked for among the rows that reach this share of it in so many draws from
# the posterior. That misses under one in a thousand.
PROBED_SHARE, PROBES = 0.1, 8


def row_variances(
    quadratic: LeastSquares,
    columns: Columns,
    basis: Basis,
    x: Floats,
    theta: Floats,
    weights: Floats,
) -> Floats:
    """At unit dispersion, where ``quadratic`` has the sums of the basis's ``columns``.

    Times the weights, they are the smoother matrix's diagonal.
    """
    fit = quadratic.ridge(theta)
    posterior, edf = Posterior(quadratic, fit), 1 + quadratic.edf(fit).sum()

    def exact(x: Floats) -> Floats:
        parts = (matrix_of(basis, x[part]).T for part in basis.chunks(len(x)))
        return np.concatenate([np.empty(0), *map(posterior.variance, parts)])

    if edf * ROWS_AN_EDF >= len(x) or not len(theta):
        return exact(x)
    factor = quadratic.tall().laplace(theta).inverse_factor
    probes = np.random.default_rng(0).standard_normal((PROBES, len(factor))) @ factor
    probes *= columns.blocks.spread(np.sqrt(theta))
    squares = sum((columns.times(b) - quadratic.totals.x_mean @ b) ** 2 for b in probes)
    least = NOTABLE / np.maximum(weights, 1)
    rows = np.flatnonzero(squares / PROBES > PROBED_SHARE * least)
    variances, found = np.full(len(x), edf / quadratic.totals.weight), exact(x[rows])
    variances[rows] = np.where(found > least[rows], found, variances[rows])
    return variances
