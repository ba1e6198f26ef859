"""A partition's rows as a design, coded as the whole table's would be."""

from collections import Counter
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..._formula import Design, Variable
from ..._formula.data.table import Table
from ..._formula.lost_rows import Lost, complete_rows, weighted_rows
from ..._formula.newdata.outcomes import outcomes_in
from ..._formula.newdata.rows import NewData
from ..._runtime.arrays import Floats, Ints
from ...exceptions import DataError
from .first_look import group_keys


@dataclass(frozen=True, eq=False)
class Reader:
    """``empty`` is a design with no rows. Weights are multiplied by ``scale``.

    Unless it ``needs_all``, a row stays whatever predictors it lacks.
    """

    empty: Design
    weights: Any
    groups: Any
    is_strict: bool
    needs_all: bool = True
    scale: float = 1.0

    def __call__(self, part: pd.DataFrame) -> tuple[Design, Floats, Lost]:
        """With each row's weight apart from its trials. Groups are their hashes."""
        design, formula, table = self.empty, self.empty.formula, Table(part)
        if not len(part):  # It may have other dtypes.
            return design, np.empty(0), Lost(0, 0, Counter())
        y, _, trials, weights = outcomes_in(design, table, self.weights)
        new = NewData(formula, table, "nan")
        offsets = [new.read(variable)[0] for variable in formula.offsets]
        named = [formula.response, Variable(str(self.weights), ()), *formula.offsets]
        columns, groups = [y, weights, *offsets], None
        if self.groups is not None:
            groups = group_keys(labels := table.column(self.groups)).view(np.intp)
            named.append(Variable(str(self.groups), ()))
            columns.append(np.where(labels.isna(), np.nan, 0.0))
        rows, lost = weighted_rows(
            np.array(columns).T,
            named,
            trials,
            part.index,
            design.weight_type,
            self.is_strict,
            may_be_empty=True,
        )
        x, rows, more = self._predictors(new, rows)
        if design.weight_type == "frequency":
            weights = np.ones(len(part))
        found = replace(
            design,
            y=y[rows],
            x=x,
            weights=(weights * trials)[rows] * self.scale,
            offset=sum(offsets, np.zeros(len(part)))[rows],
            index=pd.RangeIndex(len(x)),
            groups=None if groups is None else groups[rows],
        )
        return found, weights[rows], lost.plus(more)

    def _predictors(
        self, new: NewData, rows: Ints | slice
    ) -> tuple[Floats, Ints | slice, Lost]:
        """Their values at those of the ``rows`` that stay, and then those rows.

        A level that the first pass missed must not pass for a gap.
        """
        variables, index = self.empty.formula.variables, new.table.frame.index
        x = np.empty((len(index), len(variables)), order="F")
        unseen, lost = np.empty_like(x, dtype=bool), Lost(0, 0, Counter())
        for j, variable in enumerate(variables):
            x[:, j], unseen[:, j] = new.read(variable)
        if (self.needs_all or self.is_strict) and np.isnan(x).any():
            lacking = np.where(unseen, 0.0, x)[rows]
            complete, lost = complete_rows(
                lacking, variables, index[rows], self.is_strict, may_be_empty=True
            )
            rows = np.arange(len(x))[rows][complete]
        if (is_new := unseen[rows].any(axis=0)).any():
            raise DataError(
                f"{variables[int(is_new.argmax())].name} has levels that could not be "
                "found from its columns' own. With a Dask table, compute it as a "
                "column first."
            )
        return np.asfortranarray(x[rows]), rows, lost
