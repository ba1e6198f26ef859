"""Rows with some of their columns set to other values, or moved a little."""

from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..._runtime.arrays import Bools, Floats
from ...exceptions import DataError
from ..data.columns import NUMBERS, as_floats, kind_of, plain_column
from ..data.table import Table
from ..data.values import read_values
from ..design import Design, Rows
from ..evaluate.computing import inputs_of
from ..gaps import gaps_in
from ..spec import Formula, Variable
from .recovery import fitted_column
from .rows import read_rows

# An expression is differenced over this share of its column's size. That balances
# the errors of rounding and of curvature, and leaves about nine digits.
NUDGE = 1e-6
# A change under this share of the value, as in log(x + 1e6), has too few digits, and
# is taken again over a step this many times as long.
RESOLVED, WIDER = 1e-11, 1000
# Dates are differenced over a minute, which every unit of time can hold.
MINUTE = pd.Timedelta(minutes=1)
# Where one side of a difference is this many times the other, it has crossed a jump.
JUMP = 100.0


def reads(variable: Variable, names: Collection[str]) -> bool:
    """Whether the variable changes with one of these columns."""
    return any(name in names for name in inputs_of(variable))


def model_columns(formula: Formula) -> list[str]:
    variables = (*formula.variables, *formula.offsets)
    return list(dict.fromkeys(name for v in variables for name in inputs_of(v)))


