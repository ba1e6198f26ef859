"""``Surv()``, read as times, whether each ended in an event, and any late entry."""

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
USAGE = "Surv() takes a time and an event: Surv(time, event), Surv(start, stop, event)."
# The arguments of R's Surv, in its order.
ARGUMENTS = ("time", "time2", "event", "type", "origin")
# Times this close, for their size, differ only by rounding. It is the tolerance of R's
# coxph (aeqSurv): half of a float's digits.
TIED = float(np.sqrt(np.finfo(float).eps))
# How the notes end if events were coded 1 and 2, and if times were durations. A fit has
# no other record of either, so `validate` looks for these words, also in saved files.
ONE_AND_TWO, IN_DAYS = "2 for an event and 1 for censoring.", " is in days."


def read_survival(call: ast.Call, reader: Reader) -> Variable:
    """The response. Its values, and any notes on them, go to the ``reader``."""
    parts = [reader.binder.variable(node) for node in _arguments(call, reader)]
    *entries, times = _times(parts[:-1] or parts, reader)
    codes = _events(parts[-1], reader) if parts[1:] else np.ones(len(times))
    times = np.where(np.isnan(sum(entries, codes)), np.nan, times)
    if entries and (early := times <= entries[0]).any():
        raise DataError(
            f"The stop {parts[1].name!r} must be after the start {parts[0].name!r}, "
            f"but is not {where(early, reader.table.frame.index)}: the first such row "
            f"runs from {entries[0][early][0]:g} to {times[early][0]:g}. Correct those "
            "rows, or leave them out."
        )
    columns = tuple(dict.fromkeys(name for part in parts for name in part.columns))
    response = Variable(label_of(call), columns, "survival")
    reader.values[response] = Values(times, "survival", (), codes == 1, *entries)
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
    """The time or the start and stop, and then the event if there is one."""
    given = _matched(call)
    parts = [given[name] for name in ARGUMENTS[:3] if name in given]
    usual = "counting" if len(parts) == 3 else "right"
    kind = reader.binder.constant(given["type"]) if "type" in given else usual
    if kind != usual:
        if kind in ("right", "counting"):
            raise OptionError(f"type={kind!r} does not suit these arguments. {USAGE}")
        what = "Competing risks are" if kind == "mstate" else f"{kind} censoring is"
        raise OptionError(f"{what[0].upper()}{what[1:]} not supported. {ONLY_RIGHT}")
    for j in range(max(len(parts) - 1, 1) if "origin" in given else 0):
        parts[j] = ast.BinOp(parts[j], ast.Sub(), given["origin"])
    return parts


def _times(variables: list[Variable], reader: Reader) -> Floats:
    """A line for each variable. Starts and stops are tied to each other too."""
    times = np.array([_checked_times(variable, reader) for variable in variables])
    if len({reader.read(variable).kind for variable in variables}) > 1:
        raise DataError(
            f"The start {variables[0].name!r} and the stop {variables[1].name!r} must "
            "both be numbers, or both be durations."
        )
    return tied(np.abs(times).ravel(), rounding(times)).reshape(times.shape)


def _checked_times(variable: Variable, reader: Reader) -> Floats:
    found = reader.read(variable)
    if found.kind not in ("number", "duration"):
        advice = " Subtract the date of entry first." * (found.kind == "date")
        raise DataError(
            f"The time {variable.name!r} must hold numbers or durations.{advice}"
        )
    if (negative := found.numbers < -rounding(found.numbers)).any():
        rows = where(negative, reader.table.frame.index)
        raise DataError(
            f"The time {variable.name!r} cannot be negative, but is "
            f"{found.numbers[negative][0]:g} {rows}."
        )
    if found.kind == "duration":
        reader.remarks.append(variable.name + IN_DAYS)
    return found.numbers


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
        reader.remarks.append(f"{name} is read as {ONE_AND_TWO}")
        return codes - 1
    raise DataError(
        f"The event {name!r} has {len(seen):,} value{'s' * (len(seen) > 1)} "
        f"({listing(f'{value:g}' for value in seen)}), but must be coded 0 and 1, or 1 "
        f"and 2. Say which is the event, as in Surv(time, {name} == {seen[-1]:g}). "
        "Competing risks are not supported: other outcomes then count as censored."
    )
