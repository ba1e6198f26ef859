"""The second pass: counts, ends and a sample of the rows, as the fit will code them."""

from dataclasses import dataclass, replace
from operator import add
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._base.partitions.reading import Reader
from ..._families import Family, Response
from ..._formula import Design
from ..._formula.design import Counted
from ..._formula.lost_rows import Lost
from ..._penalized import Observations
from ..._rows import design_order
from ..._rows.sampling import Keys, least, row_keys
from ..._runtime.arrays import Floats, Ints
from ..._smooths.candidates import CandidateBlocks
from ..._smooths.tables import NodeTable, factor_table, line_table
from ..._smooths.tensor_products import KNOT_ROWS, default_size

# So many rows of each sampled group show how much its rows have in common.
GROUP_ROWS = 30


class KeyedRows(NamedTuple):
    """The rows with the least ``keys``."""

    rows: Design
    keys: Keys

    def cut(self) -> KeyedRows:
        taken = least(self.keys, KNOT_ROWS)
        return KeyedRows(self.rows.take(taken), self.keys[taken])

    def plus(self, other: KeyedRows) -> KeyedRows:
        rows = stacked(self.rows, other.rows)
        return KeyedRows(rows, np.append(self.keys, other.keys)).cut()


class TableTotals(NamedTuple):
    """All of these add over partitions.

    ``moments`` has each variable's sum and sum of squares about the first look's mean.
    ``levels`` has each factor's levels by their rows, weight and weighted response.
    ``weights`` are the sum and the sum of squares of those without trials.
    """

    rows: int
    weight: float
    weights: Floats
    moments: Floats
    levels: Floats
    null: Floats


class Survey(NamedTuple):
    """``witnesses`` has a row for each level, and for each end of a column."""

    totals: TableTotals
    sample: KeyedRows
    in_groups: KeyedRows
    witnesses: Design
    lost: Lost

    def plus(self, other: Survey) -> Survey:
        return Survey(
            TableTotals._make(map(add, self.totals, other.totals, strict=True)),
            self.sample.plus(other.sample),
            self.in_groups.plus(other.in_groups),
            _witnesses(stacked(self.witnesses, other.witnesses)),
            self.lost.plus(other.lost),
        )


@dataclass(frozen=True, eq=False)
class Surveyor:
    """The ``ends``, ``means`` and ``null`` intercept are those of the first look."""

    reader: Reader
    family: Family
    ends: Floats
    means: Floats
    null: float

    def __call__(self, part: pd.DataFrame, number: int) -> Survey:
        own, weights, lost = self.reader(part)
        x, formula, moments = own.x, own.formula, np.zeros((2, len(self.means)))
        levels = [np.empty((0, 3))]
        for j, variable in enumerate(formula.variables):
            if variable.is_factor:
                codes, loads = (
                    x[:, j].astype(np.intp),
                    (None, own.weights, own.weights * own.y),
                )
                each = [np.bincount(codes, w, len(variable.levels)) for w in loads]
                levels.append(np.column_stack(each))
            else:
                centred = x[:, j] - self.means[j]
                moments[:, j] = centred.sum(), centred @ centred
        totals = TableTotals(
            own.nobs,
            own.weight,
            np.array([weights.sum(), weights @ weights]),
            moments,
            np.vstack(levels),
            null_sums(own, self.family, self.null),
        )
        keys = row_keys(own, self.ends, slice(None), number)
        in_groups = KeyedRows(own.take(np.arange(0)), keys[:0])
        if own.groups is not None and own.nobs:
            order = np.argsort(keys)
            places = pd.Series(order).groupby(own.groups[order], sort=False).cumcount()
            rows = order[places.to_numpy() < GROUP_ROWS]
            in_groups = KeyedRows(
                own.take(rows), own.groups[rows].view(np.uint64)
            ).cut()
        return Survey(
            totals, KeyedRows(own, keys).cut(), in_groups, _witnesses(own), lost
        )


def null_sums(design: Design, family: Family, intercept: float) -> Floats:
    """The deviance, the gradient and the curvature of a model with no terms."""
    if not design.nobs:
        return np.zeros(3)
    data = Observations(Response(design.y), design.weights, design.offset, family)
    model = data.at(design.offset + intercept)
    gradient = model.gradient(np.full(len(design.y), intercept))
    return np.array([model.deviance, gradient.sum(), model.weights.sum()])


@dataclass(frozen=True, eq=False, kw_only=True)
class Sample(Counted):
    """The first rows are ``drawn`` at random, and the witnesses follow.

    By variable, ``levels`` is as in `TableTotals`, and ``spreads`` has the mean less
    and plus the standard deviation.
    """

    drawn: int
    levels: dict[int, Floats]
    spreads: Floats

    def level_shares(self, variables: list[int]) -> tuple[Floats, Floats]:
        (j,) = variables
        weights = self.levels[j][:, 1]
        return np.arange(len(weights), dtype=float)[:, None], weights / weights.sum()

    def order(self) -> Ints:
        """Of the rows that were drawn."""
        order = design_order(self)
        return order[order < self.drawn]


class SampleBlocks(CandidateBlocks):
    """The blocks that the whole table would give."""

    def __init__(self, sample: Sample) -> None:
        super().__init__(sample, sample.order())
        self.whole, self._default_size = sample, default_size(sample.nobs)

    def _plain(self, j: int, centred: bool) -> NodeTable:
        if (j, centred) not in self._tables:
            if j in self.whole.levels:
                counts = self.whole.levels[j][:, 0]
                codes = np.arange(len(counts), dtype=float)
                table = factor_table(j, codes, len(counts), centred, counts)
            else:
                table = line_table(j, self.whole.spreads[:, j], centred)
            self._tables[j, centred] = table
        return self._tables[j, centred]


def stacked(first: Design, second: Design) -> Design:
    names = ("y", "x", "weights", "offset", *["groups"] * (first.groups is not None))
    parts: dict[str, Any] = {
        k: np.concatenate([getattr(first, k), getattr(second, k)]) for k in names
    }
    return replace(first, **parts, index=pd.RangeIndex(len(parts["y"])))


def _witnesses(design: Design) -> Design:
    """Under a log link, the row with the largest rate sets the ceiling."""
    if not design.nobs:
        return design
    with np.errstate(divide="ignore"):
        rates = np.log(np.maximum(design.y, 0)) - design.offset
    columns = design.y, design.weights, design.offset, rates, *design.x.T
    rows: list[Any] = [[own.argmin(), own.argmax()] for own in columns]
    for j, variable in enumerate(design.formula.variables):
        if variable.is_factor:
            rows.append(np.flatnonzero(~pd.Series(design.x[:, j]).duplicated()))
    return design.take(np.unique(np.concatenate(rows)))
