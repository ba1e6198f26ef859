"""Find rows that are copies of others, beyond what their columns' values explain."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray
from pandas.util import hash_array

from .._runtime.arrays import Floats

Hashes = NDArray[np.uint64]

# Fewer copies than this share of the rows change standard errors by about a tenth.
NOTABLE_SHARE = 0.125
# Among fewer, a few coincidences are no evidence.
FEWEST_COPIES = 8
# Related columns repeat together. On real tables that explains up to half this ratio.
EXCESS = 5


def count_copies(columns: Iterable[Floats]) -> int | None:
    """The number of rows that repeat an earlier one, if that is suspicious, or else 0.

    None says that the columns have too few values to tell. Chance is measured by
    shuffling the column that has the most, which leaves the others' relations intact.
    """
    keys = finest = np.zeros(1, dtype=np.uint64)
    most = copies = 0
    for place, column in enumerate(columns, 1):
        values = np.nan_to_num(column + 0.0, nan=np.inf, posinf=np.inf)
        least = max(NOTABLE_SHARE * len(values), FEWEST_COPIES)
        distinct = _distinct(values)
        if len(values) - distinct < least:
            return 0
        hashes = hash_array(values) * np.uint64(2 * place + 1)
        keys = keys + hashes
        if distinct > most:
            most, finest = distinct, hashes
        if (copies := len(keys) - _distinct(keys)) < least:
            return 0
    # The shuffle starts from sorted rows, so that their order cannot matter.
    order = np.argsort(keys)
    keys, finest = keys[order], finest[order]
    shuffled = keys - finest + np.random.default_rng(0).permutation(finest)
    if copies > EXCESS * (len(keys) - _distinct(shuffled)):
        return copies
    # A table that was stacked on itself has no single row, however coarse its values.
    return copies if not _singles(keys) and _singles(shuffled) >= 2 * least else None


def _distinct(values: Floats | Hashes) -> int:
    ordered = np.sort(values)
    return 1 + int(np.count_nonzero(ordered[1:] != ordered[:-1]))


def _singles(keys: Hashes) -> int:
    return int(np.sum(np.unique(keys, return_counts=True)[1] == 1))
