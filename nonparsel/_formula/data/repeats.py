"""Find rows that are copies of others, beyond what their columns' values explain."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray
from pandas.util import hash_array

from ..._runtime.arrays import Floats

Hashes = NDArray[np.uint64]

# Fewer copies than this share of the rows change standard errors by about a tenth.
NOTABLE_SHARE = 0.125
# Among fewer, a few coincidences are no evidence.
FEWEST_COPIES = 8
# Related columns repeat together. Sparse word counts reach half of this ratio.
EXCESS = 10
# Drawing rows with replacement repeats over this share, and clean sparse tables fewer.
GROSS_SHARE = 1 / 3


def count_copies(columns: Iterable[Floats]) -> int | None:
    """The number of rows that repeat an earlier one, if that is suspicious, or else 0.

    None says that the columns have too few values to tell.
    """
    keys, hashed, sizes = np.zeros(1, dtype=np.uint64), [], []
    for place, column in enumerate(columns):
        values = np.where(np.isnan(column), np.inf, column + 0.0)  # One NaN, one zero.
        least = max(NOTABLE_SHARE * len(values), FEWEST_COPIES)
        sizes.append(_distinct(values))
        if len(values) - sizes[-1] < least:
            return 0
        hashed.append(hash_array(hash_array(values) + np.uint64(place)))
        keys = keys + hashed[-1]
        if len(keys) - _distinct(keys) < least:
            return 0
    finest = hashed.pop(int(np.argmax(sizes)))
    # A column that follows from the finest, as its square does, is no coincidence. Only
    # among copies do all of them follow from it.
    free = [h for h in hashed if _distinct(finest + h) > max(sizes)] or hashed
    rest = sum(free, np.zeros_like(finest))
    # Sorted, so that the order of the rows cannot matter.
    order = np.argsort(keys)
    suspicious = _beyond_chance(finest[order], rest[order], least)
    return len(keys) - _distinct(keys) if suspicious else None


def _beyond_chance(finest: Hashes, rest: Hashes, least: float) -> bool:
    """Chance is a shuffle of the column with most values, which keeps all else."""
    shuffled = rest + np.random.default_rng(0).permutation(finest)
    _, first, counts = np.unique(rest + finest, return_index=True, return_counts=True)
    copies = len(rest) - len(counts)
    if copies > EXCESS * (len(rest) - _distinct(shuffled)):
        # Sparse rows tie in all other columns, and then often in the last one too. A
        # row that was copied has no such near neighbours.
        _, groups = np.unique(rest[first], return_inverse=True)
        isolated = np.sum((counts - 1)[np.bincount(groups)[groups] == 1])
        if isolated >= least or copies >= GROSS_SHARE * len(rest):
            return True
    # A table that was stacked on itself has no single row, however coarse its values.
    return int(counts.min()) > 1 and _singles(shuffled) >= 2 * least


def _distinct(values: Floats | Hashes) -> int:
    ordered = np.sort(values)
    return 1 + int(np.count_nonzero(ordered[1:] != ordered[:-1]))


def _singles(keys: Hashes) -> int:
    return int(np.sum(np.unique(keys, return_counts=True)[1] == 1))
