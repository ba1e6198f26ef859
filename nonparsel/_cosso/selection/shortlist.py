"""A quick look at all of the interactions, so that few need be built.

Every product of two variables' leading functions is correlated with the residuals in
one matrix product. The statistic ignores what the model already explains of them, so it
only ranks. A term of more variables has all but its last multiplied out first.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ..._formula import Formula
from ..._penalized import Blocks
from ..._runtime.arrays import Floats, Ints
from ..._smooths.candidates import FEWEST_A_LEVEL, Block, CandidateBlocks
from ..._smooths.discretised import DiscretisedRows
from ..._smooths.tables import NodeTable
from ..._smooths.tensor_products import Component, leading_products
from .models import BlockModel

# So many functions of each variable see about four full waves.
LEADING = 8
# Ratios of signal to noise at which a block is tried. The first acts as a score test,
# which still ranks a block whose functions the model mostly spans; its weight puts it
# on the others' scale.
RATIOS, WEIGHTS = (0.5, 3.0, 15.0, 100.0), (2.5, 1.0, 1.0, 1.0)


class Shortlist:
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
        self._sides = [_leading(margins) for margins in places]
        self._layout = Blocks([side.size for side in self._sides])
        self._weights = np.empty(0)
        self._trials: list[tuple[Floats, Floats]] = []

    def statistics(self, rows: DiscretisedRows, model: BlockModel) -> Floats:
        """About twice each block's log Bayes factor."""
        if model.weights is not self._weights:
            self._weights, self._trials = model.weights, self._informed(rows, model)
        scaled = (model.gradient / np.sqrt(model.reml.dispersion)).astype(np.float32)

        def products(part: slice, chunk: DiscretisedRows) -> Floats:
            sides = chunk.matrix(self._sides).astype(np.float32)
            return ((sides * scaled[part]) @ sides.T).astype(float)

        gradient = rows.total(products)
        squares = np.square(gradient, out=gradient)
        found = [
            weight * (self._sums(gains * squares) - cost)
            for (gains, cost), weight in zip(self._trials, WEIGHTS, strict=True)
        ]
        return np.max(found, axis=0)[tuple(self._pairs)]

    def _informed(
        self, rows: DiscretisedRows, model: BlockModel
    ) -> list[tuple[Floats, Floats]]:
        """At each ratio: the gain for each squared gradient, and each block's cost."""

        def products(part: slice, chunk: DiscretisedRows) -> Floats:
            sides = chunk.matrix(self._sides) ** 2 * np.sqrt(model.weights[part])
            return sides @ sides.T

        rows.locate(self._sides)
        sizes, information = self._layout.sizes, rows.total(products)
        traces = self._sums(information) + 1e-100
        traces = traces.repeat(sizes, axis=0).repeat(sizes, axis=1)
        shares = information / traces
        return [
            (r / (traces + r * information), self._sums(np.log1p(r * shares)))
            for r in RATIOS
        ]

    def _sums(self, values: Floats) -> Floats:
        return self._layout.sums(self._layout.sums(values), axis=0)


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
        curved = any(
            s and levels[j] == 1
            for j, s in zip(term.variables, term.smooth, strict=True)
        )
        widest = max(widest, cells * (FEWEST_A_LEVEL if curved else 1))
        if len(term.variables) > 1:
            sides |= {term.variables[:-1], term.variables[-1:]}
    shortlist = sum(max(math.prod(levels[j] for j in own), LEADING) for own in sides)
    return max(widest, shortlist)
