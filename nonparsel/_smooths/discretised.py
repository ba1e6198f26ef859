"""Rows located among their variables' nodes, and the columns of tables at them."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from itertools import combinations_with_replacement
from typing import cast

import numpy as np

from .._core.tables import (
    interpolate_pair,
    multiply_picked,
    node_products,
    node_sums,
)
from .._penalized import Blocks, Columns, Dense, LeastSquares
from .._penalized.columns import cross_products, later_products
from .._penalized.gram import Tall
from .._runtime.arrays import Floats, Ints
from .._runtime.parallel import SERIAL, Runner, blocks
from .node_sums import Curves, NodeSums, assembled, corner_of, curves_of
from .tables import Features, Grid, NodeTable
from .tensor_products import Basis, Component, tables_of

# These only trade memory for speed. Up to so many rows, functions are kept once found,
# and more are read so many at a time. A fit's values are summed in longer runs.
FEW_ROWS = 4096
SUMMED_ROWS = 1 << 15


class DiscretisedRows:
    """Finds the rows of ``x`` in each grid once. Matrices are columns by rows."""

    def __init__(self, x: Floats, runner: Runner = SERIAL) -> None:
        self.x, self.runner = x, runner
        self._positions: dict[Grid | Features, Floats] = {}
        self._values: dict[NodeTable, Floats] = {}
        self._totals: dict[int, tuple[Floats, dict[tuple[Grid, ...], Floats]]] = {}
        self._weighted: tuple[Floats, Floats, Floats, Floats] | None = None

    def __len__(self) -> int:
        return len(self.x)

    def take(self, rows: Ints | slice) -> DiscretisedRows:
        part = DiscretisedRows(self.x[rows])
        part._positions = {grid: found[rows] for grid, found in self._positions.items()}
        return part

    def chunks(self) -> Iterator[tuple[slice, DiscretisedRows]]:
        if len(self) <= FEW_ROWS:
            yield slice(None), self
        else:
            yield from ((rows, self.take(rows)) for rows in blocks(len(self), FEW_ROWS))

    def total(self, work: Callable[[slice, DiscretisedRows], Floats]) -> Floats:
        """The sum of ``work`` over the chunks, in one order whatever the threads."""
        if len(self) <= FEW_ROWS:
            return work(slice(None), self)
        parts = self.runner.share(
            lambda rows: work(rows, self.take(rows)), blocks(len(self), FEW_ROWS)
        )
        return reduce(np.add, parts)

    def locate(self, components: Iterable[Component]) -> None:
        """Find the positions that these will need, a grid to each thread."""
        new = [grid for grid in _grids(components) if grid not in self._positions]
        list(self.runner.share(self.positions, new))

    def positions(self, grid: Grid | Features) -> Floats:
        if grid not in self._positions:
            self._positions[grid] = grid.positions(self.x)
        return self._positions[grid]

    def values(self, table: NodeTable) -> Floats:
        if table not in self._values:
            self._values[table] = table.grid.at(
                self.positions(table.grid), table.values
            )
        return self._values[table]

    def matrix(self, components: Sequence[Component]) -> Floats:
        matrix, start = np.empty((sum(c.size for c in components), len(self))), 0
        for component in components:
            rows, start = matrix[start : start + component.size], start + component.size
            each = map(self.values, tables_of(component))
            (values, picks), *others = zip(each, component.picks, strict=True)
            if not others:
                values.take(picks, axis=0, out=rows, mode="clip")
            mixing = component.mixing
            products = rows if mixing is None else np.empty((len(picks), len(self)))
            for other in others:
                multiply_picked(values, picks, *other, products)
                values, picks = products, np.arange(len(products))
            if mixing is not None:
                np.matmul(mixing, products, out=rows)
        return matrix

    def matrix_at(self, rows: Ints, components: Sequence[Component]) -> Floats:
        """From these rows' positions alone: their variables are slow to gather."""
        part = DiscretisedRows(np.empty((len(rows), 0)))
        part._positions = {g: self.positions(g)[rows] for g in _grids(components)}
        return part.matrix(components)

    def columns(self, basis: Basis) -> Columns:
        if len(self) <= FEW_ROWS:
            return Dense(basis.layout, self.matrix(basis.components))
        self.locate(basis.components)
        return DiscretisedColumns(basis, self)

    def sums(self, components: Sequence[Component], values: Floats) -> Floats:
        """``matrix(components) @ values``, without forming the matrix."""
        totals: dict[tuple[Grid, ...], Floats] = {}
        if len(self) > FEW_ROWS:
            self.locate(components)
            wanted = list(dict.fromkeys(filter(None, map(_node_grids, components))))
            work = partial(self.at_nodes, values=values)
            totals = dict(zip(wanted, self.runner.share(work, wanted), strict=True))
        found = []
        for component in components:
            tables, grids = tables_of(component), _node_grids(component)
            if not grids:
                parts = (c.matrix([component]) @ values[r] for r, c in self.chunks())
                found.append(np.sum(list(parts), axis=0))
                continue
            if len(self) <= FEW_ROWS:
                first = self.values(tables[0])
                last = self.values(tables[1]).T if tables[1:] else None
                products = first @ values if last is None else (first * values) @ last
                found.append(component.mixed(products[tuple(component.picks)]))
                continue
            products = tables[0].values @ totals[grids]
            if len(tables) == 2:
                products = products @ tables[1].values.T
            found.append(component.mixed(products[tuple(component.picks)]))
        return np.concatenate([np.empty(0), *found])

    def totals(self, wanted: list[tuple[Grid, ...]], values: Floats) -> list[Floats]:
        """``at_nodes`` of each grid, or of each pair, kept until the values change."""
        if not wanted:
            return []
        last, known = self._totals.get(len(wanted[0]), (values, {}))
        if last is not values and not np.array_equal(last, values):
            known = {}
        new = [grids for grids in wanted if grids not in known]
        found = self.runner.share(partial(self.at_nodes, values=values), new)
        known = known | dict(zip(new, found, strict=True))
        self._totals[len(wanted[0])] = values, known
        return [known[grids] for grids in wanted]

    def weighted(self, y: Floats, weights: Floats) -> tuple[Floats, Floats]:
        """Their product and their `corner_of`, kept until either is another array."""
        last = self._weighted
        if last is None or last[0] is not y or last[1] is not weights:
            self._weighted = last = y, weights, weights * y, corner_of(y, weights)
        return last[2:]

    def node_sums(self, grids: list[Grid], y: Floats, weights: Floats) -> NodeSums:
        pairs, weighted = combinations_with_replacement(grids, 2), weights * y
        products = [self.at_nodes(pair, weights) for pair in pairs]
        responses = [self.at_nodes([grid], weighted) for grid in grids]
        return NodeSums(grids, products, responses, corner_of(y, weights))

    def at_nodes(self, grids: Sequence[Grid], values: Floats) -> Floats:
        """The rows' values, summed at the nodes of one grid or of two."""
        first = self.positions(grids[0]), len(grids[0].nodes)
        if len(grids) == 1:
            return node_sums(*first, values)
        second = self.positions(grids[1]), len(grids[1].nodes)
        return node_products(*first, *second, values)


