"""The basis at the rows of a fit: stored when that is small, and streamed when not."""

from dataclasses import dataclass
from functools import partial
from typing import cast

import numpy as np

from .._core.splines import add_gram
from .._penalized.blocks import Blocks
from .._penalized.columns import Columns, Dense, cross_products
from .._penalized.gram import LeastSquares, Tall
from .._runtime.arrays import Floats, Ints
from .._runtime.parallel import SERIAL, Runner, blocks
from .discretised import DiscretisedColumns, DiscretisedRows
from .margins import Margin
from .tables import NodeTable
from .tensor_products import Basis

# These only trade memory for speed.
MOST_STORED_CELLS = 1 << 20
LOCAL_CHUNK = 8192
ROWS_A_TASK = 6 * LOCAL_CHUNK
# This only trades time and memory. Sums at the nodes take a table for each pair.
MOST_TABLED = 40


@dataclass(frozen=True, eq=False)
class Streamed:
    """Memory does not grow with the rows, beyond the data itself."""

    blocks: Blocks
    basis: Basis
    x: Floats
    runner: Runner = SERIAL

    def take_rows(self, rows: Ints) -> Streamed:
        return Streamed(self.blocks, self.basis, self.x[rows], self.runner)

    def take_terms(self, terms: Ints) -> Streamed:
        basis = self.basis.take(terms)
        return Streamed(basis.layout, basis, self.x, self.runner)

    def times(self, beta: Floats) -> Floats:
        return self.basis.times(self.x, beta)

    def matrix(self, rows: Ints) -> Floats:
        return self.basis.matrix(self.x[rows]).T

    def sums(self, y: Floats, weights: Floats, groups: list[Ints]) -> Floats:
        if all(len(component.margins) == 1 for component in self.basis.components):
            work, size = partial(self._additive_sums, y, weights), ROWS_A_TASK
        else:
            work = partial(self._dense_sums, y, weights)
            size = max(int(1e10 / self.blocks.width**2), 256)
        parts = [
            (k, rows[part])
            for k, rows in enumerate(groups)
            for part in blocks(len(rows), min(size, ROWS_A_TASK))
        ]
        found = self.runner.map(work, [rows for _, rows in parts], "Reading rows")
        totals = np.zeros((len(groups), self.blocks.width + 2, self.blocks.width + 2))
        for (k, _), part in zip(parts, found, strict=True):
            totals[k] += part
        return totals

    def later_sums(self, y: Floats, weights: Floats, first: int) -> Floats:
        return self.sums(y, weights, [np.arange(len(y))])[0, first:-2]

    def least_squares(
        self, y: Floats, weights: Floats, intercept: bool = True
    ) -> LeastSquares:
        (sums,) = self.sums(y, weights, [np.arange(len(y))])
        return Tall.from_sums(self.blocks, sums, len(y), intercept)

    def _dense_sums(self, y: Floats, weights: Floats, rows: Ints) -> Floats:
        total = np.zeros((self.blocks.width + 2,) * 2)
        for chunk in (rows[part] for part in self.basis.chunks(len(rows))):
            matrix = self.basis.matrix(self.x[chunk])
            total += cross_products(matrix.T, y[chunk], weights[chunk])
        return total

    def _additive_sums(self, y: Floats, weights: Floats, rows: Ints) -> Floats:
        """Sum in the margins' local bases, at 16 products a pair of terms a row."""
        margins = [cast(Margin, c.margins[0]) for c in self.basis.components]
        maps = [*(margin.coefficients for margin in margins), np.eye(4, 2)]
        local = Blocks([len(coefficients) for coefficients in maps])
        gram = np.zeros((local.width, local.width))
        for chunk in (rows[part] for part in blocks(len(rows), LOCAL_CHUNK)):
            x = self.x.T.take(chunk, axis=1).T
            first = np.zeros((len(maps), len(chunk)), dtype=np.intc)
            values = np.empty((len(maps), len(chunk), 4))
            for j, margin in enumerate(margins):
                first[j], values[j] = margin.local(x)
            values[-1] = (1.0, 0.0, 0.0, 0.0)
            values[-1, :, 1] = y[chunk]
            add_gram(first, values, weights[chunk], local.starts, gram)
        for _ in range(2):
            gram = np.vstack([c.T @ gram[local[j]] for j, c in enumerate(maps)]).T
        return np.triu(gram) + np.triu(gram, 1).T


def columns_at(basis: Basis, x: Floats, runner: Runner) -> Columns:
    layout = basis.layout
    if all(isinstance(c.margins[0], NodeTable) for c in basis.components):
        return DiscretisedRows(x, runner).columns(basis)
    if len(x) * layout.width <= MOST_STORED_CELLS or layout.width > len(x):
        return Dense(layout, np.ascontiguousarray(basis.matrix(x).T))
    return Streamed(layout, basis, x, runner)


class Chunked(DiscretisedColumns):
    """The columns of very many variables, summed a chunk of rows at a time."""

    def _sums(self, y: Floats, weights: Floats) -> Floats:
        return self._dense_sums(y, weights)


def columns_of(basis: Basis, x: Floats | DiscretisedRows) -> Columns:
    """Of a finished fit, whose sums are seldom asked for twice."""
    columns = (
        x.columns(basis)
        if isinstance(x, DiscretisedRows)
        else columns_at(basis, x, SERIAL)
    )
    if isinstance(columns, DiscretisedColumns) and len(set(basis.owners)) > MOST_TABLED:
        return Chunked(basis, columns.rows)
    return columns
