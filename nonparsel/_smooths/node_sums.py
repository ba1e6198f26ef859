"""Rows summed at the nodes of each pair of grids, for any additive basis's sums."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np

from .._runtime.arrays import Floats, Ints
from .tables import Features, Grid
from .tensor_products import Basis, tables_of

type Curves[Place] = Mapping[Place, tuple[Ints, Floats]]


def curves_of(basis: Basis) -> Curves[Grid | Features]:
    """The columns of one variable, by its grid, with their values at its nodes."""
    found: dict[Grid | Features, list[tuple[Ints, Floats]]] = {}
    for k, component in enumerate(basis.components):
        table, *others = tables_of(component)
        if not others:
            columns = np.arange(*basis.layout.starts[k : k + 2])
            values = table.values[component.picks[0]]
            found.setdefault(table.grid, []).append((columns, values))
    return {
        grid: (np.concatenate([c for c, _ in own]), np.vstack([v for _, v in own]))
        for grid, own in found.items()
    }


def assembled(
    curves: Curves[Grid],
    products: Iterable[Floats],
    responses: Callable[[Grid], Floats],
    corner: Floats,
) -> Floats:
    """The cross-products of (X, 1, y), from those at each pair's nodes in turn."""
    sums = np.empty((sum(len(own) for own, _ in curves.values()) + 2,) * 2)
    pairs = combinations_with_replacement(curves, 2)
    for (a, b), own in zip(pairs, products, strict=True):
        (left, first), (right, second) = curves[a], curves[b]
        block = first @ own @ second.T
        sums[left[:, None], right], sums[right[:, None], left] = block, block.T
        if a is b:
            sums[-2:, left] = (own.sum(axis=0), responses(a)) @ first.T
    sums[:-2, -2:], sums[-2:, -2:] = sums[-2:, :-2].T, corner
    return sums


def corner_of(y: Floats, weights: Floats) -> Floats:
    weighted = weights * y
    total = weighted.sum()
    return np.array([[weights.sum(), total], [total, weighted @ y]])


@dataclass(frozen=True, eq=False)
class NodeSums:
    """Of rows that are gone. Sums of other rows on the same ``grids`` can be added."""

    grids: list[Grid]
    products: list[Floats]
    responses: list[Floats]
    corner: Floats

    def __add__(self, other: NodeSums) -> NodeSums:
        products = map(np.add, self.products, other.products, strict=True)
        responses = map(np.add, self.responses, other.responses, strict=True)
        corner = self.corner + other.corner
        return NodeSums(self.grids, [*products], [*responses], corner)

    def sums(self, basis: Basis) -> Floats:
        places = {grid.key: k for k, grid in enumerate(self.grids)}
        pairs = combinations_with_replacement(range(len(places)), 2)
        known = dict(zip(pairs, self.products, strict=True))
        known |= {(b, a): own.T for (a, b), own in known.items() if a != b}
        curves = {g: own for g, own in curves_of(basis).items() if isinstance(g, Grid)}
        wanted = combinations_with_replacement([places[g.key] for g in curves], 2)
        return assembled(
            curves,
            map(known.__getitem__, wanted),
            lambda grid: self.responses[places[grid.key]],
            self.corner,
        )
