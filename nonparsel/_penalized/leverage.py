"""How well a fit knows the linear predictor of each of its own rows."""

import numpy as np

from .._runtime.arrays import Floats, Ints
from .._runtime.parallel import blocks
from .columns import Columns
from .gram import LeastSquares
from .posterior import NormalPosterior

# A row that the fit all but interpolates would have a held-out error without bound.
MOST_LEVERAGE = 0.99
# With so many rows for each degree of freedom, only a few differ from the mean by
# enough to matter: those with this variance, or this leverage.
ROWS_AN_EDF, NOTABLE_VARIANCE, NOTABLE_LEVERAGE = 200, 0.2, 0.03
# They are looked for among the rows that reach this share of it in so many draws from
# the posterior. That misses under one in a thousand.
PROBED_SHARE, PROBES = 0.1, 8
# These only trade time and memory. With no more products, every row is done exactly.
FEW_PRODUCTS, CHUNK_ROWS = 2e8, 2048


def row_variances(
    sums: LeastSquares, columns: Columns, theta: Floats, weights: Floats
) -> Floats:
    """At unit dispersion. Times the weights, they are the rows' leverages."""
    fit, count = sums.ridge(theta), len(weights)
    posterior, edf = NormalPosterior(sums, fit), 1 + sums.edf(fit).sum()

    def exact(rows: Ints) -> Floats:
        parts = (columns.matrix(rows[own]).T for own in blocks(len(rows), CHUNK_ROWS))
        return np.concatenate([np.empty(0), *map(posterior.variance, parts)])

    if edf * ROWS_AN_EDF >= count or count * columns.blocks.width**2 < FEW_PRODUCTS:
        return exact(np.arange(count))
    factor = sums.tall().laplace(theta).inverse_factor
    probes = np.random.default_rng(0).standard_normal((PROBES, len(factor))) @ factor
    probes *= columns.blocks.spread(np.sqrt(theta))
    squares = sum((columns.times(b) - sums.totals.x_mean @ b) ** 2 for b in probes)
    least = np.minimum(NOTABLE_VARIANCE, NOTABLE_LEVERAGE / weights)
    rows = np.flatnonzero(squares / PROBES > PROBED_SHARE * least)
    variances, found = np.full(count, edf / sums.totals.weight), exact(rows)
    variances[rows] = np.where(found > least[rows], found, variances[rows])
    return variances
