"""Screen against a response of several classes, through an indicator for each."""

from collections.abc import Iterator

import numpy as np

from ..._rows import row_order
from ..._runtime.arrays import Floats
from .columns import ScreenedColumns


def canonical_classes(columns: ScreenedColumns, y: Floats) -> Floats:
    """The classes numbered by their rows, so that names do not steer the permutation.

    They go by size, and then by as many columns as the ties need.
    """
    codes = np.unique(y, return_inverse=True)[1]

    def keys() -> Iterator[Floats]:
        yield np.bincount(codes).astype(float)
        for j in columns.by_name(range(len(columns))):
            # A curve tells apart classes that have one mean, as a balanced design's do.
            curve = np.cos(columns.unit([j], "rank")[0])
            yield np.bincount(codes, curve).astype(float).round(8)

    return np.argsort(row_order(keys()))[codes].astype(float)
