"""Read the options ``groups`` and ``time``, which say how the rows hang together."""

from typing import Any

import numpy as np
import pandas as pd

from ..._runtime.arrays import Floats, Ints
from ...exceptions import DataError
from ..data.columns import kind_of
from ..data.table import Table
from ..data.values import read_levels
from ..data.weights import per_row
from ..evaluate.expressions import Binder
from ..spec import Variable
from .survival import TIED, tied
from .variables import Reader

# A variable, and its number in each row of the table.
Column = tuple[Variable, Floats]
# The fewest pairs of neighbours from which a serial correlation is estimated.
FEWEST_STEPS = 3


def read_groups(given: Any, table: Table) -> Column:
    name, column = _column(given, "groups", table)
    numbers, kind, levels = read_levels(column, name)[:3]
    return Variable(name, (name,), kind, levels), numbers


def read_time(given: Any, table: Table) -> Column:
    """Numbers, dates, durations, or the levels of an ordered category."""
    name, column = _column(given, "time", table)
    if kind_of(column) == "category" and column.cat.ordered:
        codes = column.cat.codes.to_numpy(float)
        return Variable(name, (name,)), np.where(codes < 0, np.nan, codes)
    if kind_of(column) == "category":
        column = column.astype(object).infer_objects()
    reader = Reader(Binder(alone := Table({name: column}), {}))
    reader.ordered.add(name)
    variable = reader.typed(Variable(name, (name,)))
    if variable.is_factor:
        raise DataError(
            f"time needs numbers, dates or an ordered category, but {name!r} holds "
            f"values such as {variable.levels[0]!r}. See pandas.to_datetime."
        )
    found = reader.values.get(variable)
    times = alone.numbers([0])[:, 0] if found is None else found.numbers
    # The origin of these times is arbitrary, so rounding is judged by their mean step.
    steps = np.diff(np.unique(times[np.isfinite(times)]))
    return variable, tied(times, TIED * steps.mean()) if len(steps) else times


def _column(given: Any, option: str, table: Table) -> tuple[str, pd.Series]:
    if isinstance(given, str | int):
        return str(given), table.column(given)
    name = getattr(given, "name", None)
    column = per_row(given, option, table.frame.index)
    return name if isinstance(name, str) else option, column


def check_groups(name: str, codes: Ints, role: str = "groups") -> None:
    if not codes.any():
        raise DataError(
            f"{name!r} has a single level among the rows used, and {role} "
            "needs at least two groups. Leave it out."
        )


def check_time(
    variable: Variable, time: Floats, groups: Variable | None, codes: Ints | None
) -> None:
    series = np.zeros(len(time), dtype=np.intp) if codes is None else codes
    if (row := repeated_time(time, series)) is not None:
        when = f"{time[row]:.15g}"
        if variable.kind == "date":
            when = str(pd.Timestamp(time[row], unit="D").round("s"))
        where, advice = "", "Name the column that tells the series apart in groups="
        if groups is not None:
            where = f" in the group {groups.levels[series[row]]!r} of {groups.name!r}"
            advice = "Use finer groups"
        raise DataError(
            f"{variable.name!r} has the time {when.removesuffix(' 00:00:00')} more "
            f"than once{where}, and a series has one row at each time. {advice}, or "
            "average the repeated rows."
        )
    if len(time) - series.max() - 1 < FEWEST_STEPS:
        raise DataError(
            f"Too few rows follow another in {variable.name!r} to estimate a serial "
            "correlation. Leave out time=."
        )


def repeated_time(time: Floats, series: Ints) -> int | None:
    """A row whose time another row of its series has too."""
    order = np.lexsort([time, series])
    same = (np.diff(time[order]) == 0) & (np.diff(series[order]) == 0)
    return int(order[same.argmax()]) if same.any() else None
