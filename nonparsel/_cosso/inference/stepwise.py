"""Forward selection of blocks by F tests, for the side regressions of inference."""

import numpy as np
from scipy.special import fdtrc

from ..._penalized import Blocks
from ..._runtime.arrays import Floats

# A direction with less than this share of its squares left is already in the model.
SPANNED = 1e-7


def forward(
    gram: Floats, blocks: Blocks, rows: int, level: float, most: float
) -> list[int]:
    """Add the block with the least p-value, while that is under ``level``.

    ``gram`` has the centred cross-products of the blocks' columns, and then of the
    response. At most ``most`` columns are taken.
    """
    size = np.sqrt(np.maximum(gram.diagonal(), 1e-300))
    gram, spent = gram / size / size[:, None], 0
    chosen: list[int] = []
    while gram[-1, -1] > SPANNED:
        pvalues, gains = np.ones(len(blocks)), np.zeros(len(blocks))
        for own, columns in blocks.by_size():
            values, vectors = np.linalg.eigh(gram[columns[..., None], columns[:, None]])
            real = values > SPANNED
            scores = (gram[-1, columns][:, None] @ vectors)[:, 0]
            gain = (real * scores**2 / np.maximum(values, SPANNED)).sum(axis=1)
            rank = np.maximum(real.sum(axis=1), 1)
            left = np.maximum(rows - 1 - spent - rank, 1)
            ratio = gain / rank * left / np.maximum(gram[-1, -1] - gain, SPANNED)
            pvalues[own] = np.where(spent + rank > most, 1, fdtrc(rank, left, ratio))
            gains[own] = gain / rank
        if pvalues.min(initial=1.0) >= level:
            break
        best = int(np.lexsort((-gains, pvalues))[0])
        values, vectors = np.linalg.eigh(gram[blocks[best], blocks[best]])
        real = values > SPANNED
        explained = gram[:, blocks[best]] @ (vectors[:, real] / np.sqrt(values[real]))
        gram -= explained @ explained.T
        spent += int(real.sum())
        chosen.append(best)
    return chosen
