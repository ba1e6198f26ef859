"""One dtype for each kind of column, whichever library held it.

Numbers become float64, and whole numbers and booleans NumPy's own, or pandas' nullable
ones if they have gaps. Dates and durations become NumPy's, and text pandas' default.
"""

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from ..._runtime.arrays import Floats

BY_DTYPE = {
    "f": "number",
    "i": "integer",
    "u": "integer",
    "b": "boolean",
    "M": "date",
    "m": "duration",
}
BY_CONTENT = {
    **dict.fromkeys(("floating", "mixed-integer-float", "decimal"), "number"),
    **dict.fromkeys(("datetime64", "datetime", "date"), "date"),
    **dict.fromkeys(("timedelta64", "timedelta"), "duration"),
    **dict.fromkeys(("string", "mixed", "mixed-integer", "bytes"), "text"),
    **{kind: kind for kind in ("integer", "boolean", "period")},
}
NUMBERS = ("number", "integer")
# Beyond this, float64 cannot tell neighbouring whole numbers apart.
LARGEST_EXACT = 2**53
TEXT = pd.Series([""]).dtype


def kind_of(column: pd.Series) -> str:
    """A value of ``BY_CONTENT``, or "category", "empty" or "other"."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return "category"
    if column.dtype.kind in BY_DTYPE:
        return BY_DTYPE[column.dtype.kind]
    present = column.dropna().to_numpy(dtype=object)
    if not len(present):
        return "empty"
    content = infer_dtype(present)
    if content.startswith("mixed") and all(isinstance(v, Real) for v in present):
        return "number"
    return BY_CONTENT.get(content, "other")


def plain_column(column: pd.Series) -> pd.Series:
    """The column in its kind's own dtype, with its rows numbered from zero."""
    if isinstance(column.dtype, pd.ArrowDtype):
        column = from_arrow(column.array.__arrow_array__())
    elif isinstance(column.dtype, pd.SparseDtype):
        column = column.sparse.to_dense()
    column = column.reset_index(drop=True)
    native = isinstance(column.dtype, np.dtype) and column.dtype != object
    match kind_of(column):
        case "number" | "empty":
            return pd.Series(as_floats(column), copy=False)
        case "integer" if not native:
            return _whole_numbers(column)
        case "boolean" if not native:
            return column.astype("boolean" if column.hasnans else bool)
        case "text":
            return as_text(column)
        case "date" if column.dtype == object:
            try:
                return pd.to_datetime(column)
            except ValueError:  # The zones differ.
                return pd.to_datetime(column, utc=True)
        case "duration" if not native:
            return pd.to_timedelta(column)
        case "period":
            return pd.Series(pd.PeriodIndex(column))
    return column


def as_floats(column: pd.Series | pd.Index) -> Floats:
    if column.dtype.kind == "O":
        column = column.astype(object).where(column.notna(), np.nan)
    return column.to_numpy(dtype=np.float64, na_value=np.nan)


def as_text(column: pd.Series) -> pd.Series:
    if column.dtype != object and column.dtype == TEXT:
        return column
    values = column.to_numpy(dtype=object, copy=True)
    values[pd.isna(values)] = np.nan
    text = infer_dtype(values) == "string" or column.isna().all()
    return pd.Series(values, dtype=TEXT if text else object)


def is_huge(column: pd.Series) -> bool:
    """Whether these whole numbers would lose digits as floats."""
    return bool((np.abs(as_floats(column)) >= LARGEST_EXACT).any())


def from_arrow(array: Any) -> pd.Series:
    """An Arrow array. Only an ordered dictionary keeps its order of levels."""
    name = str(array.type)
    if name.startswith("dictionary"):
        values = pd.Series(array.to_pylist())
        if not array.type.ordered:
            return values.astype("category")
        chunks = getattr(array, "chunks", [array])
        levels = dict.fromkeys(v for c in chunks for v in c.dictionary.to_pylist())
        return values.astype(pd.CategoricalDtype(list(levels), ordered=True))
    if name.endswith("_view"):
        return pd.Series(array.to_pylist(), dtype=object)
    return array.to_pandas(integer_object_nulls=True)


def from_polars(series: Any) -> pd.Series | np.ndarray:
    """A Polars column. Only an Enum keeps its order of levels."""
    dtype = series.dtype
    name = type(dtype).__name__
    if name == "Enum":
        levels = pd.CategoricalDtype(dtype.categories.to_list(), ordered=True)
        return pd.Series(series.cast(str).to_numpy()).astype(levels)
    if name == "Categorical":
        return pd.Series(series.cast(str).to_numpy()).astype("category")
    if name == "Datetime" and dtype.time_zone:
        instants = pd.Series(series.to_numpy()).dt.tz_localize("UTC")
        return instants.dt.tz_convert(dtype.time_zone)
    exact = dtype.is_integer() and "128" not in name
    if exact and series.null_count():  # NumPy will hold it as floats.
        exact = max(series.max() or 0, -(series.min() or 0)) < LARGEST_EXACT
    if exact or dtype.is_float() or dtype.is_temporal() or name == "String":
        return series.to_numpy()
    return pd.Series(series.to_list(), dtype=object)


def _whole_numbers(column: pd.Series) -> pd.Series:
    gaps = column.isna().to_numpy()
    try:
        values = np.array(column.to_numpy(object, na_value=0).tolist(), np.int64)
    except OverflowError:
        return column.astype(object)
    return pd.Series(pd.arrays.IntegerArray(values, gaps) if gaps.any() else values)
