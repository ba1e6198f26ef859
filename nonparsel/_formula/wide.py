"""From a formula and a table to a design, with the variables read last."""

import dataclasses
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain
from typing import Any, cast

import numpy as np
import pandas as pd

from .._runtime.arrays import Bools, Floats, Ints
from .._runtime.caller import warn
from .._runtime.wording import listing
from ..exceptions import DataError, DataWarning
from .cells import has_its_levels
from .checks import check_columns
from .cycles import cycle_notes, with_period
from .data.repeats import count_copies
from .data.table import Table, where
from .data.values import Values
from .data.weights import as_precisions, read_weights
from .design import Design, Gaps, follow_up
from .gaps import imputable, imputed
from .knots import with_knots
from .lost_rows import ADVICE, Lost, complete_rows, warn_of_loss, weighted_rows
from .spec import Formula, Variable
from .terms.expand import expand
from .terms.strata import crossed, without_absorbed
from .terms.structure import check_groups, check_time, read_groups, read_time

# Columns are read so many at a time in the search for repeated rows.
BLOCK = 32
COPIES = "exact copies of others"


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
    gaps: Gaps
    weight_type: str | None
    doubts: tuple[str, ...]  # what the user must hear of now
    _trials: Floats
    _table: Table
    _values: dict[Variable, Values]
    _rows: Ints | slice
    _strict: bool
    groups: Ints | None = None
    time: Floats | None = None
    event: Bools | None = None
    entry: Floats | None = None
    stratum: Ints | None = None
    imputes: bool = False
    _flagged: bool = False

    def block(self, variables: slice | Sequence[int] | Ints) -> Floats:
        """Rows by variables, NaN where missing. It may be a view: never write to it."""
        chosen = self._chosen(variables)
        x = self._read(chosen)
        if not np.isfinite(x).all():
            check_columns(x, chosen, self.index, self._strict, may_be_empty=True)
        return x

    def narrow(self, terms: Iterable[int] | None = None) -> Design:
        """The design on these terms (all, by default), and on their complete rows.

        It warns if many rows are lost. If it ``imputes``, it fills the gaps first.
        """
        formula = self.formula
        lost = Lost(self.n_missing, self.n_zero_weight, Counter(dict(self.gaps)))
        positions: slice | list[int] = slice(None)
        if terms is not None:
            formula, positions = _restrict(formula, list(terms))
        x = self._read(self._chosen(positions))
        keep: Bools | slice = slice(None)
        if not np.isfinite(x).all():
            lacking = self._unfilled(formula, x)
            keep, more = complete_rows(
                lacking, formula.variables, self.index, self._strict
            )
            lost = lost.plus(more)
            if more.missing == len(x):
                worst = listing(name for name, _ in more.gaps.most_common())
                raise DataError(
                    f"No row is complete. Most values are missing in {worst}."
                )
        x = np.array(x[keep], order="F")
        if self.imputes:  # These columns were not checked above.
            check_columns(x, formula.variables, self.index[keep], strict=False)
        variables = [_as_kept(v, x[:, j]) for j, v in enumerate(formula.variables)]
        for j, v in enumerate(formula.variables):
            if v.basis:  # A frequency is so many rows, for knots too.
                whole = _gather(self._table, self._values, [v])[:, 0]
                whole = x[:, j] if self.weight_type == "frequency" else whole
                variables[j] = with_knots(v, x[:, j], whole)
        doubts, notes = cycle_notes(formula, x)
        y, trials = self.y[keep].copy(), self._trials[keep]
        response, weights = _as_kept(formula.response, y), self.weights[keep]
        if self.weight_type == "sampling":
            weights = as_precisions(weights / trials, self.weight_type) * trials
        kept = dataclasses.replace(
            formula, variables=tuple(variables), response=response
        )
        if self.stratum is not None:
            kept, absorbed = without_absorbed(kept, x, self.stratum[keep])
            doubts += absorbed
        if self.imputes and variables:
            kept, x = imputed(kept, x, self._flagged)
        random = tuple(term for term in kept.random if has_its_levels(kept, term))
        design = Design(
            dataclasses.replace(kept, random=random),
            y,
            x,
            weights,
            self.offset[keep],
            self.index[keep],
            notes=(*self.notes, *doubts, *notes),
            weight_type=self.weight_type,
            **lost.fields(),
            **follow_up(keep, self.event, self.entry, self.stratum),
        )
        design = _with_structure(design, self.groups, self.time, keep)
        if formula.time is not None:
            check_time(formula.time, cast(Floats, design.time), *design.series())
        advice = ADVICE
        if self.imputes:
            advice = "Only predictors are imputed, and not a surface's coordinates."
        elif len(y) < len(self.y):
            advice = (
                'To keep the rows with gaps in predictors pass missing="impute", '
                "or leave out the columns that have most of them."
            )
        warn_of_loss(design, advice)
        if doubts:
            warn(" ".join(doubts), DataWarning)
        return design

    def complete_rows(self) -> Ints:
        """Where in the user's table the rows of ``narrow()`` are."""
        x = self._unfilled(self.formula, self._read(self.formula.variables))
        complete = ~np.isnan(x).any(axis=1)
        return np.arange(len(self._table))[self._rows][complete]

    def copies(self) -> int:
        """The number of rows that repeat another, where chance cannot explain it."""

        def model() -> Iterator[Floats]:
            yield self.y
            for part in (self.event, self.entry, self.stratum):
                if part is not None:
                    yield part.astype(float)
            for start in range(0, len(self.formula.variables), BLOCK):
                yield from self._read(self._chosen(slice(start, start + BLOCK))).T

        def table() -> Iterator[Floats]:
            variables = (self.formula.response, *self.formula.variables)
            used = {str(name) for v in variables for name in v.columns}
            others = [j for j, name in enumerate(self._table.names) if name not in used]
            for _, column in self._table.frame.iloc[:, others[:BLOCK]].items():
                with suppress(TypeError, NotImplementedError):  # It cannot be hashed.
                    yield pd.factorize(column)[0][self._rows].astype(float)

        found = count_copies(model()) if self.formula.variables else None
        return count_copies(chain(model(), table())) or 0 if found is None else found

    def _unfilled(self, formula: Formula, x: Floats) -> Floats:
        """With NaN only in the gaps that cost their row."""
        return np.where(imputable(formula), 0.0, x) if self.imputes else x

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
    weight_type: str | None = None,
    missing: str = "drop",
    smooth: bool = True,
    varying: bool = False,
    groups: Any = None,
    time: Any = None,
) -> WideDesign:
    """Read the formula, response, weights and offset, and no plain column yet."""
    table = Table(data)
    by_name = isinstance(weights, str | int)
    options = {
        option: read(given, table)
        for option, given, read in [
            ("groups", groups, read_groups),
            ("time", time, read_time),
        ]
        if given is not None
    }
    reserved = [str(weights)] * by_name + [v.name for v, _ in options.values()]
    if not len(table):
        raise DataError("The data has no rows.")
    expansion = expand(
        formula, table, scope, reserved=reserved, smooth=smooth, varying=varying
    )
    spec, values, index = expansion.formula, expansion.values, table.frame.index
    for variable in spec.offsets:
        if variable.kind != "number":
            raise DataError(f"The offset {variable.name} must hold numbers.")
    name, w = read_weights(weights, table)
    trials = _trials(spec, values, index)
    (group, codes), (clock, times) = (
        options.get(k, (None, None)) for k in ("groups", "time")
    )
    spec = dataclasses.replace(spec, groups=group, time=clock)
    named = [spec.response, Variable(name, ()), *spec.offsets]
    last, named = len(named), named + [v for v, _ in options.values()]
    named, strata = [*named, *spec.strata], _gather(table, values, spec.strata)
    given = _gather(table, values, [spec.response, *spec.offsets])
    columns = np.array(
        [given[:, 0], w, *given[:, 1:].T, *(x for _, x in options.values()), *strata.T]
    ).T
    if not ((w != 0) & (trials != 0)).any():
        raise DataError(f"All of the weights ({name!r}) are zero.")
    strict = missing == "raise"
    rows, lost = weighted_rows(columns, named, trials, index, weight_type, strict)
    if not len(index[rows]):
        raise DataError("No row has its response, weight and offset all present.")
    if weight_type == "frequency":
        columns[:, 1] = 1.0
    outcome = values.get(spec.response, Values(w))
    stratum = crossed(spec.strata, strata) if spec.strata else None
    design = WideDesign(
        spec,
        columns[rows, 0].copy(),
        as_precisions(columns[rows, 1], weight_type) * trials[rows],
        columns[rows, 2:last].sum(axis=1),
        index[rows],
        notes=(),
        weight_type=weight_type,
        doubts=(),
        _trials=trials[rows],
        _table=table,
        _values=values,
        _rows=rows,
        _strict=strict,
        **lost.fields(),
        **follow_up(rows, outcome.events, outcome.entries, stratum),
        imputes=missing == "impute",
        _flagged=smooth,
    )
    design = _with_structure(design, codes, times, rows)
    doubts = expansion.doubts
    is_repeated = options or spec.random or weight_type == "frequency"
    if not is_repeated and (copies := design.copies()):
        doubts += (
            f"{copies:,} of {len(design.y):,} rows are {COPIES}, far "
            "more than chance would give. Repeated rows count as new evidence, so "
            "noise is kept and intervals are too narrow. If they are duplicates, "
            "remove them with drop_duplicates(). If they are separate cases, as in a "
            "table of counts that was expanded, the fit is right: to say so, pass the "
            'counts as weights, with weight_type="frequency".',
        )
    return dataclasses.replace(design, notes=expansion.notes + doubts, doubts=doubts)


