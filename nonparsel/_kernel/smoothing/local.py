"""Tasks of local fits: how points are cut into blocks, and what a block returns."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._core.window import local_fits
from ..._runtime.arrays import Bools, Floats, Ints
from ..._runtime.parallel import blocks


class LocalFits(NamedTuple):
    """What `Smoother.evaluate` finds; the first axis runs over the points."""

    estimate: Floats
    leverage: Floats  # the weight of the point's own row in its estimate
    empty: Bools  # the Epanechnikov window held no row, so a Gaussian one was used
    z: Floats  # the estimate's derivative in each bandwidth
    s: Floats  # the standard error of z, if row i has variance 1 / weights[i]
    # By variable and row: z's weights on the standardised responses. They are large, so
    # they stay in their blocks of points.
    kernels: Sequence[Floats]


def even_blocks(count: int, most: int) -> list[slice]:
    """One block, or an even number of like ones, so that threads end together."""
    tasks = -(-count // max(most, 1))
    return blocks(count, -(-count // (tasks + tasks % 2 if tasks > 1 else 1)))


def indicator_counts(levels: Sequence[int]) -> Ints:
    """Each variable's indicators. A factor of two levels is a number that is 0 or 1."""
    return np.array([count * (count > 2) for count in levels], dtype=np.intp)


def fit_block(
    data: tuple[Floats, Ints, Floats, Floats],
    settings: tuple[int, bool, float, Ints, Floats],
    points: Floats,
    bandwidths: Floats,
    own: Ints,
    leave_out: bool,
    wanted: np.ndarray,
    errors: bool,
    kernels: int,
    block: slice,
) -> tuple[np.ndarray, ...]:
    return local_fits(
        *(data + settings),
        points[block],
        bandwidths[block],
        own[block],
        leave_out,
        wanted[block],
        errors,
        kernels,
    )
