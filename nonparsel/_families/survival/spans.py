"""Sums over ranges of times, with no subtraction.

A difference of two cumulative sums would lose a small hazard beside a large one of
another stratum or period. So each range is cut in two at the roundest binary number in
it, and each half is a cumulative sum within a block: a disjoint sparse table.
"""

import numpy as np

from ..._runtime.arrays import Floats, Ints


class Spans:
    """Each row spans the times after its ``first``, up to and including its ``last``.

    Times are numbered from 1 to ``count``. Arrays by time have a place for 0 too.
    """

    def __init__(self, first: Ints, last: Ints, count: int) -> None:
        self.first, self.last, self.count = first, last, count
        self.is_nested = not first.any()
        if self.is_nested:
            return
        start, is_used = first + 1, last > first
        levels = np.maximum(np.frexp((start ^ last) * is_used)[1] - 1, 0)
        # No block need be longer than the longest range. So all higher levels share a
        # line, on which the two blocks of each pair change places.
        self._top = int((last - first).max()).bit_length()
        self._levels, places = np.unique(
            np.minimum(levels, self._top + 1), return_inverse=True
        )
        block = 2 << int(self._levels[-1])
        self._width = -(-(count + 1) // block) * block
        self._size = len(self._levels) * self._width  # The next cell holds nothing.
        self._ends = [
            np.where(is_there, places * self._width + end, self._size)
            for end, is_there in ((start, is_used), (last, last > start))
        ]

    def by_time(self, values: Floats) -> Floats:
        """The sum of the values of the rows that span each time."""
        if self.is_nested:
            sums = np.bincount(self.last, values, self.count + 1)
            return sums[::-1].cumsum(dtype=float)[::-1]
        left, right = (np.bincount(end, values, self._size + 1) for end in self._ends)
        table = np.add(left, right, dtype=float)[:-1].reshape(-1, self._width)
        self._accumulate(table, forward=0)
        return table.sum(axis=0)[: self.count + 1]

    def by_row(self, values: Floats) -> Floats:
        """The sum of the values of the times that each row spans. That of 0 is 0."""
        if self.is_nested:
            return values.cumsum()[self.last]
        cells = np.zeros(self._size + 1)
        table = cells[:-1].reshape(-1, self._width)
        table[:, : len(values)] = values
        self._accumulate(table, forward=1)
        return cells[self._ends[0]] + cells[self._ends[1]]

    def _accumulate(self, table: Floats, forward: int) -> None:
        """In place: forwards in one of each pair of blocks, and back in the other."""
        for level, line in zip(self._levels.tolist(), table, strict=True):
            pairs = line.reshape(-1, 2, 1 << min(level, self._top))
            ahead = forward ^ (level > self._top)
            for half in (pairs[:, ahead], pairs[:, 1 - ahead, ::-1]):
                np.cumsum(half, axis=1, out=half)
