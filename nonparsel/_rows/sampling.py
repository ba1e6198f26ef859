"""A few rows to stand for many."""

from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandas.util import hash_array

from .._formula import Design
from .._runtime.arrays import Floats, Ints
from .._runtime.parallel import blocks

type Keys = NDArray[np.uint64]
# Rows are told apart to this many parts of a column's range, so rounding cannot matter.
RESOLUTION = 2.0**34
# This only saves time: a column of so many rows stays in the cache.
CACHED_ROWS = 1 << 14

Spacing = Literal["middles", "strides", "ends"]


def subsample(
    ordered: NDArray[Any], size: int, spacing: Spacing | np.random.Generator = "middles"
) -> NDArray[Any]:
    """At most ``size`` of the rows of ``ordered``.

    "middles" takes the middle of each of ``size`` equal runs, "strides" every k-th row
    from the first, and "ends" even steps from the first row to the last. A generator
    draws them at random, and so also shuffles them.
    """
    count = len(ordered)
    if isinstance(spacing, np.random.Generator):
        return ordered[spacing.choice(count, min(size, count), replace=False)]
    if count <= size:
        return ordered
    if spacing == "strides":
        return ordered[:: -(-count // size)]
    if spacing == "ends":
        return ordered[np.arange(size) * (count - 1) // (size - 1)]
    return ordered[((np.arange(size) + 0.5) * count / size).astype(np.intp)]


def ends_of(design: Design) -> Floats:
    """The least and the greatest of each variable, and last of the response."""
    x, y = design.x, design.y
    return np.array([[*x.min(axis=0), y.min()], [*x.max(axis=0), y.max()]])


def row_keys(design: Design, ends: Floats, order: Ints | slice, salt: int = 0) -> Keys:
    """Random numbers that depend only on each row's variables and response.

    The rows with the least are then the same sample in any order, partitions or units.
    The keys come in ``order``, by which, with the ``salt``, copies are told apart.
    """
    names = [variable.name for variable in design.formula.variables]
    shares = np.empty(len(names) + 1)
    by_name = [*np.argsort(names), len(names)]
    shares[by_name] = np.random.default_rng(0).uniform(1, 2, len(shares))
    low, span = ends[0], np.where(ends[1] > ends[0], ends[1] - ends[0], np.inf)
    mixture = np.zeros(len(design.y))
    for rows in blocks(len(mixture), CACHED_ROWS):
        for j, column in enumerate([*design.x[rows].T, design.y[rows]]):
            mixture[rows] += (column - low[j]) * (RESOLUTION * shares[j] / span[j])
    keys = hash_array(np.rint(mixture[order]).astype(np.int64))
    ordered = np.sort(keys)
    if len(repeated := ordered[1:][ordered[1:] == ordered[:-1]]):
        tied = np.flatnonzero(pd.Series(keys).isin(repeated))
        copy = pd.Series(tied).groupby(keys[tied], sort=False).cumcount().to_numpy()
        later, copy = tied[copy > 0], copy[copy > 0]
        keys[later] = hash_array(keys[later] + (copy + (salt << 32)).astype("u8"))
    return keys


def least(keys: NDArray[Any], count: int) -> Ints:
    """The places of so many of the least keys, in their own order."""
    if len(keys) <= count:
        return np.arange(len(keys))
    return np.sort(np.argpartition(keys, count)[:count])
