"""A pandas index as plain parts, which any version of pandas can put back."""

import datetime as dt
from collections.abc import Callable
from decimal import Decimal
from fractions import Fraction
from typing import Any
from uuid import UUID

import numpy as np
import pandas as pd

from .._formula.data.zones import zone_name, zone_named

# Labels that are neither numbers nor text: their class, and how to read str() of one.
LABELS: dict[str, tuple[type, Callable[[str], Any]]] = {
    "NA": (type(pd.NA), lambda _: pd.NA),
    "NaT": (type(pd.NaT), lambda _: pd.NaT),
    "Timestamp": (pd.Timestamp, pd.Timestamp),
    "Timedelta": (pd.Timedelta, pd.Timedelta),
    "datetime": (dt.datetime, dt.datetime.fromisoformat),
    "date": (dt.date, dt.date.fromisoformat),
    "time": (dt.time, dt.time.fromisoformat),
    "Decimal": (Decimal, Decimal),
    "UUID": (UUID, UUID),
    "Fraction": (Fraction, Fraction),
    "complex": (complex, complex),
    "datetime64": (np.datetime64, np.datetime64),
}


def label_text(value: Any) -> list[str] | None:
    for name, (cls, _) in LABELS.items():
        if type(value) is cls:
            return [name, str(value)]
    return None


def label_from_text(name: str, text: str) -> Any:
    return LABELS[name][1](text)


def index_parts(index: pd.Index) -> tuple[Any, ...]:
    """The kind of index, its names, and what that kind needs."""
    parts: tuple[Any, ...]
    if isinstance(index, pd.MultiIndex):
        parts = "multi", tuple(index.levels), tuple(map(np.asarray, index.codes))
    elif isinstance(index, pd.RangeIndex):
        parts = "range", index.start, index.stop, index.step
    elif isinstance(index, pd.CategoricalIndex):
        parts = "categorical", index.categories, np.asarray(index.codes), index.ordered
    elif isinstance(index, pd.IntervalIndex):
        parts = "interval", index.left, index.right, index.closed
    elif isinstance(index, pd.PeriodIndex):
        parts = "period", index.asi8, index.freqstr
    elif isinstance(index, pd.DatetimeIndex):
        zone = None if index.tz is None else zone_name(index.tz)
        parts = "dates", index.asi8, index.unit, zone, index.freqstr
    elif isinstance(index, pd.TimedeltaIndex):
        parts = "durations", index.asi8, index.unit
    elif isinstance(index.dtype, np.dtype) and index.dtype.char in "?bBhHiIlLqQfd":
        parts = "numbers", index.to_numpy()
    else:
        parts = "labels", tuple(index.tolist()), str(index.dtype)
    return parts[0], tuple(index.names), *parts[1:]


def index_from_parts(parts: tuple[Any, ...]) -> pd.Index:
    kind, names, *rest = parts
    builders: dict[str, Callable[..., pd.Index]] = {
        "multi": lambda levels, codes: pd.MultiIndex(list(levels), list(codes)),
        "range": pd.RangeIndex,
        "categorical": lambda levels, codes, ordered: pd.CategoricalIndex(
            pd.Categorical.from_codes(codes, levels, ordered)
        ),
        "interval": pd.IntervalIndex.from_arrays,
        "period": lambda counts, freq: pd.PeriodIndex.from_ordinals(counts, freq=freq),
        "dates": _dates,
        "durations": lambda counts, unit: pd.TimedeltaIndex(counts.view(f"m8[{unit}]")),
        "numbers": pd.Index,
        "labels": _labels,
    }
    return builders[kind](*rest).set_names(list(names))


def _dates(
    counts: np.ndarray, unit: str, zone: str | None, freq: str | None
) -> pd.Index:
    index = pd.DatetimeIndex(counts.view(f"M8[{unit}]"))
    if zone is not None:  # If the zone is not known here, the instants still are.
        index = index.tz_localize("UTC").tz_convert(zone_named(zone) or "UTC")
    try:
        return pd.DatetimeIndex(index, freq=freq)
    except (
        TypeError,
        ValueError,
    ):  # A custom calendar cannot be rebuilt from its name.
        return index


def _labels(values: tuple[Any, ...], dtype: str) -> pd.Index:
    index = pd.Index(list(values), dtype=object, tupleize_cols=False)
    try:
        return index if dtype == "object" else index.astype(dtype)
    except Exception:  # This pandas cannot make the type; the labels are whole.
        return index
