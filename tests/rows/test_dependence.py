import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nonparsel._rows import Dependence, Serial, Structure


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 999), st.floats(-0.95, 0.95), st.floats(0.05, 1.0))
def test_whitening_inverts_the_correlation_matrix(seed, decay, share):
    rng = np.random.default_rng(seed)
    groups = rng.permutation(np.repeat([7, 2, 5], 10))
    time = np.empty(30)
    for g in (7, 2, 5):
        time[groups == g] = rng.permutation([0, 1, 2, 3, 4, 5, 6, 8, 11, 12])
    dependence = Dependence.among(np.arange(30), groups, 7 * time)
    t, g = time[dependence.order], groups[dependence.order]
    expected = share * decay ** np.abs(t - t[:, None]) * (g == g[:, None])
    np.fill_diagonal(expected, 1.0)
    whitener = dependence.whitener(Serial(decay, share))
    w = whitener(np.eye(30)).T
    np.testing.assert_allclose(w.T @ w, np.linalg.inv(expected), atol=1e-9)
    np.testing.assert_allclose(whitener.transposed(t), w.T @ t, atol=1e-9)
    assert whitener.logdet == pytest.approx(np.linalg.slogdet(expected)[1], abs=1e-9)


def test_folds_hold_whole_groups_whatever_they_are_called():
    rng = np.random.default_rng(0)
    groups, order = rng.integers(12, size=100), rng.permutation(100)

    def fold_of_each_row(codes):
        dependence = Dependence.among(order, codes)
        members = Structure(dependence, (), 0).folds(5, 0)
        assert (members.sum(axis=0) == 1).all()
        return members.argmax(axis=0)[dependence.units]

    folds = fold_of_each_row(groups)
    assert len(set(folds)) == 5
    assert len(set(zip(groups, folds, strict=True))) == 12
    assert np.array_equal(folds, fold_of_each_row(rng.permutation(12)[groups]))
