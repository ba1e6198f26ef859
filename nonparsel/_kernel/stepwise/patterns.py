"""Find the variables along which residuals still have a pattern.

From its wide start the rodeo is blind to fast oscillation, in one variable or in
two together. Means of the residuals in quantile bins show it at little cost.
"""

from itertools import combinations

import numpy as np
from scipy.special import chdtrc

from ..._runtime.arrays import Floats, Ints

# Residuals are binned from coarse to fine, to see both bends and narrow peaks.
BINS = (3, 9, 27, 81)
PAIR_BINS = (3, 6)
# A find only makes a candidate, so the test can afford to be lax.
LEVEL = 0.1
# Each pair that is put forward costs a smoothing pass.
MOST_PAIRS = 3


def patterns(
    x: Floats, residuals: Floats, weights: Floats
) -> tuple[list[int], list[tuple[int, int]]]:
    """Suspect variables and suspect pairs of them, the clearest first."""
    scores = weights * residuals
    variance = np.mean(scores * residuals)
    if variance == 0:
        return [], []

    def chance(bins: Ints) -> float:
        mass, sums = np.bincount(bins, weights), np.bincount(bins, scores)
        statistic = np.sum(sums[mass > 0] ** 2 / mass[mass > 0]) / variance
        return chdtrc(np.count_nonzero(mass), statistic)

    cut = [_quantile_bins(column) for column in x.T]
    singles = {j: min(chance(bins[k]) for k in BINS) for j, bins in enumerate(cut)}
    pairs = {
        (i, j): min(chance(k * cut[i][k] + cut[j][k]) for k in PAIR_BINS)
        for i, j in combinations(range(len(cut)), 2)
    }
    clear = [j for j in singles if singles[j] < LEVEL / len(singles)]
    clear_pairs = [pair for pair in pairs if pairs[pair] < LEVEL / len(pairs)]
    return (
        sorted(clear, key=singles.__getitem__),
        sorted(clear_pairs, key=pairs.__getitem__)[:MOST_PAIRS],
    )


def _quantile_bins(column: Floats) -> dict[int, Ints]:
    """Each row's bin, for each number of bins; tied rows share one."""
    ordered = np.sort(column)
    ranks = np.searchsorted(ordered, column) + np.searchsorted(ordered, column, "right")
    return {k: ranks * k // (2 * len(column)) for k in {*BINS, *PAIR_BINS}}
