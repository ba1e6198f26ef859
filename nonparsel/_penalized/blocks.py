"""Which columns belong to which term."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._runtime.arrays import Floats, Ints


class Blocks:
    """Term j owns the columns ``starts[j]:starts[j + 1]``, at least one."""

    def __init__(self, sizes: Sequence[int] | Ints) -> None:
        self.sizes = np.asarray(sizes, dtype=np.intp)
        self.starts = np.zeros(len(sizes) + 1, dtype=np.intp)
        self.sizes.cumsum(out=self.starts[1:])
        self.width = int(self.starts[-1])

    def __len__(self) -> int:
        return len(self.sizes)

    def __getitem__(self, term: int) -> slice:
        return slice(self.starts[term], self.starts[term + 1])

    def take(self, terms: Ints) -> tuple[Blocks, Ints]:
        """The blocks of these terms alone, and their columns here."""
        taken = Blocks(self.sizes[terms])
        shifts = self.starts[terms] - taken.starts[:-1]
        return taken, shifts.repeat(taken.sizes) + np.arange(taken.width)

    def sums(self, values: Floats, axis: int = -1) -> Floats:
        return np.add.reduceat(values, self.starts[:-1], axis=axis)

    def spread(self, values: NDArray[Any]) -> NDArray[Any]:
        return values.repeat(self.sizes)

    def by_size(self) -> Iterator[tuple[Ints, Ints]]:
        """Terms of one size and their columns, a row each, for batched algebra."""
        for size in np.unique(self.sizes):
            terms = np.flatnonzero(self.sizes == size)
            yield terms, self.starts[terms, None] + np.arange(size)
