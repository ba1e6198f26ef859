"""Read one column as numbers, levels, dates or durations."""

import re
import unicodedata
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._runtime.arrays import Bools, Floats
from ...exceptions import DataError
from .columns import NUMBERS, as_floats, kind_of
from .inputs import level_name

# "1,5", "37,728", "12%", "$ 3.10", "(4)", "<0.5", "1e-3"
NUMBER_AS_TEXT = re.compile(
    r"[\s$€£¥(<>+\u2212-]*[.,]?\d[\d.,'\u2019\s]*([eE][+-]?\d+)?[\s%$€£)]*"
)
# "<25", "65+", "25-29", "$10,000 to $20,000"
BAND = re.compile(r"\s*[<>≤≥].*\d.*|.*\d\s*\+\s*|.*\d%?\s*(-|\u2013|to)\s*[$€£]?\d.*")
# What people and programs write for a missing number.
MISSING = re.compile(
    r"[\W_]*(n/?a|n\.a|nan|null|none|nd|missing)?[\W_]*", re.IGNORECASE
)
# Up to this many distinct whole numbers in a text column are taken for codes.
MOST_CODES = 10
# Terminal colours, HTML tags, control and zero-width characters, and Markdown's stars.
MARKUP = re.compile(r"\x1b\[[\d;]*m|</?[a-z]+ ?/?>|[\0-\x08\u200b-\u200d\ufeff]|\*\*")
DAY = pd.Timedelta(days=1)


class Values(NamedTuple):
    """A column as floats, with NaN where it is missing.

    Survival times have ``events``, and may have ``entries``.
    """

    numbers: Floats
    kind: str = "number"
    levels: tuple[str, ...] = ()
    events: Bools | None = None
    entries: Floats | None = None


def read_values(column: pd.Series, name: str) -> Values:
    """Read a plain column by its kind."""
    kind = kind_of(column)
    if kind in NUMBERS:
        return Values(as_floats(column))
    if kind == "empty":
        return Values(np.full(len(column), np.nan))
    if kind in ("date", "period"):
        column = column.dt.to_timestamp() if kind == "period" else column
        dates = pd.DatetimeIndex(pd.to_datetime(column, utc=True)).tz_localize(None)
        return Values(as_floats((dates - pd.Timestamp(0).as_unit("s")) / DAY), "date")
    if kind == "duration":
        return Values(as_floats(pd.TimedeltaIndex(column) / DAY), "duration")
    if kind == "other":
        raise DataError(
            f"{name!r} holds values of type {column.dtype}, which are not real "
            "numbers, levels, dates or durations."
        )
    values = read_levels(column, name)
    return refuse_numbers(values, name) if kind == "text" else values


def can_be_read(column: pd.Series) -> bool:
    """Lists, complex numbers and the like cannot."""
    kind = kind_of(column)
    if kind == "text" and column.dtype == object:
        return all(isinstance(value, Hashable) for value in column)
    return kind != "other"


def is_identifier(values: Values) -> bool:
    """Whether a factor has so many levels that most rows have their own."""
    count = len(values.levels)
    return count >= 8 and 2 * count > int(np.count_nonzero(~np.isnan(values.numbers)))


def lookalikes(levels: tuple[str, ...]) -> tuple[str, str] | None:
    """Two levels that differ only in spacing, encoding, markup, a full stop or case.

    Short codes, such as the genotypes "Aa" and "AA", differ in case on purpose.
    """
    seen: dict[str, str] = {}
    for level in levels:
        text = MARKUP.sub("", level) or level
        key = " ".join(unicodedata.normalize("NFKC", text).split()).rstrip(".")
        key = key.casefold() if len(key) > 2 else key
        if seen.setdefault(key, level) != level:
            return seen[key], level
    return None


def read_levels(column: pd.Series, name: str) -> Values:
    """Codes and levels: in a category's own order, and otherwise sorted."""
    try:
        codes, distinct = pd.factorize(column, sort=True)
    except TypeError:
        raise DataError(
            f"{name!r} holds values such as {column.dropna().iloc[0]!r}, which cannot "
            "be the levels of a factor."
        ) from None
    names = [level_name(value) for value in distinct]
    positions = {level: j for j, level in enumerate(dict.fromkeys(names))}
    lookup = np.array([*(positions[level] for level in names), np.nan])
    return Values(lookup[codes], "factor", tuple(positions))


def refuse_numbers(values: Values, name: str) -> Values:
    """The levels of a text column, unless they are numbers that were read as text."""
    levels = values.levels
    numeric = np.array([NUMBER_AS_TEXT.fullmatch(x) is not None for x in levels])
    codes = values.numbers[~np.isnan(values.numbers)].astype(np.intp)
    if numeric[codes].mean() < 0.5 and numeric.sum() <= max(
        MOST_CODES, len(levels) / 2
    ):
        return values
    numbers = [x for x, is_number in zip(levels, numeric, strict=True) if is_number]
    words = set(levels) - set(numbers)
    if all(map(str.isdigit, numbers)):
        padded = any(len(level) > 1 and level[0] == "0" for level in numbers)
        has_gaps = bool(words) and all(map(MISSING.fullmatch, words))
        if padded or (len(numbers) <= MOST_CODES and not has_gaps):
            return values
    # Bands, perhaps beside a few counts. Measurements below a limit are not that.
    exact = [x for x in numbers if not BAND.fullmatch(x)]
    banded = any(map(BAND.fullmatch, levels)) and all(map(str.isdigit, exact))
    if banded and max(len(exact), len(numbers) - len(exact)) <= MOST_CODES:
        return values
    unreadable = pd.to_numeric(pd.Series(levels), errors="coerce").isna().to_numpy()
    raise DataError(
        f"{name!r} holds numbers as text, such as {levels[unreadable.argmax()]!r}. "
        "Convert it (see pandas.to_numeric and to_datetime, or the decimal, thousands "
        f"and na_values options of read_csv), or write C({name}) if it is a factor."
    )
