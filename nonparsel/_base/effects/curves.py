"""Effects and predictions on a grid: as a table, and ready to draw."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._formula import Design, Rows, Variable, read_rows
from ..._formula.data.values import read_values
from ..._formula.evaluate.computing import inputs_of
from ..._formula.gaps import with_gap_level
from ..._formula.newdata.recovery import as_column, fitted_column
from ..._formula.newdata.scenarios import model_columns, reads
from ..._formula.spec import NEW_GROUP
from ..._inference import Draws
from ..._reporting import Effect, grid_over
from ..._reporting.axis import is_discrete
from ..._runtime.arrays import Floats
from ..._runtime.memory import check_output
from ..._runtime.wording import suggestion
from ...exceptions import DataError

ESTIMATES = ["estimate", "se", "lower", "upper"]


class Limits(NamedTuple):
    """The intervals that are wanted, and the draws that give them."""

    draws: Draws
    alpha: float
    simultaneous: bool


def check_points(count: int, variables: int = 1) -> None:
    check_output(count, variables + len(ESTIMATES), "columns", "Ask for fewer points=.")


def grids_for(
    variables: Sequence[Variable],
    data: Sequence[Floats],
    points: int,
    even: bool = False,
) -> tuple[tuple[Floats, ...], list[Floats]]:
    """A grid for each variable, and each one's values at all of their combinations.

    A surface has half as many points along each of its sides. With ``even``, they are
    no closer where the rows are.
    """
    smooth = sum(not is_discrete(v, x) for v, x in zip(variables, data, strict=True))
    if smooth > 1:
        points = max(points // 2, 2)
    check_points(points**smooth, len(variables))
    # Beside a factor, a number is horizontal wherever it comes.
    sides = "xx" if is_discrete(variables[0], data[0]) else "xy"
    each = zip(variables, data, sides, strict=False)
    grids = tuple(grid_over(v, x, points, side) for v, x, side in each)
    if even:
        grids = tuple(np.linspace(own[0], own[-1], len(own)) for own in grids)
    return grids, [axis.ravel() for axis in np.meshgrid(*grids, indexing="ij")]


def effect_rows(design: Design, effect: Effect) -> pd.DataFrame:
    """An effect with its intervals, as its part of the long table."""
    mesh = [axis.ravel() for axis in np.meshgrid(*effect.grids, indexing="ij")]
    places = dict(zip(effect.variables, mesh, strict=True))
    places |= {v: np.full(len(mesh[0]), value) for v, value in effect.held}
    numbers = effect.estimate, effect.error, effect.lower, effect.upper
    return long_rows(design, effect.title, places, numbers)


def long_rows(
    design: Design, term: str, places: Mapping[Variable, Floats], numbers: Sequence[Any]
) -> pd.DataFrame:
    records = {record.name: record for record in design.formula.inputs}
    columns: dict[str, Any] = {"term": term}
    for variable, values in places.items():
        taken = variable.name in ("term", *ESTIMATES)
        column = as_column(variable, values, records.get(variable.name))
        columns[variable.name + "_" * taken] = column
    return pd.DataFrame(
        columns | dict(zip(ESTIMATES, map(np.ravel, numbers), strict=True))
    )


def long_table(parts: Sequence[pd.DataFrame]) -> pd.DataFrame:
    if not parts:
        return pd.DataFrame(
            {"term": np.empty(0, object)} | dict.fromkeys(ESTIMATES, np.empty(0))
        )
    table = pd.concat(parts, ignore_index=True)
    return table[[*(name for name in table if name not in ESTIMATES), *ESTIMATES]]


class Axis(NamedTuple):
    """A column, or else the model's variable at ``position``, to draw along."""

    variable: Variable
    data: Floats
    position: int | None = None


