import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from statsmodels.nonparametric.kernel_regression import KernelReg

from nonparsel import ConvergenceWarning, FormulaError, fit
from nonparsel._core.mekro import objective
from nonparsel._kernel.screening import mekro


def dense(x, y, w, inverse, factor=None):
    """Fitted values, weighted residual sum of squares and trace; x is d by n."""
    gaps = (x[:, :, None] - x[:, None, :]) ** 2
    if factor is not None:
        gaps[factor] = gaps[factor] > 0
    smoother = w * np.exp(-0.5 * np.tensordot(inverse**2, gaps, 1))
    smoother /= smoother.sum(axis=1, keepdims=True)
    return smoother @ y, w @ (y - smoother @ y) ** 2, np.trace(smoother)


def dense_gradient(x, y, w, inverse, factor=None):
    def rss(at):
        return dense(x, y, w, at, factor)[1]

    steps = 1e-5 * np.eye(len(x))
    return np.array([rss(inverse + s) - rss(inverse - s) for s in steps]) / 2e-5


def arrays_of(data):
    x = data.drop(columns="y").to_numpy().T
    x = (x - x.min(axis=1, keepdims=True)) / np.ptp(x, axis=1, keepdims=True)
    return x, data["y"].to_numpy(), np.ones(len(data))


@pytest.fixture
def numeric(narrow):
    return narrow.drop(columns="g")


@settings(derandomize=True, deadline=None, max_examples=30)
@given(st.integers(3, 50), st.integers(1, 5), st.floats(0.1, 30), st.integers(0, 1000))
def test_objective_and_gradient_equal_the_dense_ones(n, d, size, seed):
    rng = np.random.default_rng(seed)
    x, y, w = rng.random((d, n)), rng.normal(size=n), rng.exponential(size=n)
    x[0] = rng.integers(4, size=n)
    inverse = size * rng.random(d)
    *found, gradient = objective(x, y, w, inverse, True, slice(None))
    for value, expected in zip(found, dense(x, y, w, inverse, 0), strict=True):
        np.testing.assert_allclose(value, expected, rtol=1e-9, atol=1e-12)
    np.testing.assert_allclose(gradient, dense_gradient(x, y, w, inverse, 0), atol=1e-6)


@pytest.mark.parametrize("budget", [3.0, 12.0, 18.0])
@pytest.mark.parametrize("pilot_rows", [1000, 60])
def test_the_solution_meets_the_optimality_conditions(
    numeric, budget, pilot_rows, monkeypatch
):
    monkeypatch.setattr(mekro, "PILOT_ROWS", pilot_rows)
    result = fit("y ~ .", numeric, method="mekro", penalty=budget)
    inverse = 1 / result.bandwidths.to_numpy()
    gradient = dense_gradient(*arrays_of(numeric), inverse)
    multiplier = -gradient[inverse > 0].mean()
    assert inverse.sum() == pytest.approx(budget) and multiplier > 0
    np.testing.assert_allclose(gradient[inverse > 0], -multiplier, rtol=2e-3)
    assert (inverse == 0).any() and (gradient[inverse == 0] > -multiplier).all()


def test_no_point_of_a_grid_does_better():
    rng = np.random.default_rng(1)
    data = pd.DataFrame(rng.random((100, 3)), columns=list("abc"))
    wave = np.cos(2 * np.pi * data[["b", "c"]]).prod(axis=1)
    data["y"] = 1.5 * data["a"] + 2 * wave + rng.normal(0, 0.2, 100)
    result = fit("y ~ .", data, method="mekro", penalty=11)
    grid = [(a, b, 11.0 - a - b) for a in range(12) for b in range(12 - a)]
    best = min(dense(*arrays_of(data), np.array(point))[1] for point in grid)
    assert (result.resid**2).sum() <= best
    # A path of warm starts would never get these two back.
    assert result.path.iloc[1][["b", "c"]].tolist() == [0, 0]
    assert {"b", "c"} <= set(result.selected)


@pytest.mark.parametrize("criterion", ["bic", "aicc"])
def test_the_budget_minimises_the_criterion(numeric, criterion):
    result = fit("y ~ .", numeric, method="mekro", criterion=criterion, refine=False)
    (x, y, w), n = arrays_of(numeric), len(numeric)
    path = result.path[np.isfinite(result.tuning)]
    rss, trace = np.array([dense(x, y, w, row)[1:] for row in path.to_numpy()]).T
    path, rss, trace = (v[trace < n / 2] for v in (path, rss, trace))
    complexity_penalty = (
        np.log(n) * trace
        if criterion == "bic"
        else 2 * n * (trace + 1) / (n - trace - 2)
    )
    expected = n * np.log(rss / n / y.var()) + complexity_penalty
    np.testing.assert_allclose(result.tuning[path.index], expected)
    assert result.penalty == path.index[expected.argmin()]
    assert result.selected == ["x1", "x2"]


def test_the_papers_fit_is_statsmodels_local_constant(numeric):
    result = fit("y ~ .", numeric, method="mekro", refine=False)
    x = numeric[result.selected]
    widths = (result.bandwidths[result.selected] * (x.max() - x.min())).to_numpy()
    peer = KernelReg(numeric["y"], x, "cc", reg_type="lc", bw=widths)
    np.testing.assert_allclose(result.fittedvalues, peer.fit()[0], rtol=1e-8)


def test_constants_and_copies_get_one_note(narrow):
    data = narrow.assign(
        z1=-2 * narrow["x1"], k=1.0, h=narrow["g"].map({"a": "z", "b": "x", "c": "y"})
    )
    result = fit("y ~ .", data, method="mekro")
    assert result.selected == ["x1", "x2", "g"]
    assert sum("z1, k, h" in note for note in result.summary().notes) == 1


def test_too_many_variables_point_to_ifbis():
    data = pd.DataFrame(np.eye(300)).add_prefix("x")
    with pytest.raises(FormulaError, match='method="ifbis"'):
        fit("x0 ~ .", data, method="mekro")


def test_an_iteration_limit_gives_one_warning(numeric, monkeypatch):
    monkeypatch.setattr(mekro, "MAX_ITERATIONS", 1)
    with pytest.warns(ConvergenceWarning) as caught:
        result = fit("y ~ .", numeric, method="mekro", penalty=12)
    assert len(caught) == 1 and not result.converged


def test_threads_over_blocks_of_rows_change_nothing(numeric, monkeypatch):
    monkeypatch.setattr(mekro, "BLOCK_OPERATIONS", 2**18)
    one, two = (
        fit("y ~ x1 + x2", numeric, method="mekro", penalty=1.5, n_jobs=n_jobs)
        for n_jobs in (1, 2)
    )
    pd.testing.assert_series_equal(one.fittedvalues, two.fittedvalues, check_exact=True)
