"""``Surv(time, event)``, read as times and whether each ended in an event."""

from __future__ import annotations

import ast

import numpy as np

from ..._runtime.arrays import Floats
from ..._runtime.wording import listing
from ...exceptions import DataError
from ..data.table import where
from ..data.values import Values
from ..evaluate.expressions import label_of
from ..spec import Variable
from .leaves import OptionError
from .variables import Reader

ONLY_RIGHT = "Only right-censored times are, as in Surv(time, event)."
USAGE = "Surv() takes a time and an event, as in Surv(time, event)."
# The arguments of R's Surv, in its order.
ARGUMENTS = ("time", "time2", "event", "type", "origin")
# Times this close, for their size, differ only by rounding. It is the tolerance of R's
# coxph (aeqSurv): half of a float's digits.
TIED = float(np.sqrt(np.finfo(float).eps))


def read_survival(call: ast.Call, reader: Reader) -> Variable:
    """The response. Its values, and any notes on them, go to the ``reader``."""
    parts = [reader.binder.variable(node) for node in _arguments(call, reader)]
    times = _times(parts[0], reader)
    codes = _events(parts[1], reader) if parts[1:] else np.ones(len(times))
    times = np.where(np.isnan(codes), np.nan, times)
    columns = tuple(dict.fromkeys(name for part in parts for name in part.columns))
    response = Variable(label_of(call), columns, "survival")
    reader.values[response] = Values(times, "survival", events=codes == 1)
    return response


def rounding(times: Floats) -> float:
    """The gap within which two of these times are the same.

    A difference of two ages has the rounding error of the ages, however small it is
    itself. So there is one gap for all times, in proportion to a typical one.
    """
    distinct = np.unique(np.abs(times[np.isfinite(times)]))
    return TIED * float(np.median(distinct)) if len(distinct) else 0.0


def tied(times: Floats, gap: float) -> Floats:
    """With each run of times that are no more than ``gap`` apart set to its first."""
    distinct, places = np.unique(times, return_inverse=True)
    with np.errstate(invalid="ignore"):
        starts = ~(np.diff(distinct, prepend=np.nan) <= gap)
    return distinct[starts][starts.cumsum() - 1][places]


def _matched(call: ast.Call) -> dict[str, ast.expr]:
    """As R matches arguments: by name or its beginning, and the rest by position."""
    given = {}
    for option in call.keywords:
        names = [name for name in ARGUMENTS if name.startswith(str(option.arg))]
        if len(names) != 1 and option.arg != "time":
            raise OptionError(f"Surv() has no argument {option.arg!r}. {USAGE}")
        given[names[0]] = option.value
    free = [name for name in ARGUMENTS if name not in given]
    given |= dict(zip(free, call.args, strict=False))
    if "time" not in given or len(given) < len(call.args) + len(call.keywords):
        raise OptionError(USAGE)
    return given


def _arguments(call: ast.Call, reader: Reader) -> list[ast.expr]:
    """The time, and then the event if there is one."""
    given = _matched(call)
    kind = reader.binder.constant(given["type"]) if "type" in given else "right"
    events = [given[name] for name in ("time2", "event") if name in given]
    if kind == "counting" or (kind == "right" and len(events) > 1):
        raise OptionError(
            "Start and stop times, for late entry or for covariates that change, are "
            f"not supported. {ONLY_RIGHT}"
        )
    if kind != "right":
        what = "Competing risks are" if kind == "mstate" else f"{kind} censoring is"
        raise OptionError(f"{what[0].upper()}{what[1:]} not supported. {ONLY_RIGHT}")
    if "origin" in given:
        return [ast.BinOp(given["time"], ast.Sub(), given["origin"]), *events]
    return [given["time"], *events]


def _times(variable: Variable, reader: Reader) -> Floats:
    found = reader.read(variable)
    if found.kind not in ("number", "duration"):
        advice = " Subtract the date of entry first." * (found.kind == "date")
        raise DataError(
            f"The time {variable.name!r} must hold numbers or durations.{advice}"
        )
    gap = rounding(found.numbers)
    if (negative := found.numbers < -gap).any():
        rows = where(negative, reader.table.frame.index)
        raise DataError(
            f"The time {variable.name!r} cannot be negative, but is "
            f"{found.numbers[negative][0]:g} {rows}."
        )
    if found.kind == "duration":
        reader.remarks.append(f"{variable.name} is in days.")
    return tied(np.abs(found.numbers), gap)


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
