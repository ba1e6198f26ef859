"""A quick look at all the terms of a kind, so that few need be built.

Each term's leading columns are correlated with the residuals: for interactions, in one
matrix product, with all but the last variable multiplied out first. The statistics
ignore what the model already explains of those columns, so they only rank.
"""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from ..._formula import Formula
from ..._penalized import Blocks
from ..._runtime.arrays import Floats, Ints
from ..._smooths.candidates import FEWEST_A_LEVEL, SHAPES, Block, CandidateBlocks
from ..._smooths.discretised import DiscretisedRows
from ..._smooths.tables import NodeTable
from ..._smooths.tensor_products import Component, leading_products
from .prior import SIZES
from .residuals import Residuals

# So many functions of each variable see about four full waves.
LEADING = 8
# Ratios of signal to noise at which a block is tried. The first acts as a score test,
# which still ranks a block whose functions the model mostly spans; its weight puts it
# on the others' scale.
RATIOS, WEIGHTS = (0.5, 3.0, 15.0, 100.0), (2.5, 1.0, 1.0, 1.0)


class Shortlist:
    """Hands out the terms that are ``waiting``, the most promising first."""

    def __init__(self, candidates: CandidateBlocks, waiting: list[int]) -> None:
        self.candidates, self.waiting = candidates, waiting
        self._products: list[Products] = []

    def best(self, count: int, residuals: Residuals) -> dict[int, float]:
        """So many terms, each with a guess at its size."""
        candidates, terms = self.candidates, self.candidates.formula.terms
        blocks = [block for j in self.waiting for block in candidates.blocks_of(j)]
        if (
            not blocks
            or terms[self.waiting[0]].order == 1
            or len(self.waiting) <= count
        ):
            evidence, sizes = _alone(candidates, blocks, residuals)
        else:
            if not self._products:
                shapes = ([b for b in blocks if b.shape == shape] for shape in SHAPES)
                self._products = [Products(candidates, own) for own in shapes if own]
            blocks = [block for own in self._products for block in own.blocks]
            evidence = _statistics(self._products, residuals)
            sizes = np.maximum(evidence, 0.0)
        found: dict[int, float] = {}
        waiting = set(self.waiting)
        for k in np.argsort(-evidence.astype(np.float32), kind="stable").tolist():
            if blocks[k].term in waiting and len(found) < count:
                found.setdefault(blocks[k].term, float(sizes[k]))
        self.waiting = [j for j in self.waiting if j not in found]
        return found


def _alone(
    candidates: CandidateBlocks, blocks: list[Block], residuals: Residuals
) -> tuple[Floats, Floats]:
    """Twice each block's log Bayes factor, were its columns orthogonal; its size."""
    if not blocks:
        return np.empty(0), np.empty(0)
    components = [candidates[block] for block in blocks]
    layout = Blocks([component.size for component in components])
    variances = np.concatenate([component.variances for component in components])
    totals = layout.spread(layout.sums(variances)) + 1e-300
    scores = residuals.sums(components)
    squares = np.mean(scores**2, axis=0) / (residuals.weight * totals)
    spread = 1 + np.outer(SIZES, variances / totals)
    evidence = layout.sums(SIZES[:, None] * squares / spread - np.log(spread))
    return evidence.max(axis=0), len(scores) * SIZES[evidence.argmax(axis=0)]


def _statistics(kinds: list[Products], residuals: Residuals) -> Floats:
    """Of all of their blocks, from one pass over the rows."""
    sides = [own.sides for own in kinds]
    work = partial(_products, sides, not kinds[0].trials)
    sums = residuals.total([side for own in sides for side in own], work)
    ends = np.cumsum([own.layout.width**2 for own in kinds])[:-1]
    pairs = zip(kinds, np.split(sums, ends, axis=1), strict=True)
    return np.concatenate([own.statistics(part) for own, part in pairs])


def _products(
    kinds: list[list[Component]],
    is_first: bool,
    rows: DiscretisedRows,
    weights: Floats,
    gradients: Floats,
) -> Floats:
    """Each gradient times each pair of sides, flat; at first, their information."""
    found, scaled = [], gradients.astype(np.float32)
    for components in kinds:
        exact = rows.matrix(components)
        sides = exact.astype(np.float32)
        each = [(sides * own) @ sides.T for own in scaled]
        if is_first:
            squares = exact**2 * np.sqrt(weights)
            each.append(squares @ squares.T)
        found.append(np.array(each, float).reshape(len(each), -1))
    return np.hstack(found)


class Products:
    """Ranks blocks of one shape, each of two variables or more."""

    def __init__(self, candidates: CandidateBlocks, blocks: Sequence[Block]) -> None:
        self.blocks = blocks
        places: dict[tuple[NodeTable, ...], int] = {}
        pairs = [
            [
                places.setdefault(side, len(places))
                for side in (margins[:-1], margins[-1:])
            ]
            for margins in map(candidates.margins, blocks)
        ]
        self._pairs: Ints = np.array(pairs).T
        self.sides = [_leading(margins) for margins in places]
        self.layout = Blocks([side.size for side in self.sides])
        self.trials: list[tuple[Floats, Floats]] = []

    def statistics(self, sums: Floats) -> Floats:
        """About twice each block's log Bayes factor, from its part of `_products`."""
        sums = sums.reshape(-1, self.layout.width, self.layout.width)
        if not self.trials:
            sums, self.trials = sums[:-1], self._informed(sums[-1])
        squares = np.mean(sums**2, axis=0)
        found = [
            weight * (self._sums(gains * squares) - cost)
            for (gains, cost), weight in zip(self.trials, WEIGHTS, strict=True)
        ]
        return np.max(found, axis=0)[tuple(self._pairs)]

    def _informed(self, information: Floats) -> list[tuple[Floats, Floats]]:
        """At each ratio: the gain for each squared gradient, and each block's cost."""
        sizes = self.layout.sizes
        traces = self._sums(information) + 1e-100
        traces = traces.repeat(sizes, axis=0).repeat(sizes, axis=1)
        shares = information / traces
        return [
            (r / (traces + r * information), self._sums(np.log1p(r * shares)))
            for r in RATIOS
        ]

    def _sums(self, values: Floats) -> Floats:
        return self.layout.sums(self.layout.sums(values), axis=0)


def _leading(margins: tuple[NodeTable, ...]) -> Component:
    picks = leading_products(margins, LEADING)
    alone = len(margins) == 1 and margins[0].is_smooth
    return Component(margins, picks[:, :LEADING] if alone else picks)


def widest_step(formula: Formula) -> int:
    """A bound on the columns of the shortlist, or of any one block, before either."""
    levels = [max(len(variable.levels), 1) for variable in formula.variables]
    sides: set[tuple[int, ...]] = set()
    widest = max(variable.k or 0 for variable in (formula.response, *formula.variables))
    for term in formula.terms:
        cells = math.prod(levels[j] for j in term.variables)
        cells *= math.prod(formula.fixed_in(term).values())
        curved = any(
            s and levels[j] == 1
            for j, s in zip(term.variables, term.smooth, strict=True)
        )
        widest = max(widest, cells * (FEWEST_A_LEVEL if curved else 1))
        if term.order > 1:
            sides |= {term.variables[:-1], term.variables[-1:]}
    shortlist = sum(max(math.prod(levels[j] for j in own), LEADING) for own in sides)
    return max(widest, shortlist)
