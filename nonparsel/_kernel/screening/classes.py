"""Screen against a response of several classes, through an indicator for each."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..._formula import WideDesign
from ..._rows import row_order
from ..._runtime.arrays import Floats
from ..._runtime.wording import listing
from ...exceptions import DataError
from .columns import ScreenedColumns

# Each class costs a pass over the table, and a response with more is seldom a category.
MOST_CLASSES = 50


def check_classes(design: WideDesign) -> None:
    response = design.formula.response
    if response.is_factor and (count := len(np.unique(design.y))) > MOST_CLASSES:
        raise DataError(
            f"The response {response.name!r} has {count:,} classes "
            f"({listing(response.levels)}), and the limit is {MOST_CLASSES}. Merge the "
            "rare ones or, if it holds amounts, convert it to numbers."
        )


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
