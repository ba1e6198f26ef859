"""The noise level from the closest pairs of rows (section 4.3 of the paper)."""

import numpy as np
from scipy.spatial import KDTree
from scipy.special import ndtri

from ..._runtime.arrays import Floats, Ints
from ..smoothing.smoother import Smoother

# Distances that agree this closely are tied, whatever rounding the units caused.
TIED = 1 + 1e-6


def pair_sigma(data: Smoother, median: bool) -> float:
    """Equation (4.2), or (4.6) with the constant that suits a median."""
    # The order by response, shuffled, does not depend on how the rows came.
    rows = np.random.default_rng(0).permutation(data.row_order())
    first, second = rows[closest_pairs(data.expand(data.x[rows]), len(rows) // 2)]
    variance = 1 / data.weights[first] + 1 / data.weights[second]
    gaps = np.abs(data.y[first] - data.y[second]) / np.sqrt(variance)
    return float(np.median(gaps) / ndtri(0.75) if median else np.sqrt(np.mean(gaps**2)))


def closest_pairs(x: Floats, count: int) -> Ints:
    """The ``count`` closest pairs of rows and any that tie, as two rows of indices.

    Where repeated rows alone make that many pairs, each is paired with its next copy.
    """
    _, group, copies = np.unique(x, axis=0, return_inverse=True, return_counts=True)
    if np.sum(copies * (copies - 1) // 2) >= count:
        order = np.argsort(group.ravel(), kind="stable")
        same = np.diff(group.ravel()[order]) == 0
        return np.array([order[:-1][same], order[1:][same]])
    tree, n = KDTree(x), len(x)
    rows, neighbours = np.arange(n), 4
    keys, lengths = np.empty(0, dtype=np.intp), np.empty(0)
    while rows.size:
        distance, other = tree.query(x[rows], min(neighbours, n))
        distinct = other != rows[:, None]
        found = np.minimum(other, rows[:, None]) * n + np.maximum(other, rows[:, None])
        keys, first = np.unique(np.r_[keys, found[distinct]], return_index=True)
        lengths = np.r_[lengths, distance[distinct]][first]
        radius = TIED * np.partition(lengths, count - 1)[count - 1]
        keys, lengths = keys[lengths <= radius], lengths[lengths <= radius]
        # Only a row whose every neighbour so far is inside the radius can have more.
        rows = rows[(distance[:, -1] <= radius) & (neighbours < n)]
        neighbours *= 2
    return np.array(np.divmod(keys, n))
