"""What each column was at the fit, and new data converted to that."""

import datetime as dt
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..._runtime.arrays import Bools
from ..._runtime.stored import stored
from ...exceptions import DataError
from .columns import NUMBERS, as_floats, as_text, kind_of, plain_column
from .dates import look_like_dates, parse_dates

# Text with more distinct values than this is free text, whose values are not recorded.
MOST_LEVELS = 1000
PLURALS = {"integer": "numbers", "text": "text", "category": "categories"}


@stored("Input")
@dataclass(frozen=True, eq=False)
class Input:
    """``kind`` is as `kind_of` gives it. ``spelling`` is the format of text dates."""

    name: str
    kind: str
    levels: pd.Index | None = None
    ordered: bool = False
    unit: str = ""
    zone: dt.tzinfo | None = None
    spelling: str = ""

    @classmethod
    def of(cls, name: str, column: pd.Series) -> Input:
        kind = kind_of(column)
        if kind == "category":
            levels = pd.Index(plain_column(column.cat.categories.to_series()))
            return cls(name, kind, levels.rename(None), bool(column.cat.ordered))
        if kind == "text":
            names = level_names(column).dropna().unique()
            few = len(names) <= MOST_LEVELS
            return cls(name, kind, pd.Index(names, dtype=object) if few else None)
        if kind in ("date", "duration"):
            zone = getattr(column.dtype, "tz", None)
            return cls(name, kind, unit=column.dt.unit, zone=zone)
        return cls(name, kind, unit=column.array.freqstr if kind == "period" else "")

    def unseen(self, column: pd.Series) -> Bools:
        """Which rows have a level that the fit's column lacked."""
        if self.levels is None:
            return np.zeros(len(column), dtype=bool)
        known = level_names(column).isin([level_name(v) for v in self.levels])
        return (column.notna() & ~known).to_numpy()

    def conform(self, column: pd.Series) -> pd.Series:
        """A plain column of new data, as it would have been at the fit."""
        if self.kind == "category":
            return self._categories(column)
        if self.kind == "date":
            return self.dates(column).dt.as_unit(self.unit)
        column = _decoded(column)
        kind, empty = kind_of(column), column.isna().all()
        if self.kind in NUMBERS and (empty or kind == "boolean"):
            return pd.Series(as_floats(column.astype(object)))
        if self.kind == "text" and (empty or kind == "text"):
            return as_text(column)
        if self.kind == "text" and self.levels is not None:
            if not self.unseen(column).any():  # Codes, now read as numbers.
                return as_text(level_names(column))
        elif self.kind == "boolean":
            truth = {"True": True, "1": True, "False": False, "0": False}
            values = level_names(column).map(truth)
            if values.isna().equals(column.isna()):
                return values.astype("boolean" if values.hasnans else bool)
        elif self.kind == "duration" and (empty or kind == "duration"):
            blank = pd.Series(pd.NaT, column.index, "m8[s]")
            return (blank if empty else column).dt.as_unit(self.unit)
        elif self.kind == "period" and kind != "period":
            return self.dates(column).dt.to_period(self.unit)
        elif self.kind == "period":
            return column.dt.asfreq(self.unit)
        elif self.kind in (kind, "other") or {self.kind, kind} <= set(NUMBERS):
            return column
        raise self._mismatch(column)

    def dates(self, column: pd.Series) -> pd.Series:
        """In the fit's zone. A time without a zone is on that zone's clock."""
        column = _decoded(column)
        if column.isna().all():
            column = pd.Series(pd.NaT, column.index, "M8[s]")
        elif kind_of(column) == "period":
            column = column.dt.to_timestamp()
        elif kind_of(column) == "text":
            codes, texts = pd.factorize(level_names(column))
            if look_like_dates(texts):
                dates = parse_dates(texts, self.name, self.spelling)[0]
                column = pd.Series(dates.take(codes, fill_value=pd.NaT))
        if kind_of(column) != "date":
            raise self._mismatch(column, "dates")
        if column.dt.tz is None:
            return column if self.zone is None else self._localised(column)
        if self.zone is not None:
            return column.dt.tz_convert(self.zone)
        clock = column.dt.tz_localize(None)
        if not clock.equals(column.dt.tz_convert(None)):
            raise DataError(
                f"{self.name!r} had no time zone in the fit, but in the new data it is "
                f"in {column.dt.tz}. Put it on the fit's clock, with "
                ".dt.tz_convert(zone).dt.tz_localize(None)."
            )
        return clock

    def _localised(self, column: pd.Series) -> pd.Series:
        local = column.dt.tz_localize(self.zone, ambiguous="NaT", nonexistent="NaT")
        # Text gives offsets, which do not say what the zone was.
        unknown = column.notna() & (local.isna() | bool(self.spelling))
        if unknown.any():
            raise DataError(
                f"{self.name!r} had a time zone in the fit and has none in the new "
                f"data, where {column[unknown].iloc[0]} is not one certain instant. "
                "Give it a zone with .dt.tz_localize."
            )
        return local

    def _categories(self, column: pd.Series) -> pd.Series:
        """In the fit's order, with any new levels after the old."""
        assert self.levels is not None
        names, unseen = level_names(column), self.unseen(column)
        new = names[unseen].drop_duplicates()
        levels = self.levels.append(pd.Index(new)) if len(new) else self.levels
        codes = {level_name(level): j for j, level in enumerate(levels)}
        found = names.map(codes).astype(float).fillna(-1).astype(int)
        return pd.Series(pd.Categorical.from_codes(found, levels, self.ordered))

    def _mismatch(self, column: pd.Series, held: str = "") -> DataError:
        was, now = (PLURALS.get(k, f"{k}s") for k in (self.kind, kind_of(column)))
        return DataError(
            f"{self.name!r} held {held or was} in the fit, but in the new data it "
            f"holds {now}, such as {column.dropna().tolist()[0]!r}."
        )


def level_name(value: object) -> str:
    """One spelling for 3, 3.0 and "3", since a missing value turns ints to floats."""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    return str(value)


def level_names(column: pd.Series) -> pd.Series:
    """Each row's `level_name`, or NaN."""
    try:
        codes, distinct = pd.factorize(column)
    except TypeError:  # Lists and the like cannot be hashed.
        return column.map(str, na_action="ignore").astype(object)
    names = np.array([*map(level_name, distinct), np.nan], dtype=object)
    return pd.Series(names[codes], dtype=object)


def _decoded(column: pd.Series) -> pd.Series:
    is_category = kind_of(column) == "category"
    return plain_column(column.astype(object)) if is_category else column
