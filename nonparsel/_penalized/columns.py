"""The columns of a problem, however they are held."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from .._runtime.arrays import Floats, Ints
from .blocks import Blocks
from .gram import LeastSquares, Tall, Wide


class Columns(Protocol):
    """A design matrix that need never be formed."""

    @property
    def blocks(self) -> Blocks: ...

    def take_rows(self, rows: Ints) -> Columns: ...

    def take_terms(self, terms: Ints) -> Columns: ...

    def times(self, beta: Floats) -> Floats: ...

    def matrix(self, rows: Ints) -> Floats:
        """Columns by these rows."""

    def sums(self, y: Floats, weights: Floats, groups: list[Ints]) -> Floats:
        """The weighted cross-products of (X, 1, y) over each group of rows."""

    def later_sums(self, y: Floats, weights: Floats, first: int) -> Floats:
        """The lines of those, over all rows, for the columns from ``first`` on."""

    def least_squares(
        self, y: Floats, weights: Floats, intercept: bool = True
    ) -> LeastSquares: ...


@dataclass(frozen=True, eq=False)
class Dense:
    """``xt`` is columns by rows."""

    blocks: Blocks
    xt: Floats

    def take_rows(self, rows: Ints) -> Dense:
        return Dense(self.blocks, self.xt.take(rows, axis=1))

    def take_terms(self, terms: Ints) -> Dense:
        taken, columns = self.blocks.take(terms)
        return Dense(taken, self.xt.take(columns, axis=0))

    def times(self, beta: Floats) -> Floats:
        return beta @ self.xt

    def matrix(self, rows: Ints) -> Floats:
        return self.xt.take(rows, axis=1)

    def sums(self, y: Floats, weights: Floats, groups: list[Ints]) -> Floats:
        return np.array(
            [cross_products(self.xt[:, g], y[g], weights[g]) for g in groups]
        )

    def later_sums(self, y: Floats, weights: Floats, first: int) -> Floats:
        return later_products(self.xt, y, weights, first)

    def least_squares(
        self, y: Floats, weights: Floats, intercept: bool = True
    ) -> LeastSquares:
        if self.blocks.width > len(y):
            return Wide.from_rows(self.blocks, self.xt, y, weights, intercept)
        sums = cross_products(self.xt, y, weights)
        return Tall.from_sums(self.blocks, sums, len(y), intercept)


def cross_products(xt: Floats, y: Floats, weights: Floats) -> Floats:
    """Of the columns (X, 1, y), weighted."""
    stacked = np.empty((len(xt) + 2, len(y)))
    stacked[-2] = roots = np.sqrt(weights)
    np.multiply(xt, roots, out=stacked[:-2])
    stacked[-1] = y * roots
    return stacked @ stacked.T


def later_products(xt: Floats, y: Floats, weights: Floats, first: int) -> Floats:
    """The lines of `cross_products` for the columns from ``first`` on."""
    own = cross_products(xt[first:], y, weights)[:-2]
    return np.hstack([xt[first:] * weights @ xt[:first].T, own])