def _with_structure[AnyDesign: (Design, WideDesign)](
    design: AnyDesign, groups: Any, time: Any, rows: Bools | Ints | slice
) -> AnyDesign:
    """With the groups and times of these rows, and the groups numbered again."""
    formula = design.formula
    if formula.groups is not None:
        name, groups = formula.groups.name, groups[rows].astype(float)
        formula = dataclasses.replace(formula, groups=_as_kept(formula.groups, groups))
        groups = groups.astype(np.intp)
        check_groups(name, groups)
    time = None if time is None else np.array(time[rows])
    return dataclasses.replace(design, formula=formula, groups=groups, time=time)


def _trials(
    formula: Formula, values: dict[Variable, Values], index: pd.Index
) -> Floats:
    if formula.trials is None:
        return np.ones(len(index))
    share, total = values[formula.response], values[formula.trials]
    if total.kind != "number":
        raise DataError(f"{formula.response.name} must hold two counts.")
    with np.errstate(invalid="ignore"):
        successes = share.numbers * total.numbers
    if (negative := (successes < 0) | (successes > total.numbers)).any():
        raise DataError(
            f"{formula.response.name} has a negative count {where(negative, index)}. "
            "It takes the successes and then the failures."
        )
    return total.numbers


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


def _as_kept(variable: Variable, codes: Floats) -> Variable:
    """With the kept rows' period or levels. It renumbers ``codes`` in place."""
    if not (variable.is_factor or variable.periodic):
        return variable
    seen = ~np.isnan(codes)
    if not variable.is_factor:
        return with_period(variable, codes[seen])
    used, codes[seen] = np.unique(codes[seen], return_inverse=True)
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
