"""An order of the rows that depends on what they hold, and not on where they stand.

Random choices made in this order survive a shuffle of the rows or the columns, and a
change of units.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from .._formula import Design
from .._runtime.arrays import Floats, Ints

# Exact copies of a row never part, and must not cost a pass over a wide table.
MOST_FRUITLESS_KEYS = 200


def row_order(keys: Iterable[Floats]) -> Ints:
    """The rows by the first key, within its ties by the second, and so on.

    A key is asked for only while ties remain. Rows that tie in all keep their order.
    """
    keys = iter(keys)
    first = next(keys)
    order = np.argsort(first)
    starts = np.diff(first[order]) != 0
    fruitless = 0
    while not starts.all():
        key = next(keys, None) if fruitless < MOST_FRUITLESS_KEYS else None
        values = order if key is None else key[order]
        runs = np.append(0, starts).cumsum(dtype=np.min_scalar_type(starts.sum()))
        within = np.argsort(values)
        within = within[np.argsort(runs[within], kind="stable")]
        order, finer = order[within], starts | (np.diff(values[within]) != 0)
        fruitless = fruitless + 1 if np.array_equal(finer, starts) else 0
        starts = finer
    return order


def design_order(design: Design) -> Ints:
    """The rows by their response, and within ties by a mixture of all else.

    Censored times come first, the longest of them leading.
    """
    return row_order(_design_keys(design))


def _design_keys(design: Design) -> Iterator[Floats]:
    yield design.y if design.event is None else np.where(design.event, 1, -1) * design.y
    variables = design.formula.variables
    by_name = sorted(range(len(variables)), key=lambda j: variables[j].name)
    columns = [design.weights, design.offset, *(design.x[:, j] for j in by_name)]
    columns += [
        v.astype(float) for v in (design.entry, design.stratum) if v is not None
    ]
    shares = np.random.default_rng(0).uniform(1, 2, len(columns))
    mixture = np.zeros(len(design.y))
    for share, column in zip(shares, columns, strict=True):
        if span := np.ptp(column):
            mixture += (column - column.min()) * (share / span)
    yield mixture
