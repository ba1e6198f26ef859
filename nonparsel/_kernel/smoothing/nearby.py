"""Leave-one-out fits from the nearby rows alone, where a grid would be too large.

The kernel is cut off in its tails. The rows are split into small cells, and each cell
is fitted from the rows within reach of it, so the answer does not depend on the cells.
"""

from dataclasses import replace

import numpy as np

from ..._rows import clusters
from ..._runtime.arrays import Bools, Floats, Ints
from ..._runtime.parallel import Runner, blocks
from .grid import QuickFit
from .moments import MomentSmoother

# About 4 bandwidths. In six narrow variables, under 1% of the kernel lies beyond.
CUT = 9.0
# The most rows in a cell. Smaller cells reach fewer rows, but each gathers its own.
CELL_ROWS = 128
# Gathering pays if a cell reaches at most this share of the rows, in so many cells.
MOST_REACHED, SAMPLED_CELLS = 0.6, 8


def left_out_nearby(
    data: MomentSmoother, starts: Ints, differentiable: bool, runner: Runner
) -> QuickFit | None:
    """None where the exact fit would be as quick.

    ``starts`` has each variable's first column, and then the number of columns.
    """
    data, n = replace(data, cut=CUT), len(data.weights)
    cells = [
        rows[part]
        for rows in clusters(data.scaled.T, CELL_ROWS)
        for part in blocks(len(rows), CELL_ROWS)
    ]
    sample = cells[:: max(len(cells) // SAMPLED_CELLS, 1)]
    if np.mean([len(_reached(data.scaled, c)) for c in sample]) > MOST_REACHED * n:
        return None
    table = np.ascontiguousarray(data.table())

    def task(cell: Ints) -> tuple[Floats, Floats, Bools]:
        rows = _reached(data.scaled, cell)
        return data.on_rows(rows).block(
            table.take(rows, axis=0), data.columns.T, data.labels, differentiable, cell
        )

    places = np.argsort(np.concatenate(cells))
    parts = zip(*runner.share(task, cells), strict=True)
    estimate, z, trusted = (np.concatenate(part)[places] for part in parts)
    z = np.add.reduceat(z, starts[:-1], axis=1)
    return QuickFit(estimate, trusted, lambda scores: scores[trusted] @ z[trusted])


def _reached(scaled: Floats, cell: Ints) -> Ints:
    """The rows within the cut of the box around a cell."""
    squares = np.zeros(scaled.shape[1])
    for column in scaled:
        inside = column[cell]
        squares += (column - np.clip(column, inside.min(), inside.max())) ** 2
    return np.flatnonzero(squares <= CUT)
