"""New rows, read the way that the rows of the fit were."""

from collections.abc import Iterable, Sequence
from contextlib import nullcontext, suppress
from typing import Any

import numpy as np
import pandas as pd

from ..._runtime.arrays import Bools, Floats
from ..._runtime.caller import warn
from ..._runtime.wording import listing
from ...exceptions import DataError, DataWarning
from ..checks import check_columns
from ..data.columns import kind_of, plain_column
from ..data.geometry import with_centroids
from ..data.inputs import Input, level_name
from ..data.table import Table, where
from ..data.values import Values, read_levels, read_values
from ..design import Rows
from ..evaluate.computing import compute, fingerprint, inputs_of
from ..evaluate.evaluation import is_per_row, parsed
from ..evaluate.subsets import Subsets, is_elementwise
from ..gaps import NewGaps, fill, imputable
from ..spec import NEW_GROUP, Formula, Variable
from .respelling import lookalike, respelt

WAY_OUT = (
    'To predict such rows, pass predict(..., unseen="average"), or unseen="nan" to '
    "leave them missing."
)


def read_rows(
    formula: Formula,
    data: Any,
    variables: Iterable[int],
    *,
    offset: bool = True,
    others: bool = False,
    unseen: str = "raise",
) -> Rows:
    """Read new data, needing only the columns behind these variables.

    With ``others``, the remaining variables are read too, where they can be. A fit
    that imputes fills a row's gaps from whatever predictors the data has.
    """
    data = with_centroids(formula.geometry, data)
    new = NewData(formula, Table(data, "new data"), unseen)
    table = new.table
    x = np.full((len(table), len(formula.variables)), np.nan, order="F")
    averaged = np.zeros(x.shape, dtype=bool)
    total = np.zeros(len(table))
    for variable in formula.offsets if offset else ():
        total += new.read(variable, can_average=False)[0]
    complete = ~np.isnan(total)
    needed = dict.fromkeys(formula.flags.get(j, j) for j in variables)
    for j in formula.grouping:
        if j in needed or others:
            x[:, j] = new.group(formula.variables[j])
            complete &= ~np.isnan(x[:, j]) | (j not in needed)
    needed = {j: None for j in needed if j not in formula.grouping}
    cells = np.zeros(x.shape, dtype=bool, order="F")
    can_fill = imputable(formula) & (formula.imputation is not None)
    for j in needed:
        x[:, j], novel = new.read(formula.variables[j])
        averaged[:, j] = novel & (unseen == "average")
        cells[:, j] = np.isnan(x[:, j]) & ~novel & can_fill[j]
        complete &= ~np.isnan(x[:, j]) | averaged[:, j] | cells[:, j]
    # A fill rests on the other predictors, so one bad value must not hide its column.
    informs, gaps, known = (
        cells.any(),
        None,
        {*needed, *formula.grouping, *formula.flags},
    )
    new.unseen = "nan" if formula.imputation else unseen
    for j, variable in enumerate(formula.variables if others or informs else ()):
        if j not in known and new.has(variable):
            is_read = informs and variable.depends != "table"
            with nullcontext() if is_read else suppress(DataError):
                x[:, j], novel = new.read(variable)
                cells[:, j] = np.isnan(x[:, j]) & ~novel & can_fill[j] & others
    if formula.imputation:
        fill(formula, x, cells)
        if informs and formula.imputation.flags is not None:
            is_needed = np.isin(np.arange(x.shape[1]), list(needed))
            own = np.where(cells & ~is_needed, np.nan, x)
            gaps = NewGaps(formula, own[complete], (cells & is_needed)[complete])
    index = table.frame.index
    return Rows(x, total, index, complete, averaged if averaged.any() else None, gaps)


