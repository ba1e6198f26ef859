"""A weighted least-squares problem with any intercept profiled out.

A tall problem is held as its Gram matrix and a wide one as its rows. The estimators
see only what the two have in common.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dtrmm

from .._core.ridge import solve_ridge, submatrix
from .._runtime.arrays import Floats, Ints
from .._runtime.stored import stored
from .blocks import Blocks

# From linear functions, a row each, to A and B such that AB' is their covariance.
Factors = Callable[[Floats], tuple[Floats, Floats]]


@stored("COSSOFit")
class Fit(NamedTuple):
    """The minimiser of the deviance plus the sum of |beta_j|^2 / theta_j."""

    intercept: float
    beta: Floats
    theta: Floats
    converged: bool = True


def mean_fit(fits: Sequence[Fit]) -> Fit:
    """The mean of the linear predictors. Its variances are the mean ones."""
    intercept, beta, theta, converged = (np.array(v) for v in zip(*fits, strict=True))
    return Fit(
        float(intercept.mean()), beta.mean(0), theta.mean(0), bool(converged.all())
    )


class Laplace(NamedTuple):
    """A fit, with the curvature of its objective on the scale where theta is one.

    ``inverse_factor`` is the inverse Cholesky factor R of the curvature, so R'R is the
    posterior covariance at unit dispersion, and ``variances`` is its diagonal.
    """

    fit: Fit
    penalised_deviance: float
    logdet: float
    inverse_factor: Floats
    variances: Floats


def lower_times(lower: Floats, matrix: Floats) -> Floats:
    """The product with a lower triangular matrix. It may overwrite ``matrix``."""
    if not matrix.size:
        return matrix
    return np.asarray(dtrmm(1.0, lower.T, matrix.T, side=1, overwrite_b=1).T)


class Totals(NamedTuple):
    """What centring takes out of a problem. With no intercept the means are zero."""

    rows: int
    weight: float
    x_mean: Floats
    y_mean: float
    squares: float
    intercept: bool = True


@dataclass(frozen=True, eq=False)
class LeastSquares(ABC):
    blocks: Blocks
    totals: Totals
    xwy: Floats

    @abstractmethod
    def cross(self, left: Ints, right: Ints | None = None) -> Floats:
        """Rows ``left`` of the Gram matrix, in the columns ``right`` or in all."""

    @abstractmethod
    def times(self, beta: Floats) -> Floats:
        """The Gram matrix times ``beta``."""

    @abstractmethod
    def squares_of(self, beta: Floats) -> float:
        """The fitted values' sum of squares."""

    @abstractmethod
    def diagonal_blocks(self, columns: Ints) -> Floats:
        """For each row of ``columns``, that square block of the Gram matrix."""

    @abstractmethod
    def components(self, beta: Floats) -> Callable[[int], Floats]:
        """The columns of the Gram matrix of the terms' fitted values."""

    @abstractmethod
    def _ridge_path(self, scale: Floats, penalties: Floats) -> Floats:
        """The coefficients of the scaled columns, a row for each penalty."""

    @abstractmethod
    def tall(self) -> Tall:
        """The same problem, with its Gram matrix formed."""

    @property
    @abstractmethod
    def traces(self) -> Floats:
        """The trace of each term's block of the Gram matrix."""

    @property
    def rows(self) -> int:
        return self.totals.rows

    @property
    def has_intercept(self) -> bool:
        return self.totals.intercept

    def quadratic(self, fit: Fit | None) -> LeastSquares:
        """The least-squares approximation to the deviance near a fit: itself."""
        return self

    def restrict(self, terms: Ints) -> Tall:
        return self.take(*self.blocks.take(terms))

    def take(self, blocks: Blocks, columns: Ints) -> Tall:
        """These columns alone, in these blocks."""
        totals = self.totals._replace(x_mean=self.totals.x_mean[columns])
        return Tall(blocks, totals, self.xwy[columns], self.cross(columns, columns))

    def fit_of(self, beta: Floats, theta: Floats, converged: bool = True) -> Fit:
        return Fit(
            self.totals.y_mean - float(self.totals.x_mean @ beta),
            beta,
            theta,
            converged,
        )

    def deviance(self, fit: Fit) -> float:
        """The residual sum of squares of any fit, also one made on other rows."""
        totals, beta = self.totals, fit.beta
        level = totals.y_mean - fit.intercept - totals.x_mean @ beta
        spread = totals.squares - 2 * self.xwy @ beta + self.squares_of(beta)
        return max(float(spread), 0.0) + totals.weight * float(level) ** 2

    def ridge(self, theta: Floats, start: Fit | None = None) -> Fit:
        """The ridge fit with these prior variances; zero drops a term."""
        blocks, columns = self.blocks.take(terms := theta.nonzero()[0])
        scale = blocks.spread(np.sqrt(theta[terms]))
        beta = np.zeros(self.blocks.width)
        beta[columns] = scale * self._solve(columns, scale)
        return self.fit_of(beta, theta)

    def ridge_path(self, theta: Floats, penalties: Floats) -> list[Fit]:
        """``ridge(theta / penalty)`` for each penalty, from one eigendecomposition."""
        scale = self.blocks.spread(np.sqrt(theta))
        scaled = self._ridge_path(scale, penalties)
        return [
            self.fit_of(scale * u, theta / penalty)
            for u, penalty in zip(scaled, penalties, strict=True)
        ]

    def edf(self, fit: Fit) -> Floats:
        """Each term's share of the trace of the smoother matrix."""
        blocks, columns = self.blocks.take(terms := fit.theta.nonzero()[0])
        scale = blocks.spread(np.sqrt(fit.theta[terms]))
        edf = np.zeros(len(self.blocks))
        edf[terms] = blocks.sums(self._column_edf(columns, scale))
        return edf

    def covariance_factors(self, columns: Ints, scale: Floats) -> Factors:
        """For functions of these columns' coefficients, each over its ``scale``."""
        gram = self.cross(columns, columns)
        factor = solve_ridge(gram, self.xwy[columns], scale, True)[2]
        return lambda x: (whitened := x @ factor.T, whitened)

    def _solve(self, columns: Ints, scale: Floats) -> Floats:
        gram = self.cross(columns, columns)
        return solve_ridge(gram, self.xwy[columns], scale, False)[0]

    def _column_edf(self, columns: Ints, scale: Floats) -> Floats:
        gram = self.cross(columns, columns)
        return 1 - solve_ridge(gram, self.xwy[columns], scale, True)[3]


