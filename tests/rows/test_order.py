import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from numpy.testing import assert_array_equal

from nonparsel._rows import row_order, subsample

SHAPES = array_shapes(min_dims=2, max_dims=2, max_side=30)


@settings(deadline=None, derandomize=True)
@given(arrays(float, SHAPES, elements=st.integers(0, 2)))
def test_the_order_is_lexicographic_and_stable(keys):
    assert_array_equal(row_order(keys), np.lexsort(keys[::-1]))


def test_a_key_is_read_only_if_ties_need_it():
    keys = iter(np.array([[1.0, 1, 0], [2, 1, 1], [7, 8, 9]]))
    assert row_order(keys).tolist() == [2, 1, 0]
    assert next(keys).tolist() == [7, 8, 9]


@pytest.mark.parametrize(
    ("spacing", "rows"),
    [("middles", [1, 5, 8]), ("strides", [0, 4, 8]), ("ends", [0, 4, 9])],
)
def test_spacings(spacing, rows):
    assert subsample(np.arange(10), 3, spacing).tolist() == rows
    assert subsample(np.arange(3), 10, spacing).tolist() == [0, 1, 2]