class Scenarios:
    """The rows of ``at``, or else of the fit. Prediction reads the ``needed``."""

    def __init__(self, design: Design, at: Any, needed: Sequence[int]) -> None:
        self.design, self.formula, self.needed = design, design.formula, needed
        self.table = None if at is None else Table(at, "table `at`")
        self.index = design.index if self.table is None else self.table.frame.index

    def column(self, name: str) -> pd.Series:
        if self.table is not None:
            return self.table.column(name)
        if (column := fitted_column(self.design, name)) is None:
            raise DataError(
                f"The result does not hold the values of {name!r} at the fitted rows. "
                "Pass the table as at=data."
            )
        return column

    def observed(self, name: str) -> pd.Series:
        """The column, with its gaps where the fit had filled them."""
        column = self.column(name)
        return self._unfilled(name, column) if self.table is None else column

    def moved_by(self, names: Collection[str]) -> list[int]:
        """Positions of the variables that change with these columns."""
        found = (j for j, v in enumerate(self.formula.variables) if reads(v, names))
        return [j for j in found if j not in self.formula.flags]

    def with_columns(self, changes: Mapping[str, Any]) -> Rows:
        """Each change is one value for all rows, or an array with one for each."""
        formula, moved = self.formula, self.moved_by(changes)
        offsets = formula.offsets * any(reads(v, changes) for v in formula.offsets)
        variables = [*(formula.variables[j] for j in moved), *offsets]
        for variable in variables:
            if variable.depends in ("neighbours", "table") and reads(variable, changes):
                raise DataError(
                    f"{variable.name} depends on other rows, so a row cannot be "
                    "changed by itself. Compute it as a column of the data, and fit "
                    "again."
                )
        marked = [*moved, *(flag for flag, j in formula.flags.items() if j in moved)]
        if self.table is not None:
            given = self.table.frame.set_axis(self.table.names, axis=1)
            frame = given.assign(**changes)
            known = [
                j
                for j in moved
                if all(name in frame for name in inputs_of(formula.variables[j]))
            ]
            rows = read_rows(formula, frame, [*self.needed, *known], others=True)
            if formula.imputation:  # A fill that followed the change would confound it.
                held = [j for j in range(len(formula.variables)) if j not in marked]
                needed = [j for j in self.needed if j not in marked]
                own = read_rows(formula, given, needed, offset=False, others=True)
                rows.x[:, held] = own.x[:, held]
            return rows
        names = {name for v in variables for name in inputs_of(v)} - set(changes)
        frame = pd.DataFrame(
            {name: self.column(name) for name in names}, range(len(self.index))
        )
        new = read_rows(formula, frame.assign(**changes), moved, offset=bool(offsets))
        x = self.design.x.copy()
        x[:, marked] = new.x[:, marked]
        offset = new.offset if offsets else self.design.offset
        return Rows(x, offset, self.index, new.complete)

    def two_values(self, name: str) -> tuple[list[Rows], float] | None:
        """The rows at the higher and the lower of a column's only two, and their gap.

        None unless it held just two numbers or times at the fitted rows.
        """
        if (fitted := fitted_column(self.design, name)) is None:
            return None
        if (fitted := self._unfilled(name, fitted).dropna()).nunique() != 2:
            return None
        values = plain_column(fitted.drop_duplicates().astype(object)).sort_values()
        if kind_of(values) not in (*NUMBERS, "date", "duration"):
            return None
        for variable in (self.formula.variables[j] for j in self.moved_by([name])):
            if variable.is_factor and not variable.code:
                return None
        known = self.column(name).notna().to_numpy()
        sides = [self.with_columns({name: value}) for value in values[::-1]]
        complete = known & sides[0].complete & sides[1].complete
        gap = float(np.ptp(read_values(values, name).numbers))
        return [replace(rows, complete=complete) for rows in sides], gap

    def rates(self, name: str) -> tuple[Rows, Floats]:
        """The rows, and the derivative in a column of each variable and the offset.

        A factor's derivative is zero. Dates and durations count in days.
        """
        formula, moved = self.formula, self.moved_by([name])
        moved = [j for j in moved if j not in formula.grouping] or moved
        offsets = any(reads(v, [name]) for v in formula.offsets)
        for variable in (formula.variables[j] for j in moved):
            if variable.is_factor and not variable.code:
                raise _not_a_number(name)
        given = self.table is not None and bool(moved)
        rows = self.with_columns({name: self.column(name).array} if given else {})
        rates = np.zeros((len(rows.x), len(formula.variables) + 1))
        if offsets or any(formula.variables[j].code for j in moved):
            rates = self._differences(name, self.column(name))
            known = self.column(name).notna().to_numpy() | (not formula.imputation)
            rows = replace(rows, complete=rows.complete & known)
        for j in moved:
            variable = formula.variables[j]
            if variable.is_factor or not variable.code:
                rates[:, j] = not variable.is_factor
        return rows, np.nan_to_num(rates)

    def _unfilled(self, name: str, fitted: pd.Series) -> pd.Series:
        for j in self.moved_by([name]):
            if inputs_of(self.formula.variables[j]) == [name]:
                return fitted.mask(gaps_in(self.formula, self.design.x, j))
        return fitted

    def _differences(self, name: str, column: pd.Series) -> Floats:
        column, step, size = self._step(name, column)
        try:
            rates, lost = self._quotients(name, column, step, size)
        except DataError as error:
            raise DataError(
                f"The model has no slope in {name!r} at some of the rows, since it "
                f"cannot be computed on both sides of their values. {error}"
            ) from None
        if lost[self.moved_by([name])].any():
            with suppress(DataError):
                wide = self._quotients(name, column, WIDER * step, WIDER * size)[0]
                rates[:, lost] = wide[:, lost]
        return rates

    def _quotients(
        self, name: str, column: pd.Series, step: Any, size: Floats
    ) -> tuple[Floats, Bools]:
        """The difference quotients, and the variables where rounding swamps them."""
        sides = (
            self.with_columns({name: (column + k * step).array}) for k in (-1, 0, 1)
        )
        low, middle, high = (np.column_stack([r.x, r.offset]) for r in sides)
        back, forth = (middle - low) / size[:, None], (high - middle) / size[:, None]
        smaller = np.where(np.abs(back) < np.abs(forth), back, forth)
        jumps = np.maximum(np.abs(back), np.abs(forth)) > JUMP * np.abs(smaller)
        lost = ~(np.abs(high - low) > RESOLVED * np.abs(middle)).any(axis=0)
        return np.where(jumps, smaller, (back + forth) / 2), np.asarray(lost)

    def _step(self, name: str, column: pd.Series) -> tuple[pd.Series, Any, Floats]:
        """The column as it can be moved, a small step, and that step's size."""
        record = next((r for r in self.formula.inputs if r.name == name), None)
        kind = record.kind if record else kind_of(column)
        if kind in ("date", "duration") or (record and record.spelling):
            column = record.dates(column) if record and kind != "duration" else column
            return column, MINUTE, np.full(len(column), MINUTE / pd.Timedelta(days=1))
        if kind not in NUMBERS:
            raise _not_a_number(name)
        x = as_floats(record.conform(column) if record else column)
        fitted = fitted_column(self.design, name)
        usual = x[~np.isnan(x)] if fitted is None else as_floats(fitted)
        spread = 0.0
        if len(usual):
            spread = float(np.mean(np.abs(usual - np.median(usual))))
        spread = spread or float(np.abs(usual).max(initial=0)) or 1.0
        # Near zero the step shrinks with x, so as to stay in a logarithm's domain.
        reach = np.clip(np.abs(x), np.sqrt(NUDGE) * spread, spread)
        size = NUDGE * np.maximum(reach, NUDGE * np.abs(x))
        size = (x + size) - x  # Exactly what adding it will change.
        return pd.Series(x), size, size


def _not_a_number(name: str) -> DataError:
    return DataError(
        f"{name!r} has levels, and so has no slope. Compare two of them with contrast."
    )
