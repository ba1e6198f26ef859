"""Leave-one-out fits at every row in linear time, by way of a grid.

Each row's products are spread over the nearest nodes, blurred along each axis, and read
back. The result is the exact left-out fit for a kernel that is within about 1% of the
Gaussian one, so straight lines are still reproduced.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial, reduce
from math import prod
from operator import iadd
from typing import NamedTuple

import numpy as np

from ..._core.lattice import exchange, fit_planes
from ..._runtime.arrays import Bools, Floats, Ints
from ..._runtime.parallel import Runner
from .local import even_blocks
from .moments import LEAST_MASS, RIDGE, trusted_fits

# Up to so many rows, the exact fit is quick enough.
EXACT_ROWS = 750
# In ranges. From here a kernel is so flat that the two ends of an axis describe it.
FLAT_BANDWIDTH = 2.0
# Between nodes, in bandwidths. The kernel's error falls as the cube of it.
# Beyond a few variables, kernels are wide and nodes many, so the wider spacing serves.
SPACINGS, FEW_VARIABLES = (0.75, 1.0), 3
# The most nodes on an axis, and the most sums on the whole grid (32 MB of them).
MOST_NODES, MOST_SUMS = 1000, 1 << 22
# Each variable at least doubles the nodes, so no grid pays with more.
MOST_VARIABLES = 16
# A fit is left to the exact kernel where the row itself would outweigh all the others
# by so much, since it then rests on the kernel's tails.
LONELY = 3.0
# Rows times nodes times sums in one task: a few milliseconds of work.
TASK_SIZE = 1 << 21
# Measured costs, in additions to a node: of a pair of rows without a grid, and with
# one, of a row and of each of its sums.
PAIR_COST, ROW_COST, SOLVING_COST = 3, 2000, 60


class LatticeAxis(NamedTuple):
    """Each row's first node, and its shares in the few from there, nodes by rows.

    ``blur`` is the kernel between nodes, and ``change`` the bandwidth's effect on it.
    """

    first: Ints
    shares: Floats
    blur: Floats
    change: Floats

    @classmethod
    def of(cls, x: Floats, levels: int, h: float, spacing: float) -> LatticeAxis | None:
        """None if the bandwidth would take too many nodes."""
        values, step, stretch = np.unique(x), spacing * h, 1.0
        if min(len(values), np.inf if levels else 1 / step) > MOST_NODES:
            return None
        if levels or len(values) <= 3 + 1 / step:
            first, shares = np.searchsorted(values, x), np.ones((1, len(x)))
        elif h >= FLAT_BANDWIDTH:
            values, shares = np.array([0.0, 1.0]), np.array([1 - x, x])
            first = np.zeros(len(x), dtype=np.intp)
        else:  # Quadratic B-splines, which do a part of the blurring themselves.
            places = x / step
            first = places.astype(np.intp)
            t = places - first
            shares = np.array([(1 - t) ** 2, 1 + 2 * t * (1 - t), t**2]) / 2
            values = step * np.arange(first.max() + 3)
            stretch = 1 / (1 - spacing**2 / 2)
        gaps = values[:, None] - values
        squares = (gaps != 0 if levels else gaps**2) * (stretch / h**2)
        # The cut keeps slow subnormal numbers out of the products.
        blur = np.where(squares < 120, np.exp(-0.5 * np.minimum(squares, 120)), 0.0)
        return cls(first, shares, blur, blur * squares * stretch / h)

    def own(self, kernel: Floats) -> Floats:
        """This kernel between each row and itself."""
        near = kernel[: len(self.shares), : len(self.shares)]
        return np.sum(self.shares * (near @ self.shares), axis=0)


class Planes(NamedTuple):
    """Weighted least squares at each point, from the kernel's sums of `products`."""

    mass: Floats
    reach: Floats  # the point's squared Mahalanobis distance from the kernel's centre
    steepness: Floats  # the squared slope of the rows' shares over their weights
    estimate: Floats  # points by responses
    effects: Floats  # a single response's derivative in each sum, if it was wanted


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


class QuickFit(NamedTuple):
    """``gradient(scores)`` is that of ``scores @ estimate`` in the bandwidths.

    It needs a differentiable fit of one response, and counts the trusted rows only.
    """

    estimate: Floats
    trusted: Bools
    gradient: Callable[[Floats], Floats]


