"""The Cholesky factor of a sparse matrix that is at least the identity.

Crossed effects fill in its last columns, so those are dense and go to BLAS, a panel at
a time, between which Ctrl-C is heard.
"""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import solve_triangular

from ..._core.sparse import (
    eliminate,
    elimination_tree,
    gather,
    scatter,
    selected_inverse,
)
from ..._runtime.arrays import Floats, Ints
from ..._runtime.memory import MOST_BYTES
from ..._runtime.parallel import blocks

# A search holds about four factors at once, each with an inverse, in 16 bytes an entry.
MOST_ENTRIES = MOST_BYTES / (8 * 16)
# These only change the speed: that of BLAS over the sparse loops', and a panel's width.
DENSE_GAIN, PANEL = 20, 128


def lines_of(matrix: sparse.csr_array) -> tuple[Ints, Ints, Floats]:
    """As the compiled loops take it."""
    starts, places = (np.asarray(v, np.intp) for v in (matrix.indptr, matrix.indices))
    return starts, places, matrix.data


def operations(matrix: sparse.csr_array) -> float:
    """What its factor would cost, at the speed of BLAS. Infinite if it is too large."""
    counts = elimination_tree(*lines_of(matrix)[:2], MOST_ENTRIES)[1]
    return np.inf if counts.sum() > MOST_ENTRIES else float(_costs(counts).min())


def _costs(counts: Ints) -> Floats:
    """For each number of sparse columns, from none to all."""
    dense = np.arange(len(counts), -1.0, -1)
    return DENSE_GAIN * np.append(0.0, np.cumsum(counts**2)) + dense * dense * dense / 3


class Cholesky:
    """L D L' in the first ``head`` columns, and then a plain factor of what is left."""

    def __init__(self, matrix: sparse.csr_array) -> None:
        lines = lines_of(matrix)
        parents, counts = elimination_tree(*lines[:2], np.inf)
        for self.head in (int(_costs(counts).argmin()), len(counts)):
            found = eliminate(*lines, parents, counts[: self.head])
            self._lower, self._pivots, self._tail = found
            if _factorise(self._tail):  # The sparse loop outlasts rounding errors.
                break
        roots = np.log(self._tail.diagonal())
        self.logdet = float(np.log(self._pivots).sum() + 2 * roots.sum())

    def solve(self, sides: Floats) -> Floats:
        """The inverse times these columns."""
        found = np.array(sides, order="C")
        scatter(*self._lower, found, found, -1.0)
        found[: self.head] /= self._pivots[:, None]
        _divide(self._tail, found[self.head :], "NT")
        gather(*self._lower, found, found, -1.0)
        return found

    def noise(self, normals: Floats) -> Floats:
        """Columns of standard normals, to draws whose covariance is the inverse."""
        found = np.array(normals, order="C")
        found[: self.head] /= np.sqrt(self._pivots)[:, None]
        _divide(self._tail, found[self.head :], "T")
        gather(*self._lower, found, found, -1.0)
        return found

    def inverse_at(self, first: Ints, second: Ints) -> Floats:
        """Entries of the inverse, where the matrix itself has one."""
        (diagonal, below, tail), head = self._inverse, self.head
        rows, columns = np.maximum(first, second), np.minimum(first, second)
        found, dense = diagonal[rows], columns >= head
        found[dense] = tail[rows[dense] - head, columns[dense] - head]
        if (off := ~dense & (rows > columns)).any():
            found[off] = below[rows[off], columns[off]]
        return found

    @cached_property
    def _inverse(self) -> tuple[Floats, sparse.csc_array, Floats]:
        tail, (starts, rows, _) = np.eye(len(self._tail)), self._lower
        for part in blocks(len(tail), PANEL):
            rest = slice(part.start, None)
            _divide(self._tail[rest, rest], tail[rest, part], "NT")
        diagonal, below = selected_inverse(*self._lower, self._pivots, tail)
        shape = len(diagonal), self.head
        return diagonal, sparse.csc_array((below, rows, starts), shape), tail


def _factorise(lower: Floats) -> bool:
    """In place, and whether it was positive definite."""
    for part in blocks(len(lower), PANEL):
        first, last = part.start, part.stop
        lower[first:, part] -= lower[first:, :first] @ lower[part, :first].T
        try:
            lower[part, part] = np.linalg.cholesky(lower[part, part])
        except np.linalg.LinAlgError:
            return False
        _divide(lower[part, part], lower[last:, part].T, "N")
    return True


def _divide(lower: Floats, sides: Floats, turns: str) -> None:
    """In place, by the triangle for each "N" and by its transpose for each "T"."""
    lower = np.ascontiguousarray(lower)
    for part in blocks(sides.shape[1] if len(lower) else 0, PANEL):
        for turn in turns:
            sides[:, part] = solve_triangular(
                lower, sides[:, part], turn, lower=True, check_finite=False
            )
