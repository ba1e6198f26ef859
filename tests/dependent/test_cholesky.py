"""The sparse factor against dense algebra, and the limits on its size."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from nonparsel import fit
from nonparsel._cosso.dependence import checks
from nonparsel._penalized.covariance import cholesky
from nonparsel.exceptions import DataError, DataWarning


def crossed(levels, rows):
    rng = np.random.default_rng(0)
    g, h = rng.integers(levels, size=(2, rows))
    return pd.DataFrame(
        {"g": g, "h": h, "x": rng.normal(size=rows), "y": g % 3 + h % 2}
    )


@pytest.mark.parametrize(
    ("gain", "heads"), [(0, [80]), (20, range(30, 70)), (1e9, [0, 1])]
)
def test_any_split_into_sparse_and_dense(monkeypatch, gain, heads):
    monkeypatch.setattr(cholesky, "DENSE_GAIN", gain)
    monkeypatch.setattr(cholesky, "PANEL", 7)
    z = pd.get_dummies(crossed(40, 300)[["g", "h"]].astype(str)).to_numpy(float)
    matrix = 3 * z.T @ z + np.eye(80)
    factor, inverse = cholesky.Cholesky(sparse.csr_array(matrix)), np.linalg.inv(matrix)
    assert factor.head in heads
    assert factor.logdet == pytest.approx(np.linalg.slogdet(matrix)[1])
    np.testing.assert_allclose(factor.solve(np.eye(80)), inverse, atol=1e-12)
    places = matrix.nonzero()
    np.testing.assert_allclose(factor.inverse_at(*places), inverse[places], atol=1e-12)
    expected = np.linalg.inv(np.linalg.cholesky(matrix)).T
    np.testing.assert_allclose(factor.noise(np.eye(80)), expected, atol=1e-12)


def test_rounding_that_hides_the_identity():
    factor = cholesky.Cholesky(sparse.csr_array(np.full((9, 9), 2.0**80) + np.eye(9)))
    assert factor.logdet == pytest.approx(80 * np.log(2))


def test_huge_crossed_groups_are_refused():
    with pytest.raises(DataError, match=r"19,\d+ by 19,\d+ levels"):
        fit("y ~ x + (1 | g) + (1 | h)", crossed(20_000, 100_000))


def test_only_crossed_groups_are_announced(monkeypatch):
    monkeypatch.setattr(checks, "SLOW_FACTOR", 5e4)
    data = crossed(60, 600)
    fit("y ~ x + (1 | g) + (1 | h)", data.assign(h=data.g // 3))
    with pytest.warns(DataWarning, match="60 by 60 levels will take"):
        fit("y ~ x + (1 | g) + (1 | h)", data.assign(y=data.y + np.sin(9 * data.x)))
