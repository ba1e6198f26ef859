"""The quick ways to a kernel fit, against its equation and against the slow way."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nonparsel import fit
from nonparsel._kernel.rodeo.search import Rule, global_rodeo
from nonparsel._kernel.screening.columns import ScreenedColumns
from nonparsel._kernel.screening.fbis import FBISSettings, prepare_screen
from nonparsel._kernel.smoothing.moments import CUT, NO_CUT
from nonparsel._kernel.smoothing.smoother import Smoother
from nonparsel._runtime.parallel import SERIAL


def smoother(seed, n, levels, bandwidths, degree=1):
    rng = np.random.default_rng(seed)
    x = np.column_stack(
        [rng.integers(k, size=n) if k else rng.random(n) ** 2 for k in levels]
    ).astype(float)
    y = 3 * np.sin(5 * x[:, 0]) + x.sum(axis=1) + rng.standard_normal(n)
    return Smoother(x, y, rng.uniform(0.5, 2, n), levels, np.array(bandwidths), degree)


def by_equation(data, i, bandwidths):
    """Weighted least squares at row i, without its group."""
    offsets = data.x - data.x[i]
    weights = data.weights * np.exp(-0.5 * np.sum((offsets / bandwidths) ** 2, axis=1))
    root = np.sqrt(weights * (data.groups != data.groups[i]))
    design = np.c_[np.ones(len(root)), offsets][:, : None if data.degree else 1]
    return np.linalg.lstsq(design * root[:, None], data.y * root, rcond=None)[0][0]


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.integers(0, 999), st.integers(1, 3), st.integers(0, 1), st.floats(0.15, 3))
def test_fits_from_sums_are_weighted_least_squares(seed, d, degree, h):
    data = smoother(seed, 301, (0,) * d, [h] * d, degree)
    data, rows = replace(data, groups=np.arange(301) // 3), np.arange(0, 301, 75)
    estimate, z = data.estimates(data.x[rows], rows, wanted=np.ones(d, dtype=bool))

    def expected(change):
        return np.array([by_equation(data, i, h + change) for i in rows])

    slopes = [(expected(step) - expected(-step)) / 2e-5 for step in 1e-5 * np.eye(d)]
    np.testing.assert_allclose(estimate, expected(np.zeros(d)), atol=1e-8)
    np.testing.assert_allclose(z, np.transpose(slopes), atol=1e-5)


@pytest.mark.parametrize("degree", [0, 1])
@pytest.mark.parametrize("levels", [(4, 0, 2, 3, 0), (3, 5)], ids=str)
def test_sums_by_cell_equal_a_pass_over_the_rows(levels, degree):
    data = smoother(8, 403, levels, [0.5, 0.3, np.inf, 0.7, 0.4][: len(levels)], degree)
    responses = np.c_[data.y, data.x**2, np.cos(data.x)]
    data = replace(data, y=responses, groups=np.arange(403) % 50)
    data.weights[::9], rows = 0, np.arange(0, 403, 7)
    data.y[:] -= np.average(data.y, 0, data.weights)
    points, wanted = data.x[rows], np.isfinite(data.bandwidths)
    estimate, z, trusted = data._moments.fits(
        data.bandwidths, points, data.groups[rows], True, np.inf, NO_CUT, SERIAL
    )
    slow = data.evaluate(points, wanted=wanted, own=rows, leave_out=True, limit=np.inf)
    assert trusted.all()
    np.testing.assert_allclose(estimate, slow.estimate, atol=1e-8)
    np.testing.assert_allclose(z, slow.z, atol=1e-7)


@pytest.mark.parametrize("degree", [0, 1])
@pytest.mark.parametrize(
    ("levels", "bandwidths"),
    [((0,), [0.01]), ((0, 0, 0), [0.1, 0.3, 5]), ((0, 4, 2), [0.08, 0.4, np.inf])],
)
def test_the_grid_is_close_to_the_kernel(levels, bandwidths, degree):
    data = smoother(1, 900, levels, bandwidths, degree)
    rows = np.arange(900)
    exact = data.y - data.evaluate(data.x, own=rows, leave_out=True).estimate
    assert 1e-6 < np.std(data.loo_residuals(binned=True) - exact) < 0.01
    np.testing.assert_allclose(
        data.polished(binned=True).loo_error(), data.polished().loo_error(), rtol=2e-3
    )


def test_the_grid_keeps_lines_and_leaves_out_the_row():
    data = smoother(2, 900, (0, 0), [0.05, 0.2])
    spike = np.eye(900)[7]
    left = data.loo_residuals(responses=np.c_[data.x @ [2, -3], spike], binned=True)
    np.testing.assert_allclose(left[:, 0], 0, atol=1e-8)
    assert left[7, 1] == pytest.approx(1, abs=1e-9)


def too_wide_for_a_grid(seed, levels=(0,) * 7, degree=1):
    data = smoother(seed, 1500, levels, [0.02, 0.2, *[0.8] * 5], degree)
    return replace(data, x=np.where(levels, data.x, np.sqrt(data.x)))


@settings(max_examples=5, deadline=None, derandomize=True)
@given(st.integers(0, 999), st.integers(0, 1))
def test_fits_from_nearby_rows_are_those_of_a_kernel_without_tails(seed, degree):
    data = too_wide_for_a_grid(seed, degree=degree)
    found, exact = data.loo_residuals(binned=True), data.loo_residuals()
    assert 1e-6 < np.std(found - exact) < 0.01
    for i in np.flatnonzero(np.all(abs(data.x[:, :2] - 0.5) < 0.4, axis=1))[::100]:
        squares = 0.5 * np.sum(((data.x - data.x[i]) / data.bandwidths) ** 2, axis=1)
        cut = replace(
            data, weights=data.weights * (squares <= CUT), groups=np.arange(1500)
        )
        expected = data.y[i] - by_equation(cut, i, data.bandwidths)
        assert found[i] == pytest.approx(expected, abs=1e-8)


def test_nearby_rows_give_the_gradient_of_the_exact_error():
    data, free = too_wide_for_a_grid(6, (0, 0, 4, 0, 2, 0, 0)), np.ones(7, dtype=bool)
    _, found = data._log_error(free, SERIAL, True, np.log(data.bandwidths))
    up, down = (
        np.log([replace(data, bandwidths=h).loo_error() for h in data.bandwidths * s])
        for s in (np.exp(1e-4 * np.eye(7)), np.exp(-1e-4 * np.eye(7)))
    )
    assert abs(found - (up - down) / 2e-4).max() > 1e-6
    np.testing.assert_allclose(found, (up - down) / 2e-4, atol=2e-3)


def test_a_row_with_no_neighbour_gets_the_exact_fit():
    data = too_wide_for_a_grid(7)
    data.x[:, 0] *= 0.9
    data.x[0, 0] = 1.0
    both = np.c_[data.y, data.x[:, 1]]
    found, exact = (data.loo_residuals(responses=both, binned=b) for b in (True, False))
    np.testing.assert_allclose(found[0], exact[0], atol=1e-9)
    assert 1e-6 < np.std(found - exact) < 0.01


@pytest.mark.parametrize("given", [None, 0, 2])
def test_a_binned_screen_is_close_to_the_exact_one(given):
    data = smoother(5, 800, (0, 0, 3, *[0] * 57), [1.0] * 60)
    x, levels = data.x.copy(), np.array(data.levels)
    x[::7, 1], x[:, 4] = np.nan, 1.0
    columns = ScreenedColumns.of(x, levels, [f"x{j}" for j in range(60)])
    screen = prepare_screen(columns, data.y, data.weights, FBISSettings(), 0)
    exact, rough = (
        screen.marginal(data.y, rough)
        if given is None
        else screen.conditional(data.y, x[:, given].copy(), levels[given], rough)
        for rough in (False, True)
    )
    assert not np.array_equal(rough.null, exact.null)
    np.testing.assert_array_equal(rough.rows, exact.rows)
    np.testing.assert_allclose(
        rough.measure, exact.measure, rtol=0.03, atol=0.1 * exact.null.max()
    )


def test_skipping_hopeless_tests_leaves_the_global_path():
    data = smoother(3, 800, (0,) * 5, [1.0] * 5)
    rule = Rule(1.0, 0.8, 3.6, 1.0)
    quick, slow = (
        global_rodeo(data, data.x[:30], rule, approximate=a) for a in (True, False)
    )
    assert len(slow.bandwidths) > 3
    np.testing.assert_array_equal(quick.bandwidths, slow.bandwidths)


@pytest.mark.parametrize("method", ["rodeo", "ifbis"])
def test_many_rows_find_the_truth_in_any_order_on_any_threads(method):
    rng = np.random.default_rng(4)
    data = pd.DataFrame(rng.random((800, 4)), columns=list("abcd"))
    truth = 2 * np.sin(6 * data["a"]) + 0.9 * data["c"]
    data["y"] = truth + rng.standard_normal(800)
    first = fit("y ~ .", data, method=method, n_jobs=1)
    second = fit("y ~ .", data.sample(frac=1, random_state=0), method=method, n_jobs=2)
    assert first.selected == second.selected == ["a", "c"]
    assert np.mean((first.predict(data) - truth) ** 2) < 0.06
    np.testing.assert_allclose(first.predict(data), second.predict(data), atol=1e-6)


@pytest.mark.parametrize("method", ["rodeo", "mekro", "ifbis"])
@pytest.mark.parametrize("groups", [None, "unit"])
def test_shuffled_rows_give_a_search_the_same_rounding(method, groups):
    """Among tied rows, a search can magnify rounding into another choice."""
    rng = np.random.default_rng(5)
    data = pd.DataFrame(rng.integers(12, size=(70, 2)), columns=list("ab"))
    data["y"] = np.round(3 * np.sin(data["a"] / 2) + rng.normal(0, 0.5, 70))
    data = data.drop_duplicates().assign(unit=lambda rows: rows.index % 25)
    first, second = (
        fit("y ~ a + b", rows, method=method, groups=groups).bandwidths
        for rows in (data, data.sample(frac=1, random_state=0))
    )
    assert np.isfinite(first["a"])
    np.testing.assert_array_equal(first, second)
