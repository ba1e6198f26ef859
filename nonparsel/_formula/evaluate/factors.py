"""The order and the labels of a factor's levels, from the options of its call."""

from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any

import pandas as pd

from ..._runtime.wording import listing
from ...exceptions import DataError
from ..data.inputs import level_name


def arranged(
    column: pd.Series,
    options: Mapping[str, Any],
    label: str,
    doubt: Callable[[str], None],
) -> list[list[str]]:
    """The levels in order, and then their labels if there are any."""
    present = _names(column.cat.remove_unused_categories().cat.categories)
    given = options.get(
        "levels", present if "labels" in options else column.cat.categories
    )
    levels = _names(given)
    if left_out := set(present) - set(levels):
        raise DataError(f"The levels of {label} leave out {min(left_out)!r}.")
    counted = "labels" in options or isinstance(options.get("ref"), Real)
    in_r = sorted(levels, key=lambda level: (level.casefold(), level.swapcase()))
    is_sorted_text = levels == sorted(levels) and not _are_numbers(column)
    if counted and "levels" not in options and is_sorted_text and levels != in_r:
        doubt(
            f"{label} counts the levels with capitals first ({listing(levels)}), and R "
            "may not. Give the levels, in the order that you mean."
        )
    if "ref" in options or "reference" in options:
        first = _reference(levels, options, label, doubt)
        levels.insert(0, levels.pop(levels.index(first)))
    if "labels" not in options:
        return [levels]
    if len(labels := _names(options["labels"])) != len(levels):
        raise DataError(
            f"{label} needs one label for each of its levels: {listing(levels)}."
        )
    return [levels, labels]


def _reference(
    levels: list[str],
    options: Mapping[str, Any],
    label: str,
    doubt: Callable[[str], None],
) -> str:
    """R's ``ref=2`` is the second level. patsy's ``2`` is that level, or the third."""
    given = options.get("ref", options.get("reference"))
    name = level_name(given)
    is_position = isinstance(given, Real) and name.lstrip("-").isdigit()
    if is_position and "ref" in options and 1 <= int(name) <= len(levels):
        found = levels[int(name) - 1]
        if name in levels and name != found:
            doubt(
                f"In {label}, {name} is a position, as in R, so the reference is "
                f'{found!r}. For the level of that name write ref="{name}".'
            )
        return found
    if is_position and name not in levels:
        name = (levels[int(name) :] or [name])[0]
    if name not in levels:
        raise DataError(
            f"{label} has no level {name!r}. Its levels are {listing(levels)}."
        )
    return name


def _names(values: Any) -> list[str]:
    return [
        level_name(v) for v in ([values] if isinstance(values, str | Real) else values)
    ]


def _are_numbers(column: pd.Series) -> bool:
    return column.cat.categories.dtype.kind in "iufb"
