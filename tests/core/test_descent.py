import signal
import time
from itertools import pairwise

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.linear_model import lasso_path

from nonparsel._core.descent import group_lasso_path


def problem(seed, rows, widths, correlation=0.5, decay=0.0):
    rng = np.random.default_rng(seed)
    starts = np.r_[0, np.cumsum(widths)]
    x = np.sqrt(1 - correlation) * rng.normal(size=(rows, starts[-1]))
    x += np.sqrt(correlation) * rng.normal(size=(rows, 1))
    x *= np.concatenate([np.arange(1.0, w + 1) ** -decay for w in widths])
    truth = rng.normal(size=starts[-1]) * np.repeat(np.arange(len(widths)) % 2, widths)
    return x, x @ truth + rng.normal(size=rows), starts


def solve(x, y, *arguments, **options):
    return group_lasso_path(x.T @ x, x.T @ y, y @ y, *arguments, **options)


def norms(vector, starts):
    return np.array([np.linalg.norm(vector[a:b]) for a, b in pairwise(starts)])


def objective(x, y, starts, thresholds, b):
    return 0.5 * np.sum((y - x @ b) ** 2) + thresholds @ norms(b, starts)


def convex_optimum(x, y, starts, thresholds):
    b = cp.Variable(x.shape[1])
    blocks = cp.hstack([cp.norm(b[a:z]) for a, z in pairwise(starts)])
    loss = 0.5 * cp.sum_squares(y - x @ b) + thresholds @ blocks
    return cp.Problem(cp.Minimize(loss)).solve(solver=cp.CLARABEL)


def assert_kkt(x, y, starts, thresholds, b):
    gradient = x.T @ (y - x @ b)
    slack = 1e-6 * np.abs(x.T @ y).max()
    for (a, z), threshold in zip(pairwise(starts), thresholds, strict=True):
        if b[a:z].any():
            pull = threshold * b[a:z] / np.linalg.norm(b[a:z])
            np.testing.assert_allclose(gradient[a:z], pull, atol=slack)
        else:
            assert np.linalg.norm(gradient[a:z]) <= threshold + slack


@pytest.mark.parametrize(
    ("rows", "widths", "correlation", "decay"),
    [
        (60, [3] * 6, 0.0, 0),
        (60, [3] * 6, 0.99, 0),
        (25, [1, 2, 12, 5, 20, 3], 0.5, 0),
        (50, [12] * 8, 0.7, 2),
    ],
)
def test_objective_matches_a_convex_solver(rows, widths, correlation, decay):
    x, y, starts = problem(1, rows, widths, correlation, decay)
    weights = np.r_[0, np.linspace(0.5, 2, len(widths) - 1)]
    penalties = np.array([30, 3, 0.1])
    path = solve(x, y, starts, weights, penalties)
    assert path.converged.all()
    for penalty, b in zip(penalties, path.coefficients, strict=True):
        ours = objective(x, y, starts, penalty * weights, b)
        best = convex_optimum(x, y, starts, penalty * weights)
        assert ours == pytest.approx(best, rel=1e-6)


def test_blocks_of_one_column_are_the_lasso():
    x, y, starts = problem(2, 80, [1] * 30)
    alphas, expected, _ = lasso_path(x, y, eps=1e-2, tol=1e-13, max_iter=100_000)
    path = solve(x, y, starts, np.ones(30), 80 * alphas[1:], tol=1e-12)
    np.testing.assert_allclose(path.coefficients, expected.T[1:], atol=1e-7)
    np.testing.assert_array_equal(path.coefficients == 0, expected.T[1:] == 0)


def test_rank_deficient_blocks():
    x, y, starts = problem(3, 40, [3] * 6)
    x[:, 1] = x[:, 0]  # within the unpenalised block
    x[:, 4] = 2 * x[:, 3]  # within a penalised block
    x[:, 6:9] = x[:, 9:12]  # a repeated block
    x[:, 12:15] = x[:, :3] @ np.arange(9.0).reshape(3, 3)  # explained by the first
    x[:, 15:] = 0
    weights = np.r_[0, np.ones(5)]
    path = solve(x, y, starts, weights, [0.5])
    b = path.coefficients[0]
    assert path.converged.all()
    assert not b[12:].any()
    assert objective(x, y, starts, 0.5 * weights, b) == pytest.approx(
        convex_optimum(x, y, starts, 0.5 * weights), rel=1e-6
    )


