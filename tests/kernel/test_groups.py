"""``groups=`` in the kernel methods, which ``benchmarks/kernel_groups.py`` measures."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import approx_fprime

from nonparsel import fit, load, screen
from nonparsel._kernel.screening.columns import ScreenedColumns
from nonparsel._kernel.screening.fbis import FBISSettings, prepare_screen
from nonparsel._kernel.screening.mekro import MEKROProblem
from nonparsel._kernel.smoothing.smoother import Smoother
from nonparsel._kernel.stepwise.linear import least_squares
from nonparsel._runtime.parallel import SERIAL
from nonparsel.exceptions import FormulaError

METHODS = ["rodeo", "mekro", "ifbis"]


def smoother(seed=0, rows=60, **options):
    rng = np.random.default_rng(seed)
    groups, x = rng.integers(0, 12, rows), rng.random((rows, 2))
    y = np.sin(3 * x[:, 0]) + rng.normal(size=12)[groups] + rng.normal(size=rows) / 2
    weights, bandwidths = rng.uniform(0.5, 2, rows), np.array([0.3, 0.5])
    return Smoother(x, y, weights, (0, 0), bandwidths, groups=groups, **options)


def panel(seed=0, useless=4, groups=40, size=5):
    """``x`` varies within the groups. The useless columns and most noise do not."""
    rng = np.random.default_rng(seed)
    g = np.repeat(np.arange(groups), rng.integers(2, 2 * size - 1, groups))
    data = pd.DataFrame(rng.random((groups, useless))[g]).add_prefix("u")
    data = data.assign(x=rng.random(len(g)), g=g)
    noise = rng.normal(size=groups)[g] + rng.normal(0, 0.4, len(g))
    return data.assign(y=1.5 * np.sin(5 * data.x) + noise)


def run(method, data, **options):
    if method == "fbis":
        return screen("y ~ .", data, **options)
    return fit("y ~ .", data, method=method, **options)


@settings(max_examples=8, deadline=None, derandomize=True)
@given(
    st.integers(0, 99),
    st.sampled_from([0, 1]),
    st.sampled_from(["gaussian", "epanechnikov"]),
    st.sampled_from([[], [0], [0, 1]]),
)
def test_a_left_out_row_takes_its_group_with_it(seed, degree, kernel, variables):
    data = smoother(seed, degree=degree, kernel=kernel)
    data = data.restricted(np.array(variables, int), data.bandwidths[variables])
    for group in data.groups[:3]:
        own = data.groups == group
        others = replace(data, weights=data.weights * ~own, groups=None)
        expected = data.y[own] - others.predict(data.x[own])
        assert_allclose(data.loo_residuals()[own], expected, atol=1e-9)


def test_a_derivatives_error_is_that_of_correlated_noise():
    data, points, wanted = smoother(), np.array([[0.3, 0.6]]), np.array([True, True])
    each = [replace(data, y=y).evaluate(points, wanted=wanted).z[0] for y in np.eye(60)]
    covariance = np.diag(1 / data.weights) + 2 * (data.groups == data.groups[:, None])
    covariance /= 1 + 2 * data.weights.mean()
    expected = np.sqrt(np.diag(np.transpose(each) @ covariance @ np.array(each)))
    assert_allclose(data.evaluate(points, wanted=wanted, shared=2.0).s[0], expected)


def test_lines_are_fitted_and_scored_as_a_mixed_model():
    data = replace(smoother(rows=150), weights=np.ones(150))
    ours, x = least_squares(data), sm.add_constant(data.x)
    small, large = (
        sm.MixedLM(data.y, x[:, :k], data.groups).fit(reml=False) for k in (1, 3)
    )
    assert_allclose(ours.solve([0, 1]), large.fe_params[1:], atol=2e-3)
    gain = ours.score([]) - ours.score([0, 1]) + ours.penalties.sum()
    assert gain == pytest.approx(2 * (large.llf - small.llf), abs=0.1)


def test_mekros_error_is_the_smoothers_and_has_its_gradient():
    data = smoother(degree=0)
    x, inverse = np.ascontiguousarray(data.x.T), 1 / data.bandwidths
    problem = MEKROProblem.of(x, data.y, data.weights, "bic", SERIAL, None, data.groups)
    _, error, _, gradient = problem.smooth(x, inverse, True)
    data = replace(data, y=problem.y, weights=problem.weights)
    assert error == pytest.approx(data.losses(data.loo_residuals()).mean())
    expected = approx_fprime(inverse, lambda v: problem.smooth(x, v, False)[1], 1e-6)
    assert_allclose(gradient, expected, rtol=1e-3)


@pytest.mark.parametrize("sizes", [[4] * 10, [1, 2, 3, 4, 30]])
def test_permutations_move_whole_groups(sizes):
    rng = np.random.default_rng(0)
    groups = rng.permutation(np.repeat(np.arange(len(sizes)), sizes))
    columns = ScreenedColumns.of(rng.random((40, 20)), np.zeros(20, int), range(20))
    permutations = prepare_screen(
        columns, rng.random(40), np.ones(40), FBISSettings(), 0, groups=groups
    ).permutations
    assert len({tuple(groups[p]) for p in permutations}) > 10
    for permutation in permutations:
        assert sorted(permutation) == list(range(40))
        pieces = len(set(zip(groups, groups[permutation], strict=True)))
        assert pieces == 10 if len(sizes) == 10 else pieces < 2 * len(sizes)


def test_screening_is_misled_only_without_groups():
    tables = [panel(seed, 200) for seed in range(10)]
    kept = [run("fbis", data, groups="g").selected for data in tables]
    assert all("x" in names for names in kept)
    assert sum(map(len, kept)) <= 10 + 3
    assert sum(len(run("fbis", t.drop(columns="g")).selected) for t in tables) > 50


@pytest.mark.parametrize("method", METHODS)
def test_only_the_true_term_is_kept_and_the_interval_counts_groups(method, tmp_path):
    data = panel()
    result = run(method, data, groups="g")
    assert result.selected == ["x"]
    # A level is known to about 1 / sqrt(groups), and a new group adds its own noise.
    at = {"x": [0.3, 0.5, 0.7]}
    limits = result.predict_interval(at, 0.1)
    # The interval also has the estimate's bias, which is largest near the peak.
    assert limits.eval("upper - lower").between(0.45, [1.2, 1.0, 1.0]).all()
    new = result.predict_interval(at, 0.1, "prediction").eval("upper - lower")
    assert_allclose(new, 2 * 1.645 * 1.08, rtol=0.25)
    result.save(tmp_path / "fit.nps")
    assert_allclose(load(tmp_path / "fit.nps").predict_interval(at, 0.1), limits)
    assert result.bootstrap(30).inclusion["x"] == 1


@pytest.mark.parametrize("method", ["rodeo", "ifbis"])
def test_neither_the_rows_order_nor_the_groups_names_matter(method):
    data = panel(1, 1)
    other = data.sample(frac=1, random_state=0).assign(g=lambda d: "s" + d.g.map(str))
    first, second = (
        run(method, d, groups="g").predict_interval(data[:5]) for d in (data, other)
    )
    assert_allclose(first, second, atol=1e-4)


@pytest.mark.parametrize("method", ["rodeo", "ifbis", "fbis"])
def test_copies_of_a_row_in_one_group_are_no_evidence(method):
    data = pd.DataFrame(np.random.default_rng(0).random((40, 4)), columns=list("abcy"))
    copies = data.loc[data.index.repeat(5)]
    assert run(method, copies.reset_index(names="g"), groups="g").selected == []


@pytest.mark.parametrize("method", [*METHODS, "fbis"])
def test_time_and_random_effects_are_refused(method):
    with pytest.raises(TypeError, match="no option 'time'"):
        run(method, panel(), time="x")
    call = screen if method == "fbis" else lambda *a: fit(*a, method=method)
    with pytest.raises(FormulaError, match=r"[Rr]andom effects"):
        call("y ~ x + (1 | g)", panel())


def test_sigma_from_pairs_is_refused():
    with pytest.raises(ValueError, match="noise that a group shares"):
        run("rodeo", panel(), groups="g", sigma="pairs")