@dataclass(frozen=True, eq=False)
class Tall(LeastSquares):
    gram: Floats

    @classmethod
    def from_sums(
        cls, blocks: Blocks, sums: Floats, rows: int, intercept: bool = True
    ) -> Tall:
        """From the weighted cross-products of the columns (X, 1, y)."""
        weight = sums[-2, -2]
        means = sums[-2] / weight * intercept
        last, gram = (
            sums[-1] - sums[-2, -1] * means,
            np.outer(sums[-2, :-2], means[:-2]),
        )
        np.subtract(sums[:-2, :-2], gram, out=gram)
        totals = Totals(
            rows, weight, means[:-2], means[-1], max(last[-1], 0.0), intercept
        )
        return cls(blocks, totals, last[:-2], gram)

    def tall(self) -> Tall:
        return self

    def extended(self, blocks: Blocks, sums: Floats) -> Tall:
        """With more columns, given their rows of what `from_sums` takes."""
        totals, count = self.totals, self.blocks.width
        x_mean = np.append(
            totals.x_mean, sums[:, -2] / totals.weight * totals.intercept
        )
        gram = np.empty((blocks.width, blocks.width))
        gram[:count, :count] = self.gram
        gram[count:] = sums[:, :-2] - np.outer(sums[:, -2], x_mean)
        gram[:count, count:] = gram[count:, :count].T
        xwy = np.append(self.xwy, sums[:, -1] - sums[:, -2] * totals.y_mean)
        return Tall(blocks, totals._replace(x_mean=x_mean), xwy, gram)

    def cross(self, left: Ints, right: Ints | None = None) -> Floats:
        if right is None:
            return self.gram.take(left, axis=0)
        return submatrix(self.gram, left, right)

    def times(self, beta: Floats) -> Floats:
        return self.gram @ beta

    def squares_of(self, beta: Floats) -> float:
        return float(beta @ self.gram @ beta)

    def diagonal_blocks(self, columns: Ints) -> Floats:
        return self.gram[columns[:, :, None], columns[:, None, :]]

    def components(self, beta: Floats) -> Callable[[int], Floats]:
        products = self.blocks.sums(self.blocks.sums(self.gram * beta).T * beta)
        return products.__getitem__

    @cached_property
    def traces(self) -> Floats:
        return self.blocks.sums(self.gram.diagonal())

    def mixed(self, parts: Sequence[tuple[slice, Floats]]) -> Tall:
        """With a block for each part: its matrix times those columns."""

        def turned(values: Floats) -> Floats:
            each = (m @ values[own] for own, m in parts)
            return np.concatenate([values[:0], *each])

        sizes = [len(m) for _, m in parts]
        totals = self.totals._replace(x_mean=turned(self.totals.x_mean))
        gram = np.ascontiguousarray(turned(turned(self.gram).T))
        return Tall(Blocks(sizes), totals, turned(self.xwy), gram)

    def laplace(self, theta: Floats, start: Fit | None = None) -> Laplace:
        scale = self.blocks.spread(np.sqrt(theta))
        u, logdet, factor, variances = solve_ridge(self.gram, self.xwy, scale, True)
        fit = self.fit_of(scale * u, theta)
        deviance = self.totals.squares - float(self.xwy @ fit.beta)
        return Laplace(fit, deviance, logdet, factor, variances)

    def _ridge_path(self, scale: Floats, penalties: Floats) -> Floats:
        values, vectors = np.linalg.eigh(self.gram * scale * scale[:, None])
        values = np.maximum(values, 0.0)
        rotated = (scale * self.xwy) @ vectors
        return rotated / (values + penalties[:, None]) @ vectors.T


