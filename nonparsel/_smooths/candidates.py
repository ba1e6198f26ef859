"""The blocks of columns that each term may be given, built when first asked for."""

import dataclasses
import math
from collections.abc import Sequence
from itertools import compress
from typing import NamedTuple, cast

import numpy as np

from .._formula import Design, Term
from .._formula.constraints import signs_of
from .._formula.gaps import gaps_in
from .._rows import subsample
from .._rows.sampling import ends_of, least, row_keys
from .._runtime.arrays import Floats, Ints
from .fixed import fixed_table
from .surfaces import FIRST_RANK, MOST_CELLS, Field, surface_table
from .tables import CurveTables, NodeTable, factor_table, line_table
from .tensor_products import (
    KNOT_ROWS,
    SMALLEST_DEFAULT,
    Basis,
    Component,
    default_size,
    has_margin,
    is_centred,
    leading_products,
    variable_sets,
)

SHAPES = ("line", "ends", "range", "quantiles", "rough")
# A rough curve's functions fall off slowly, so it starts with this many.
ROUGH_CURVE, ROUGH_SURFACE = 32, 40
# The most functions that a variable's nodes resolve, and the most products of them.
LARGEST_CURVE, LARGEST_SURFACE = 96, 400
# A curve for each of many levels starts with about so many columns, and at least four
# functions a level.
ALL_LEVELS, FEWEST_A_LEVEL = 120, 4
# A curve of which a line explains this share is extended as a line is.
STRAIGHT = 0.97


class Block(NamedTuple):
    """One shape of one term, after it has been enlarged ``level`` times.

    It may be cut to its ``leading`` columns.
    """

    term: int
    shape: str
    level: int = 0
    leading: int = 0