@dataclass(frozen=True, eq=False)
class Lattice:
    """The rows on a grid that suits one set of bandwidths."""

    axes: Sequence[LatticeAxis]
    order: Ints  # the variable of each axis
    columns: Floats  # those that get a slope
    responses: Floats
    weights: Floats
    cuts: Sequence[slice]  # the rows of each task
    runner: Runner

    @classmethod
    def of(
        cls,
        x: Floats,
        levels: Sequence[int],
        bandwidths: Floats,
        columns: Floats,
        responses: Floats,
        weights: Floats,
        runner: Runner,
    ) -> Lattice | None:
        """None where a pass over the pairs of rows would be as quick.

        ``x`` has factors as codes. ``columns`` and ``responses`` are centred, and have
        the rows on the last axis.
        """
        n, count = len(weights), product_count(len(columns), len(responses))
        spare = PAIR_COST * n * n - n * (ROW_COST + SOLVING_COST * count)
        if len(levels) > MOST_VARIABLES or spare < 0:
            return None
        axis_of = partial(LatticeAxis.of, spacing=SPACINGS[len(levels) > FEW_VARIABLES])
        axes = list(filter(None, map(axis_of, x.T, levels, bandwidths, strict=False)))
        if len(axes) < len(levels):
            return None
        shape = [len(axis.blur) for axis in axes]
        touched = prod(len(axis.shares) for axis in axes)
        cost = count * (
            2 * n * touched + prod(shape) * (4 * len(shape) + sum(shape) / 2)
        )
        if prod(shape) * count > MOST_SUMS or cost > spare:
            return None
        size = max(TASK_SIZE // ((touched + 64) * count), 8 * prod(shape) // touched, 1)
        cuts = even_blocks(n, size)
        # Products along a short axis are quick only if much lies beyond it.
        order = np.argsort(shape, kind="stable")
        axes = [axes[k] for k in order]
        return cls(axes, order, columns, responses, weights, cuts, runner)

    def left_out(self, differentiable: bool) -> QuickFit:
        table = products(self.columns, self.responses) * self.weights
        table = np.ascontiguousarray(table.T)
        # A gradient needs the sums as they were before each blur, and two spares.
        d, nodes = len(self.axes), prod(len(axis.blur) for axis in self.axes)
        stages = np.empty((d + 2 if differentiable else 2, nodes, table.shape[1]))
        sums = self._spread(table, stages[0])
        for k, axis in enumerate(self.axes):
            sums = self._along(k, axis.blur, sums, stages[(k + 1) % len(stages)])
        own = np.prod([axis.own(axis.blur) for axis in self.axes], axis=0)
        read = partial(self._read, sums, table, own, differentiable)
        parts = self.runner.share(read, self.cuts)
        fit = Planes(*map(np.concatenate, zip(*parts, strict=True)))
        largest = own * self.weights.mean()
        trusted = trusted_fits(fit.mass, largest, fit.reach, fit.steepness, LONELY)
        trusted &= np.maximum(largest, own * self.weights) < LONELY * fit.mass

        def gradient(scores: Floats) -> Floats:
            # The scores are spread too, so that no more is read back at the rows.
            effects = fit.effects * (scores * trusted)[:, None]
            itself = own * np.einsum("ik,ik->i", effects, table)
            pulls, spare = self._spread(effects, stages[d]), stages[d + 1]
            slopes = np.empty(d)
            for k, axis in reversed(list(enumerate(self.axes))):
                slopes[k] = np.vdot(
                    pulls, self._along(k, axis.change, stages[k], spare)
                )
                slopes[k] -= itself @ (axis.own(axis.change) / axis.own(axis.blur))
                if k:
                    pulls, spare = self._along(k, axis.blur, pulls, spare), pulls
            return slopes[np.argsort(self.order)]

        return QuickFit(fit.estimate, trusted, gradient)

    def _along(self, k: int, kernel: Floats, sums: Floats, out: Floats) -> Floats:
        shape = prod(len(axis.blur) for axis in self.axes[:k]), len(kernel), -1
        np.matmul(kernel, sums.reshape(shape), out=out.reshape(shape))
        return out

    def _spread(self, values: Floats, out: Floats) -> Floats:
        def part(block: slice) -> Floats:
            sums = np.empty_like(out) if block.start else out
            sums[:] = 0
            self._exchange(sums, np.ascontiguousarray(values[block]), block, False)
            return sums

        return reduce(iadd, self.runner.share(part, self.cuts))

    def _read(
        self,
        sums: Floats,
        table: Floats,
        own: Floats,
        differentiate: bool,
        block: slice,
    ) -> Planes:
        found = np.empty(table[block].shape)
        self._exchange(sums, found, block, True)
        found -= own[block, None] * table[block]
        points = np.ascontiguousarray(self.columns[:, block].T)
        return Planes(*fit_planes(found, points, LEAST_MASS, RIDGE, differentiate))

    def _exchange(self, sums: Floats, values: Floats, block: slice, read: bool) -> None:
        first, steps, widths, shares = self._boxes
        exchange(sums, values, first[block], steps, widths, shares[block], read)

    @cached_property
    def _boxes(self) -> tuple[Ints, Ints, Ints, Floats]:
        """Each row's nodes and its shares in them, as `exchange` takes them."""
        shape = [len(axis.blur) for axis in self.axes]
        widths = np.array([len(axis.shares) for axis in self.axes], dtype=np.intp)
        first = np.ravel_multi_index([axis.first for axis in self.axes], shape)
        box = np.indices(widths.tolist(), sparse=True)
        # The last axis runs fastest, since its nodes are neighbours in memory.
        shares = np.vstack([axis.shares for axis in self.axes[::-1]])
        steps = np.ravel_multi_index(box, shape).ravel()
        return first, steps, widths[::-1].copy(), shares.T.copy()
