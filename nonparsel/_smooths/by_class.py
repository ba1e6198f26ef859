"""Terms that have several functions, one for each contrast of a response's classes.

Which function a column is for is one more margin, the last. Nothing evaluates it.
"""

from typing import Any

import numpy as np

from .._penalized.copies import Copies
from .._runtime.arrays import Floats
from .candidates import Block, CandidateBlocks
from .discretised import DiscretisedRows
from .tables import CurveTables, Grid, NodeTable
from .tensor_products import Basis, Component


class BlocksByClass(CandidateBlocks):
    """Each column of the ``plain`` blocks, so many times running."""

    def __init__(self, plain: CandidateBlocks, copies: int) -> None:
        vars(self).update(vars(plain), _components={})
        self._plain_blocks, self.copies = plain, copies
        grid = Grid(-1, 0.0, 1.0, np.arange(copies + 1.0), "flat")
        self._margin = NodeTable(
            grid, "factor", np.eye(copies, copies + 1), np.ones(copies)
        )

    @property
    def plain(self) -> CandidateBlocks:
        return self._plain_blocks

    def curves(self, j: int) -> CurveTables:
        return self.plain.curves(j)

    def extended(self, basis: Basis, beta: Floats) -> Basis:
        """That is left to the plain blocks, once the copies are taken apart."""
        return basis

    def _component(self, block: Block) -> Component:
        own = self.plain[block]
        functions = np.tile(np.arange(self.copies), own.size)
        picks = np.vstack([own.picks.repeat(self.copies, axis=1), functions])
        return Component((*own.margins, self._margin), picks)


class RowsByClass(DiscretisedRows):
    """Its columns are `Copies`."""

    def __init__(self, rows: DiscretisedRows, copies: int) -> None:
        vars(self).update(vars(rows), copies=copies)

    def columns(self, basis: Basis) -> Any:
        plain, mixings = taken_apart(basis)
        return Copies(super().columns(plain), vars(self)["copies"], mixings)


def taken_apart(basis: Basis) -> tuple[Basis, tuple[Floats | None, ...]]:
    """The plain columns, and the mixings of `Copies`."""
    components, mixings = [], []
    for own in basis.components:
        copies, mixing = len(own.margins[-1].variances), None
        picks = own.picks[:-1, ::copies]
        if own.mixing is not None:
            picks, places = np.unique(own.picks[:-1], axis=1, return_inverse=True)
            mixing = np.zeros((own.size, picks.shape[1], copies))
            cells = places.ravel() * copies + own.picks[-1]
            np.add.at(mixing.reshape(own.size, -1).T, cells, own.mixing.T)
        components.append(Component(own.margins[:-1], np.ascontiguousarray(picks)))
        mixings.append(mixing)
    return Basis(tuple(components), basis.owners), tuple(mixings)