@dataclass(frozen=True, eq=False)
class DiscretisedColumns:
    """The columns at many rows, of which only the positions are held."""

    basis: Basis
    rows: DiscretisedRows

    @property
    def blocks(self) -> Blocks:
        return self.basis.layout

    def take_rows(self, rows: Ints) -> DiscretisedColumns:
        return DiscretisedColumns(self.basis, self.rows.take(rows))

    def take_terms(self, terms: Ints) -> DiscretisedColumns:
        return DiscretisedColumns(self.basis.take(terms), self.rows)

    def times(self, beta: Floats) -> Floats:
        # Each function of one or two variables is tabled at their nodes.
        functions: list[tuple[Callable[..., Floats], list[Floats], Floats]] = [
            (grid.at, [self.rows.positions(grid)], beta[None, columns] @ values)
            for grid, (columns, values) in curves_of(self.basis).items()
        ]
        total = np.zeros(len(self.rows))
        for k, component in enumerate(self.basis.components):
            tables, own = tables_of(component), beta[self.blocks[k]]
            grids = _node_grids(component)
            if len(grids) == 2:
                first, second = (
                    t.values[p] for t, p in zip(tables, component.picks, strict=True)
                )
                positions = [self.rows.positions(table.grid) for table in tables]
                functions.append(
                    (
                        interpolate_pair,
                        positions,
                        first.T * component.unmixed(own) @ second,
                    )
                )
            for rows, chunk in self.rows.chunks() if tables[1:] and not grids else ():
                total[rows] += own @ chunk.matrix([component])

        def add(rows: slice) -> None:
            for at, positions, table in functions:
                total[rows] += at(*(own[rows] for own in positions), table).ravel()

        list(self.rows.runner.share(add, blocks(len(total), SUMMED_ROWS)))
        return total

    def matrix(self, rows: Ints) -> Floats:
        return self.rows.matrix_at(rows, self.basis.components)

    def sums(self, y: Floats, weights: Floats, groups: list[Ints]) -> Floats:
        if len(groups) == 1 and len(groups[0]) == len(y):
            return self._sums(y, weights)[None]
        return np.array([self.take_rows(g)._sums(y[g], weights[g]) for g in groups])

    def later_sums(self, y: Floats, weights: Floats, first: int) -> Floats:
        def products(rows: slice, chunk: DiscretisedRows) -> Floats:
            xt = chunk.matrix(self.basis.components)
            return later_products(xt, y[rows], weights[rows], first)

        if self._needs_matrix():
            return self.rows.total(products)
        return self._sums(y, weights)[first:-2]

    def least_squares(
        self, y: Floats, weights: Floats, intercept: bool = True
    ) -> LeastSquares:
        return Tall.from_sums(self.blocks, self._sums(y, weights), len(y), intercept)

    def _needs_matrix(self) -> bool:
        return any(len(_node_grids(own)) != 1 for own in self.basis.components)

    def _sums(self, y: Floats, weights: Floats) -> Floats:
        if self._needs_matrix():
            return self._dense_sums(y, weights)
        curves = cast(Curves[Grid], curves_of(self.basis))
        weighted, corner = self.rows.weighted(y, weights)
        products = self.rows.totals(
            [*combinations_with_replacement(curves, 2)], weights
        )
        singles = self.rows.totals([(grid,) for grid in curves], weighted)
        responses = dict(zip(curves, singles, strict=True))
        return assembled(curves, products, responses.__getitem__, corner)

    def _dense_sums(self, y: Floats, weights: Floats) -> Floats:
        def products(rows: slice, chunk: DiscretisedRows) -> Floats:
            return cross_products(
                chunk.matrix(self.basis.components), y[rows], weights[rows]
            )

        return self.rows.total(products)


def _grids(components: Iterable[Component]) -> list[Grid | Features]:
    return list({table.grid: None for c in components for table in tables_of(c)})


def _node_grids(component: Component) -> tuple[Grid, ...]:
    """The one or two at whose nodes its rows can be summed. Otherwise none."""
    grids = tuple(t.grid for t in tables_of(component) if isinstance(t.grid, Grid))
    return grids if len(component.margins) == len(grids) <= 2 else ()
