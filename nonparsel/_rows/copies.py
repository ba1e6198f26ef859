"""Rows that are copies of others, and so say nothing about the noise."""

import dataclasses

import numpy as np

from .._formula import Design
from .._runtime.arrays import Ints
from .dependence import is_dependent

# Rows with the same predictors are copies if at least this share also have the same
# response, and two rows taken at random would have it at most this often.
ALWAYS, SELDOM = 0.9, 0.05
# Copies that passed through arithmetic may differ by this share of a column's range.
ROUNDING = 1e-9


def without_copies(design: Design, order: Ints) -> tuple[Design, Ints]:
    """The design, and its order, with each set of copies as one row of their weight.

    Left in, copies would suggest that a fit through every row has no error at all.
    """
    if is_dependent(design):
        return design, order
    y = design.y[order]
    tied = np.flatnonzero(y[1:] == y[:-1])
    if not len(tied):
        return design, order
    runs = np.diff(np.flatnonzero(np.r_[True, y[1:] != y[:-1], True]))
    if runs @ (runs - 1) > SELDOM * len(y) * (len(y) - 1):
        return design, order
    first, second = order[tied], order[tied + 1]
    same = design.offset[first] == design.offset[second]
    spans = np.maximum(np.ptp(design.x, axis=0), 1e-300)
    for column, span in zip(design.x.T, spans, strict=True):
        same[same] = abs(column[first[same]] - column[second[same]]) <= ROUNDING * span
    if not same.any():
        return design, order
    places = np.round((design.x - design.x[order[0]]) / (ROUNDING * spans))
    if same.sum() < ALWAYS * (len(y) - len(np.unique(places, axis=0))):
        return design, order
    starts = np.delete(np.arange(len(y)), tied[same] + 1)
    rows = order[starts]
    weights = np.add.reduceat(design.weights[order], starts)
    merged = dataclasses.replace(design.take(rows), weights=weights)
    return merged, np.arange(len(rows))
