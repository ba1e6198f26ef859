"""Refuse values that cannot be fitted, naming the column and the row."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from .._runtime.arrays import Bools, Floats
from ..exceptions import DataError
from .data.table import where
from .spec import Variable


def check_columns(
    x: Floats,
    variables: Sequence[Variable],
    index: pd.Index,
    strict: bool,
    rows: Bools | None = None,
    may_be_empty: bool = False,
) -> None:
    """Refuse infinities in ``rows``, empty columns, and gaps if ``strict``."""
    if x.size and np.isfinite(x).all():
        return
    gaps, infinite = np.isnan(x), np.isinf(x)
    if rows is not None:
        infinite &= rows[:, None]
    if not may_be_empty and (empty := gaps.all(axis=0)).any():
        raise DataError(
            f"{variables[int(empty.argmax())].name!r} is missing in every row."
        )
    if infinite.any():
        j = int(infinite.any(axis=0).argmax())
        cause = (
            "infinite or undefined (as log(0) is)" if variables[j].code else "infinite"
        )
        raise DataError(
            f"{variables[j].name!r} is {cause} {where(infinite[:, j], index)}. "
            "Mend or drop those rows."
        )
    if strict and gaps.any():
        j = int(gaps.any(axis=0).argmax())
        raise DataError(
            f"{variables[j].name!r} is missing {where(gaps[:, j], index)}. Fill the "
            'gaps, or pass missing="drop" or "impute".'
        )