class CandidateBlocks:
    """The variables in ``never_rough`` are offered no rough curve."""

    #: How many times each column is there: once for each function that a term has.
    copies = 1

    def __init__(self, design: Design, order: Ints) -> None:
        formula, x = design.formula, design.x
        self.never_rough = {
            j for j, v in enumerate(formula.variables) if v.k or signs_of(v)[1]
        }
        self.formula, self.x, self._order = formula, x, order
        #: The rows that place the nodes, in the order given.
        self.sample = self._sampled(design, order)
        self._default_size = default_size(len(x))
        self._present = variable_sets(formula)
        self._curves: dict[int, CurveTables] = {}
        self._tables: dict[tuple[object, ...], NodeTable] = {}
        self._components: dict[Block, Component] = {}

    def _sampled(self, design: Design, order: Ints) -> Ints:
        if len(order) <= KNOT_ROWS:
            return order
        return order[least(row_keys(design, ends_of(design), order), KNOT_ROWS)]

    @property
    def plain(self) -> CandidateBlocks:
        """With each column once."""
        return self

    def blocks_of(self, j: int) -> list[Block]:
        """Term j's shapes, the plainest first. A size that the user fixed is smooth."""
        term = self.formula.terms[j]
        if term.surface:
            return [Block(j, "surface")]
        offered = {"line"}.union(
            *map(self._shapes, compress(term.variables, term.smooth))
        )
        if self.never_rough.intersection(term.variables):
            offered -= {"ends", "rough"}
        if len(term.variables) > 1:
            offered.discard("ends")
        return [Block(j, shape) for shape in SHAPES if shape in offered]

    def enlarged(self, block: Block) -> Block | None:
        """The block with more functions, unless the user or the data allow no more."""
        term = self.formula.terms[block.term]
        sized = (
            [term.surface]
            if term.surface
            else [self.formula.variables[v] for v in term.variables]
        )
        if any(own.k for own in sized):
            return None
        larger = block._replace(level=block.level + 1)
        return larger if self[larger].size > self[block].size else None

    def __getitem__(self, block: Block) -> Component:
        if block not in self._components:
            self._components[block] = self._component(block)
        return self._components[block]

    def basis(self, blocks: Sequence[Block]) -> Basis:
        owners = np.array([block.term for block in blocks], dtype=np.intp)
        return Basis(tuple(self[block] for block in blocks), owners)

    def curves(self, j: int) -> CurveTables:
        if j not in self._curves:
            x, variable = self.x[:, j], self.formula.variables[j]
            sample, imputation, laws = self.sample, self.formula.imputation, None
            if imputation and self.formula.flag_of(j) is not None:
                is_seen = ~gaps_in(self.formula, self.x, j)[self._order]
                laws = imputation.gap_laws(j)
                sample = subsample(self._order[is_seen], KNOT_ROWS, "strides")
            if len(sample) < len(x):
                x = np.append(x[sample], [x.min(), x.max()] * (len(x) > KNOT_ROWS))
            self._curves[j] = CurveTables(j, x, variable.periodic, variable.k, laws)
            if variable.constraint:  # A curve that levelled off would not be convex.
                grid = self._curves[j].grid
                self._curves[j].grid = dataclasses.replace(grid, beyond="straight")
        return self._curves[j]

    def margins(self, block: Block) -> tuple[NodeTable, ...]:
        term, variables = self.formula.terms[block.term], self.formula.variables
        if term.surface:
            return (self._surface(term, block.level),)
        fixed = self.formula.fixed_in(term)
        curved = [
            s and not variables[j].is_factor and j not in fixed
            for j, s in zip(term.variables, term.smooth, strict=True)
        ]
        size, constant = self._size(block), len(curved) > 1 and all(curved)
        return tuple(
            self._table(j, block.shape, variables[j].k or size, constant)
            if is_curve
            else self._fixed(j, has_margin(term, j, self._present))
            if j in fixed
            else self._plain(j, is_centred(term, j, self._present))
            for j, is_curve in zip(term.variables, curved, strict=True)
        )

    def field(self, block: Block) -> Field | None:
        """The functions of a surface's block."""
        grid = cast(NodeTable, self.plain[block].margins[0]).grid
        return grid if isinstance(grid, Field) else None

    def extended(self, basis: Basis, beta: Floats) -> Basis:
        """The same basis over the data, with each straight curve going on for ever."""
        components = list(basis.components)
        for j in np.unique(basis.owners).tolist():
            variable, *others = self.formula.terms[j].variables
            own = np.flatnonzero(basis.owners == j).tolist()
            tables = [cast(NodeTable, components[k].margins[0]) for k in own]
            curves = self._curves.get(variable)
            if others or not curves or curves.grid is not tables[0].grid:
                continue
            used = [
                t.values[components[k].picks[0]]
                for k, t in zip(own, tables, strict=True)
            ]
            curve = beta[basis.columns_of(j)] @ np.vstack(used)
            if curves.grid.beyond == "flat" and curves.is_straight(curve, STRAIGHT):
                grid = dataclasses.replace(curves.grid, beyond="straight")
                for k, table in zip(own, tables, strict=True):
                    margins = (curves.extended(table, grid),)
                    components[k] = Component(margins, components[k].picks)
        return Basis(tuple(components), basis.owners)

    def _shapes(self, j: int) -> tuple[str, ...]:
        variable = self.formula.variables[j]
        return () if variable.is_factor or variable.basis else self.curves(j).shapes

    def _size(self, block: Block) -> int:
        """Of each smooth margin."""
        size = self._default_size
        if len(self.formula.terms[block.term].variables) > 1:
            size = SMALLEST_DEFAULT
        elif block.shape == "rough":
            size = ROUGH_CURVE
        return min(size << block.level, LARGEST_CURVE)

    def _table(
        self, j: int, shape: str, size: int, constant: bool = False
    ) -> NodeTable:
        shape = self.curves(j).nearest(shape)
        key = j, shape, 1 if shape == "line" else size, constant
        if key not in self._tables:
            self._tables[key] = (
                _with_constant(self._table(j, shape, size), len(self.sample))
                if constant
                else self.curves(j).table(shape, size)
            )
        return self._tables[key]

    def _plain(self, j: int, centred: bool) -> NodeTable:
        if (j, centred) not in self._tables:
            variable, x = self.formula.variables[j], self.x[:, j]
            self._tables[j, centred] = (
                factor_table(j, x, len(variable.levels), centred)
                if variable.is_factor
                else line_table(j, x, centred)
            )
        return self._tables[j, centred]

    def _fixed(self, j: int, has_margin: bool) -> NodeTable:
        """mgcv centres every curve, and R leaves that to the terms within."""
        variable, imputation = self.formula.variables[j], self.formula.imputation
        assert variable.basis is not None
        centred = has_margin or not variable.basis.is_from_splines
        if (key := (j, "fixed", centred)) not in self._tables:
            has_gaps = self.formula.flag_of(j) is not None
            laws = imputation.gap_laws(j) if imputation and has_gaps else None
            x = self.x[~gaps_in(self.formula, self.x, j), j]
            self._tables[key] = fixed_table(j, variable, x, centred, laws)
        return self._tables[key]

    def _surface(self, term: Term, level: int) -> NodeTable:
        assert term.surface is not None
        most = min(max(MOST_CELLS // len(self.x), FIRST_RANK), LARGEST_SURFACE)
        rank = term.surface.k or min(FIRST_RANK << level, most)
        if (term, rank) not in self._tables:
            x = self.x[:, term.variables]
            self._tables[term, rank] = surface_table(term, x, rank)
        return self._tables[term, rank]

    def _component(self, block: Block) -> Component:
        if block.leading:
            whole = self[block._replace(leading=0)]
            return Component(whole.margins, whole.picks[:, : block.leading])
        margins = self.margins(block)
        if len(margins) == 1:
            return Component(margins, np.arange(len(margins[0].variances))[None])
        whole = Component(
            margins, leading_products(margins, self._products(block, margins))
        )
        order = np.argsort(-whole.variances.astype(np.float32), kind="stable")
        return Component(margins, whole.picks[:, order])

    def _products(self, block: Block, margins: Sequence[NodeTable]) -> int:
        """How many products of its smooth margins a block keeps."""
        smooth = [m for m in margins if m.is_smooth]
        given = [self.formula.variables[m.variable].k for m in smooth]
        count = sum(k or SMALLEST_DEFAULT for k in given)
        if any(given):
            return count
        if block.shape == "rough" and len(smooth) > 1:
            count = max(count, ROUGH_SURFACE)
        levels = math.prod(len(m.variances) for m in margins if not m.is_smooth)
        first = max(min(count, ALL_LEVELS // levels), FEWEST_A_LEVEL)
        most = max(LARGEST_SURFACE // levels, 3 * FEWEST_A_LEVEL)
        return min(first * 3**block.level, most)


def _with_constant(table: NodeTable, rows: int) -> NodeTable:
    """A margin is centred at a sample mean, which is off by about 1 / sqrt(rows).

    A pure interaction then leaves a trace in its lower terms. With a constant of that
    size in each margin it holds the trace itself, and they can be dropped.
    """
    constant = np.full((1, table.values.shape[1]), 1 / math.sqrt(rows))
    values, variances = (
        np.vstack([table.values, constant]),
        np.append(table.variances, 1 / rows),
    )
    return dataclasses.replace(table, values=values, variances=variances)
