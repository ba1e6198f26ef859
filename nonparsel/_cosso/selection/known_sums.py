"""The sums of the terms' columns. Only the new ones are taken from the rows."""

import numpy as np

from ..._penalized import Blocks, WorkingModel
from ..._penalized.gram import Tall
from ..._smooths.candidates import Block, CandidateBlocks
from ..._smooths.discretised import DiscretisedRows
from ..._smooths.tensor_products import Basis, Component


class KnownSums:
    """Those that were last asked for. They hold for as long as the model does."""

    def __init__(self, candidates: CandidateBlocks, rows: DiscretisedRows) -> None:
        self.candidates, self.rows = candidates, rows
        self._last: tuple[WorkingModel, list[Block], Tall] | None = None

    def of(self, model: WorkingModel, blocks: list[Block]) -> Tall:
        if self._last is None or self._last[0] is not model:
            sums = model.sums(self.rows.columns(self.candidates.basis(blocks))).tall()
        elif self._last[1] == blocks:
            sums = self._last[2]
        else:
            sums = self._updated(blocks, *self._last)
        self._last = model, blocks, sums
        return sums

    def _updated(
        self, blocks: list[Block], model: WorkingModel, known: list[Block], sums: Tall
    ) -> Tall:
        """A block may have gained or lost its last columns, or be new."""
        places = {block._replace(leading=0): k for k, block in enumerate(known)}
        old, new, columns = [], [], [np.empty(0, dtype=np.intp)]
        for block in blocks:
            own, k = self.candidates[block], places.get(block._replace(leading=0))
            count = 0 if k is None else min(own.size, int(sums.blocks.sizes[k]))
            if k is not None:
                old.append(Component(own.margins, own.picks[:, :count]))
            if count < own.size:
                new.append(Component(own.margins, own.picks[:, count:]))
            columns.append(np.full(own.size, -1))
            columns[-1][:count] = np.arange(count) + sums.blocks.starts[k or 0]
        layout, wanted = Blocks([*map(len, columns[1:])]), np.concatenate(columns)
        if not new:
            return sums.take(layout, wanted)
        is_old = wanted >= 0
        both = Basis((*old, *new), np.zeros(len(old) + len(new), dtype=np.intp))
        sums = sums.take(Blocks([own.size for own in old]), wanted[is_old])
        sums = model.extended(sums, self.rows.columns(both))
        return sums.take(layout, np.argsort(np.argsort(~is_old, kind="stable")))
