"""Columns with a coefficient for each of several functions, one for each contrast."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from .._core.ridge import submatrix
from .._runtime.arrays import Bools, Floats, Ints
from .._runtime.parallel import blocks
from .blocks import Blocks
from .columns import Columns
from .gram import Tall, Totals

# These only trade memory for speed.
CHUNK_ROWS, CHUNK_CELLS = 4096, 1 << 22


@dataclass(frozen=True, eq=False)
class Copies:
    """Each ``plain`` column is there ``count`` times running, once for each function.

    A block with a mixing has instead those sums of them. A mixing is sums by plain
    columns by functions. Arrays of rows have the rows first, and then the functions.
    """

    plain: Columns
    count: int
    mixings: tuple[Floats | None, ...]

    @cached_property
    def blocks(self) -> Blocks:
        pairs = zip(self.plain.blocks.sizes, self.mixings, strict=True)
        return Blocks([size * self.count if m is None else len(m) for size, m in pairs])

    def unmixed(self, beta: Floats) -> Floats:
        """From coefficients in the last axis, to plain columns by functions."""
        parts = [np.empty((*beta.shape[:-1], 0, self.count))]
        for k, mixing in enumerate(self.mixings):
            own = beta[..., self.blocks[k]]
            parts.append(
                own.reshape(*beta.shape[:-1], -1, self.count)
                if mixing is None
                else np.tensordot(own, mixing, 1)
            )
        return np.concatenate(parts, axis=-2)

    def times(self, beta: Floats) -> Floats:
        each = np.ascontiguousarray(self.unmixed(beta).T)
        return np.column_stack([self.plain.times(own) for own in each])

    def products(self, curvature: Floats, sides: Floats) -> tuple[Floats, Floats]:
        """X'AX for the rows' matrices A, and X'S for their ``sides`` S."""
        width, count = self.blocks.width, self.count
        copied = np.count_nonzero(self._is_copied)
        gram, split = np.zeros((width, width)), copied * count
        squares = np.zeros((count, count, copied, copied))
        later = np.zeros((width, width - split + sides.shape[2]))
        for rows in self._chunks(len(curvature)):
            xt, mixed = self._at(rows)
            for a, b in zip(*np.triu_indices(count), strict=True):
                squares[a, b] += _signed_gram(xt, curvature[rows, a, b])
            both = np.concatenate([curvature[rows] @ mixed, sides[rows]], axis=2)
            later[:split] += (xt @ both.reshape(len(rows), -1)).reshape(
                split, both.shape[2]
            )
            later[split:] += np.tensordot(mixed, both, ([0, 1], [0, 1]))
        for a, b in zip(*np.triu_indices(count), strict=True):
            gram[a:split:count, b:split:count] = squares[a, b]
            gram[b:split:count, a:split:count] = squares[a, b]
        gram[:, split:] = later[:, : width - split]
        gram[split:, :split] = gram[:split, split:].T
        places = self._places
        return submatrix(gram, places, places), later[places, width - split :]

    def by_unit(self, values: Floats, units: Ints) -> Floats:
        """Units by columns: the sums of X times the rows' ``values``."""
        totals = np.zeros((units.max() + 1, self.blocks.width))
        for rows in self._chunks(len(values)):
            (xt, mixed), own = self._at(rows), values[rows]
            copied = (xt.T[:, :, None] * own[:, None]).reshape(len(rows), -1)
            each = np.hstack([copied, np.einsum("ik,ikj->ij", own, mixed)])
            used, places = np.unique(units[rows], return_inverse=True)
            parts = np.ones(len(rows)), places, np.arange(len(rows) + 1)
            totals[used] += sparse.csc_array(parts) @ each
        return totals[:, self._places]

    def least_squares(self, y: Floats, weights: Floats) -> Tall:
        """Only a Gram matrix: that of the centred functions, averaged over them."""
        unit = weights[:, None, None] * np.eye(self.count)
        gram, sums = self.products(unit, unit)
        gram = (gram - sums @ sums.T / weights.sum()) / self.count
        zeros = np.zeros(len(gram))
        totals = Totals(len(y), weights.sum(), zeros, 0.0, 0.0, False)
        return Tall(self.blocks, totals, zeros, gram)

    @cached_property
    def _is_copied(self) -> Bools:
        """Of each plain column."""
        return self.plain.blocks.spread(
            np.array([m is None for m in self.mixings], bool)
        )

    @cached_property
    def _places(self) -> Ints:
        """Where each column is, once the mixed ones are put last."""
        is_mixed = np.array([m is not None for m in self.mixings], dtype=bool)
        return np.argsort(np.argsort(self.blocks.spread(is_mixed), kind="stable"))

    def _chunks(self, rows: int) -> list[Ints]:
        size = CHUNK_CELLS // (
            self.count * sum(len(m) for m in self.mixings if m is not None) + 1
        )
        return [np.arange(rows)[own] for own in blocks(rows, min(size + 1, CHUNK_ROWS))]

    def _at(self, rows: Ints) -> tuple[Floats, Floats]:
        """The copied columns by rows; and rows by functions by the mixed columns."""
        xt, mixed = self.plain.matrix(rows), [np.empty((len(rows), self.count, 0))]
        for k, mixing in enumerate(self.mixings):
            if mixing is not None:
                own = xt[self.plain.blocks[k]].T
                mixed.append(np.tensordot(own, mixing.transpose(1, 2, 0), 1))
        return xt[self._is_copied], np.concatenate(mixed, axis=2)


def _signed_gram(xt: Floats, weights: Floats) -> Floats:
    """By two symmetric products, which is half of the work of one general product."""
    scaled = xt * np.sqrt(np.abs(weights))
    if weights.min() >= 0:
        return scaled @ scaled.T
    above, below = scaled[:, weights > 0], scaled[:, weights < 0]
    return above @ above.T - below @ below.T
