"""COSSO on data with a known truth, and what its result shows."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit

from nonparsel import COSSO, fit


def uniform(n, names="abcd", seed=0):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(rng.random((n, len(names))), columns=list(names)), rng


@pytest.fixture(scope="module")
def mixed():
    data, rng = uniform(400)
    data["g"] = rng.choice(["p", "q", "r"], 400)
    data["mean"] = (
        np.sin(6 * data.a) + 6 * (data.b - 0.5) * (data.c - 0.5) + (data.g == "q")
    )
    return data.assign(y=data["mean"] + rng.normal(0, 0.3, 400))


@pytest.fixture(scope="module")
def result(mixed):
    return fit("y ~ (s(a) + s(b) + s(c) + s(d))**2 + g", mixed)


def test_the_default_finds_curve_surface_and_factor(result, mixed):
    assert set(result.selected) == {"s(a)", "s(b):s(c)", "g"}
    assert set(result.selected_variables) == {"a", "b", "c", "g"}
    assert np.std(result.fittedvalues - mixed["mean"]) < 0.08
    assert result.table.loc["s(a)", "effect"] == pytest.approx(
        np.sin(6 * mixed.a).std(), rel=0.1
    )


@pytest.mark.parametrize("criterion", ["cv", "gcv"])
@pytest.mark.parametrize("estimator", ["onestep", "exact", "relaxed"])
@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson", "gamma"])
def test_every_estimator_recovers_the_curve(family, estimator, criterion):
    data, rng = uniform(800, "abc")
    eta = 0.5 + 1.5 * np.sin(6 * data.a)
    data["y"] = {
        "gaussian": eta + rng.normal(size=800),
        "binomial": rng.binomial(1, expit(eta)),
        "poisson": rng.poisson(np.exp(eta)),
        "gamma": rng.gamma(2, np.exp(eta) / 2),
    }[family]
    result = fit(
        "y ~ s(.)", data, family=family, estimator=estimator, criterion=criterion
    )
    assert result.converged
    error, table = result.predict(which="linear") - eta, result.table
    assert error.std() < 0.25
    assert abs(error.mean()) < 0.15
    assert table.loc["s(a)", ["selected", "order"]].tolist() == [True, 1]
    assert table.loc["s(a)", "effect"] == pytest.approx(eta.std(), rel=0.2)
    # One penalty for all lets in noise, but only faintly.
    limit = 0 if estimator == "relaxed" else 0.15
    assert table.loc[["s(b)", "s(c)"], "effect"].max() <= limit


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_many_rows_are_streamed_to_the_truth(family):
    data, rng = uniform(150_000, "abc")
    eta = np.sin(6 * data.a) + data.b
    y = (
        rng.poisson(np.exp(eta))
        if family == "poisson"
        else eta + rng.normal(size=len(eta))
    )
    one, two = (
        fit("y ~ s(.)", data.assign(y=y), family=family, n_jobs=k) for k in (1, 2)
    )
    assert one.selected == ["s(a)", "s(b)"]
    assert np.std(one.predict(which="linear") - eta) < 0.015
    assert_array_equal(one.fittedvalues, two.fittedvalues)


def test_a_three_way_interaction():
    data, rng = uniform(500, "abc")
    data["y"] = 30 * (data - 0.5).prod(axis=1) + rng.normal(0, 0.3, 500)
    assert fit("y ~ s(.)**3", data).selected == ["s(a):s(b):s(c)"]


def test_a_curve_for_each_level():
    data, rng = uniform(400, "a")
    data["g"] = rng.choice(["up", "down"], 400)
    mean = np.where(data.g == "up", 1, -0.3) * np.sin(6 * data.a)
    result = fit("y ~ s(a):g + g", data.assign(y=mean + rng.normal(0, 0.2, 400)))
    assert np.std(result.fittedvalues - mean) < 0.06


def test_a_periodic_curve_wraps():
    data, rng = uniform(300, "a")
    data = data.assign(
        y=np.cos(2 * np.pi * data.a) + rng.normal(0, 0.2, 300), a=365 * data.a
    )
    found = fit("y ~ s(a, periodic=(0, 365))", data).predict({"a": [0, 365, 10, 740]})
    assert_allclose(found[[0, 2]], found[[1, 3]])
    assert found[0] == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("level", [0, 1000])
def test_the_basis_grows_for_a_fast_wave_unless_fixed(level):
    data, rng = uniform(2000, "a")
    mean = level + np.sin(45 * data.a)
    data["y"] = mean + rng.normal(0, 0.2, 2000)
    assert np.std(fit("y ~ s(a)", data).fittedvalues - mean) < 0.05
    assert "basis" in str(fit("y ~ s(a, k=15)", data))


def test_keep_holds_a_useless_term(mixed):
    assert fit("y ~ s(a) + s(d)", mixed).selected == ["s(a)"]
    assert fit("y ~ s(a) + s(d)", mixed, keep=["s(d)"]).selected == ["s(a)", "s(d)"]
    with pytest.raises(ValueError, match=r"s\(z\)"):
        fit("y ~ s(a)", mixed, keep=["s(z)"])


def test_terms_add_up_to_the_prediction(result, mixed):
    terms = result.predict(mixed, "terms")
    assert_allclose(terms.sum(axis=1), result.predict(mixed), atol=1e-10)
    assert (terms["s(d)"] == 0).all()


def test_the_curve_goes_straight_and_then_flat_outside_the_data():
    data, rng = uniform(200, "a")
    data.loc[:1, "a"] = 0, 1
    result = fit("y ~ s(a)", data.assign(y=4 * data.a**2 + rng.normal(0, 0.1, 200)))
    steps = np.diff(result.predict({"a": [1, 1.05, 1.1, 2, 50]}))
    assert steps[0] > 0.2
    assert_allclose(steps[1:], [steps[0], 0, 0], atol=1e-9)


def test_a_model_can_be_fitted_twice(mixed):
    model = COSSO("y ~ s(a) + s(b)", mixed, estimator="onestep")
    assert_array_equal(model.fit().fittedvalues, model.fit(n_jobs=2).fittedvalues)


def test_path_and_tuning_share_their_penalties(result):
    assert result.path.index.equals(result.tuning.index)
    assert (result.path.iloc[0] == 0).all()


def test_the_summary_in_three_forms(result):
    summary = result.summary()
    assert max(map(len, summary.as_text().splitlines())) <= 80
    for text in (summary.as_text(), summary.as_html(), summary.as_latex()):
        assert "s(b):s(c)" in text
    assert result._repr_html_() == summary.as_html()


@pytest.mark.parametrize(
    "options", [{}, {"bands": True}, {"kind": "path"}, {"kind": "diagnostics"}]
)
def test_plots(result, options):
    figure = result.plot(**options)
    figure.savefig(io.BytesIO())
    if "kind" not in options:
        assert {"a", "b", "g"} <= {ax.get_xlabel() for ax in figure.axes}
