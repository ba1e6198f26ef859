"""``Surv(time, event)``, read as one number a row: the time, negative if censored.

A censored time of zero is -0.0, so the sign is read with ``np.signbit``.
"""

from __future__ import annotations

import ast

import numpy as np

from .._runtime.arrays import Floats
from .._runtime.wording import listing
from ..exceptions import DataError
from .checks import where
from .expressions import label_of
from .leaves import OptionError
from .reading import Reader
from .spec import Variable
from .values import Values

ONLY_RIGHT = "Only right-censored times are, as in Surv(time, event)."


def read_survival(call: ast.Call, reader: Reader) -> Variable:
    """The response. Its values, and any notes on them, go to the ``reader``."""
    parts = [reader.binder.variable(node) for node in _arguments(call, reader)]
    values = _times(parts[0], reader)
    if parts[1:]:
        values = values * (2 * _events(parts[1], reader) - 1)
    columns = tuple(dict.fromkeys(name for part in parts for name in part.columns))
    response = Variable(label_of(call), columns, "survival")
    reader.values[response] = Values(values, "survival")
    return response


def _arguments(call: ast.Call, reader: Reader) -> list[ast.expr]:
    given = {str(option.arg): option.value for option in call.keywords}
    kind = reader.binder.constant(given.pop("type")) if "type" in given else "right"
    count = len(call.args) + len(given.keys() & {"time", "time2", "event"})
    if kind == "counting" or (kind == "right" and count > 2):
        raise OptionError(
            "Start and stop times, for late entry or for covariates that change, are "
            f"not supported. {ONLY_RIGHT}"
        )
    if kind != "right":
        what = "Competing risks are" if kind == "mstate" else f"{kind} censoring is"
        raise OptionError(f"{what[0].upper()}{what[1:]} not supported. {ONLY_RIGHT}")
    named = [given.pop(name) for name in ("time",) if name in given]
    found = [*named, *call.args, *(given.pop(n) for n in ("event",) if n in given)]
    if given or not (named or call.args):
        raise OptionError("Surv() takes a time and an event, as in Surv(time, event).")
    return found


def _times(variable: Variable, reader: Reader) -> Floats:
    found = reader.read(variable)
    if found.kind not in ("number", "duration"):
        advice = " Subtract the date of entry first." * (found.kind == "date")
        raise DataError(
            f"The time {variable.name!r} must hold numbers or durations.{advice}"
        )
    if (negative := found.numbers < 0).any():
        rows = where(negative, reader.table.frame.index)
        raise DataError(
            f"The time {variable.name!r} cannot be negative, but is "
            f"{found.numbers[negative][0]:g} {rows}."
        )
    if found.kind == "duration":
        reader.remarks.append(f"{variable.name} is in days.")
    return np.abs(found.numbers)


def _events(variable: Variable, reader: Reader) -> Floats:
    """One for an event and zero for censoring, from any of the codings that R takes."""
    found, name = reader.read(variable), variable.name
    codes, levels = found.numbers, found.levels
    if found.kind == "factor" and set(levels) <= {"False", "True", "0", "1", "2"}:
        numbers = [{"False": "0", "True": "1"}.get(level, level) for level in levels]
        lookup = np.array([*numbers, np.nan], dtype=float)
        codes = lookup[np.nan_to_num(codes, nan=-1).astype(np.intp)]
    elif found.kind != "number":
        example = repr(levels[-1]) if levels else "..."
        raise DataError(
            f"The event {name!r} must be 0 or 1, or False or True. Say which value is "
            f"the event, as in Surv(time, {name} == {example})."
        )
    seen = np.unique(codes[~np.isnan(codes)]).tolist()
    if set(seen) <= {0, 1}:
        return codes
    if set(seen) <= {1, 2}:
        reader.remarks.append(f"{name} is read as 2 for an event and 1 for censoring.")
        return codes - 1
    raise DataError(
        f"The event {name!r} has {len(seen):,} value{'s' * (len(seen) > 1)} "
        f"({listing(f'{value:g}' for value in seen)}), but must be coded 0 and 1, or 1 "
        f"and 2. Say which is the event, as in Surv(time, {name} == {seen[-1]:g}). "
        "Competing risks are not supported: other outcomes then count as censored."
    )
