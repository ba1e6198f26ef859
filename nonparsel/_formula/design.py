"""Checked arrays for a fit, and for new rows."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._runtime.arrays import Bools, Floats, Ints
from .._runtime.stored import stored
from .._runtime.wording import listing
from ..exceptions import DataError
from .expand import expand
from .expressions import evaluate_column
from .spec import Formula, Variable
from .table import Table
from .values import Values, lookalikes, read_like, read_values


@dataclass(frozen=True, eq=False)
class Rows:
    """Rows to predict. ``x`` is NaN where missing, and in variables not asked for."""

    x: Floats
    offset: Floats
    index: pd.Index
    complete: Bools

    def spread(self, values: Floats) -> Floats:
        """Values for the complete rows, with NaN in the others."""
        full = np.full((len(self.complete), *values.shape[1:]), np.nan)
        full[self.complete] = values
        return full


@stored("Design")
@dataclass(frozen=True, eq=False)
class Design:
    """The rows of a fit: complete, finite, with positive weights, and our own copy.

    ``x`` has a column for each of ``formula.variables``.
    """

    formula: Formula
    y: Floats
    x: Floats
    weights: Floats
    offset: Floats
    index: pd.Index
    n_missing: int = 0
    n_zero_weight: int = 0
    notes: tuple[str, ...] = ()

    def rows(self) -> Rows:
        return Rows(self.x, self.offset, self.index, np.ones(len(self.y), dtype=bool))


@dataclass(frozen=True, eq=False)
class WideDesign:
    """The rows that have a response, with the variables still in the user's table.

    It borrows that table, so a result keeps only what ``narrow`` returns.
    """

    formula: Formula
    y: Floats
    weights: Floats
    offset: Floats
    index: pd.Index
    n_missing: int
    n_zero_weight: int
    notes: tuple[str, ...]
    warning: str  # what the user must hear of now, or nothing
    _table: Table
    _values: dict[Variable, Values]
    _rows: Ints | slice
    _strict: bool

    def block(self, variables: slice | Sequence[int] | Ints) -> Floats:
        """Rows by variables, NaN where missing. It may be a view: never write to it."""
        chosen = self._chosen(variables)
        x = self._read(chosen)
        if not np.isfinite(x).all():
            _check_columns(x, chosen, self.index, self._strict, may_be_empty=True)
        return x

    def narrow(self, terms: Iterable[int] | None = None) -> Design:
        """The design on these terms (all, by default), and on their complete rows."""
        formula = self.formula
        positions: slice | list[int] = slice(None)
        if terms is not None:
            formula, positions = _restrict(formula, list(terms))
        x = self._read(self._chosen(positions))
        keep: Bools | slice = slice(None)
        if not np.isfinite(x).all():
            keep = complete = np.isnan(x).sum(axis=1) == 0
            _check_columns(
                x, formula.variables, self.index, self._strict, rows=complete
            )
            if not complete.any():
                gaps = np.isnan(x).sum(axis=0)
                worst = [
                    formula.variables[j].name for j in np.argsort(-gaps) if gaps[j]
                ]
                raise DataError(
                    f"No row is complete. Most values are missing in {listing(worst)}."
                )
        x = np.array(x[keep], order="F")
        variables = [
            _drop_unused_levels(v, x[:, j]) for j, v in enumerate(formula.variables)
        ]
        y = self.y[keep].copy()
        response = _drop_unused_levels(formula.response, y)
        return Design(
            dataclasses.replace(formula, variables=tuple(variables), response=response),
            y,
            x,
            self.weights[keep],
            self.offset[keep],
            self.index[keep],
            self.n_missing + len(self.y) - len(y),
            self.n_zero_weight,
            self.notes,
        )

    def _chosen(self, which: slice | Sequence[int] | Ints) -> Sequence[Variable]:
        variables = self.formula.variables
        return (
            variables[which]
            if isinstance(which, slice)
            else [variables[j] for j in which]
        )

    def _read(self, variables: Sequence[Variable]) -> Floats:
        return _gather(self._table, self._values, variables)[self._rows]


def read_design(
    formula: str,
    data: Any,
    scope: Mapping[str, Any],
    *,
    weights: Any = None,
    missing: str = "drop",
    smooth: bool = True,
) -> WideDesign:
    """Read the formula, response, weights and offset, and no plain column yet."""
    table = Table(data)
    by_name = isinstance(weights, str | int)
    reserved = [str(weights)] if by_name else []
    expansion = expand(formula, table, scope, reserved=reserved, smooth=smooth)
    spec, values, index = expansion.formula, expansion.values, table.frame.index
    if not len(table):
        raise DataError("The data has no rows.")
    for variable in spec.offsets:
        if variable.kind != "number":
            raise DataError(f"The offset {variable.name} must hold numbers.")
    name = str(weights) if by_name else "weights"
    w = _read_weights(table.column(weights) if by_name else weights, name, index)
    named = [spec.response, Variable(name, ()), *spec.offsets]
    given = _gather(table, values, [spec.response, *spec.offsets])
    columns = np.array([given[:, 0], w, *given[:, 1:].T]).T
    weighted = w != 0
    keep = weighted & ~np.isnan(columns).any(axis=1)
    if not keep.all() or not np.isfinite(columns).all():
        if not weighted.any():
            raise DataError(f"All of the weights ({name!r}) are zero.")
        strict = missing == "raise"
        _check_columns(
            columns[weighted], named, index[weighted], strict, keep[weighted]
        )
        if not keep.any():
            raise DataError("No row has its response, weight and offset all present.")
    rows = slice(None) if keep.all() else np.flatnonzero(keep)
    warning = " ".join(_doubts(spec, expansion.identifiers))
    return WideDesign(
        spec,
        columns[rows, 0].copy(),
        columns[rows, 1].copy(),
        columns[rows, 2:].sum(axis=1),
        index[rows],
        int(weighted.sum() - keep.sum()),
        int(len(w) - weighted.sum()),
        (*expansion.notes, warning) if warning else tuple(expansion.notes),
        warning,
        table,
        values,
        rows,
        missing == "raise",
    )


def _doubts(formula: Formula, identifiers: Sequence[str]) -> Iterator[str]:
    if identifiers:
        yield (
            "Left out of the dot as identifiers, since most rows have a value of their "
            f"own: {listing(identifiers)}. (For dates, use pandas.to_datetime.)"
        )
    found = ((v.name, lookalikes(v.levels)) for v in formula.variables if v.levels)
    if pairs := [
        f"{pair[0]!r} and {pair[1]!r} in {name}" for name, pair in found if pair
    ]:
        yield f"These levels look alike, but count as different: {listing(pairs, 3)}."


def read_rows(
    formula: Formula,
    data: Any,
    variables: Iterable[int],
    *,
    offset: bool = True,
    others: bool = False,
) -> Rows:
    """Read new data, needing only the columns behind these variables.

    With ``others``, the remaining variables are read too, where they can be.
    """
    table = Table(data, "new data")
    index = table.frame.index

    def read(variable: Variable) -> Floats:
        values = read_like(
            evaluate_column(variable, table, formula.functions), variable
        )
        _check_columns(values[:, None], [variable], index, False, may_be_empty=True)
        return values

    x = np.full((len(table), len(formula.variables)), np.nan, order="F")
    total = np.zeros(len(table))
    for variable in formula.offsets if offset else ():
        total += read(variable)
    complete = ~np.isnan(total)
    needed = dict.fromkeys(variables)
    for j, variable in enumerate(formula.variables if others else ()):
        if j not in needed and all(str(name) in table for name in variable.columns):
            with suppress(DataError):
                x[:, j] = read(variable)
    for j in needed:
        x[:, j] = read(formula.variables[j])
        complete &= ~np.isnan(x[:, j])
    return Rows(x, total, index, complete)


def _gather(
    table: Table, values: dict[Variable, Values], variables: Sequence[Variable]
) -> Floats:
    if not variables:
        return np.empty((len(table), 0))
    read = [values.get(v) for v in variables] if values else [None] * len(variables)
    plain = [j for j, found in enumerate(read) if found is None]
    positions = [table.positions[variables[j].name] for j in plain]
    if len(plain) == len(variables):
        return table.numbers(positions)
    x = np.empty((len(table), len(variables)), order="F")
    if plain:
        x[:, plain] = table.numbers(positions)
    for j, found in enumerate(read):
        if found is not None:
            x[:, j] = found.numbers
    return x


def _read_weights(weights: Any, name: str, index: pd.Index) -> Floats:
    if weights is None:
        return np.ones(len(index))
    if np.shape(weights) != (len(index),):
        raise DataError(
            f"weights must be a column's name or one number for each of the "
            f"{len(index):,} rows, not something of shape {np.shape(weights)}."
        )
    if isinstance(weights, pd.Series) and not weights.index.equals(index):
        if not (weights.index.is_unique and index.isin(weights.index).all()):
            raise DataError(
                "The index of weights is not that of the data. To match them by "
                "position, pass weights.to_numpy()."
            )
        weights = weights.reindex(index)
    column = pd.Series(weights)
    values = read_values(column.astype(float) if column.dtype == bool else column, name)
    if values.kind != "number":
        raise DataError(f"The weights ({name!r}) must be numbers.")
    if (negative := values.numbers < 0).any():
        raise DataError(
            f"The weights ({name!r}) cannot be negative, but are "
            f"{values.numbers[negative][0]:g} {_where(negative, index)}."
        )
    return values.numbers


def _check_columns(
    x: Floats,
    variables: Sequence[Variable],
    index: pd.Index,
    strict: bool,
    rows: Bools | None = None,
    may_be_empty: bool = False,
) -> None:
    """Refuse infinities in ``rows``, empty columns, and gaps if ``strict``."""
    gaps, infinite = np.isnan(x), np.isinf(x)
    if rows is not None:
        infinite &= rows[:, None]
    if not may_be_empty and (empty := gaps.all(axis=0)).any():
        raise DataError(
            f"{variables[int(empty.argmax())].name!r} is missing in every row."
        )
    if infinite.any():
        j = int(infinite.any(axis=0).argmax())
        cause = (
            "infinite or undefined (as log(0) is)" if variables[j].code else "infinite"
        )
        raise DataError(
            f"{variables[j].name!r} is {cause} {_where(infinite[:, j], index)}. "
            "Mend or drop those rows."
        )
    if strict and gaps.any():
        j = int(gaps.any(axis=0).argmax())
        raise DataError(
            f"{variables[j].name!r} is missing {_where(gaps[:, j], index)}. Fill the "
            'gaps, or pass missing="drop".'
        )


def _where(rows: Bools, index: pd.Index) -> str:
    count, first = int(rows.sum()), index[rows][:1].tolist()[0]
    return f"in row {first!r}" + (f" and {count - 1:,} more" if count > 1 else "")


def _drop_unused_levels(variable: Variable, codes: Floats) -> Variable:
    """Renumber ``codes`` in place over the levels that the kept rows have."""
    if not variable.is_factor:
        return variable
    used, codes[:] = np.unique(codes, return_inverse=True)
    return variable._replace(levels=tuple(variable.levels[int(j)] for j in used))


def _restrict(formula: Formula, terms: list[int]) -> tuple[Formula, list[int]]:
    positions = list(dict.fromkeys([*formula.variables_in(terms), *formula.modifiers]))
    places = {j: place for place, j in enumerate(positions)}
    chosen = [formula.terms[j] for j in terms]
    restricted = dataclasses.replace(
        formula,
        variables=tuple(formula.variables[j] for j in positions),
        terms=tuple(
            term._replace(variables=tuple(places[j] for j in term.variables))
            for term in chosen
        ),
        modifiers=tuple(places[j] for j in formula.modifiers),
    )
    return restricted, positions
