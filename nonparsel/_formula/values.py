"""Read one column as numbers, levels, dates or durations."""

from __future__ import annotations

import re
import unicodedata
from numbers import Real
from typing import NamedTuple

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from .._runtime.arrays import Floats
from .._runtime.wording import listing
from ..exceptions import DataError
from .spec import Variable

NUMBERS = {"floating", "integer", "mixed-integer-float", "decimal", "integer-na"}
DATES = {"datetime64", "datetime", "date", "period"}
DURATIONS = {"timedelta64", "timedelta"}
LEVELS = {"string", "boolean", "categorical", "mixed", "mixed-integer", "bytes"}

# "1,5", "37,728", "12%", "$ 3.10", "(4)", "<0.5", "1e-3"
NUMBER_AS_TEXT = re.compile(
    r"[\s$€£¥(<>+\u2212-]*[.,]?\d[\d.,'\u2019\s]*([eE][+-]?\d+)?[\s%$€£)]*"
)
# Up to this many distinct whole numbers in a text column are taken for codes.
MOST_CODES = 10
DAY = pd.Timedelta(days=1)


class Values(NamedTuple):
    """A column as floats, with NaN where it is missing."""

    numbers: Floats
    kind: str = "number"
    levels: tuple[str, ...] = ()


def read_values(column: pd.Series, name: str, *, as_factor: bool = False) -> Values:
    """Read a column by its type, or as a factor whatever its type."""
    if as_factor:
        return _levels(column)
    content = _content(column)
    if content == "empty":
        return Values(np.full(len(column), np.nan))
    if content in NUMBERS:
        return Values(as_floats(column))
    if content in DATES:
        if isinstance(column.dtype, pd.PeriodDtype):
            column = column.dt.to_timestamp()
        dates = pd.DatetimeIndex(pd.to_datetime(column, utc=True)).tz_localize(None)
        return Values(as_floats((dates - pd.Timestamp(0).as_unit("s")) / DAY), "date")
    if content in DURATIONS:
        return Values(as_floats(pd.TimedeltaIndex(column) / DAY), "duration")
    if content not in LEVELS:
        raise DataError(
            f"{name!r} holds values of type {column.dtype}, which are not real "
            "numbers, levels, dates or durations."
        )
    values = _levels(column, name)
    if content not in ("categorical", "boolean"):
        _refuse_numbers_as_text(values, name)
    return values


def holds_numbers(column: pd.Series) -> bool:
    return _content(column) in NUMBERS


def as_floats(column: pd.Series | pd.Index) -> Floats:
    if column.dtype == object:
        column = column.where(column.notna(), np.nan)
    return column.to_numpy(dtype=np.float64, na_value=np.nan)


def is_identifier(values: Values) -> bool:
    """Whether a factor has so many levels that most rows have their own."""
    count = len(values.levels)
    return count >= 8 and 2 * count > int(np.count_nonzero(~np.isnan(values.numbers)))


def lookalikes(levels: tuple[str, ...]) -> tuple[str, str] | None:
    """Two levels that differ only in spacing, encoding, a full stop or a word's case.

    Short codes, such as the genotypes "Aa" and "AA", differ in case on purpose.
    """
    seen: dict[str, str] = {}
    for level in levels:
        key = " ".join(unicodedata.normalize("NFKC", level).split()).rstrip(".")
        key = key.casefold() if len(key) > 2 else key
        if seen.setdefault(key, level) != level:
            return seen[key], level
    return None


def read_like(column: pd.Series, variable: Variable) -> Floats:
    """Read new data the way that ``variable`` was read for the fit."""
    if variable.is_factor:
        return _recode(_levels(column), variable)
    if _content(column) == "boolean":
        column = column.astype("Float64")
    values = read_values(column, variable.name)
    if values.kind != variable.kind and not np.isnan(values.numbers).all():
        found = "text or categories" if values.kind == "factor" else f"{values.kind}s"
        raise DataError(
            f"{variable.name!r} held {variable.kind}s in the fit, but in the new data "
            f"it holds {found}, such as {column.dropna().iloc[0]!r}."
        )
    return values.numbers


def _content(column: pd.Series) -> str:
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype) or str(dtype).startswith("dictionary"):
        return "categorical"
    if dtype.kind in "fiu":
        return "floating"
    if dtype.kind in "Mm":
        return "datetime" if dtype.kind == "M" else "timedelta"
    present = column.dropna()
    if present.empty:
        return "empty"
    content = infer_dtype(present.to_numpy(dtype=object))
    if content.startswith("mixed") and all(isinstance(v, Real) for v in present):
        return "floating"
    return content


def _level_name(value: object) -> str:
    """One spelling for 3, 3.0 and "3", since a missing value turns ints to floats."""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    return str(value)


def _levels(column: pd.Series, name: str = "A factor") -> Values:
    """Codes and levels: in a category's own order, and otherwise sorted."""
    if str(column.dtype).startswith("dictionary"):
        column = column.astype(object)
    try:
        codes, distinct = pd.factorize(column, sort=True)
    except TypeError:
        raise DataError(
            f"{name!r} holds values such as {column.dropna().iloc[0]!r}, which cannot "
            "be the levels of a factor."
        ) from None
    names = [_level_name(value) for value in distinct]
    positions = {level: j for j, level in enumerate(dict.fromkeys(names))}
    lookup = np.array([*(positions[level] for level in names), np.nan])
    return Values(lookup[codes], "factor", tuple(positions))


def _refuse_numbers_as_text(values: Values, name: str) -> None:
    levels = values.levels
    numeric = np.array([NUMBER_AS_TEXT.fullmatch(x) is not None for x in levels])
    codes = values.numbers[~np.isnan(values.numbers)].astype(np.intp)
    if numeric[codes].mean() < 0.5 and numeric.sum() <= max(
        MOST_CODES, len(levels) / 2
    ):
        return
    if all(level.isdigit() for level in levels):
        padded = any(len(level) > 1 and level[0] == "0" for level in levels)
        if padded or len(levels) <= MOST_CODES:
            return
    unreadable = pd.to_numeric(pd.Series(levels), errors="coerce").isna().to_numpy()
    raise DataError(
        f"{name!r} holds numbers as text, such as {levels[unreadable.argmax()]!r}. "
        "Convert it (see pandas.to_numeric and to_datetime, or the decimal, thousands "
        f"and na_values options of read_csv), or write C({name}) if it is a factor."
    )


def _recode(values: Values, variable: Variable) -> Floats:
    known = {level: j for j, level in enumerate(variable.levels)}
    for word, digit in (("False", "0"), ("True", "1")):
        if word in known or digit in known:
            known.setdefault(word, known.get(digit, -1))
            known.setdefault(digit, known[word])
    for level in values.levels:
        if level not in known:
            raise DataError(
                f"{variable.name!r} has the level {level!r}, which the fit did not "
                f"see. Its levels were: {listing(variable.levels)}."
            )
    lookup = np.array([*(known[level] for level in values.levels), np.nan])
    return lookup[np.nan_to_num(values.numbers, nan=-1).astype(np.intp)]
