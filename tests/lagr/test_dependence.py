"""Groups, time, and rows that say little."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import nonparsel
from nonparsel import fit
from nonparsel._lagr.local.dependence import ErrorCovariance
from nonparsel._lagr.local.neighbours import Bandwidth, Neighbours
from nonparsel._rows import Covariance, Dependence, Serial
from nonparsel.exceptions import DataWarning

both = pytest.mark.parametrize("bandwidth", [None, "multiscale"])


@both
def test_groups_are_the_unit_of_selection_and_of_intervals(bandwidth):
    rng = np.random.default_rng(0)
    g = np.arange(240) // 8
    data = pd.DataFrame(rng.normal(size=(30, 4))[g], columns=list("abcd"))
    data = data.assign(g=g, t=rng.random(240))
    data["y"] = 2 * data.a + rng.normal(size=30)[g] + 0.5 * rng.normal(size=240)
    formula = "y ~ a + b + c + d | t"
    result = fit(formula, data, bandwidth=bandwidth, groups="g")
    assert result.selected == ["a"] and np.isnan(result.autocorrelation)
    mixed = smf.mixedlm("y ~ a + b + c + d", data, groups="g").fit()
    widths = result.conf_int(terms=["a"]).eval("upper - lower")
    assert widths.median() == pytest.approx(3.92 * mixed.bse["a"], rel=0.3)
    draws = result.bootstrap(12, scheme="dirichlet").draws("a", data[:1])
    assert 0.5 < draws.std(axis=1).item() / mixed.bse["a"] < 2


@both
def test_a_trend_does_not_soak_up_serial_errors(bandwidth, tmp_path):
    rng = np.random.default_rng(1)
    lags = np.abs(np.subtract.outer(*[np.arange(200)] * 2))
    x, noise = (np.linalg.cholesky(0.7**lags) @ rng.normal(size=(200, 2))).T
    t = np.linspace(0, 1, 200)
    data = pd.DataFrame({"x": x, "t": t, "y": 3 * t + x + noise}).sample(
        200, random_state=0
    )
    plain = fit("y ~ x | t", data, bandwidth=bandwidth)
    fit("y ~ x | t", data, bandwidth=bandwidth, time="t").save(tmp_path / "a.nps")
    result = nonparsel.load(tmp_path / "a.nps")
    assert result.autocorrelation == pytest.approx(pd.Series(noise).autocorr(), abs=0.1)
    assert "Autocorrelation" in str(result) and result.edf < min(plain.edf / 2, 9)
    limits = result.conf_int(terms=["Intercept"])
    assert (3 * data.t).between(limits.lower, limits.upper).mean() > 0.8
    with pytest.raises(ValueError, match="groups or time"):
        result.bootstrap(bandwidth="marginal")


def test_a_degree_of_freedom_costs_the_trace_of_the_smoother_times_the_covariance():
    t, groups = np.random.default_rng(0).permutation(60) / 1.0, np.arange(60) % 3
    dependence = Dependence.among(np.arange(60), groups, t)
    covariance = Covariance((np.array([[0.5]]),), Serial(0.6))
    errors = ErrorCovariance(dependence, covariance, np.ones(60))
    ones, apart = np.ones((60, 1)), np.abs(np.subtract.outer(t, t))
    window = Neighbours(t[:, None], 0), Bandwidth("distance", 9.5, "epanechnikov")
    cost = errors.inflation(ones, ones > 0, np.arange(60), 0, *window)
    smoother = np.maximum(1 - (apart / 9.5) ** 2, 0)
    smoother /= smoother.sum(axis=1)[:, None]
    v = np.equal.outer(groups, groups) * (0.25 + 0.6 ** (apart / dependence.gap))
    assert cost == pytest.approx(np.trace(smoother @ v) / np.trace(smoother) / 1.25)


@pytest.fixture
def levels():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"t": rng.random(200), "x": rng.normal(size=200)})
    return data.assign(g=np.where(np.arange(200) < 30, "z", "a"), noise=rng.random(200))


@pytest.mark.parametrize("bandwidth", [0.6, "multiscale"])
def test_a_level_with_no_events_gets_about_the_exact_interval(levels, bandwidth):
    data = levels.assign(y=(levels.noise < 0.3) & (levels.g == "a"))
    result = fit("y ~ g | t", data, family="binomial", bandwidth=bandwidth)
    limits = result.predict_interval({"t": 0.5, "g": "z"}).iloc[0]
    exact = stats.binomtest(0, 30).proportion_ci().high
    assert limits.lower < 0.002 and limits.upper == pytest.approx(exact, rel=0.3)


def test_a_single_event_gets_a_warning_and_informative_intervals(levels):
    with pytest.warns(DataWarning, match="only 1 of its rarer outcome"):
        result = fit("y ~ x | t", levels.assign(y=levels.index == 7), family="binomial")
    assert result.predict_interval().upper.median() < 0.05


@pytest.mark.parametrize("bandwidth", [0.6, "multiscale"])
def test_a_kept_level_with_one_row_is_as_unsure_as_in_least_squares(levels, bandwidth):
    data = levels[29:].assign(y=levels.x + levels.noise)
    limits = fit(
        "y ~ x + g | t", data, keep=True, bandwidth=bandwidth
    ).predict_interval()
    exact = smf.ols("y ~ x + g", data).fit().get_prediction().conf_int()[0]
    assert limits.eval("upper - lower")[29] == pytest.approx(np.ptp(exact), rel=0.25)
