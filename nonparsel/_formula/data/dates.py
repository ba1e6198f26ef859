"""Dates that arrive as text, as those of a CSV file do."""

import calendar
import re
import warnings
from collections.abc import Sequence

import pandas as pd
from pandas.tseries.api import guess_datetime_format

from ..._runtime.caller import warn
from ...exceptions import DataError, DataWarning

ISO = "ISO8601"
_MONTH = "(?:" + "|".join(calendar.month_abbr[1:]) + r")[a-z]*\.?"
_DAY = r"(?:[0-2]?\d|3[01])"
_SHAPES = (
    rf"\d{{4}}(?P<a>[-/.])\d\d?(?P=a){_DAY}",
    r"[12]\d{3}[-/](?:0[1-9]|1[0-2])",
    rf"{_DAY}(?P<b>[-/.]){_DAY}(?P=b)(?:\d\d){{1,2}}",
    rf"(?:{_DAY}\.?[ -]?)?{_MONTH}[ ,-]*(?:\d\d){{1,2}}",
    rf"{_MONTH} {_DAY},? \d{{4}}",
)
DATE = re.compile(
    rf"\s*(?:[a-z]+,? )??(?:{'|'.join(_SHAPES)})(?:[T ,]+\d\d?:\d\d.*)?\s*",
    re.IGNORECASE,
)
# Formats that pandas does not guess.
MONTHLY = ("%b %Y", "%B %Y", "%b-%Y")
# So many values are enough to recognise dates, and to suggest their formats.
SAMPLE = 25


def look_like_dates(texts: Sequence[str]) -> bool:
    sample = _sample(texts)
    return 2 * sum(DATE.fullmatch(text) is not None for text in sample) > len(sample)


def parse_dates(
    texts: Sequence[str], name: str, spelling: str = ""
) -> tuple[pd.DatetimeIndex, str]:
    """The dates, and the one format that reads them all.

    ``spelling`` is the fit's format. It is tried first, and in any other format it
    still says whether the day comes first. Times with an offset are given in UTC.
    """
    texts = [text.strip() for text in texts]
    for known in filter(None, (spelling, ISO)):
        if not (dates := _parse(texts, known)).hasnans:
            return dates, known
    tried = {form: _parse(texts, form) for form in _formats(texts)}
    whole = {form: dates for form, dates in tried.items() if not dates.hasnans}
    if order := _first_part(spelling):
        alike = {f: d for f, d in whole.items() if _first_part(f) in (order, "")}
        if whole and not alike:
            _check_turned(texts, name, *next(iter(whole.items())))
        whole = alike or whole
    if whole:
        form, dates = next(iter(whole.items()))
        differs = [
            other != dates for other in whole.values() if not other.equals(dates)
        ]
        if not differs:
            return dates, form
        problem = f"{texts[differs[0].argmax()]!r} could have its day or month first"
    else:
        best = min([_parse(texts, ISO), *tried.values()], key=lambda d: d.isna().sum())
        problem = (
            f"{texts[best.isna().argmax()]!r} cannot be read as one with certainty"
        )
    raise DataError(
        f"{name!r} holds dates as text, and {problem}. Convert the column with "
        f"pandas.to_datetime and its format, or write C({name}) if it is a factor."
    )


def _first_part(form: str) -> str:
    """Which leads, "day" or "month", in a format where they could be confused."""
    found = re.search(r"%([dm]).*%[dm].*%Y", form)
    return {"d": "day", "m": "month"}[found[1]] if found else ""


def _check_turned(
    texts: Sequence[str], name: str, form: str, dates: pd.DatetimeIndex
) -> None:
    """New dates that can all be read only with the fit's day and month swapped."""
    swapped = re.sub("%[dm]", lambda part: "%m" if part[0] == "%d" else "%d", form)
    as_fitted = _parse(texts, swapped)
    problem = (
        f"{name!r} had the {_first_part(swapped)} first in the fit, but in the new "
        f"data {texts[as_fitted.isna().argmax()]!r} has the {_first_part(form)} first"
    )
    if (doubtful := as_fitted.notna() & (as_fitted != dates)).any():
        raise DataError(
            f"{problem}, so {texts[doubtful.argmax()]!r} could be either of two dates. "
            "Convert the column with pandas.to_datetime and its format."
        )
    warn(f"{problem}, and is read so.", DataWarning)


def _sample(texts: Sequence[str]) -> Sequence[str]:
    return texts[:: max(len(texts) // SAMPLE, 1)]


def _formats(texts: Sequence[str]) -> list[str]:
    """Those with a full year. Where it comes first, the month always follows it."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # pandas remarks on each guess of day first.
        guesses = {
            guess_datetime_format(text, dayfirst)
            for text in _sample(texts)
            for dayfirst in (False, True)
        }
    guesses.update(MONTHLY)
    return sorted(g for g in guesses if g and "%Y" in g and not re.match("%Y.?%d", g))


def _parse(texts: Sequence[str], form: str) -> pd.DatetimeIndex:
    zoned = pd.Series(texts, dtype=object).str.contains(
        r":\d\d(?:\.\d+)?\s*(?:Z|UTC|GMT|[+-]\d\d(?::?\d\d)?)$"
    )
    dates = pd.to_datetime(list(texts), format=form, errors="coerce", utc=True)
    if zoned.any():  # Among such times, one without an offset is unknown.
        return dates.where(zoned.to_numpy(bool))
    return dates.tz_localize(None)