def test_no_penalty_is_least_squares():
    x, y, starts = problem(4, 50, [4] * 3, 0.9)
    expected = np.linalg.lstsq(x, y, rcond=None)[0]
    for weights, penalty in [(np.ones(3), 0.0), (np.zeros(3), 1.0)]:
        path = solve(x, y, starts, weights, [penalty])
        assert path.converged.all()
        np.testing.assert_allclose(path.coefficients[0], expected, atol=1e-8)


def test_wide_badly_scaled_path_converges_down_to_tiny_penalties():
    x, y, starts = problem(5, 100, [16] * 25, 0.8, decay=2)
    penalties = norms(x.T @ y, starts).max() * np.geomspace(1, 1e-7, 20)
    path = solve(x, y, starts, np.ones(25), penalties)
    assert path.converged.all()
    assert not path.coefficients[0].any()
    for penalty, b in zip(penalties, path.coefficients, strict=True):
        assert_kkt(x, y, starts, np.full(25, penalty), b)


def test_gap_bounds_the_error_at_the_sweep_limit():
    x, y, starts = problem(6, 200, [20] * 10, 0.95)
    weights = np.ones(10)
    path = solve(x, y, starts, weights, [1.0], max_sweeps=1)
    excess = objective(x, y, starts, weights, path.coefficients[0])
    excess -= convex_optimum(x, y, starts, weights)
    assert not path.converged[0]
    assert 0 < excess <= path.gaps[0]


def test_a_warm_start_is_used_and_inputs_are_left_alone():
    x, y, starts = problem(6, 200, [20] * 10, 0.95)
    start = solve(x, y, starts, np.ones(10), [1.0], tol=1e-13).coefficients[0]
    inputs = [x.T @ x, x.T @ y, np.array(y @ y), starts, np.ones(10), np.ones(1), start]
    for array in inputs:
        array.flags.writeable = False
    assert group_lasso_path(*inputs, max_sweeps=1).converged[0]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"starts": [0, 1, 5]}, "starts"),
        ({"weights": [1.0]}, "starts"),
        ({"gram": np.eye(3)}, "same columns"),
        ({"xwy": np.array([1, np.nan])}, "finite"),
        ({"penalties": [-1.0]}, "negative"),
    ],
)
def test_bad_arguments(change, message):
    arguments = {
        "gram": np.eye(2),
        "xwy": np.ones(2),
        "total": 3.0,
        "starts": [0, 1, 2],
        "weights": [1.0, 1.0],
        "penalties": [0.5],
    }
    with pytest.raises(ValueError, match=message):
        group_lasso_path(**arguments | change)


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs interval timers")
def test_ctrl_c_stops_a_long_path():
    x, y, starts = problem(7, 300, [20] * 20, 0.9)
    penalties = np.tile([100.0, 0.01], 5000)  # minutes of work
    handler = signal.signal(signal.SIGVTALRM, signal.default_int_handler)
    started = time.process_time()
    try:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0.2, 0.2)
        with pytest.raises(KeyboardInterrupt):
            solve(x, y, starts, np.ones(20), penalties)
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        signal.signal(signal.SIGVTALRM, handler)
    assert time.process_time() - started < 3


@settings(derandomize=True, deadline=None, max_examples=150)
@given(
    seed=st.integers(0, 10_000),
    rows=st.integers(2, 40),
    blocks=st.lists(
        st.tuples(st.integers(1, 10), st.sampled_from([0, 0.01, 1, 1, 50])),
        min_size=1,
        max_size=8,
    ),
    correlation=st.sampled_from([0, 0.5, 0.999]),
    unit=st.sampled_from([1e-9, 1, 1e9]),
)
def test_every_solution_meets_the_kkt_conditions(seed, rows, blocks, correlation, unit):
    widths, weights = map(np.array, zip(*blocks, strict=True))
    x, y, starts = problem(seed, rows, widths, correlation)
    penalties = unit * np.array([20, 1, 0.01])
    path = solve(x, unit * y, starts, weights, penalties, tol=1e-12)
    assert path.converged.all()
    for penalty, b in zip(penalties, path.coefficients, strict=True):
        assert_kkt(x, unit * y, starts, penalty * weights, b)