class NewData:
    def __init__(self, formula: Formula, table: Table, unseen: str) -> None:
        self.table, self.unseen = table, unseen
        self.inputs = {record.name: record for record in formula.inputs}
        self.names = formula.functions | formula.constants

    def has(self, variable: Variable) -> bool:
        return all(name in self.table for name in inputs_of(variable))

    def group(self, variable: Variable) -> Floats:
        """Of a random effect. With no column for it, every row is in a new group."""
        if not self.has(variable):
            _doubt_name(variable, self.table)
            return np.full(len(self.table), NEW_GROUP)
        column = self._raw(variable)
        values = read_like(column, variable)
        novel = novel_in(column, values)
        _doubt_labels(variable.name, column[novel], variable.levels)
        return np.where(novel, NEW_GROUP, values)

    def read(
        self, variable: Variable, can_average: bool = True
    ) -> tuple[Floats, Bools]:
        """The variable's numbers, and which are NaN for having an unseen level."""
        column = self._raw(variable := variable.without_gap_level())
        values = read_like(column, variable)
        novel = novel_in(column, values)
        name, levels = variable.name, variable.levels
        level = column[novel].tolist()[:1] if novel.any() else []
        for record in self._records(variable):
            if (rows := self._spoilt(variable, record, values)).any():
                values, novel = np.where(rows, np.nan, values), novel | rows
                name, levels = record.name, tuple(map(level_name, _levels(record)))
                level = self._labels(name)[rows].tolist()[:1]
                # Only a function of the level alone has an average over levels.
                can_average &= len(inputs_of(variable)) == 1
        if (
            level
            and self.unseen != "nan"
            and (self.unseen == "raise" or not can_average)
        ):
            only_nan = 'Pass predict(..., unseen="nan") to leave such rows missing.'
            raise DataError(
                f"{name!r} has the level {level_name(level[0])!r}, which the fit did "
                f"not see. Its levels were: {listing(levels)}. "
                + (WAY_OUT if can_average else only_nan)
            )
        if level:
            labels = column if name == variable.name else self._labels(name)
            _doubt_labels(name, labels[novel], levels)
        index = self.table.frame.index
        if "_lookup(" in variable.code and np.isinf(values).any():
            raise DataError(
                f"{variable.name} was fixed at the fit for the values that it saw, and "
                f"has none {where(np.isinf(values), index)}. Compute it as a column of "
                "the data, and fit again."
            )
        check_columns(values[:, None], [variable], index, False, may_be_empty=True)
        return values, novel

    def _records(self, variable: Variable) -> list[Input]:
        names = inputs_of(variable) if variable.code else ()
        records = (self.inputs.get(name) for name in names)
        return [record for record in records if record and record.levels is not None]

    def _spoilt(self, variable: Variable, record: Input, values: Floats) -> Bools:
        """The rows in which an input's new level leaves the expression no meaning."""
        rows = record.unseen(self._labels(record.name))
        by_place = record.ordered or ".codes" in variable.code
        if by_place:
            return rows
        return rows & (np.isinf(values) | (np.isnan(values) & self._present(variable)))

    def _present(self, variable: Variable) -> Bools:
        gaps = [self.table.column(name).isna() for name in inputs_of(variable)]
        return ~np.any(gaps, axis=0) & (variable.depends == "row")

    def _labels(self, name: str) -> pd.Series:
        """A column for an expression, with the labels of the fit where it has them."""
        column, record = self.table.column(name), self.inputs.get(name)
        if record is None or record.levels is None:
            return column
        found = respelt(column, tuple(map(level_name, record.levels)), record)
        # Text that is only partly in the fit's spelling would mislead the expression.
        return column if record.kind == "text" and record.unseen(found).any() else found

    def _column(self, name: str) -> pd.Series:
        column = self._labels(name)
        return self.inputs[name].conform(column) if name in self.inputs else column

    def _raw(self, variable: Variable) -> pd.Series:
        if not variable.code:
            column = self.table.column(variable.name)
            record = self.inputs.get(variable.name)
            if record and variable.kind == "date":
                return record.dates(column)
            return respelt(column, variable.levels, record)
        rows = len(self.table)
        tied = variable.depends == "table" and rows > 0
        if tied and fingerprint(variable, self._column) != variable.digest:
            raise DataError(
                f"{variable.name} depends on the other rows of the fitted table, so it "
                "has no value for new rows. Compute it as a column of the data, and "
                "fit again."
            )
        if variable.depends == "untested" and rows > 1:
            self._test(variable)
        if not rows:
            for name in inputs_of(variable):
                self.table.position(name)
            return pd.Series(np.empty(0))
        return compute(variable, self._column, self.names, rows)

    def _test(self, variable: Variable) -> None:
        """Code that the fit did not try on subsets is tried on the new rows."""
        tree, subsets = (
            parsed(variable.code),
            Subsets(self._column, self.names, len(self.table)),
        )
        whole = None if is_elementwise(tree) else subsets.run(tree)
        if whole is None or not is_per_row(whole.value, subsets.rows):
            return
        if not subsets.is_rowwise(tree, whole):
            warn(
                f"{variable.name} looks at the other rows of the new data, so it may "
                "not mean what it did in the fit. Fit again, to have it fixed there.",
                DataWarning,
            )


def _doubt_labels(name: str, labels: pd.Series, levels: Sequence[str]) -> None:
    if len(labels) and (pair := lookalike(labels, levels)):
        warn(
            f"{name!r} has the label {pair[0]!r}, which counts as new, though the fit "
            f"had {pair[1]!r}. If they are the same, spell it as in the fit.",
            DataWarning,
        )


def _doubt_name(variable: Variable, table: Table) -> None:
    near = {name.strip().casefold(): name for name in table.names}
    for name in inputs_of(variable):
        if name not in table and (found := near.get(name.strip().casefold())):
            warn(
                f"The new data has {found!r} but no {name!r}, so every row counts as "
                "of a new group. If they are the same, rename the column.",
                DataWarning,
            )


def _levels(record: Input) -> Iterable[Any]:
    return () if record.levels is None else record.levels


def read_like(column: pd.Series, variable: Variable) -> Floats:
    """Read new data the way that ``variable`` was read for the fit.

    A level that the fit did not see becomes NaN.
    """
    if variable.is_factor:
        return _recode(read_levels(column, variable.name), variable)
    if kind_of(column) == "category":
        column = plain_column(column.astype(object))
    if kind_of(column) == "boolean":
        column = column.astype("Float64")
    values = read_values(column, variable.name)
    if values.kind != variable.kind and not np.isnan(values.numbers).all():
        found = "text or categories" if values.kind == "factor" else f"{values.kind}s"
        raise DataError(
            f"{variable.name!r} held {variable.kind}s in the fit, but in the new data "
            f"it holds {found}, such as {column.dropna().iloc[0]!r}."
        )
    return values.numbers


def novel_in(column: pd.Series, values: Floats) -> Bools:
    """The rows of ``column`` that `read_like` made NaN, though they are no gap."""
    is_nan = np.isnan(values)
    return is_nan & column.notna().to_numpy() if is_nan.any() else is_nan


def _recode(values: Values, variable: Variable) -> Floats:
    known = {level: j for j, level in enumerate(variable.levels)}
    for word, digit in (("False", "0"), ("True", "1")):
        if word in known or digit in known:
            known.setdefault(word, known.get(digit, -1))
            known.setdefault(digit, known[word])
    lookup = np.array([*(known.get(level, np.nan) for level in values.levels), np.nan])
    return lookup[np.nan_to_num(values.numbers, nan=-1).astype(np.intp)]
