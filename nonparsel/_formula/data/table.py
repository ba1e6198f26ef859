"""The user's table, whatever library it came from, with columns found by name."""

from collections import Counter
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from ..._runtime.arrays import Bools, Floats
from ..._runtime.wording import listing, suggestion
from ...exceptions import DataError
from .columns import from_arrow, from_polars, plain_column

ColumnName = str | int | float

# A stream gives its rows only once, so they are kept for as long as it lives.
_STREAMED: WeakKeyDictionary[Any, Any] = WeakKeyDictionary()


class Table:
    """A read-only view of a table. Columns are known by their names as text."""

    def __init__(self, data: Any, role: str = "data") -> None:
        self.frame = _as_frame(data, role)
        self.role = role
        self.keys: list[ColumnName] = [
            key if isinstance(key, str | int | float) else str(key)
            for key in self.frame.columns.tolist()
        ]
        self.names = list(map(str, self.keys))
        self.positions = dict(zip(self.names, range(len(self.names)), strict=True))
        self.repeated: set[str] = set()
        if len(self.positions) < len(self.names):
            self.repeated = {n for n, count in Counter(self.names).items() if count > 1}

    def __len__(self) -> int:
        return len(self.frame)

    def __contains__(self, name: str) -> bool:
        return name in self.positions

    @cached_property
    def dtypes(self) -> list[Any]:
        return self.frame.dtypes.tolist()

    @cached_property
    def plain(self) -> list[bool]:
        """Whether each column is a NumPy array of numbers, which needs no reading."""
        return [
            isinstance(dtype, np.dtype) and dtype.kind in "fiu" for dtype in self.dtypes
        ]

    def position(self, name: ColumnName) -> int:
        name = str(name)
        if name in self.repeated:
            raise DataError(
                f"The {self.role} has more than one column named {name!r}. "
                "Rename or drop all but one."
            )
        if name not in self.positions:
            present = f" It has {listing(repr(n[:40]) for n in self.names) or 'none'}."
            raise DataError(
                f"The {self.role} has no column named {name!r}."
                + (suggestion(name, self.names) or present)
            )
        return self.positions[name]

    def column(self, name: ColumnName) -> pd.Series:
        """In the one dtype of its kind, with its rows numbered from zero."""
        return plain_column(self.frame.iloc[:, self.position(name)])

    def numbers(self, positions: Sequence[int]) -> Floats:
        """Plain columns as floats, rows by columns. This may be a view."""
        first, count = positions[0], len(positions)
        consecutive = list(positions) == list(range(first, first + count))
        chosen = slice(first, first + count) if consecutive else positions
        return self.frame.iloc[:, chosen].to_numpy(dtype=np.float64)


def is_table(data: Any) -> bool:
    """Whether it has named columns, each with a type of its own."""
    described = hasattr(type(data), "schema") or hasattr(data, "projected_schema")
    return isinstance(data, pd.DataFrame) or described


def is_dask(data: Any) -> bool:
    return hasattr(type(data), "to_delayed") and getattr(data, "ndim", 0) == 2


def _as_frame(data: Any, role: str) -> pd.DataFrame:
    if is_dask(data):
        raise TypeError(
            f"The {role} is a Dask table, which only COSSO, screen, predict and "
            "predict_interval take. For all else pass data.compute(), or a sample."
        )
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, pd.Series):
        return data.to_frame().T.infer_objects()
    if isinstance(data, Mapping):
        return _from_mapping(data, role)
    if isinstance(data, np.ndarray) and data.dtype.names:
        return pd.DataFrame(data)
    data = _collected(data)
    if _library(data) == "polars" and hasattr(data, "get_columns"):
        return pd.DataFrame({c.name: from_polars(c) for c in data.get_columns()})
    if _library(data) == "pyarrow" and hasattr(data, "columns"):
        return _from_arrow_table(data)
    if hasattr(data, "to_pandas"):
        return data.to_pandas()
    raise TypeError(
        f"The {role} must be a DataFrame, a dict of columns, or a Polars or Arrow "
        f"table, not {type(data).__name__}."
    )


def _library(value: Any) -> str:
    return type(value).__module__.partition(".")[0]


def _collected(data: Any) -> Any:
    """The table that a stream, a file or a lazy query stands for."""
    if _library(data) == "polars":
        return data.collect() if hasattr(data, "collect") else data
    if _library(data) == "pyarrow" and hasattr(data, "read_all"):
        if data not in _STREAMED:
            _STREAMED[data] = data.read_all()
        return _STREAMED[data]
    if _library(data) == "pyarrow" and hasattr(data, "to_table"):
        return data.to_table()
    return data


def _from_arrow_table(data: Any) -> pd.DataFrame:
    """Arrow's own conversion, but for levels by first appearance and rounded ids."""
    described = (data.schema.pandas_metadata or {}).get("columns", ())
    ordered = {c["field_name"] for c in described if c["pandas_type"] == "categorical"}
    own = {
        field.name: from_arrow(column)
        for field, column in zip(data.schema, data.columns, strict=True)
        if (str(field.type).startswith("dictionary") and field.name not in ordered)
        or (str(field.type).endswith("int64") and column.null_count)
    }
    frame = data.to_pandas()
    for name, column in own.items():
        if name in frame:
            frame[name] = column.set_axis(frame.index)
    return frame


def _from_library(values: Any) -> Any:
    if _library(values) == "polars":
        values = from_polars(values)
    elif _library(values) == "pyarrow" and hasattr(values, "to_pandas"):
        values = from_arrow(values)
    elif isinstance(values, list) and any(v is None for v in values):
        return np.array(values, dtype=object)  # As floats, long integers would round.
    else:
        return values
    return getattr(values, "array", values)


def _from_mapping(data: Mapping[Any, Any], role: str) -> pd.DataFrame:
    data = {name: _from_library(values) for name, values in data.items()}
    lengths = {name: len(v) for name, v in data.items() if np.ndim(v) > 0}
    if data and not lengths:
        return pd.DataFrame([dict(data)])
    if len(set(lengths.values())) > 1:
        by_length = sorted(lengths, key=lengths.__getitem__)
        short, long = by_length[0], by_length[-1]
        raise DataError(
            f"The columns of the {role} differ in length: {short!r} has "
            f"{lengths[short]} values and {long!r} has {lengths[long]}."
        )
    for name, values in data.items():
        if np.ndim(values) > 1:
            raise DataError(f"Column {name!r} of the {role} is not one-dimensional.")
    return pd.DataFrame(dict(data))


def where(rows: Bools, index: pd.Index) -> str:
    count, first = int(rows.sum()), index[rows][:1].tolist()[0]
    return f"in row {first!r}" + (f" and {count - 1:,} more" if count > 1 else "")
