"""The draws' spread, against sandwich formulas and known distributions."""

import io

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from nonparsel import fit
from nonparsel._inference import Plan, RowWeights
from nonparsel._lagr.local.hyperprior import delta_variance


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.random((300, 2)), columns=["u", "v"])
    data["a"], data["b"] = rng.normal(size=(2, 300))
    data["beta"] = 3 * np.maximum(data.u - 0.4, 0)
    noise = (0.3 + 0.2 * np.abs(data.a)) * rng.normal(size=300)
    return data.assign(y=np.sin(3 * data.v) + data.beta * data.a + noise)


@pytest.mark.parametrize(
    ("scheme", "variance"), [("dirichlet", 49 / 51), ("clustered", 49 / 2501)]
)
def test_the_weights_have_dirichlets_moments(scheme, variance):
    weights = RowWeights(Plan(scheme=scheme), np.arange(50))
    draws = np.array([weights[k] for k in range(400)])
    assert_allclose(draws.mean(axis=1), 1)
    assert draws.var() == pytest.approx(variance, rel=0.05)


def test_clustered_and_dirichlet_agree_with_each_other_and_the_sandwich(data):
    result = fit(
        "y ~ a + b | u + v",
        data,
        bandwidth=0.6,
        bandwidth_type="distance",
        select=False,
    )
    at = pd.DataFrame({"u": [0.5, 0.3, 0.7], "v": [0.5, 0.7, 0.4]})
    clustered, dirichlet = (
        result.bootstrap(300, scheme=scheme).draws("a", at).std(axis=1)
        for scheme in ("clustered", "dirichlet")
    )
    assert_allclose(clustered, dirichlet, rtol=0.15)
    for row, centre in at.iterrows():
        offsets = (data[["u", "v"]] - centre).to_numpy()
        kernel = np.maximum(1 - np.sum(offsets**2, axis=1) / 0.36, 0)
        x = np.c_[data.a, data.b, np.ones(len(data))]
        z = np.hstack([x, x * offsets[:, :1], x * offsets[:, 1:]])
        expected = sm.WLS(data.y, z, kernel).fit(cov_type="HC0").bse.iloc[0]
        assert clustered[row] == pytest.approx(expected, rel=0.15)


@pytest.mark.parametrize("scheme", ["calibrated", "dirichlet", "clustered"])
@pytest.mark.parametrize("name", ["cosso", "rodeo"])
def test_a_straight_line_gets_least_squares_intervals(name, scheme):
    rng = np.random.default_rng(1)
    line = pd.DataFrame({"a": rng.random(400)})
    line["y"] = 4 * line.a + rng.normal(size=400)
    ours = (
        fit("y ~ a", line, method=name).bootstrap(600, scheme=scheme).predict_interval()
    )
    theirs = sm.OLS(line.y, sm.add_constant(line.a)).fit().get_prediction().conf_int()
    assert_allclose(ours["upper"] - ours["lower"], np.ptp(theirs, axis=1), rtol=0.2)


def test_the_delta_method_gives_a_means_variance():
    values = np.random.default_rng(0).normal(size=40)
    weights = RowWeights(Plan(scheme="clustered"), np.arange(40))
    matrix = np.array([weights[k] for k in range(500)])
    expected = values.var() / 40
    assert delta_variance(matrix, matrix @ values / 40) == pytest.approx(
        expected, rel=0.2
    )


def test_local_inclusion_follows_the_true_coefficient(data):
    bootstrap = fit("y ~ a + b | u + v", data, bandwidth=0.15).bootstrap(30)
    shares = bootstrap.local_inclusion
    assert shares.index.equals(data.index)
    assert shares["a"][data.u > 0.7].min() > 0.95
    assert shares["a"][data.u < 0.15].mean() < 0.8
    limits = bootstrap.conf_int(0.1, terms=["a"])
    assert data.beta.between(limits["lower"], limits["upper"]).mean() > 0.8
    with pytest.raises(AttributeError, match="marginal"):
        _ = bootstrap.hyperprior


@pytest.mark.parametrize("scheme", ["calibrated", "clustered"])
def test_a_marginal_bandwidth(data, scheme):
    result = fit("y ~ a + b | u + v", data)
    fixed, marginal = (
        result.bootstrap(40, scheme=scheme, bandwidth=way)
        for way in ("fixed", "marginal")
    )
    assert marginal.hyperprior.dist.name == "gamma"
    assert marginal.hyperprior.mean() == pytest.approx(result.bandwidth, rel=0.2)
    assert marginal.hyperprior.std() > 0.01 * result.bandwidth
    widths = [b.conf_int().eval("upper - lower").mean() for b in (fixed, marginal)]
    assert 0.9 < widths[1] / widths[0] < 2.5
    for kind in ("coefficients", "local_inclusion", "hyperprior"):
        marginal.plot(kind).savefig(io.BytesIO())
