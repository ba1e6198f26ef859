"""The weights of the rows, and what their scale means."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from .._runtime.arrays import Floats
from ..exceptions import DataError
from .checks import where
from .columns import plain_column
from .values import read_values


def read_weights(weights: Any, name: str, index: pd.Index) -> Floats:
    if weights is None:
        return np.ones(len(index))
    if np.shape(weights) != (len(index),):
        raise DataError(
            f"weights must be a column's name or one number for each of the "
            f"{len(index):,} rows, not something of shape {np.shape(weights)}."
        )
    if isinstance(weights, pd.Series) and not weights.index.equals(index):
        if not (weights.index.is_unique and index.isin(weights.index).all()):
            raise DataError(
                "The index of weights is not that of the data. To match them by "
                "position, pass weights.to_numpy()."
            )
        weights = weights.reindex(index)
    column = plain_column(pd.Series(weights))
    values = read_values(column.astype(float) if column.dtype == bool else column, name)
    if values.kind != "number":
        raise DataError(f"The weights ({name!r}) must be numbers.")
    if (negative := values.numbers < 0).any():
        raise DataError(
            f"The weights ({name!r}) cannot be negative, but are "
            f"{values.numbers[negative][0]:g} {where(negative, index)}."
        )
    return values.numbers


def as_precisions(weights: Floats, weight_type: str | None) -> Floats:
    """Sampling weights are scaled to sum to Kish's effective number of rows.

    That is the number of equally weighted rows whose mean would be as precise.
    """
    if weight_type != "sampling":
        return weights
    weights = weights / weights.max()
    return weights * (weights.sum() / (weights @ weights))
