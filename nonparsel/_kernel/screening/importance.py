"""The marginal and conditional importance of every column, and their null values.

Equation numbers are those of Feng, Wu and Stefanski.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from ..._core.binned import binned_fits
from ..._core.marginal import marginal_fits
from ..._core.ranks import sort_columns
from ..._runtime.arrays import Floats, Ints
from ..._runtime.parallel import SERIAL, Runner, blocks
from ..._runtime.stored import stored
from ..smoothing.grid import EXACT_ROWS
from ..smoothing.group_noise import decorrelated
from .binned import MOST_BINS, Bins, Coded
from .columns import ScreenedColumns, to_unit
from .expansion import GridSmoother, KernelExpansion

# A task has about so many values, to stay in the cache, and at most so many operations.
BLOCK_VALUES, BLOCK_OPERATIONS = 2**16, 2**28
# The most rows for which the core sorts a column and tells whether it has ties.
LARGEST_GRID = 2**14


@stored("FBISImportance")
@dataclass(frozen=True, eq=False)
class Importance:
    """A value for each column; ``null`` has a row of them for each permutation.

    ``favoured_below`` is the tau under which criterion (4) favours the bandwidth
    over infinity. ``rows`` counts the rows that the column has.
    """

    measure: Floats
    null: Floats
    favoured_below: Floats
    trace: Floats
    rows: Ints


@dataclass(frozen=True, eq=False)
class Screen:
    """What all the screening passes of one fit share.

    Each row of ``permutations`` reorders the response against the columns. The
    weights are positive. What the rows of ``groups`` share is taken out of the noise,
    so that a column has the same null distribution however it varies within them.
    """

    columns: ScreenedColumns
    weights: Floats
    bandwidth: float
    transform: str
    permutations: Ints
    runner: Runner = SERIAL
    groups: Ints | None = None

    def marginal(self, y: Floats, rough: bool = False) -> Importance:
        """Equation (18). With ``rough``, a table of many rows is binned first."""
        root = np.ones((1, len(y)))
        if rough and (bins := self._bins):
            y, given = self._unshared(y, root), np.zeros(len(y), dtype=np.intp)
            fits, rows = self._binned_fits(y, bins, given, np.ones((1, 1)))
        else:
            fits, rows = self._fits(y, root)
        return self._importance(fits, rows, fits[..., 3])

    def of_classes(self, codes: Floats) -> Importance:
        """Equation (18), with the sums of squares pooled over the classes' indicators.

        Each has unit variance and counts by one less its share, as in Pearson's
        chi-square. For two classes that is `marginal`.
        """
        root, classes = np.ones((1, len(codes))), np.unique(codes)
        if len(classes) == 1:
            return self.marginal(codes)
        pooled: Floats = np.zeros(())
        for code in classes:
            indicator = (codes == code).astype(float)
            fits, rows = self._fits(indicator, root)
            share = np.average(indicator, weights=self.weights)
            pooled = pooled + (1 - share) / (len(classes) - 1) * fits
        return self._importance(pooled, rows, pooled[..., 3])

    def conditional(
        self, y: Floats, z: Floats, levels: int = 0, rough: bool = False
    ) -> Importance:
        """Equation (20), given a complete column ``z`` with this many levels."""
        unit = to_unit(z[None], np.array([levels]), self.transform)
        if rough and levels <= MOST_BINS and (bins := self._bins):
            given = bins.codes(unit, np.array([levels]))[0].astype(np.intp)
            if self.groups is not None:  # Nothing else here needs the costly root.
                y = self._unshared(y, self._root(unit[0], levels))
            kernel = np.eye(levels) if levels else bins.kernel
            fits, rows = self._binned_fits(y, bins, given, kernel)
        else:
            fits, rows = self._fits(y, self._root(unit[0], levels))
        return self._importance(fits, rows, fits[..., 3] - fits[..., 1])

    @cached_property
    def _bins(self) -> Bins | None:
        if len(self.weights) <= EXACT_ROWS:
            return None
        return Bins.of(self.bandwidth, int(self.columns.levels.max()))

    def _root(self, unit: Floats, levels: int) -> Floats:
        """Rows R for which R'R is the kernel matrix of a complete column."""
        if levels:
            return (unit == np.arange(levels)[:, None]).astype(float)
        return KernelExpansion.of(self.bandwidth).root(unit)

    def _binned_fits(
        self, y: Floats, bins: Bins, given: Ints, kernel: Floats
    ) -> tuple[Floats, Ints]:
        response = self._response(y)

        def task(block: Coded) -> tuple[Floats, Ints]:
            codes, levels = block
            return binned_fits(codes, levels, bins.kernel, given, kernel, *response)

        coded = self.columns.binned(bins, self.transform, self.runner)
        return _joined(self.runner.share(task, coded))

    def _unshared(self, y: Floats, root: Floats) -> Floats:
        """Without what groups share, beyond the smooth on the column of ``root``."""
        if self.groups is None:
            return y
        weights = self.weights / self.weights.mean()
        y = standardise(y, weights)
        known = (root @ (weights * y)) @ root / ((root @ weights) @ root)
        return known + decorrelated(y - known, weights, self.groups)

    def _response(self, y: Floats) -> tuple[Floats, Floats, Ints]:
        """The response and weights as they are screened, and the orders to try."""
        weights = self.weights / self.weights.mean()
        orders = np.vstack([np.arange(len(y)), self.permutations])
        return standardise(y, weights), weights, orders

    def _importance(self, fits: Floats, rows: Ints, complexity: Floats) -> Importance:
        return importance_of(fits, rows, complexity, len(self.weights), self.bandwidth)

    def _fits(self, y: Floats, root: Floats) -> tuple[Floats, Ints]:
        n, kernel = len(y), KernelExpansion.of(self.bandwidth)
        y, weights, orders = self._response(self._unshared(y, root))
        shared = (
            self.transform == "rank"
            and len(root) == 1
            and n <= LARGEST_GRID
            and np.ptp(weights) == 0
        )
        task = _Pass(
            self.columns,
            self.transform,
            y,
            weights,
            root,
            orders,
            kernel,
            GridSmoother.of(kernel, n) if shared else None,
        )
        operations = n * len(orders) * len(root) * len(kernel.spectrum)
        width = max(1, min(max(BLOCK_VALUES // n, 32), BLOCK_OPERATIONS // operations))
        cuts = blocks(len(self.columns), width)
        return _joined(self.runner.map(partial(_fit_block, task), cuts, "Screening"))


def _joined(parts: Iterable[tuple[Floats, Ints]]) -> tuple[Floats, Ints]:
    """The fits and the row counts of blocks of columns, side by side."""
    fits, rows = zip(*parts, strict=True)
    return np.concatenate(fits, axis=1), np.concatenate(rows)


def importance_of(
    fits: Floats, rows: Ints, complexity: Floats, n: int, bandwidth: float
) -> Importance:
    """From each order's sums of squares and traces, without and with each column."""
    p = len(rows)
    rss_without, trace_without, rss, trace = np.moveaxis(fits, -1, 0)
    added = trace - trace_without
    # A constant column adds nothing, and one that tells every row apart shows
    # nothing. The response has unit variance.
    tested = (added > 1e-6) & (rows - trace > 1e-6) & (rss_without > 1e-12 * n)
    with np.errstate(divide="ignore", invalid="ignore"):
        gain = np.log(rss_without / np.maximum(rss, 1e-12 * rss_without))
        # A log ratio from fewer rows is noisier. This factor, 1 for a complete
        # column, gives every column the same null distribution.
        gain *= (rows - trace) / (n - trace)
        gain /= np.sqrt(np.log(max(n, p)) / n * bandwidth)
        measure = np.where(tested, gain / complexity, 0.0)
        favoured_below = np.where(tested, gain / added, 0.0)
    return Importance(measure[0], measure[1:], favoured_below[0], trace[0], rows)


def standardise(y: Floats, weights: Floats) -> Floats:
    """Weighted mean 0 and variance 1, or zeros if ``y`` is constant."""
    span = np.ptp(y)
    if span == 0:
        return np.zeros(len(y))
    centred = (y - y.min()) / span
    centred -= np.average(centred, weights=weights)
    return centred / np.sqrt(np.average(centred**2, weights=weights))


@dataclass(frozen=True, eq=False)
class _Pass:
    """What the blocks of an exact screen share. Untied ranks can use the ``grid``."""

    columns: ScreenedColumns
    transform: str
    y: Floats
    weights: Floats
    root: Floats
    orders: Ints
    kernel: KernelExpansion
    grid: GridSmoother | None


def _fit_block(task: _Pass, block: slice) -> tuple[Floats, Ints]:
    """What ``marginal_fits`` gives, for each order of the response, and row counts."""
    values, levels = task.columns.block(block), task.columns.levels[block]
    width, n = values.shape
    fits, rows = np.empty((len(task.orders), width, 4)), np.full(width, n)
    rest = np.ones(width, dtype=bool)
    if task.grid is not None:
        order, untied = sort_columns(values)
        rest = ~untied | (levels > 0)
        order = order[~rest] if rest.any() else order
        total = task.y @ task.y
        fits[:] = total, 1.0, total, task.grid.trace
        by_rank = np.empty(order.shape)
        for fit, y in zip(fits, task.y[task.orders], strict=True):
            fit[~rest, 2] -= task.grid.explained(y.take(order, None, by_rank, "clip"))
    if rest.any():
        unit = to_unit(values[rest], levels[rest], task.transform)
        rows[rest] = n - np.isnan(unit).sum(axis=1)
        for pair in blocks(len(task.orders), 2):
            orders = task.orders[pair]
            fits[pair, rest] = marginal_fits(
                unit,
                levels[rest],
                task.y[orders],
                task.weights[orders],
                np.ascontiguousarray(task.root[:, orders].swapaxes(0, 1)),
                task.kernel.spectrum,
                task.kernel.frequency,
            ).swapaxes(0, 1)
    return fits, rows
