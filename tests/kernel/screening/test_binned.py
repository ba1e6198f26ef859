"""The compiled binned screen against Nadaraya and Watson's formula, row by row."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from nonparsel._core.binned import binned_fits

N, BINS = 90, 7
rng = np.random.default_rng(0)
CODES = rng.integers([[BINS], [BINS + 1], [3]], size=(3, N)).astype(np.uint8)
LEVELS = np.array([0, 0, 3])
Y, W = rng.normal(size=N), rng.uniform(0.5, 2, N)
ORDERS = np.array([np.arange(N), rng.permutation(N)])


def gaussian(size):
    return np.exp(-0.3 * np.subtract.outer(range(size), range(size)) ** 2)


def squares_and_trace(kernel, y, w):
    smoother = kernel * w / (kernel @ w)[:, None]
    return w @ (y - smoother @ y) ** 2, np.trace(smoother)


@pytest.mark.parametrize("depth", [1, 4])
def test_numbers_gaps_and_factors_under_each_order(depth):
    given = np.arange(N) % depth
    fits, rows = binned_fits(
        CODES, LEVELS, gaussian(BINS), given, gaussian(depth), Y, W, ORDERS
    )
    assert_array_equal(rows, np.sum(CODES < BINS, axis=1))
    for k, j in np.ndindex(2, 3):
        x, seen = CODES[j, CODES[j] < BINS], ORDERS[k, CODES[j] < BINS]
        without = gaussian(depth)[np.ix_(given[seen], given[seen])]
        own = (np.eye(BINS) if LEVELS[j] else gaussian(BINS))[np.ix_(x, x)]
        expected = [
            squares_and_trace(kernel, Y[seen], W[seen])
            for kernel in (without, without * own)
        ]
        assert_allclose(fits[k, j], np.ravel(expected), rtol=1e-12)


def test_a_bin_beyond_the_given_kernel_is_refused():
    given = np.arange(N) % 5
    with pytest.raises(ValueError, match="do not agree"):
        binned_fits(CODES, LEVELS, gaussian(BINS), given, gaussian(4), Y, W, ORDERS)
