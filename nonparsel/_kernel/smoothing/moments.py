"""Gaussian local fits from kernel-weighted sums of the rows' products.

Where all points have the same bandwidths, they share each row's products, which is
several times faster than a pass over the rows for each point. Sums about a fixed origin
lose digits where rows are sparse, so each fit says whether it can be trusted.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.spatial import KDTree

from ..._core.moments import moment_fits
from ..._runtime.arrays import Bools, Floats, Ints
from ..._runtime.parallel import Runner
from .local import even_blocks, indicator_counts

# Added to each column's local variance: a few hundred times the sums' rounding error.
RIDGE = 1e-13
# One over the length along which a fit extrapolates. Above it, the ridge would show.
STEEPEST = 1e3
# Of the kernel, in rows. With less, what was cut from its tails could matter.
LEAST_MASS = 1e-12
# The kernel is 0 below exp(-cut). The first only keeps slow subnormal numbers out. The
# second is about 4 bandwidths: in six narrow variables, under 1% of the kernel is lost.
NO_CUT, CUT = 150.0, 9.0
# A trusted fit has the weight of so many rows at the cut, or those beyond could matter.
ROWS_AT_CUT = 3000
# Points times rows times products in one task: a millisecond or two of work, or less
# if the kernel is cut. Each task also clears scratch for every row while it holds the
# GIL, so a pass of more than FEW_TASKS has longer ones, by up to that factor.
TASK_SIZE, FEW_TASKS = 1 << 24, 16
# The points that the core fits side by side.
TILE = 16


def trusted_fits(
    mass: Floats, largest: Floats, reach: Floats, steepness: Floats, limit: float
) -> Bools:
    """Where no digits were lost, and slopes add at most ``limit`` to the variance.

    ``largest`` is the most weight that the kernel gives to one row.
    """
    gentle = (steepness < STEEPEST**2) & (mass > LEAST_MASS)
    return gentle & (largest * reach / limit < mass)


@dataclass(frozen=True, eq=False)
class MomentSmoother:
    """Rows as `moment_fits` takes them. They serve for any bandwidths."""

    order: Ints  # of the variables: the numbers, then the factors
    x: Floats
    levels: Ints
    weights: Floats
    labels: Floats
    cells: Ints
    places: Ints
    pairs: Ints
    table: Floats
    others: Floats
    responses: int

    @classmethod
    def of(
        cls,
        x: Floats,
        levels: Sequence[int],
        y: Floats,
        weights: Floats,
        labels: Ints,
        degree: int,
    ) -> MomentSmoother:
        """``y`` is centred, rows by responses. Rows of one label leave out together."""
        counts = indicator_counts(levels)
        order = np.argsort(counts > 0, kind="stable")
        counts, numbers, n = counts[order], np.sum(counts == 0), len(x)
        x = x.T[order] - 0.5 * (counts == 0)[:, None]
        rows = np.lexsort([np.arange(n), *x[numbers:]])
        x, y = x.take(rows, axis=1), y[rows]
        changes = np.diff(x[numbers:], prepend=0).any(axis=0)
        widths = np.maximum(counts, 1)[: len(x) * degree]
        places = np.tile(np.cumsum([0, 1, *widths], dtype=np.intp), (n, 1))
        places[:, 1 + numbers : -1] += x[numbers : len(widths)].T.astype(np.intp)
        design = np.vstack([np.ones(n), x[: numbers * degree], y[:, 0]])
        first, second = np.triu_indices(len(design))
        pairs = np.empty((len(design), len(design)), dtype=np.intp)
        pairs[first, second] = pairs[second, first] = np.arange(len(first))
        # A level's indicator is 1 in its cell, as the intercept is.
        sources = [0, *(0 if counts[k] else k + 1 for k in range(len(widths))), -1]
        return cls(
            order,
            x,
            counts,
            weights[rows] / weights.max(),
            labels[rows].astype(float),
            np.cumsum(changes, dtype=np.intp),
            places,
            pairs[np.ix_(sources, sources)],
            _padded((design[first[:-1]] * design[second[:-1]]).T),
            _padded(y[:, 1:]),
            y.shape[1],
        )

    def fits(
        self,
        bandwidths: Floats,
        points: Floats,
        skipped: Ints,
        differentiate: bool,
        limit: float,
        cut: float,
        runner: Runner,
    ) -> tuple[Floats, Floats, Bools]:
        """Estimates, the first one's derivative in each bandwidth, and which to trust.

        Each point's fit leaves out the rows whose label is ``skipped``.
        """
        h = bandwidths[self.order]
        points = points[:, self.order] - 0.5 * (self.levels == 0)
        near = np.arange(len(points))
        if cut < NO_CUT:  # Close points reach the same rows, and skip the same.
            near = KDTree(points / h, leafsize=TILE, compact_nodes=False).indices
        task = partial(
            self._block, 0.5 / h**2, cut, points, skipped.astype(float), differentiate
        )
        work = len(self.x[0]) * (self.table.shape[1] + self.responses + 8 * len(h) + 32)
        count, size = -(-len(points) // TILE), TASK_SIZE / (TILE * work)
        cuts = even_blocks(
            count, int(np.clip(count / FEW_TASKS, size, FEW_TASKS * size))
        )
        tasks = [near[TILE * tiles.start : TILE * tiles.stop] for tiles in cuts]
        found = np.empty((len(points), 5 + len(h) + self.others.shape[1]))
        found[near] = np.concatenate(list(runner.map(task, tasks, "Smoothing")))
        mass, largest, reach, steepness = found[:, :4].T
        z, estimate = np.hsplit(found[:, 4:], [len(h)])
        trusted = trusted_fits(mass, largest, reach, steepness, limit)
        trusted &= mass > ROWS_AT_CUT * np.exp(-cut) * self.weights.mean()
        z = (z / h**3)[:, np.argsort(self.order)]
        return estimate[:, : self.responses], z, trusted

    def _block(
        self,
        rates: Floats,
        cut: float,
        points: Floats,
        skipped: Floats,
        differentiate: bool,
        chosen: Ints,
    ) -> Floats:
        return moment_fits(
            self.x,
            rates,
            self.levels,
            self.weights,
            self.labels,
            self.cells,
            self.places,
            self.pairs,
            self.table,
            self.others,
            cut,
            RIDGE,
            np.ascontiguousarray(points[chosen]),
            skipped[chosen],
            differentiate,
        )


def _padded(table: Floats) -> Floats:
    padded = np.zeros((len(table), -(-table.shape[1] // 4) * 4))
    padded[:, : table.shape[1]] = table
    return padded
