"""Gaussian local fits from kernel-weighted sums of the rows' products.

Where all points have the same bandwidths, those sums are a matrix product, which is
several times faster than a pass over the rows for each point. Sums about a fixed origin
lose digits where rows are sparse, so each fit says whether it can be trusted.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ..._core.gaussian import kernel_block, multiply_by_planes
from ..._runtime.arrays import Bools, Floats, Ints
from ..._runtime.parallel import Runner
from .local import even_blocks

# Added to each column's local variance: a few hundred times the sums' rounding error.
RIDGE = 1e-13
# One over the length along which a fit extrapolates. Above it, the ridge would show.
STEEPEST = 1e3
# Of the kernel, in rows. With less, what was cut from its tails could matter.
LEAST_MASS = 1e-12
# The kernel is 0 below exp(-cut). This one only keeps slow subnormal numbers out.
NO_CUT = 150.0
# A trusted fit has the weight of so many rows at the cut, or those beyond could matter.
ROWS_AT_CUT = 3000
# Points times rows in one task, and the fewest points that pay for reading the sums.
TASK_PAIRS, TASK_POINTS = 1 << 19, 64


class Planes(NamedTuple):
    """Weighted least squares at each point, with ``x`` for a row's columns.

    The row's share of the estimate is its share of the kernel times
    ``1 + tilt @ (x - centre)``.
    """

    mass: Floats
    centre: Floats
    tilt: Floats
    slopes: Floats  # points by columns by responses
    estimate: Floats  # points by responses
    reach: Floats  # the point's squared Mahalanobis distance from the centre

    @classmethod
    def of(cls, sums: Floats, points: Floats) -> Planes:
        """From the kernel's sums of `products`; local constant if points are empty."""
        count, width = points.shape
        mass = np.maximum(sums[:, 0], LEAST_MASS)
        means = sums * ((mass > LEAST_MASS) / mass)[:, None]
        first, second = np.triu_indices(width + 1)
        gram = np.empty((count, width + 1, width + 1))
        gram[:, first, second] = gram[:, second, first] = means[:, : len(first)]
        cross = means[:, len(first) :].reshape(count, width + 1, -1)
        centre, level = gram[:, 0, 1:], cross[:, 0]
        spread = gram[:, 1:, 1:] - centre[:, :, None] * centre[:, None]
        sides = cross[:, 1:] - centre[:, :, None] * level[:, None]
        offset = points - centre
        solved = np.linalg.solve(
            spread + RIDGE * np.eye(width), np.dstack([offset, sides])
        )
        tilt, slopes = solved[:, :, 0], solved[:, :, 1:]
        estimate = level + np.einsum("pk,pkr->pr", offset, slopes)
        return cls(mass, centre, tilt, slopes, estimate, np.sum(offset * tilt, axis=1))

    def planes(self, points: Floats) -> tuple[Floats, Floats]:
        """On 1 and the columns: a row's share over its weight, and the first plane."""
        slopes = self.slopes[:, :, 0]
        shares = np.c_[1 - np.sum(self.tilt * self.centre, axis=1), self.tilt]
        level = self.estimate[:, 0] - np.sum(slopes * points, axis=1)
        return shares / self.mass[:, None], np.c_[level, slopes]

    def effects(self, points: Floats) -> Floats:
        """The derivative of a single response's estimate in each of the sums."""
        shares, plane = self.planes(points)
        i, j = np.triu_indices(plane.shape[1])
        pairs = shares[:, i] * plane[:, j] + (i != j) * shares[:, j] * plane[:, i]
        return np.c_[-pairs, shares]

    def trusted(self, largest: Floats, limit: float) -> Bools:
        """Where no digits were lost, and slopes add at most ``limit`` to the variance.

        ``largest`` is the most weight that the kernel gives to one row.
        """
        gentle = np.sum(self.tilt**2, axis=1) < STEEPEST**2
        return (
            gentle
            & (self.mass > LEAST_MASS)
            & (largest * self.reach < limit * self.mass)
        )


