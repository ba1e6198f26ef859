"""Many functions in one basis, such as a fit's draws, evaluated at new rows."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg.blas import dtrmm

from ..._inference import PointDraws
from ..._runtime.arrays import Bools, Floats, Ints
from ..._runtime.stored import stored
from ..._smooths.discretised import DiscretisedRows
from ..._smooths.tables import NodeTable
from ..._smooths.tensor_products import Basis
from .nodes import NodeMoments, suits_nodes


@stored("COSSOCurves")
@dataclass(frozen=True, eq=False)
class Curves:
    """A function for each row of ``betas``, in columns less their ``centres``.

    ``variables`` lists those of each term. Where a row lacks one, the term is zero.
    """

    basis: Basis
    centres: Floats
    levels: Floats
    betas: Floats
    variables: list[list[int]]
    band_factor: float

    def of(self, components: Ints, levels: Floats) -> Curves:
        columns = self.basis.layout.take(components)[1]
        parts = self.centres[columns], levels, self.betas[:, columns]
        return Curves(
            self.basis.take(components), *parts, self.variables, self.band_factor
        )

    def used(self) -> Curves:
        """The same functions, without the components that none of them has."""
        sizes = self.basis.layout.sums(np.abs(self.betas).sum(axis=0))
        return self.of(np.flatnonzero(sizes), self.levels)

    def term(self, j: int) -> Curves:
        own = np.arange(*self.basis.owners.searchsorted([j, j + 1]))
        return self.of(own, np.zeros(len(self.betas)))

    def values(self, x: Floats) -> Floats:
        """Functions by rows."""
        return self.levels[:, None] + self.betas @ self._columns(x)[1:]

    def moments(self, x: Floats) -> tuple[Floats, Floats]:
        """The functions' mean and standard deviation, without forming each of them."""
        if suits_nodes(self.basis, x):
            return self._at_nodes(x)
        parts = [self._moments(x[rows]) for rows in self.basis.chunks(len(x))]
        centre, error = np.concatenate(parts, axis=1)
        return centre, error

    @cached_property
    def _at_nodes(self) -> NodeMoments:
        intercepts = self.levels - self.betas @ self.centres
        return NodeMoments(self.basis, intercepts, self.betas)

    def _moments(self, x: Floats) -> tuple[Floats, Floats]:
        (mean, root), columns = self._mean_and_root, self._columns(x)
        centre = mean @ columns
        if len(root) == len(columns):
            spread = dtrmm(1.0, root, columns.T, side=1, trans_a=1, overwrite_b=1).T
        else:
            spread = root @ columns
        return centre, np.sqrt(np.einsum("ij,ij->j", spread, spread))

    @cached_property
    def _mean_and_root(self) -> tuple[Floats, Floats]:
        """Of the level and coefficients. The root R is triangular, with R'R = cov."""
        draws = np.column_stack([self.levels, self.betas])
        mean = draws.mean(axis=0)
        root = np.linalg.qr((draws - mean) / np.sqrt(max(len(draws) - 1, 1)), "r")
        return mean, np.asfortranarray(root)

    def _columns(self, x: Floats) -> Floats:
        """A constant and then the centred columns, by rows."""
        basis, gaps = self.basis, np.isnan(x)
        if lacking := gaps.any():
            x = np.where(gaps, 0.0, x)
        columns = np.ones((1 + len(self.centres), len(x)))
        np.subtract(matrix_of(basis, x), self.centres[:, None], out=columns[1:])
        for k, j in enumerate(basis.owners.tolist()) if lacking else ():
            columns[1:][basis.layout[k], gaps[:, self.variables[j]].any(axis=1)] = 0.0
        return columns


@stored("COSSOCurvesWithGaps")
@dataclass(frozen=True, eq=False)
class CurvesWithGaps(Curves):
    """``in_gaps`` takes over in the rows that have one of these variables' levels."""

    in_gaps: Curves
    gap_levels: dict[int, int]

    def values(self, x: Floats) -> Floats:
        return np.where(self._is_gap(x), self.in_gaps.values(x), super().values(x))

    def moments(self, x: Floats) -> tuple[Floats, Floats]:
        both = self.in_gaps.moments(x), super().moments(x)
        centre, error = np.where(self._is_gap(x), *both)
        return centre, error

    def _is_gap(self, x: Floats) -> Bools:
        return np.any([x[:, j] == k for j, k in self.gap_levels.items()], axis=0)


def matrix_of(basis: Basis, x: Floats) -> Floats:
    """Columns by rows."""
    if all(isinstance(c.margins[0], NodeTable) for c in basis.components):
        return DiscretisedRows(x).matrix(basis.components)
    return basis.matrix(x).T


class SumDraws(PointDraws):
    """The draws of one sum of terms, which are formed only if they are asked for."""

    is_lazy = True

    def __init__(self, estimate: Floats, curves: Curves, x: Floats) -> None:
        self.estimate, self._curves, self._x = estimate, curves, x
        self.band_factor = curves.band_factor

    @cached_property
    def draws(self) -> Floats:  # type: ignore[override]
        return self._curves.values(self._x)

    def moments(self) -> tuple[Floats, Floats]:
        return self._curves.moments(self._x)


class TermDraws(PointDraws):
    """Likewise for several terms. ``unknown`` is rows by terms, and gives NaN."""

    is_lazy = True

    def __init__(
        self, estimate: Floats, terms: list[Curves], x: Floats, unknown: Bools
    ) -> None:
        self._terms, self._x, self._gaps = terms, x, np.where(unknown, np.nan, 0.0)
        self.estimate, self.band_factor = estimate + self._gaps, terms[0].band_factor

    @cached_property
    def draws(self) -> Floats:  # type: ignore[override]
        return self._each(lambda term: term.values(self._x))

    def moments(self) -> tuple[Floats, Floats]:
        centre, error = self._each(lambda term: term.moments(self._x))
        return centre, error

    def _each(self, method: Callable[[Curves], object]) -> Floats:
        found = [np.asarray(method(term)) for term in self._terms]
        return np.stack(found, axis=-1) + self._gaps
