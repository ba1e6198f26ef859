"""Values that are not plain themselves, taken apart into values that are."""

import datetime as dt
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._formula.data.zones import zone_name, zone_named


class Kind(NamedTuple):
    cls: type
    split: Callable[[Any], tuple[Any, ...]]
    join: Callable[..., Any]


def _zone(name: str) -> dt.tzinfo:
    if (zone := zone_named(name)) is None:
        raise LookupError(f"the time zone {name} is not known")
    return zone


def _frame_parts(frame: pd.DataFrame) -> tuple[Any, ...]:
    columns = (pd.Index(own, own.dtype) for _, own in frame.items())
    return frame.index, frame.columns, *columns


def _frame(index: pd.Index, names: pd.Index, *columns: pd.Index) -> pd.DataFrame:
    each = {k: pd.Series(own, dtype=own.dtype) for k, own in enumerate(columns)}
    frame = pd.DataFrame(each, range(len(index)))
    return frame.set_axis(index).set_axis(names, axis=1)


# By their names in a file. A value has the first kind that it is an instance of.
KINDS = {
    "dict": Kind(dict, lambda v: tuple(v.items()), lambda *pairs: dict(pairs)),
    "list": Kind(list, tuple, lambda *items: list(items)),
    "set": Kind(set, tuple, lambda *items: set(items)),
    "frozenset": Kind(frozenset, tuple, lambda *items: frozenset(items)),
    "bytes": Kind(bytes, lambda v: (v.hex(),), bytes.fromhex),
    "timedelta": Kind(
        dt.timedelta, lambda v: (v.days, v.seconds, v.microseconds), dt.timedelta
    ),
    "timedelta64": Kind(
        np.timedelta64,
        lambda v: (v.astype(np.int64), np.datetime_data(v.dtype)),
        np.timedelta64,
    ),
    "zone": Kind(dt.tzinfo, lambda v: (zone_name(v),), _zone),
    "Period": Kind(
        pd.Period,
        lambda v: (v.ordinal, v.freqstr),
        lambda ordinal, freq: pd.Period(ordinal=ordinal, freq=freq),
    ),
    "Interval": Kind(pd.Interval, lambda v: (v.left, v.right, v.closed), pd.Interval),
    "Series": Kind(pd.Series, lambda v: (pd.Index(v), v.index), pd.Series),
    "DataFrame": Kind(pd.DataFrame, _frame_parts, _frame),
    "vector": Kind(np.ndarray, lambda v: (pd.Index(v),), np.asarray),
}


def split(value: Any) -> tuple[Any, ...] | None:
    """The name of the value's kind, and then its parts."""
    for name, kind in KINDS.items():
        if isinstance(value, kind.cls):
            return name, *kind.split(value)
    return None


def join(name: str, *parts: Any) -> Any:
    return KINDS[name].join(*parts)