@dataclass(frozen=True, eq=False)
class TypicalRow:
    """One row, with numbers at their medians and factors at their commonest levels.

    Columns are held, wherever they are known, so that ``x`` and ``I(x**2)`` agree.
    ``given`` has the user's own values for some. Unless it names a group, the row is of
    the population, with no random effects.
    """

    design: Design
    needed: Sequence[int]
    given: Mapping[str, Any]

    def axes(self, terms: Sequence[str] | str | None) -> list[list[Axis]]:
        """The axes of each panel. Two names make one panel."""
        if terms is None:
            found = [axis for j in self._varied for axis in self._axes_of(j)]
            found = [axis for axis in found if axis.variable.name not in self.given]
        else:
            names = [terms] if isinstance(terms, str | int) else terms
            found = [axis for name in names for axis in self._named(str(name))]
        axes = list({axis.variable.name: axis for axis in found}.values())
        return [axes] if terms is not None and len(axes) == 2 else [[a] for a in axes]

    def rows(self, axes: Sequence[Axis], mesh: Sequence[Floats]) -> Rows:
        """The row, at each point of a grid."""
        design, formula, count = self.design, self.design.formula, len(mesh[0])
        chosen = dict(self.given)
        for axis, values in zip(axes, mesh, strict=True):
            if axis.position is None:
                chosen[axis.variable.name] = self._as_column(axis, values)
        frame = pd.DataFrame(index=range(count)).assign(**self._held() | chosen)

        def is_known(variable: Variable) -> bool:
            lacking = [name for name in inputs_of(variable) if name not in frame]
            by_row = variable.depends in ("row", "untested")
            if (lacking or not by_row) and reads(variable, chosen):
                advice = f' Give it as at={{"{lacking[0]}": ...}}.' if lacking else ""
                needs = repr(lacking[0]) if lacking else "the other rows"
                raise DataError(f"{variable.name} also depends on {needs}.{advice}")
            return by_row and not lacking

        known = [j for j in self._varied if is_known(formula.variables[j])]
        known += [j for j in formula.grouping if reads(formula.variables[j], chosen)]
        offset = all([is_known(v) for v in formula.offsets])  # noqa: C419
        new = read_rows(formula, frame, known, offset=offset)
        typical = list(map(_typical, formula.variables, design.x.T, strict=False))
        x = np.tile(typical, (count, 1))
        x[:, formula.grouping] = NEW_GROUP
        x[:, known] = new.x[:, known]
        for flag, j in formula.flags.items():
            x[:, flag] = new.x[:, flag] if j in known else 0.0
        for axis, values in zip(axes, mesh, strict=True):
            if axis.position is not None:
                x[:, axis.position] = values
        offsets = new.offset if offset else np.full(count, np.median(design.offset))
        return Rows(x, offsets, new.index, new.complete)

    @property
    def _varied(self) -> list[int]:
        formula = self.design.formula
        needed = dict.fromkeys(formula.flags.get(j, j) for j in self.needed)
        return [j for j in needed if j not in formula.grouping]

    def _held(self) -> dict[str, Any]:
        held = {}
        for name in model_columns(self.design.formula):
            if axis := self._column(name):
                value = np.array([_typical(axis.variable, axis.data)])
                held[name] = self._as_column(axis, value).iloc[0]
        return held

    def _as_column(self, axis: Axis, values: Floats) -> pd.Series:
        records = {record.name: record for record in self.design.formula.inputs}
        return as_column(axis.variable, values, records.get(axis.variable.name))

    def _column(self, name: str) -> Axis | None:
        if (column := fitted_column(self.design, name)) is None:
            return None
        numbers, kind, levels = read_values(column, name)[:3]
        variable = Variable(name, (name,), kind, levels)
        if variable.is_factor and np.isnan(numbers).any():
            variable = with_gap_level(variable)
            numbers = np.nan_to_num(numbers, nan=len(levels))
        return Axis(variable, numbers)

    def _axes_of(self, j: int) -> list[Axis]:
        variable = self.design.formula.variables[j]
        columns = [self._column(name) for name in inputs_of(variable)]
        if all(columns):
            return list(filter(None, columns))
        return [Axis(variable, self.design.x[:, j], j)]

    def _named(self, name: str) -> list[Axis]:
        formula = self.design.formula
        if axis := self._column(name):
            return [axis]
        found = [
            j for j, v in enumerate(formula.variables) if name in (v.name, *v.columns)
        ]
        found = [j for j in found if j not in formula.flags]
        with suppress(ValueError):
            found = found or formula.variables_in(formula.find_terms(name, "terms"))
        if not found:
            raise ValueError(
                f"terms names {name!r}, which is not a column or a term of the model."
                + suggestion(name, [*model_columns(formula), *formula.labels])
            )
        return [axis for j in found for axis in self._axes_of(j)]


def _typical(variable: Variable, values: Floats) -> float:
    if variable.is_factor:
        return float(np.bincount(values.astype(np.intp)).argmax())
    return float(np.quantile(values, 0.5, method="lower"))
