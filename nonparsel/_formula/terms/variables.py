"""Find the kind of each variable of a fit, and what the user should hear of it."""

import dataclasses
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from ..._runtime.wording import listing
from ...exceptions import DataError
from ..data.columns import kind_of
from ..data.dates import look_like_dates, parse_dates
from ..data.inputs import Input
from ..data.table import ColumnName
from ..data.values import (
    Values,
    can_be_read,
    is_identifier,
    lookalikes,
    read_levels,
    read_values,
    refuse_numbers,
)
from ..evaluate.computing import compute, fingerprint, inputs_of
from ..evaluate.expressions import Binder
from ..spec import Variable

# Up to a month's days, dates that repeat are taken for the waves of a study.
FEW_DATES = 31


class Reader:
    """``ordered`` names the variables that the formula asks to have distances."""

    def __init__(self, binder: Binder) -> None:
        self.binder, self.table = binder, binder.table
        self.ordered: set[str] = set()
        self.values: dict[Variable, Values] = {}
        self.inputs: dict[str, Input] = {}
        self.found: dict[tuple[str, str], Values] = {}
        self.remarks: list[str] = []
        self._identifiers: list[str] = []
        self._empty: list[str] = []
        self._foreign: list[str] = []
        self._dates: list[str] = []
        self._repeated_dates: list[str] = []
        self._unread_dates: list[str] = []

    def is_predictor(self, name: str, key: ColumnName) -> bool:
        """Whether the dot takes the column, which must be able to predict a new row."""
        variable = Variable(name, (key,))
        if self.table.dtypes[self.table.positions[name]].name == "geometry":
            return False
        column = self.table.column(name)
        if column.isna().all():
            self._empty.append(name)
            return False
        if self.table.plain[self.table.positions[name]]:
            return True
        if not can_be_read(column):
            self._foreign.append(name)
            return False
        if is_identifier(self.read(variable, optional=True)):
            self._identifiers.append(variable.name)
            return False
        return True

    def typed(self, variable: Variable) -> Variable:
        """The variable with its kind and levels, which can take reading it."""
        if variable in self.values:
            return variable
        if not variable.code and self.table.plain[self.table.positions[variable.name]]:
            return variable
        return self._with(variable, self.read(variable))

    def as_factor(self, variable: Variable) -> Variable:
        """The variable with a level for each of its values, whatever they are."""
        found = read_levels(self._column(variable), variable.name)
        return self._with(variable, found)

    def inputs_for(
        self, variables: Sequence[Variable], grouping: Sequence[Variable] = ()
    ) -> tuple[Input, ...]:
        """A record of the columns whose meaning the variables do not already hold."""
        names = dict.fromkeys(name for v in grouping for name in inputs_of(v))
        for variable in variables:
            if variable.depends == "table":
                names |= dict.fromkeys(map(str, variable.columns))
            elif variable.code or variable.kind == "date":
                names |= dict.fromkeys(inputs_of(variable))
        return tuple(
            self.inputs.get(name) or Input.of(name, self.table.column(name))
            for name in names
        )

    def notes(self) -> tuple[str, ...]:
        note = f"Read as dates, from text: {listing(self._dates)}."
        return (*self.remarks, *[note] * bool(self._dates))

    def doubts(self, variables: Sequence[Variable]) -> Iterator[str]:
        read = [v for v in variables if v.code or v.levels]
        factors = [v for v in read if v.is_factor]
        alike = ((v.name, lookalikes(v.levels)) for v in factors)
        sentences = {
            "Left out of the dot as identifiers, since most rows have a value of their "
            "own: {}. (For dates, use pandas.to_datetime.)": self._identifiers,
            "Left out of the dot, being missing in every row: {}.": self._empty,
            "Left out of the dot, holding neither real numbers, levels, dates nor "
            "durations: {}.": self._foreign,
            "Fitted as a factor, though written in s(): {}.": [
                v.name for v in factors if v.name in self.ordered
            ],
            "Fitted as a factor in which most rows have a level of their own, which "
            "cannot predict a new row: {}. Leave an identifier out, or write (1 | id) "
            "if some rows share it. Convert numbers or dates with pandas.to_numeric "
            "or to_datetime.": [
                v.name for v in factors if is_identifier(self.values[v])
            ],
            "Text with many repeated dates is read as dates: {}. For an effect of "
            "each date, put it in C().": self._repeated_dates,
            "Fitted as a factor, since its dates cannot be read with certainty: {}. "
            "For a trend, convert it with pandas.to_datetime.": self._unread_dates,
            "These levels look alike, but count as different: {}.": [
                f"{pair[0]!r} and {pair[1]!r} in {name}" for name, pair in alike if pair
            ],
            "Computed from neighbouring rows: {}. New data must be in order and bring "
            "its own history, or be given such values as a column.": [
                v.name for v in read if v.depends == "neighbours"
            ],
            "A row's value depends on the other rows, so new rows cannot be predicted: "
            "{}. To predict, compute it as a column of the data first.": [
                v.name for v in read if v.depends == "table"
            ],
        }
        yield from dict.fromkeys(self.binder.doubts)
        yield from (s.format(listing(names)) for s, names in sentences.items() if names)

    def _with(self, variable: Variable, found: Values) -> Variable:
        variable = variable._replace(kind=found.kind, levels=found.levels)
        if variable.depends == "table":
            variable = variable._replace(
                digest=fingerprint(variable, self.table.column)
            )
        self.values[variable] = found
        return variable

    def _column(self, variable: Variable) -> pd.Series:
        if not variable.code:
            return self.table.column(variable.name)
        names = self.binder.functions | self.binder.constants
        return compute(variable, self.table.column, names, len(self.table))

    def read(self, variable: Variable, optional: bool = False) -> Values:
        key = variable.name, variable.code
        if key in self.found:
            return self.found[key]
        column = self._column(variable)
        found = (
            None if variable.code else self._dates_in(column, variable.name, optional)
        )
        self.found[key] = found or read_values(column, variable.name)
        return self.found[key]

    def _dates_in(self, column: pd.Series, name: str, optional: bool) -> Values | None:
        """Text that spells dates, as dates or as levels. None for anything else."""
        kind, wanted = kind_of(column), name in self.ordered
        if kind not in ("text", "category"):
            return None
        factor = read_levels(column, name)
        if not factor.levels or not look_like_dates(factor.levels):
            return None if kind == "category" else refuse_numbers(factor, name)
        repeats = not is_identifier(factor)
        few = len(factor.levels) <= FEW_DATES or kind == "category"
        if repeats and few and not wanted:
            return factor
        try:
            dates, spelling = parse_dates(factor.levels, name)
        except DataError:
            if wanted or not (repeats or optional):
                raise
            self._unread_dates += [name] * repeats
            return factor
        (self._repeated_dates if repeats and not wanted else self._dates).append(name)
        self.inputs[name] = dataclasses.replace(
            Input.of(name, column), zone=dates.tz, spelling=spelling
        )
        days = np.append(read_values(pd.Series(dates), name).numbers, np.nan)
        return Values(days[np.nan_to_num(factor.numbers, nan=-1).astype(int)], "date")
