"""Labels in new data that are the fit's levels, written another way.

A file's "003" comes back as 3 from another reader, and its "2021-03-02" as a date.
"""

import re
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from contextlib import suppress

import pandas as pd

from ...exceptions import DataError
from ..data.columns import NUMBERS, kind_of
from ..data.dates import look_like_dates, parse_dates
from ..data.inputs import Input, level_names

# Fractions that agree to so many digits differ by the rounding of a little arithmetic.
SAME_DIGITS = 12
# And to so many, by that of float32. They might also be different labels.
ALIKE_DIGITS = 6

Keys = Callable[[Sequence[str]], Iterable[Hashable]]


def respelt(
    column: pd.Series, levels: Sequence[str], record: Input | None
) -> pd.Series:
    """The column, with the level for each other label that has the same value.

    Text is never matched to other text, since the codes "1.1" and "1.10" can differ.
    """
    if not levels:
        return column
    kinds = {kind_of(column), record.kind if record else "text"}
    if kind_of(column) == "category":
        kinds.add(kind_of(column.cat.categories.to_series()))
    if record and record.levels is not None:
        kinds.add(kind_of(record.levels.to_series()))
    if not kinds & {*NUMBERS, "date"}:
        return column
    if record and record.kind == "date":
        texts = level_names(column).dropna().unique().tolist()
        column = record.dates(column) if look_like_dates(texts) else column
    names = level_names(column)
    found = _matches(names, levels, _instants if "date" in kinds else _numbers)
    same = {name: own[0] for name, own in found.items() if len(own) == 1}
    return names.map(lambda name: same.get(name, name)) if same else column


def lookalike(labels: pd.Series, levels: Sequence[str]) -> tuple[str, str] | None:
    """A label that is no level, and a level for which it may have been meant."""
    names = level_names(labels)
    found = _matches(names, levels, _looks) or _matches(names, levels, _instants)
    return next(((name, own[0]) for name, own in found.items()), None)


def _matches(
    names: pd.Series, levels: Sequence[str], keys: Keys
) -> dict[str, list[str]]:
    """For each name that is not a level, any levels that have its key."""
    new = names[~names.isin(levels)].dropna().unique().tolist()
    if not new:
        return {}
    by_key = defaultdict(list)
    for level, key in zip(levels, keys(levels), strict=True):
        by_key[key].append(level)
    pairs = zip(new, keys(new), strict=True)
    return {name: by_key[key] for name, key in pairs if key in by_key}


def _number(text: str, digits: int) -> Hashable:
    with suppress(ValueError):
        if whole := re.fullmatch(r"\s*([+-]?\d+)(\.0*)?\s*", text):
            return int(whole[1])
        if re.fullmatch(r"\s*[+-]?\d*\.\d+\s*", text):
            return float(f"{float(text):.{digits}g}")
    return text


def _numbers(texts: Sequence[str]) -> list[Hashable]:
    return [_number(text, SAME_DIGITS) for text in texts]


def _instants(texts: Sequence[str]) -> Iterable[Hashable]:
    with suppress(DataError):
        if look_like_dates(texts):
            return parse_dates(texts, "")[0].tolist()
    return texts


def _looks(texts: Sequence[str]) -> list[Hashable]:
    """Short codes, such as the genotypes "Aa" and "AA", differ in case on purpose."""
    plain = (" ".join(text.split()) for text in texts)
    return [_number(t.casefold() if len(t) > 2 else t, ALIKE_DIGITS) for t in plain]