def products(columns: Floats, responses: Floats) -> Floats:
    """Products among 1 and the columns, then of those with each response; as rows."""
    design = np.vstack([np.ones(responses.shape[1]), columns])
    factors = [(row, design[k:]) for k, row in enumerate(design)]
    table = np.empty((product_count(len(columns), len(responses)), design.shape[1]))
    start = 0
    for row, others in factors + [(row, responses) for row in design]:
        np.multiply(row, others, out=table[start : start + len(others)])
        start += len(others)
    return table


def product_count(columns: int, responses: int) -> int:
    return (columns + 1) * (columns + 2 * responses + 2) // 2


@dataclass(frozen=True, eq=False)
class MomentSmoother:
    """``columns`` and ``responses`` are centred, and have the rows on the last axis.

    There is a bandwidth for each column. Rows with one label are left out together.
    """

    columns: Floats
    responses: Floats
    weights: Floats
    labels: Floats
    bandwidths: Floats
    degree: int
    limit: float
    cut: float = NO_CUT

    def fits(
        self, points: Floats, skipped: Floats, differentiate: bool, runner: Runner
    ) -> tuple[Floats, Floats, Bools]:
        """Estimates, the first one's derivative in each bandwidth, and which to trust.

        Each point's fit leaves out the rows whose label is ``skipped``.
        """
        task = partial(self.block, self.table(), points, skipped, differentiate)
        size = max(TASK_POINTS, TASK_PAIRS // len(self.weights))
        parts = runner.map(task, even_blocks(len(points), size), "Smoothing")
        estimate, z, trusted = map(np.concatenate, zip(*parts, strict=True))
        return estimate, z, trusted

    def table(self) -> Floats:
        """Each row's `products` with the first response, rows by products."""
        return products(self.columns[self.sloped], self.responses[:1]).T

    def on_rows(self, rows: Ints) -> MomentSmoother:
        return replace(
            self,
            columns=self.columns.take(rows, axis=1),
            responses=self.responses.take(rows, axis=1),
            weights=self.weights[rows],
            labels=self.labels[rows],
        )

    @cached_property
    def scaled(self) -> Floats:
        """The columns in the units in which the kernel is exp(-squared distance)."""
        return np.ascontiguousarray(self.columns * self._stretch[:, None])

    @property
    def sloped(self) -> slice:
        """The columns that get a slope."""
        return slice(None if self.degree else 0)

    @cached_property
    def _with_response(self) -> Floats:
        return np.vstack([self.columns[self.sloped], self.responses[:1]])

    @cached_property
    def _powers(self) -> Floats:
        return np.vstack([np.ones(len(self.weights)), self.columns, self.columns**2])

    @property
    def _stretch(self) -> Floats:
        return np.sqrt(0.5) / self.bandwidths

    def block(
        self,
        table: Floats,
        points: Floats,
        skipped: Floats,
        differentiate: bool,
        chosen: slice | Ints,
    ) -> tuple[Floats, Floats, Bools]:
        """`fits` at a few ``chosen`` points, given the `table`."""
        points, skipped = points[chosen], skipped[chosen]
        at = np.ascontiguousarray(points * self._stretch)
        kernel, largest = kernel_block(
            self.scaled, self.weights, self.labels, at, skipped, self.cut
        )
        fit = Planes.of(kernel @ table, points[:, self.sloped])
        estimate, z = fit.estimate, np.zeros(points.shape)
        if differentiate or len(self.responses) > 1:
            shares, plane = fit.planes(points[:, self.sloped])
            if self.degree:
                multiply_by_planes(kernel, np.ascontiguousarray(shares), self.columns)
            else:
                kernel *= shares
            estimate = (
                kernel @ self.responses.T if len(self.responses) > 1 else estimate
            )
        if differentiate:
            # Z is the fit to the local plane's residuals times the squared offsets.
            residuals = np.ascontiguousarray(np.c_[-plane, np.ones(len(points))])
            multiply_by_planes(kernel, residuals, self._with_response)
            sums = kernel @ self._powers.T
            first, second = np.hsplit(sums[:, 1:], 2)
            z = second - points * (2 * first - points * sums[:, :1])
        whole = fit.mass > ROWS_AT_CUT * np.exp(-self.cut) * self.weights.mean()
        trusted = whole & fit.trusted(largest, self.limit)
        return estimate, z / self.bandwidths**3, trusted
