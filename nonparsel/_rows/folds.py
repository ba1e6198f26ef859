"""Folds for cross-validation."""

import numpy as np

from .._runtime.arrays import Ints


def assign_folds(order: Ints, count: int, seed: int) -> list[Ints]:
    """Deal each run of ``count`` rows, in the given order, at random among the folds.

    With rows in order of the response, every fold has the response's whole range.
    """
    runs = np.tile(np.arange(count, dtype=np.int32), (-(-len(order) // count), 1))
    labels = np.empty(len(order), dtype=np.int32)
    labels[order] = (
        np.random.default_rng(seed).permuted(runs, axis=1).flat[: len(order)]
    )
    return [np.flatnonzero(labels == fold) for fold in range(count)]
