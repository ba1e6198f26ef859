import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy.stats import rankdata

from nonparsel._core.ranks import sort_columns, unit_ranks


def check(values):
    order, untied = sort_columns(values)
    np.testing.assert_array_equal(
        np.take_along_axis(values, order, 1), np.sort(values, axis=1)
    )
    assert (np.sort(order, axis=1) == np.arange(values.shape[1])).all()
    for column, unit, flag in zip(
        values, unit_ranks(values, order), untied, strict=True
    ):
        seen = ~np.isnan(column)
        assert np.isnan(unit[~seen]).all()
        assert not flag or len(np.unique(column[seen])) == len(column)
        if seen.any():
            ranks = rankdata(column[seen])
            expected = (ranks - ranks.min()) / (np.ptp(ranks) or 1)
            np.testing.assert_allclose(unit[seen], expected, atol=1e-14)
    return untied


@settings(derandomize=True, deadline=None, max_examples=100)
@given(
    arrays(
        float,
        st.tuples(st.integers(1, 3), st.integers(1, 40)),
        elements=st.floats(allow_infinity=False) | st.sampled_from([0.0, 1.0, np.nan]),
    )
)
def test_any_columns_rank_as_in_scipy(values):
    check(values)


@pytest.mark.parametrize("n", [400, 512, 513, 5000, 2**14, 2**14 + 1])
def test_long_columns_with_outliers_ties_and_gaps(n):
    values = np.random.default_rng(n).normal(size=(5, n))
    values[1, 0] = 1e300
    values[2] = values[2].round(1)
    values[3, 7] = np.nan
    values[4, 9] = values[4, 3]
    assert check(values).tolist() == [n <= 2**14, False, False, False, False]
