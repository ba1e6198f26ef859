"""A wide table read a block at a time, and its columns put on the unit scale."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import chain

import numpy as np

from ..._core.ranks import sort_columns, unit_ranks
from ..._rows import row_order
from ..._runtime.arrays import Floats, Ints
from ..._runtime.parallel import Runner, blocks
from .binned import Bins, Coded

# The columns in one task of a binned screen.
BINNED_COLUMNS = 16


@dataclass(frozen=True, eq=False)
class ScreenedColumns:
    """Candidate predictors.

    ``read(block)`` gives a slice of them as rows by columns, NaN where missing.
    ``levels`` counts a factor's codes, and is 0 for a number. ``names`` only break
    ties, so that no answer depends on the order of the columns.
    """

    read: Callable[[slice], Floats]
    levels: Ints
    names: Sequence[str]
    _coded: dict[tuple[int, str], list[Coded]] = field(default_factory=dict, init=False)

    @classmethod
    def of(cls, x: Floats, levels: Ints, names: Sequence[str]) -> ScreenedColumns:
        """The columns of an array in memory."""
        return cls(partial(_slice_of, x), levels, names)

    def reordered(self, rows: Ints) -> ScreenedColumns:
        return ScreenedColumns(
            partial(_rows_of, self.read, rows), self.levels, self.names
        )

    def __len__(self) -> int:
        return len(self.levels)

    def block(self, block: slice) -> Floats:
        """A slice of the columns, each as a contiguous row. It may be a view."""
        return np.ascontiguousarray(self.read(block).T, dtype=float)

    def take(self, chosen: Sequence[int]) -> Floats:
        """A copy of some columns, each as a row."""
        if not len(chosen):
            return self.block(slice(0, 1))[:0].copy()
        return np.vstack([self.block(slice(j, j + 1)) for j in chosen])

    def filled(self, chosen: Sequence[int]) -> Floats:
        """The same, with gaps filled by the median or the commonest level.

        Selection among many candidates then keeps the rows that only a useless one
        lacks. No final fit uses a filled value.
        """
        values = self.take(chosen)
        for j, column in zip(chosen, values, strict=True):
            gaps = np.isnan(column)
            if gaps.all():
                column[:] = 0
            elif gaps.any() and self.levels[j]:
                column[gaps] = np.bincount(column[~gaps].astype(np.intp)).argmax()
            elif gaps.any():
                column[gaps] = np.median(column[~gaps])
        return values

    def unit(self, chosen: Sequence[int], transform: str) -> Floats:
        return to_unit(self.filled(chosen), self.levels[list(chosen)], transform)

    def binned(self, bins: Bins, transform: str, runner: Runner) -> list[Coded]:
        """Every block of columns as bins. They are kept for the fit's other screens."""

        def coded(block: slice) -> Coded:
            levels = self.levels[block]
            unit = to_unit(self.block(block), levels, transform)
            return bins.codes(unit, levels), levels

        if (key := (len(bins.kernel), transform)) not in self._coded:
            cuts = blocks(len(self), BINNED_COLUMNS)
            self._coded[key] = list(runner.share(coded, cuts))
        return self._coded[key]

    def by_name(self, chosen: Sequence[int]) -> list[int]:
        return sorted(chosen, key=self.names.__getitem__)


def to_unit(values: Floats, levels: Ints, transform: str) -> Floats:
    """Map each numeric row of ``values`` onto [0, 1]. Factors keep their codes."""
    if transform == "rank":
        unit = unit_ranks(values, sort_columns(values)[0])
    else:
        low = np.fmin.reduce(values, axis=1, keepdims=True)
        span = np.fmax.reduce(values, axis=1, keepdims=True) - low
        unit = (values - low) / np.where(span > 0, span, 1.0)
    unit[levels > 0] = values[levels > 0]
    return unit


def canonical_rows(columns: ScreenedColumns, y: Floats, weights: Floats) -> Ints:
    """The rows by response and weight, then by as many columns as the ties need."""
    rest = (columns.take([j])[0] for j in columns.by_name(range(len(columns))))
    return row_order(chain([y, weights], rest))


def _slice_of(x: Floats, block: slice) -> Floats:
    return x[:, block]


def _rows_of(read: Callable[[slice], Floats], rows: Ints, block: slice) -> Floats:
    return read(block).T.take(rows, axis=1).T
