"""A term as a sum of products of functions, each of one variable."""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.interpolate import BSpline

from ..._runtime.arrays import Floats
from ..._smooths.fixed import Splines
from ..._smooths.margins import Margin
from ..._smooths.tables import Grid, NodeTable
from ..._smooths.tensor_products import Basis
from .program import Program, Value, clipped, total

# Values that miss a line by less than this share of their size do so by rounding.
STRAIGHT = 1e-14


class Functions(NamedTuple):
    """One variable's. ``write`` takes a row of ``numbers``, or any sum of rows.

    Those with one ``key`` can be added. A factor's is the step that has its level.
    """

    key: Hashable
    numbers: Floats
    write: Callable[[Floats], Value]


class Terms:
    """At the variables ``x``, whose ``names`` and numbers of ``levels`` are given."""

    def __init__(
        self,
        program: Program,
        x: Mapping[int, Value],
        names: Sequence[str],
        levels: Sequence[int],
    ) -> None:
        self.let, self.x, self.names, self.levels = program.let, x, names, levels

    def term(self, basis: Basis, j: int, beta: Floats) -> Value:
        """The products of all of its components that share nodes are gathered."""
        alike: dict[Hashable, list[tuple[Floats, list[Functions]]]] = {}
        for k in np.flatnonzero(basis.owners == j).tolist():
            component, own = basis.components[k], beta[basis.layout[k]]
            if own.any():
                margins = map(self._functions, component.margins)
                pairs = zip(margins, component.picks, strict=True)
                each = [f._replace(numbers=f.numbers[picks]) for f, picks in pairs]
                key = tuple(f.key for f in each)
                alike.setdefault(key, []).append((component.unmixed(own), each))
        sums = []
        for parts in alike.values():
            weights, margins_of = zip(*parts, strict=True)
            stacks = [
                same[0]._replace(numbers=np.vstack([f.numbers for f in same]))
                for same in zip(*margins_of, strict=True)
            ]
            sums.append(_products(np.concatenate(weights), stacks))
        return total(sums)

    def _functions(self, margin: Margin | NodeTable) -> Functions:
        j = margin.variable
        if count := self.levels[j]:
            x = np.tile(np.arange(float(count)), (j + 1, 1)).T
            level = self.x[j]
            return Functions(level, margin(x).T, lambda v: ["pick", level, *v.tolist()])
        if isinstance(margin, Margin):
            return self._margin(margin)
        if isinstance(margin.grid, Splines):
            return self._fixed(margin.grid, margin.values)
        assert isinstance(margin.grid, Grid)
        return self._tabled(margin.grid, margin.values)

    def _tabled(self, grid: Grid, values: Floats) -> Functions:
        own = len(grid.nodes) - (0 if grid.flag is None else grid.gap_nodes + 2)
        nodes, fills = grid.nodes[:own], grid.nodes[own:-2]
        u = self._scaled(grid, grid.beyond, nodes)

        def write(v: Floats) -> Value:
            if grid.flag is None:
                return _curve(u, nodes, v)
            in_gap = _curve(self._scaled(grid, "flat", fills), fills, v[own:-2])
            return ["if", self.x[grid.flag], in_gap, _curve(u, nodes, v[:own])]

        return Functions((u, grid.nodes.tobytes()), values, write)

    def _margin(self, margin: Margin) -> Functions:
        if margin.kind == "linear":
            u, ends = self._scaled(margin), np.array([0.0, 1.0])
            values = margin.coefficients[:2].cumsum(axis=0).T
            return Functions((u, "line"), values, lambda v: _curve(u, ends, v))
        beyond = "flat" if margin.reach < np.inf else "straight"
        beyond = "periodic" if margin.kind == "periodic" else beyond
        u = self._scaled(margin, beyond, [-margin.reach, 1 + margin.reach])
        return Functions(
            (u, margin.knots.tobytes()),
            margin.coefficients.T,
            lambda v: _spline(u, BSpline(margin.knots, v, 3), is_natural=True),
        )

    def _fixed(self, splines: Splines, values: Floats) -> Functions:
        u, numbers = self._scaled(splines), splines.coefficients
        size, gaps = len(numbers), splines.in_gaps

        def write(v: Floats) -> Value:
            spline = BSpline(splines.knots, v[:size], len(splines.knots) - size - 1)
            value = _spline(u, spline, splines.is_natural)
            if gaps is None or splines.flag is None:
                return value
            fills, places = np.unique(gaps[:, 0], return_index=True)
            fill = clipped(self.x[splines.variable], fills[0], fills[-1])
            in_gap = _curve(self.let("fill", fill), fills, v[size:][places])
            return ["if", self.x[splines.flag], in_gap, value]

        numbers = numbers if gaps is None else np.vstack([numbers, gaps[:, 1:]])
        return Functions((u, splines.knots.tobytes()), values @ numbers.T, write)

    def _scaled(
        self,
        scale: Grid | Margin | Splines,
        beyond: str = "straight",
        ends: Floats | Sequence[float] = (),
    ) -> Value:
        name, x = f"{self.names[scale.variable]}, scaled", self.x[scale.variable]
        u: Value = ["/", ["-", x, float(scale.origin)], float(scale.span)]
        if beyond == "periodic":
            u = ["-", u, ["floor", u]]
        return self.let(name, clipped(u, ends[0], ends[-1]) if beyond == "flat" else u)


def _products(weights: Floats, margins: list[Functions]) -> Value:
    """The weighted sum over c of the product of each margin's function c."""
    if len(margins) == 1:
        return margins[0].write(weights @ margins[0].numbers)
    # A factor is taken out first, and then the margin with the fewest functions.
    first, *rest = sorted(
        margins,
        key=lambda f: (not isinstance(f.key, str), len(np.unique(f.numbers, axis=0))),
    )
    if isinstance(first.key, str):
        each = (_products(weights * own, rest) for own in first.numbers.T)
        return ["pick", first.key, *each]
    distinct, which = np.unique(first.numbers, axis=0, return_inverse=True)
    sums = []
    for k, numbers in enumerate(distinct):
        if weights[own := which == k].any():
            others = [f._replace(numbers=f.numbers[own]) for f in rest]
            sums.append(["*", first.write(numbers), _products(weights[own], others)])
    return total(sums)


def _curve(u: Value, nodes: Floats, values: Floats) -> Value:
    line = np.interp(nodes, nodes[[0, -1]], values[[0, -1]])
    if np.abs(values - line).max() <= STRAIGHT * np.abs(values).max():
        nodes, values = nodes[[0, -1]], values[[0, -1]]
    return ["curve", u, nodes.tolist(), values.tolist()]


def _spline(u: Value, spline: BSpline, is_natural: bool) -> Value:
    """Beyond 0 and 1, a natural spline is straight."""
    starts = np.unique(spline.t.clip(0, 1))
    orders = range(spline.k + 1)
    pieces = np.transpose([spline(starts, k) / math.factorial(k) for k in orders])
    if is_natural:
        starts, pieces = np.append(-1.0, starts), np.vstack([pieces[0], pieces])
        pieces[[0, -1], 2:] = 0.0
        pieces[0, 0] -= pieces[0, 1]
    return ["spline", u, starts.tolist(), pieces.tolist()]
