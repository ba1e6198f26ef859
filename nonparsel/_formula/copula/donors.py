"""One column's margin, as a few observed rows that lend their values to its gaps."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from ..._runtime.arrays import Floats, Ints
from ..._runtime.stored import stored

# A number has a donor in each cell of this width in its normal scores: about 60 in all.
# Rounding to them adds under a thousandth to the scores' variance.
CELL = 0.1
# A rarer level has no indicator of its own, so that a factor has at most 50.
RARE_LEVEL = 0.02


@stored("GapDonors")
@dataclass(frozen=True, eq=False)
class Donors:
    """``values`` is donors by ``variables``, and rises in the first of them.

    The variables are functions of the same columns, such as ``x`` and ``I(x**2)``, so a
    donor gives them values that agree. Each donor stands for a share of the rows.
    """

    variables: tuple[int, ...]
    values: Floats
    shares: Floats
    is_factor: bool

    @classmethod
    def of(cls, variables: tuple[int, ...], seen: Floats, is_factor: bool) -> Donors:
        seen = seen[np.argsort(seen[:, 0], kind="stable")]
        starts = np.flatnonzero(np.diff(seen[:, 0], prepend=-np.inf))
        if not is_factor:
            ranks = (starts + np.append(starts[1:], len(seen))) / (2 * len(seen))
            cells = np.round(ndtri(ranks) / CELL)
            starts = starts[np.diff(cells, prepend=-np.inf) > 0]
        counts = np.diff(starts, append=len(seen))
        return cls(variables, seen[starts + counts // 2], counts / len(seen), is_factor)

    @cached_property
    def scores(self) -> Floats:
        return self.coded(self.shares)

    def coded(self, shares: Floats, degree: int = 1) -> Floats:
        """Donors by scores, which under these shares are standard and uncorrelated.

        They span a factor's indicators, or the powers of a number's normal score.
        """
        if self.is_factor:
            common = np.flatnonzero(self.shares >= RARE_LEVEL)[: len(shares) - 1]
            columns = np.arange(len(shares))[:, None] == common
        else:
            powers = np.arange(1, min(degree, len(shares) - 1) + 1)
            columns = ndtri(shares.cumsum() - shares / 2)[:, None] ** powers
        centred = columns - shares @ columns
        root = np.linalg.cholesky(centred.T * shares @ centred)
        return np.linalg.solve(root, centred.T).T

    def nearest(self, x: Floats) -> Ints:
        """The donor of each row of ``x``, which has all of the variables."""
        own = self.values[:, 0]
        return np.searchsorted((own[1:] + own[:-1]) / 2, x[:, self.variables[0]])

    def scores_at(self, x: Floats) -> Floats:
        """NaN where the row has a gap."""
        own, scores = x[:, self.variables[0]], self.scores
        if self.is_factor or not scores.size:
            found = scores[self.nearest(x)]
            found[~np.isin(own, self.values[:, 0])] = np.nan
            return found
        return np.interp(own, self.values[:, 0], scores[:, 0])[:, None]

    def chances(self, means: Floats, variances: Floats) -> Floats:
        """Rows by donors, where the scores have these independent normal laws."""
        scores = self.scores.T
        slopes, bends = np.broadcast_arrays(means / variances, (1 - 1 / variances) / 2)
        logs = np.hstack([slopes, bends]) @ np.vstack([scores, scores**2])
        return tilted(self.shares, logs)


def tilted(shares: Floats, logs: Floats) -> Floats:
    """Rows of chances in proportion to ``shares * exp(logs)``. It overwrites ``logs``.

    With a conditional over the marginal normal density of the scores, that is the
    copula's law for a number, and linear discriminant analysis for levels.
    """
    logs -= logs.max(axis=1, keepdims=True)
    chances = np.exp(logs, out=logs)
    chances *= shares
    chances /= chances.sum(axis=1, keepdims=True)
    return chances


def quantiles(chances: Floats, levels: Floats) -> Ints:
    """For each row of ``chances``, the places at which it reaches its ``levels``."""
    totals = chances.cumsum(axis=1)[:, :-1]
    return np.column_stack([(totals < own[:, None]).sum(axis=1) for own in levels.T])
