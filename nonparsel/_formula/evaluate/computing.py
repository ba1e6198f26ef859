"""A variable's raw values in a table, whether that of the fit or a new one."""

import hashlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ...exceptions import DataError, FormulaError
from ..data.columns import NUMBERS, as_floats, kind_of
from ..data.dates import look_like_dates
from ..data.inputs import level_names
from ..spec import Variable
from .evaluation import Read, as_series, columns_of, evaluate, parsed


def inputs_of(variable: Variable) -> list[str]:
    """The columns that it takes to compute the variable, now that it is frozen."""
    return columns_of(parsed(variable.code)) if variable.code else [variable.name]


def compute(
    variable: Variable, read: Read, names: Mapping[str, Any], rows: int
) -> pd.Series:
    """An expression's values.

    They are missing wherever an input is missing, and infinite wherever the
    expression made a NaN out of real inputs, so that this is never taken for a gap.
    """
    columns = {name: read(name) for name in inputs_of(variable)}
    try:
        result, gaps, excused = evaluate(
            variable.code, columns.__getitem__, names, rows
        )
    except Exception as error:
        if not rows or any(column.isna().all() for column in columns.values()):
            return pd.Series(np.full(rows, np.nan))
        raise DataError(
            f"Cannot compute {variable.name}: {error}{_text_inputs(columns)}"
        ) from error
    if np.shape(result) != (rows,):
        raise FormulaError(
            f"{variable.name} must give one value for each row, but its result has "
            f"shape {np.shape(result)}. For a curve in x, write s(x)."
        )
    values = as_series(result)
    if values.dtype.kind == "f":
        values = values.mask(values.isna() & ~excused, np.inf)
    if not gaps.any():
        return values
    exact = values.dtype.kind in "biu"
    return as_series((values.astype(object) if exact else values).mask(gaps))


def fingerprint(variable: Variable, read: Read) -> str:
    """The same just when the variable's columns hold the same rows in order."""
    digest = hashlib.sha256()
    for column in map(read, map(str, variable.columns)):
        if kind_of(column) in NUMBERS:
            digest.update(np.nan_to_num(as_floats(column), nan=np.inf).tobytes())
        else:
            digest.update(ascii(level_names(column).tolist()).encode())
    return digest.hexdigest()


def _text_inputs(columns: Mapping[str, pd.Series]) -> str:
    for name, column in columns.items():
        if kind_of(column) == "text":
            texts = level_names(column).dropna()
            odd = texts.iloc[pd.to_numeric(texts, errors="coerce").isna().argmax()]
            dates = look_like_dates(texts.tolist())
            advice = " For dates, convert it with pandas.to_datetime." * dates
            return f". Column {name!r} holds text, such as {odd!r}.{advice}"
    return ""
