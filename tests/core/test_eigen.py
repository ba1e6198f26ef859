"""The small eigensolver, beside LAPACK's."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from nonparsel._core.eigen import eigh


def check(matrix):
    values, vectors = eigh(matrix)
    rounding = 1e-13 * np.abs(matrix).max() * len(matrix)
    assert_allclose(values, np.linalg.eigvalsh(matrix), rtol=0, atol=rounding)
    assert_allclose(vectors * values @ vectors.T, matrix, rtol=0, atol=rounding)
    assert_allclose(vectors.T @ vectors, np.eye(len(matrix)), rtol=0, atol=1e-12)


@settings(max_examples=150, derandomize=True, deadline=None)
@given(
    st.integers(1, 40) | st.integers(127, 130),
    st.integers(1, 50),
    st.sampled_from([0, 2, -2, 12, 40]),
    st.sampled_from([1, 1e-150, 1e150]),
    st.sampled_from([1.0, 0.2]),
    st.integers(0, 1000),
)
def test_graded_singular_and_sparse_matrices(size, rank, decay, unit, density, seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(size, rank)) * (rng.random((size, rank)) < density)
    x *= np.arange(1.0, size + 1)[:, None] ** -decay
    check(unit * (x * rng.choice([-1, 1], rank)) @ x.T)


@pytest.mark.parametrize("size", [1, 2, 8, 9, 21])
def test_repeated_values(size):
    beside = np.eye(size, k=1) + np.eye(size, k=-1)
    wilkinson = np.diag(np.abs(np.arange(size) - size // 2)) + beside
    for matrix in (
        0 * beside,
        np.eye(size),
        np.eye(size) - 1 / size,
        beside,
        wilkinson,
    ):
        check(matrix)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_what_is_not_finite_is_an_error(bad):
    with pytest.raises(FloatingPointError):
        eigh(np.array([[1.0, bad], [bad, 1.0]]))
