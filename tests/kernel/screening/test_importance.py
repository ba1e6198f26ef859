"""The compiled importance measures against the paper's n-by-n formulas."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import rankdata

from nonparsel import screen
from nonparsel._kernel.screening.columns import ScreenedColumns
from nonparsel._kernel.screening.importance import Screen


def kernel(x, h, transform, is_factor=False):
    if is_factor:
        return (x[:, None] == x).astype(float)
    u = rankdata(x) if transform == "rank" else x
    u = (u - u.min()) / np.ptp(u)
    return np.exp(-0.5 * ((u[:, None] - u) / h) ** 2)


def log_error_and_trace(k, y, w):
    smoother = k * w / (k @ w)[:, None]
    return np.log(w @ (y - smoother @ y) ** 2), np.trace(smoother)


def dense_measure(x, is_factor, y, w, h, transform, p, given=None):
    """Equation (18), or (20) with the kernel matrix ``given``."""
    n, seen = len(y), ~np.isnan(x)
    base = (np.ones((n, n)) if given is None else given)[seen][:, seen]
    both = base * kernel(x[seen], h, transform, is_factor)
    before, trace_before = log_error_and_trace(base, y[seen], w[seen])
    after, trace = log_error_and_trace(both, y[seen], w[seen])
    complexity = trace if given is None else trace - trace_before
    share = (seen.sum() - trace) / (n - trace)
    return share * (before - after) / (complexity * np.sqrt(np.log(max(n, p)) / n * h))


def compare(n, h, transform, weighted, seed):
    rng = np.random.default_rng(seed)
    x = rng.random((n, 6))
    x[:, 1] = np.exp(6 * x[:, 1])
    x[:, 2] = x[:, 2].round(1)
    x[:, 3:5] = rng.permuted(np.tile(np.arange(n) % 3, (2, 1)), axis=1).T
    x[rng.choice(n, n // 5, replace=False), 4:] = np.nan
    levels = np.array([0, 0, 0, 3, 3, 0], dtype=np.intp)
    y = np.sin(5 * x[:, 0]) + x[:, 3] + rng.normal(size=n)
    w = rng.exponential(size=n) + 0.01 if weighted else np.ones(n)
    z, order = y + rng.normal(size=n), rng.permutation(n)
    passes = Screen(
        ScreenedColumns.of(x, levels, "abcdef"), w, h, transform, order[None]
    )
    groups = np.arange(n) % 2.0
    for found, k in (
        (passes.marginal(y), None),
        (passes.conditional(y, z), kernel(z, h, transform)),
        (passes.conditional(y, groups, 2), kernel(groups, h, transform, True)),
    ):
        for values, rows in ((found.measure, x), (found.null[0], x[np.argsort(order)])):
            expected = [
                dense_measure(column, count > 0, y, w, h, transform, 6, k)
                for column, count in zip(rows.T, levels, strict=True)
            ]
            np.testing.assert_allclose(values, expected, rtol=1e-6, atol=1e-8)


@settings(derandomize=True, deadline=None, max_examples=25)
@given(
    st.integers(40, 90),
    st.floats(0.04, 1.0),
    st.sampled_from(["rank", "minmax"]),
    st.booleans(),
    st.integers(0, 1000),
)
def test_both_measures_and_their_nulls_equal_the_dense_formulas(
    n, h, transform, weighted, seed
):
    compare(n, h, transform, weighted, seed)


def test_more_rows_than_one_chunk():
    compare(530, 0.15, "rank", False, 0)


@pytest.mark.parametrize("transform", ["rank", "minmax"])
@pytest.mark.parametrize("bandwidth", [None, 0.005])
def test_screen_reports_equation_18(transform, bandwidth):
    rng = np.random.default_rng(1)
    n, p = 120, 150
    x, y = rng.normal(size=(n, p)), rng.normal(size=n)
    data = pd.DataFrame(x).add_prefix("x")
    result = screen("y ~ .", data.assign(y=y), transform=transform, bandwidth=bandwidth)
    h = bandwidth or 0.4 * (np.log(p) / n) ** 0.2
    expected = [dense_measure(c, False, y, np.ones(n), h, transform, p) for c in x.T]
    np.testing.assert_allclose(result.importance[data.columns], expected, rtol=1e-6)


def test_tau_keeps_the_columns_whose_criterion_favours_the_bandwidth(wide):
    data = wide.drop(columns="g")
    n, h, tau, y = len(data), 0.2, 0.1, data["y"].to_numpy()
    expected = set()
    for name in data.columns[:-1]:
        k = kernel(data[name].to_numpy(), h, "rank")
        error, trace = log_error_and_trace(k, y, np.full(n, 1 / n))
        if error + tau * (trace - 1) * np.sqrt(np.log(n) / n * h) < np.log(y.var()):
            expected.add(name)
    assert 1 < len(expected) < 59
    assert set(screen("y ~ .", data, tau=tau, bandwidth=h).selected) == expected
