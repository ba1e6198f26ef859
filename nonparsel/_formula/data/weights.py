"""The weights of the rows, and what their scale means."""

from typing import Any

import numpy as np
import pandas as pd

from ..._runtime.arrays import Bools, Floats, Ints
from ...exceptions import DataError
from .columns import plain_column
from .table import Table, where
from .values import read_values

# A frequency table is fitted as its rows, which take about a gigabyte a ten million.
MOST_COUNTED = 50_000_000


def read_weights(weights: Any, table: Table) -> tuple[str, Floats]:
    """The name and the values of a column's name, an array or None."""
    name, index = "weights", table.frame.index
    if weights is None:
        return name, np.ones(len(index))
    if isinstance(weights, str | int):
        name, weights = str(weights), table.column(weights).set_axis(index)
    column = per_row(weights, "weights", index)
    values = read_values(column.astype(float) if column.dtype == bool else column, name)
    if values.kind != "number":
        raise DataError(f"The weights ({name!r}) must be numbers.")
    if (negative := values.numbers < 0).any():
        raise DataError(
            f"The weights ({name!r}) cannot be negative, but are "
            f"{values.numbers[negative][0]:g} {where(negative, index)}."
        )
    return name, values.numbers


def per_row(given: Any, option: str, index: pd.Index) -> pd.Series:
    """An option's values as a plain column. A Series is matched by its index."""
    if np.shape(given) != (len(index),):
        raise DataError(
            f"{option} must be a column's name or one value for each of the "
            f"{len(index):,} rows, not something of shape {np.shape(given)}."
        )
    if isinstance(given, pd.Series) and not given.index.equals(index):
        if not (given.index.is_unique and index.isin(given.index).all()):
            raise DataError(
                f"The index of {option} is not that of the data. To match them by "
                f"position, pass {option}.to_numpy()."
            )
        given = given.reindex(index)
    return plain_column(pd.Series(given))


def row_counts(weights: Floats, weight_type: str | None) -> Floats:
    """How many rows each stands for. An unknown frequency counts as one."""
    if weight_type == "frequency":
        return np.nan_to_num(weights, nan=1)
    return np.ones(len(weights))


def counted_rows(weights: Floats, used: Bools, name: str, index: pd.Index) -> Ints:
    """The positions of the ``used`` rows, each as often as its frequency says."""
    if (broken := used & (np.abs(weights - weights.round()) > 1e-8 * weights)).any():
        raise DataError(
            f"Frequencies ({name!r}) must be whole numbers, but are "
            f"{weights[broken][0]:g} {where(broken, index)}. For other weights pass "
            'weight_type="sampling" or "precision".'
        )
    if (total := weights[used].sum()) > MOST_COUNTED:
        raise DataError(
            f"The frequencies ({name!r}) add up to {total:,.0f} rows, and the limit is "
            f"{MOST_COUNTED:,}. Fit counts with a Poisson offset, or successes and "
            "failures with cbind()."
        )
    return np.flatnonzero(used).repeat(weights[used].round().astype(np.intp))


def as_precisions(weights: Floats, weight_type: str | None) -> Floats:
    """Sampling weights are scaled to sum to Kish's effective number of rows.

    That is the number of equally weighted rows whose mean would be as precise.
    """
    if weight_type != "sampling":
        return weights
    weights = weights / weights.max()
    return weights * (weights.sum() / (weights @ weights))
