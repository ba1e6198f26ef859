"""Intervals where a normal law fails. ``benchmarks/edges.py`` measures them closely."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, stats

from nonparsel import fit, load
from nonparsel._families.predictive import tweedie_quantiles
from nonparsel.exceptions import DataWarning


def uniform(rows, seed=0):
    rng = np.random.default_rng(seed)
    return rng, pd.DataFrame(rng.random((rows, 3)), columns=list("xzw"))


def holds(result, new, alpha=0.1):
    limits = result.predict_interval(new, alpha, "prediction")
    return new.y.between(limits["lower"], limits["upper"])


@pytest.mark.parametrize(
    ("method", "formula"),
    [
        ("cosso", "y ~ s(x) + s(z)"),
        ("lagr", "y ~ z | x"),
        *((method, "y ~ x + z") for method in ("rodeo", "mekro", "ifbis")),
    ],
)
def test_prediction_follows_a_spread_that_the_mean_does_not(method, formula):
    rng, data = uniform(1600)
    data["y"] = np.sin(5 * data.x) + (0.1 + data.z) * (rng.exponential(size=1600) - 1)
    result, new = fit(formula, data[:400], method=method), data[400:]
    shares = holds(result, new).groupby(new.z // (1 / 3)).mean()
    assert shares.between(0.83, 0.97).all()
    quiet, noisy = (
        result.predict_interval({"x": 0.5, "z": [0.1, 0.9]}, 0.1, "prediction")
        .eval("upper - lower")
        .to_numpy()
    )
    assert noisy / quiet == pytest.approx(1 / 0.2, rel=0.4)


def test_rows_that_lack_the_spreads_column_get_the_overall_spread():
    rng, data = uniform(2400)
    data["y"] = rng.normal(3 * data.x, 0.1 + data.z)
    result, new = fit("y ~ x + z", data[:400]), data[400:]
    assert result.selected == ["x"]
    mixed = new.assign(z=new.z.where(new.w < 0.5))
    whole, without, found = (
        result.predict_interval(rows, kind="prediction")
        for rows in (new, new[["x"]], mixed)
    )
    assert_allclose(found, whole.where(new.w < 0.5, without))
    assert holds(result, new[["x", "y"]]).mean() == pytest.approx(0.9, abs=0.03)


@pytest.mark.parametrize("formula", ["y ~ x + z", "y ~ C(x > 0.5)"])
def test_even_noise_gets_least_squares_prediction_intervals(formula):
    rng, data = uniform(2000)
    data["y"] = rng.normal(size=2000)
    ours = fit(formula, data, keep=True).predict_interval(None, 0.1, "prediction")
    theirs = smf.ols(formula, data).fit().get_prediction().conf_int(True, 0.1)
    widths = ours.eval("upper - lower")
    assert_allclose(widths, np.ptp(theirs, axis=1), rtol=0.04)
    assert widths.max() < 1.01 * widths.min()


def test_prediction_follows_a_gammas_changing_shape():
    rng, data = uniform(2500)
    data["y"] = rng.gamma(shape := np.exp(4 * data.z), np.exp(data.x) / shape)
    inside = holds(fit("y ~ x + z", data[:500], family="gamma"), data[500:])
    assert inside.groupby(data.z // 0.5).mean().between(0.85, 0.95).all()


@pytest.mark.parametrize("weights", ["n", None])
@pytest.mark.parametrize(("trials", "p"), [(5, 0.05), (5, 0.95), (12, 0.25)])
def test_a_share_gets_the_binomials_quantiles(trials, p, weights):
    rng, data = uniform(3000)
    data = data.assign(n=trials, y=rng.binomial(trials, p, 3000) / trials)
    result = fit("y ~ x", data, family="binomial", weights=weights)
    limits = result.predict_interval({"x": 0.5}, 0.1, "prediction")
    expected = np.array(stats.binom.interval(0.9, trials, p)) / trials
    assert_allclose(limits.iloc[0, 1:], expected)


def test_a_rate_gets_the_poissons_quantiles():
    rng, data = uniform(3000)
    data = data.assign(n=10, y=rng.poisson(4.3, 3000) / 10)
    result = fit("y ~ x", data, family="poisson", weights="n")
    limits = result.predict_interval({"x": 0.5}, 0.1, "prediction")
    assert_allclose(10 * limits.iloc[0, 1:], stats.poisson.interval(0.9, 4.3))


@pytest.mark.parametrize("family", [sm.families.Tweedie(var_power=1.5), "poisson"])
def test_amounts_with_many_zeros_are_covered(family):
    rng, data = uniform(2500)
    data["y"] = rng.gamma(rng.poisson(0.8, 2500), 0.1)
    inside = holds(fit("y ~ x", data[:500], family=family), data[500:])
    assert inside.mean() == pytest.approx(0.95, abs=0.02)


@settings(max_examples=5, deadline=None, derandomize=True)
@given(st.floats(-2, 6), st.floats(1.1, 1.9))
def test_tweedie_quantiles_are_those_of_simulated_sums(log_events, power):
    rng, events, shape = (
        np.random.default_rng(0),
        np.exp(log_events),
        1 / (power - 1) - 1,
    )
    sums, levels = rng.gamma(shape * rng.poisson(events, 40_000)), np.array([0.05, 0.9])
    moments = np.array([[1], [1 + shape]]) * events * shape
    found = tweedie_quantiles(*moments, power, levels)
    assert ((sums < found).mean(axis=1) < levels + 0.012).all()
    assert ((sums <= found).mean(axis=1) > levels - 0.012).all()


def with_empty_level(family, rows):
    rng, data = uniform(rows)
    data["g"] = np.where(np.arange(rows) < 30, "none", "some")
    y = rng.binomial(1, 0.4, rows) if family == "binomial" else rng.poisson(2, rows)
    return data.assign(y=y * (data.g == "some"))


@pytest.mark.parametrize("rows", [200, 3000])
@pytest.mark.parametrize(
    ("family", "exact"),
    [("binomial", stats.beta.ppf(0.975, 1, 30)), ("poisson", -np.log(0.025) / 30)],
)
def test_a_level_with_no_events_is_near_the_exact_interval(family, exact, rows):
    result = fit("y ~ g", with_empty_level(family, rows), family=family, keep=True)
    _, lower, upper = result.predict_interval({"g": "none"}).iloc[0]
    assert lower < 1e-4
    assert upper == pytest.approx(exact, rel=0.15)


def test_all_events_mirror_no_events_and_both_survive_saving(tmp_path):
    data, at = with_empty_level("binomial", 200), {"g": ["none", "some"]}
    none, every = (
        fit(f"{y} ~ g", data, family="binomial", keep=True) for y in ("y", "I(1 - y)")
    )
    none.bootstrap().save(tmp_path / "draws.nps")
    limits = load(tmp_path / "draws.nps").predict_interval(at)
    default = none.predict_interval(at)["upper"]
    assert_allclose(1 - every.predict_interval(at)["lower"], default, atol=1e-3)
    assert_allclose(limits["upper"], default, rtol=0.1)
    band = none.conf_int(at=at, simultaneous=True)
    assert (band["upper"] >= none.conf_int(at=at)["upper"]).all()


def test_an_odds_ratio_with_an_empty_cell_has_firths_profile_limit():
    data = with_empty_level("binomial", 200)
    result = fit("y ~ g", data, family="binomial", keep=True)
    events = np.array([0, data.y.sum()]) + 0.5
    failures = np.array([31, 171]) - events

    def profile(difference):
        def loss(level):
            eta = np.array([level, level + difference])
            return 2 * (
                events @ np.logaddexp(0, -eta) + failures @ np.logaddexp(0, eta)
            )

        return optimize.minimize_scalar(loss).fun

    best = optimize.minimize_scalar(profile)
    limit = optimize.brentq(lambda d: profile(d) - best.fun - 3.84, -5, best.x)
    lower = result.coefficient_table()["lower"].iloc[1]
    assert lower == pytest.approx(limit, abs=0.15)
    change = result.contrast({"g": "some"}, {"g": "none"}, which="linear")
    assert change["lower"].item() == pytest.approx(lower)


@pytest.mark.parametrize("formula", ["y ~ x", "y ~ s(x)"])
def test_far_from_the_boundary_separation_is_informative(formula):
    data = uniform(500)[1].eval("y = x > 0.5")
    result = fit(formula, data, family="binomial", keep=True)
    limits = result.predict_interval({"x": [0.1, 0.9]})
    assert limits["upper"][0] < 0.03
    assert limits["lower"][1] > 0.97


@pytest.mark.parametrize("link", ["Logit", "Probit", "CLogLog"])
def test_a_probability_too_small_for_the_link_is_still_covered(link):
    rng, data = uniform(300)
    data["y"] = rng.binomial(1, stats.logistic.cdf(100 * (data.x - 0.5)))
    family = sm.families.Binomial(getattr(sm.families.links, link)())
    limits = fit("y ~ x", data, family=family, keep=True).predict_interval(
        {"x": [0, 1]}
    )
    assert limits["lower"][0] <= stats.logistic.cdf(-50) < limits["upper"][0]
    assert limits["upper"][1] == 1


@pytest.mark.parametrize("rows", [60, 3000])
def test_a_level_with_one_row_is_as_wide_as_least_squares(rows):
    rng, data = uniform(rows)
    data = data.assign(y=rng.normal(data.x), g=["one"] + ["rest"] * (rows - 1))
    ours = fit("y ~ x + g", data, keep=True).predict_interval(data[:1]).iloc[0, 1:]
    theirs = smf.ols("y ~ x + g", data).fit().get_prediction(data[:1]).conf_int()[0]
    assert np.ptp(ours.to_numpy()) == pytest.approx(np.ptp(theirs), rel=0.05)


def logarithm(seed):
    rng = np.random.default_rng(seed)
    x = rng.lognormal(size=300)
    return pd.DataFrame({"x": x, "y": rng.normal(np.log(x), 0.5)})


@pytest.mark.filterwarnings("ignore:The average slope rests")
@pytest.mark.parametrize(
    ("formula", "method"), [("y ~ s(x)", "cosso"), ("y ~ x", "rodeo")]
)
def test_the_average_slope_of_a_logarithm_is_covered(formula, method):
    covered = 0
    for data in map(logarithm, range(10)):
        result = fit(formula, data, method=method)
        limits = result.slopes("x", average=True, alpha=0.1).iloc[0]
        covered += limits["lower"] < np.mean(1 / data.x) < limits["upper"]
    assert covered >= 8


@pytest.mark.filterwarnings("ignore:The average slope rests")
def test_it_is_covered_where_no_rows_crowd_at_the_steep_end():
    covered = 0
    for rng in map(np.random.default_rng, range(20)):
        x = rng.uniform(0.01, 1, 300)
        result = fit("y ~ s(x)", {"x": x, "y": rng.normal(np.log(x), 0.5)})
        limits = result.slopes("x", average=True, alpha=0.1).iloc[0]
        covered += limits["lower"] < np.mean(1 / x) < limits["upper"]
    assert covered >= 16


def test_a_result_without_rows_warns_of_it_too(tmp_path):
    data = logarithm(0)
    fit("y ~ s(x)", data).save(tmp_path / "fit.nps", data=False)
    with pytest.warns(DataWarning, match="rests on the rows with the smallest x"):
        slope = load(tmp_path / "fit.nps").slopes("x", at=data, average=True)
    assert slope["estimate"].item() == pytest.approx(np.mean(1 / data.x), rel=0.25)


def test_a_kernel_fit_warns_of_it_and_a_transformed_column_does_not():
    with pytest.warns(DataWarning, match="rests on the rows with the smallest x"):
        fit("y ~ x", logarithm(0), method="rodeo").slopes("x", average=True)
    slope = fit("y ~ log(x)", logarithm(0), method="rodeo").slopes("x", average=True)
    assert slope["lower"].item() < np.mean(1 / logarithm(0).x) < slope["upper"].item()
