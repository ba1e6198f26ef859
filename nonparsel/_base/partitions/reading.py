"""A partition's rows as a design, coded as the whole table's would be."""

from collections import Counter
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._formula import Design, Variable
from ..._formula.checks import check_columns
from ..._formula.data.table import Table
from ..._formula.data.weights import counted_rows
from ..._formula.design import NOTABLE_LOSS, Counted
from ..._formula.newdata.outcomes import read_outcomes
from ..._formula.newdata.rows import NewData
from ..._runtime.arrays import Bools, Floats
from ..._runtime.caller import warn
from ...exceptions import DataError, DataWarning
from .first_look import group_keys


class Lost(NamedTuple):
    """The rows that were left out, and the ``gaps`` in each column."""

    missing: int
    weightless: int
    gaps: Counter[str]

    def plus(self, other: Lost) -> Lost:
        return Lost(*(a + b for a, b in zip(self, other, strict=True)))  # type: ignore[operator]

    def counted(self, design: Design, rows: int, weight: float) -> Counted:
        """The design as a sample of so many rows. It warns if many were lost."""
        lost = {"n_missing": self.missing, "n_zero_weight": self.weightless}
        gaps = {"gaps": tuple(self.gaps.most_common())}
        fields: dict[str, Any] = vars(design) | lost | gaps
        found = Counted(**fields, count=rows, total_weight=weight)
        if self.missing > NOTABLE_LOSS * (self.missing + rows):
            advice = "Fill the gaps, or leave out the columns that have most of them."
            warn(f"{found.loss()} {advice}", DataWarning)
        return found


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
        names = [str(name) for name in formula.response.columns]
        if any(table.column(name).isna().all() for name in names):
            lost = Counter({formula.response.name: len(part)})
            return design, np.empty(0), Lost(len(part), 0, +lost)
        y, _, trials, weights = read_outcomes(design, part, self.weights)
        new, offset = NewData(formula, table, "nan"), np.zeros(len(part))
        parts = {formula.response.name: y, str(self.weights): weights}
        for variable in formula.offsets:
            parts[variable.name] = new.read(variable)[0]
            offset += parts[variable.name]
        groups = None
        if self.groups is not None:
            groups = group_keys(labels := table.column(self.groups)).view(np.intp)
            parts[str(self.groups)] = np.where(labels.isna(), np.nan, 0.0)
        x, unseen = np.empty((len(part), len(formula.variables)), order="F"), {}
        for j, variable in enumerate(formula.variables):
            x[:, j], unseen[variable.name] = new.read(variable)
            if self.needs_all or self.is_strict:
                parts[variable.name] = x[:, j]
        is_weighted = (weights != 0) & (trials != 0)
        is_used, gaps = self._complete(parts, unseen, is_weighted, part.index)
        rows: Any = slice(None) if is_used.all() else np.flatnonzero(is_used)
        lost_rows = int((is_weighted & ~is_used).sum())
        if design.weight_type == "frequency":
            rows = counted_rows(weights, is_used, str(self.weights), part.index)
            lost_rows = int(np.nan_to_num(weights, nan=1)[is_weighted & ~is_used].sum())
            weights = np.ones(len(part))
        found = replace(
            design,
            y=y[rows],
            x=np.asfortranarray(x[rows]),
            weights=(weights * trials)[rows] * self.scale,
            offset=offset[rows],
            index=pd.RangeIndex(len(y[rows])),
            groups=None if groups is None else groups[rows],
        )
        return found, weights[rows], Lost(lost_rows, int((~is_weighted).sum()), gaps)

    def _complete(
        self,
        parts: dict[str, Floats],
        unseen: dict[str, Bools],
        is_weighted: Bools,
        index: pd.Index,
    ) -> tuple[Bools, Counter[str]]:
        """A level that the first pass missed must not pass for a gap."""
        is_used, gaps = is_weighted.copy(), Counter[str]()
        for name, values in parts.items():
            is_gap = np.isnan(values) & is_weighted & ~unseen.get(name, np.False_)
            if is_gap.any():
                own = (
                    values[is_weighted, None],
                    [Variable(name, ())],
                    index[is_weighted],
                )
                check_columns(*own, self.is_strict, may_be_empty=True)
                is_used, gaps[name] = is_used & ~is_gap, int(is_gap.sum())
        for name, is_new in unseen.items():
            if (is_new & is_used).any():
                raise DataError(
                    f"{name} has levels that could not be found from its columns' own. "
                    "With a Dask table, compute it as a column first."
                )
        return is_used, gaps
