"""The product-kernel smoother against weighted least squares and statsmodels."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from statsmodels.nonparametric.kernel_regression import KernelReg

from nonparsel._kernel.smoothing import smoother as _smoother
from nonparsel._kernel.smoothing.smoother import Smoother
from nonparsel._runtime.parallel import Runner

FORMS = [(k, d) for k in ("gaussian", "epanechnikov") for d in (0, 1)]


def example(n=120, bandwidths=(0.2, 0.4, 0.7), seed=0, **options):
    rng = np.random.default_rng(seed)
    d = len(bandwidths)
    x = rng.random((n, d))
    y = np.sin(6 * x[:, 0]) + x[:, -1] + 0.2 * rng.normal(size=n)
    weights = rng.uniform(0.5, 2, n)
    return Smoother(x, y, weights, (0,) * d, np.array(bandwidths), **options)


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize(("degree", "name"), [(0, "lc"), (1, "ll")])
def test_equals_statsmodels(degree, name):
    smoother = replace(example(degree=degree), weights=np.ones(120))
    points = np.random.default_rng(1).random((9, 3))
    peer = KernelReg(smoother.y, smoother.x, "ccc", name, bw=smoother.bandwidths)
    assert_allclose(smoother.predict(points), peer.fit(points)[0], atol=1e-8)


def test_infinite_bandwidths_give_weighted_least_squares():
    smoother = example(bandwidths=(np.inf,) * 3)
    design = np.c_[np.ones(120), smoother.x]
    weighted = design.T * smoother.weights
    hat = design @ np.linalg.solve(weighted @ design, weighted)
    fitted, leverage = smoother.fitted()
    assert_allclose(fitted, hat @ smoother.y, atol=1e-8)
    assert_allclose(leverage, np.diag(hat), atol=1e-8)


@pytest.mark.parametrize("variables", [[], [0, 1, 2]])
@pytest.mark.parametrize(("kernel", "degree"), FORMS)
def test_loo_residuals_equal_refitting_without_the_row(kernel, degree, variables):
    whole = example(n=60, kernel=kernel, degree=degree)
    smoother = whole.restricted(np.array(variables, int), whole.bandwidths[variables])
    residuals = smoother.loo_residuals()
    for i in range(0, 60, 7):
        rest = np.arange(60) != i
        x, y, weights = smoother.x, smoother.y, smoother.weights
        without = replace(smoother, x=x[rest], y=y[rest], weights=weights[rest])
        assert_allclose(residuals[i], y[i] - without.predict(x[[i]]), atol=1e-8)


def test_factor_has_unit_distances_and_an_intercept_a_level():
    base = example(bandwidths=(0.2, 0.8))
    codes = np.arange(120) % 4
    smoother = replace(base, x=np.c_[base.x[:, 0], codes], levels=(0, 4))
    offset = base.x[:, 0] - 0.3
    w = base.weights * np.exp(-0.5 * ((offset / 0.2) ** 2 + (codes != 2) / 0.8**2))
    design = np.c_[codes[:, None] == np.arange(4), offset]
    expected = np.linalg.solve((design.T * w) @ design, (design.T * w) @ base.y)[2]
    assert_allclose(smoother.predict(np.array([[0.3, 2.0]])), expected, atol=1e-8)


def with_factors(levels, **options):
    base = example(203, np.linspace(0.6, 2, len(levels)), **options)
    x = np.where(levels, np.floor(base.x**2 * levels), base.x)
    return replace(base, x=x, levels=levels)


@pytest.mark.parametrize(("kernel", "degree"), FORMS)
def test_many_factors_fit_as_dummy_variables_do(kernel, degree):
    levels = (3, 0, 7, 2, *[0] * 8, 4)
    data = with_factors(levels, kernel=kernel, degree=degree)
    data.weights[data.x[:, 2] == 5] = 0
    points, wanted = data.x[data.weights > 0][:5], np.ones(len(levels), bool)

    def effective_kernel(point, h):
        squares = np.minimum((data.x - point) ** 2, 1) / h**2
        factors = np.exp(-squares / 2) if kernel == "gaussian" else 5 - squares
        columns = [
            np.equal.outer(x, np.setdiff1d(range(count), at)) if count else x - at
            for x, at, count in zip(data.x.T, point, levels, strict=True)
        ]
        design = np.column_stack([np.ones(203), *columns * degree])
        root = np.sqrt(data.weights * factors.prod(axis=1))
        return np.linalg.pinv(design * root[:, None])[0] * root

    fits = data.evaluate(points, wanted=wanted, limit=np.inf)
    quick = data.evaluate(points, wanted=wanted, errors=False, limit=np.inf)
    variances = 1 / np.where(data.weights > 0, data.weights, np.inf)
    for i, point in enumerate(points):
        up, down = (
            np.array([effective_kernel(point, h) for h in data.bandwidths + move])
            for move in (1e-5 * np.eye(len(levels)), -1e-5 * np.eye(len(levels)))
        )
        changes = (up - down) / 2e-5
        expected = effective_kernel(point, data.bandwidths) @ data.y
        assert_allclose(fits.estimate[i], expected, atol=1e-8)
        assert_allclose([fits.z[i], quick.z[i]], [changes @ data.y] * 2, atol=1e-7)
        assert_allclose(fits.s[i], np.sqrt(changes**2 @ variances), atol=1e-7)


@pytest.mark.parametrize("code", [-1, 0.5, 3, np.nan])
def test_a_point_must_have_one_of_a_factors_levels(code):
    with pytest.raises(ValueError, match="code of a level"):
        with_factors((3, 0)).evaluate(np.array([[code, 0.5]]))


@pytest.mark.parametrize("kernel", ["gaussian", "epanechnikov"])
def test_derivatives_hold_where_the_variance_limit_acts(kernel):
    smoother = example(bandwidths=(0.2, 0.3, 0.2), kernel=kernel)
    points = np.random.default_rng(2).random((30, 3))
    fits = smoother.evaluate(points, wanted=np.ones(3, bool), limit=0.02)
    assert np.sum(np.abs(smoother.predict(points) - fits.estimate) > 0.01) > 10
    for j, step in enumerate(1e-6 * np.eye(3)):
        up, down = (
            smoother.evaluate(points, smoother.bandwidths + move, limit=0.02).estimate
            for move in (step, -step)
        )
        assert_allclose(fits.z[:, j], (up - down) / 2e-6, atol=1e-5)


def test_several_responses_are_smoothed_as_each_alone():
    smoother = example()
    responses = np.random.default_rng(3).normal(size=(120, 3))
    alone = [replace(smoother, y=y).loo_residuals() for y in responses.T]
    assert_allclose(smoother.loo_residuals(responses=responses).T, alone, atol=1e-12)


def test_far_points_take_the_value_at_the_edge():
    smoother = example()
    far, edge = np.array([[1e300, -5, 0.5]]), np.array([[1.0, 0, 0.5]])
    assert_array_equal(smoother.predict(far), smoother.predict(edge))


@pytest.mark.parametrize(("kernel", "degree"), FORMS)
def test_vanishing_bandwidth_gives_the_nearest_row(kernel, degree):
    smoother = example(bandwidths=(1e-7, 1e-7), kernel=kernel, degree=degree)
    point = np.array([[0.4, 0.6]])
    nearest = np.argmin(np.sum((smoother.x - point) ** 2, axis=1))
    assert_allclose(smoother.predict(point), smoother.y[nearest])


def test_polishing_beats_a_grid_and_keeps_infinite_bandwidths():
    smoother = example(n=200, bandwidths=(0.5, np.inf))
    grid = [
        replace(smoother, bandwidths=np.array([h, np.inf])).loo_error()
        for h in np.geomspace(0.02, 1, 25)
    ]
    polished = smoother.polished()
    assert polished.loo_error() <= min(grid) * 1.001
    assert polished.bandwidths[1] == np.inf


def test_polishing_on_a_sample_loses_little(monkeypatch):
    smoother = example(n=1200, bandwidths=(0.5, np.inf))
    full = smoother.polished().loo_error()
    monkeypatch.setattr(_smoother, "TUNING_ROWS", 300)
    assert smoother.polished().loo_error() < 1.02 * full


def test_threads_change_nothing(monkeypatch):
    monkeypatch.setattr(_smoother, "TASK_SIZE", 1)
    smoother = example()
    assert_array_equal(smoother.loo_residuals(Runner(2)), smoother.loo_residuals())


@settings(derandomize=True, deadline=None, max_examples=80)
@given(
    n=st.integers(2, 70),
    d=st.integers(1, 6),
    distinct=st.sampled_from([1, 2, 5, 1000]),
    log_h=st.floats(-8, 2),
    form=st.sampled_from(FORMS),
)
def test_any_window_gives_a_bounded_fit_whatever_the_order(n, d, distinct, log_h, form):
    rng = np.random.default_rng(n)
    x = rng.integers(distinct, size=(n, d)) / distinct
    x[:, -1] = x[:, 0]
    y, h = rng.uniform(-1, 1, n), np.exp(log_h) * rng.uniform(1, 2, d)
    smoother = Smoother(x, y, np.ones(n), (0,) * d, h, form[1], form[0])
    points = rng.random((5, d))
    fits = smoother.evaluate(points, wanted=np.ones(d, bool))
    assert np.isfinite([fits.z, fits.s]).all()
    assert np.abs(fits.estimate).max() <= 1 + 2 * np.sqrt(n)
    flipped = replace(smoother, x=x[::-1, ::-1], y=y[::-1], bandwidths=h[::-1])
    assert_allclose(flipped.predict(points[:, ::-1]), fits.estimate, atol=1e-3)
