"""An order of the rows that depends on what they hold, and not on where they stand.

Random choices made in this order survive a shuffle of the rows or the columns, and a
change of units.
"""

from __future__ import annotations

import numpy as np

from .._formula import Design
from .._runtime.arrays import Ints


def row_order(design: Design) -> Ints:
    """The rows by their response, and within ties by a mixture of all else."""
    order = np.argsort(design.y)
    ordered = design.y[order]
    if np.all(ordered[1:] > ordered[:-1]):
        return order
    variables = design.formula.variables
    by_name = sorted(range(len(variables)), key=lambda j: variables[j].name)
    columns = [design.weights, design.offset, *(design.x[:, j] for j in by_name)]
    shares = np.random.default_rng(0).uniform(1, 2, len(columns))
    mixture = np.zeros(len(order))
    for share, column in zip(shares, columns, strict=True):
        if span := np.ptp(column):
            mixture += (column - column.min()) * (share / span)
    order = np.argsort(mixture)
    return order[np.argsort(design.y[order], kind="stable")]