@dataclass(frozen=True, eq=False)
class Wide(LeastSquares):
    """``xt`` is columns by rows. It and ``y`` are centred and weighted."""

    xt: Floats
    y: Floats

    @classmethod
    def from_rows(
        cls,
        blocks: Blocks,
        xt: Floats,
        y: Floats,
        weights: Floats,
        intercept: bool = True,
    ) -> Wide:
        weight, roots = weights.sum(), np.sqrt(weights)
        x_mean, y_mean = (
            xt @ weights / weight * intercept,
            y @ weights / weight * intercept,
        )
        xt = xt - x_mean[:, None]
        xt *= roots
        y = (y - y_mean) * roots
        return cls(
            blocks,
            Totals(len(y), weight, x_mean, y_mean, y @ y, intercept),
            xt @ y,
            xt,
            y,
        )

    def tall(self) -> Tall:
        return Tall(self.blocks, self.totals, self.xwy, self.xt @ self.xt.T)

    def cross(self, left: Ints, right: Ints | None = None) -> Floats:
        first = self.xt.take(left, axis=0)
        if right is left:
            return first @ first.T
        return first @ (self.xt if right is None else self.xt.take(right, axis=0)).T

    def times(self, beta: Floats) -> Floats:
        return self.xt @ (beta @ self.xt)

    def squares_of(self, beta: Floats) -> float:
        fitted = beta @ self.xt
        return float(fitted @ fitted)

    def diagonal_blocks(self, columns: Ints) -> Floats:
        stacked = self.xt[columns]
        return stacked @ stacked.transpose(0, 2, 1)

    def components(self, beta: Floats) -> Callable[[int], Floats]:
        fitted = self.blocks.sums(self.xt * beta[:, None], axis=0)
        return lambda j: fitted @ fitted[j]

    @cached_property
    def traces(self) -> Floats:
        return self.blocks.sums(np.einsum("ij,ij->i", self.xt, self.xt))

    def _ridge_path(self, scale: Floats, penalties: Floats) -> Floats:
        scaled = self.xt * scale[:, None]
        values, vectors = np.linalg.eigh(scaled.T @ scaled)
        values = np.maximum(values, 0.0)
        dual = (self.y @ vectors) / (values + penalties[:, None]) @ vectors.T
        return dual @ scaled.T

    def covariance_factors(self, columns: Ints, scale: Floats) -> Factors:
        if len(columns) <= self.rows:
            return super().covariance_factors(columns, scale)
        scaled, _, factor = self._dual(columns, scale, True)
        explained = scaled @ factor.T
        return lambda x: (x, x - x @ explained @ explained.T)

    def _dual(self, columns: Ints, scale: Floats, invert: bool) -> tuple[Floats, ...]:
        """The dual form, with a coefficient for each row (Lin and Zhang, eq. 12)."""
        scaled = self.xt.take(columns, axis=0)
        scaled *= scale[:, None]
        c, _, factor, _ = solve_ridge(
            scaled.T @ scaled, self.y, np.ones(self.rows), invert
        )
        return scaled, c, factor

    def _solve(self, columns: Ints, scale: Floats) -> Floats:
        if len(columns) <= self.rows:
            return super()._solve(columns, scale)
        scaled, c, _ = self._dual(columns, scale, False)
        return scaled @ c

    def _column_edf(self, columns: Ints, scale: Floats) -> Floats:
        if len(columns) <= self.rows:
            return super()._column_edf(columns, scale)
        scaled, _, factor = self._dual(columns, scale, True)
        return ((scaled @ factor.T) ** 2).sum(axis=1)
