"""A few rows to stand for many."""

from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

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
