"""The mean and variance of many additive functions, looked up at the variables' nodes.

A sum's variance is the sum of its terms' covariances. Those are bilinear between nodes,
so a row costs one lookup for each pair of variables, however many columns they have.
"""

from itertools import combinations_with_replacement
from typing import cast

import numpy as np

from ..._runtime.arrays import Floats
from ..._smooths.tables import Grid, NodeTable
from ..._smooths.tensor_products import Basis, tables_of

# These only trade time and memory: a pair of variables takes a table of about 0.3 MB.
MOST_GRIDS, FEWEST_ROWS = 24, 4096


def suits_nodes(basis: Basis, x: Floats) -> bool:
    if len(x) < FEWEST_ROWS or np.isnan(x).any():
        return False
    margins = [margin for c in basis.components for margin in c.margins]
    tables = [
        m for m in margins if isinstance(m, NodeTable) and isinstance(m.grid, Grid)
    ]
    additive = len(tables) == len(margins) == len(basis.components)
    return additive and 0 < len({table.grid for table in tables}) <= MOST_GRIDS


class NodeMoments:
    """Of the functions with a row each of ``betas``, and each with its intercept."""

    def __init__(self, basis: Basis, intercepts: Floats, betas: Floats) -> None:
        curves: dict[Grid, Floats] = {}
        for k, component in enumerate(basis.components):
            (table,) = tables_of(component)
            values = betas[:, basis.layout[k]] @ table.values[component.picks[0]]
            grid = cast(Grid, table.grid)
            curves[grid] = curves.get(grid, 0.0) + values
        self.grids, draws = list(curves), list(curves.values())
        draws[0] = draws[0] + intercepts[:, None]
        self.means = [own.mean(axis=0) for own in draws]
        draws = [(own - own.mean(axis=0)) / np.sqrt(len(own) - 1) for own in draws]
        self.covariances = {
            (a, b): (draws[a].T @ draws[b]).ravel() * (1 + (a != b))
            for a, b in combinations_with_replacement(range(len(draws)), 2)
        }

    def __call__(self, x: Floats) -> tuple[Floats, Floats]:
        """The mean and the standard deviation at each row."""
        centre, variance = np.zeros((2, len(x)))
        lefts, shares = [], []
        for grid, mean in zip(self.grids, self.means, strict=True):
            positions = grid.positions(x)
            left = np.clip(positions, 0, len(mean) - 2).astype(np.intp)
            lefts.append(left)
            shares.append(positions - left)
            centre += _between(mean.take(left), mean[1:].take(left), shares[-1])
        for (a, b), table in self.covariances.items():
            step = len(self.means[b])
            cells = lefts[a] * step + lefts[b]
            low, high = (
                _between(table[at:].take(cells), table[at + 1 :].take(cells), shares[b])
                for at in (0, step)
            )
            variance += _between(low, high, shares[a])
        return centre, np.sqrt(np.maximum(variance, 0.0))


def _between(low: Floats, high: Floats, share: Floats) -> Floats:
    """Overwrites ``high``."""
    high -= low
    high *= share
    high += low
    return high
