import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.signal import lfilter

from nonparsel import fit, load
from nonparsel.exceptions import DataError

NAMES = [f"x{j}" for j in range(10)]
FORMULA = "y ~ s(x) + z + u"


def shared(seed):
    rng = np.random.default_rng(seed)
    g = np.arange(40).repeat(10)
    data = pd.DataFrame(rng.normal(size=(40, 10))[g], columns=NAMES)
    return data.assign(
        y=data["x0"] + rng.normal(size=40)[g] + rng.normal(size=400), g=g
    )


def serial(seed):
    rng = np.random.default_rng(seed)
    noise, *x = lfilter([0.6], [1, -0.8], rng.normal(size=(11, 400)))
    data = pd.DataFrame(np.transpose(x), columns=NAMES)
    dates = pd.date_range("2021-01-01", periods=400)
    return data.assign(y=data["x0"] + noise, date=dates, noise=noise)


@pytest.mark.parametrize(
    ("table", "options"), [(shared, {"groups": "g"}), (serial, {"time": "date"})]
)
def test_dependence_does_not_pass_for_signal(table, options):
    formula, data = "y ~ " + " + ".join(f"s({x})" for x in NAMES), table(0)
    assert len(fit(formula, data).selected) > 2
    result = fit(formula, data, **options)
    assert result.selected == ["s(x0)"]
    assert result.term_tests()["discovery"].tolist() == [True] + [False] * 9


def test_slopes_that_differ_by_group_are_no_common_slope():
    rng = np.random.default_rng(1)
    g, x = np.arange(30).repeat(40), rng.normal(size=1200)
    slopes = rng.normal(size=30)
    slopes += 0.18 - slopes.mean()  # About one standard error from zero.
    data = pd.DataFrame({"y": slopes[g] * x + rng.normal(size=1200), "x": x, "g": g})
    assert fit("y ~ x", data).selected == ["x"]
    result = fit("y ~ x", data, groups="g")
    assert not result.selected
    assert result.term_tests().loc["x", "pvalue"] > 0.1
    theirs = sm.OLS.from_formula("y ~ x", data).fit(
        cov_type="cluster", cov_kwds={"groups": g}
    )
    errors = fit("y ~ x", data, groups="g", keep=True).coefficient_table()["se"]
    assert errors["x"] == pytest.approx(theirs.bse["x"], rel=0.1)


def growth(bend):
    """Forty groups agree about the bend, and far less about the slope."""
    rng = np.random.default_rng(2)
    g, t = np.arange(40).repeat(10), np.tile(np.linspace(-1, 1, 10), 40)
    levels, slopes = rng.normal(size=40), rng.normal(3, 1.5, 40)
    y = levels[g] + slopes[g] * t + bend * t**2 + rng.normal(0, 0.5, 400)
    return pd.DataFrame({"y": y, "t": t, "g": g})


@pytest.mark.parametrize("bend", [0, 0.6])
@pytest.mark.parametrize(("random", "groups"), [("", "g"), (" + (1 | g)", None)])
def test_slopes_that_differ_by_group_hide_no_common_bend(bend, random, groups):
    result = fit("y ~ s(t)" + random, growth(bend), groups=groups)
    low, middle, high = result.predict({"t": [-1, 0, 1]})
    assert (low + high) / 2 - middle == pytest.approx(bend, rel=0.3, abs=1e-8)


def test_a_plain_slope_is_in_every_draw_though_the_groups_disagree():
    result = fit("y ~ t", growth(0), groups="g")
    assert result.bootstrap(60, scheme="dirichlet").inclusion["t"] == 1


def test_groups_fit_the_mean_over_groups_as_gee_does():
    rng = np.random.default_rng(4)
    g = np.arange(120).repeat(6)
    x, z = rng.normal(size=720), rng.normal(size=120)[g]
    y = (x + z + 1.5 * rng.normal(size=120)[g] + rng.logistic(size=720) > 0).astype(int)
    data = pd.DataFrame({"y": y, "x": x, "z": z, "g": g})
    ours = fit("y ~ x + z", data, family="binomial", groups="g", keep=True)
    theirs = sm.GEE.from_formula(
        "y ~ x + z",
        "g",
        data,
        family=sm.families.Binomial(),
        cov_struct=sm.cov_struct.Exchangeable(),
    ).fit()
    # The two weigh the groups a little differently, and estimate the same.
    assert (abs(ours.params - theirs.params) < theirs.bse / 3).all()
    np.testing.assert_allclose(ours.coefficient_table()["se"], theirs.bse, rtol=0.1)


def test_time_with_gaps_matches_a_state_space_fit():
    data = serial(1)
    data.loc[data.sample(frac=0.25, random_state=0).index, "y"] = np.nan
    theirs = sm.tsa.ARIMA(data["y"], data[["x0"]], order=(1, 0, 0)).fit()
    shuffled = data.dropna().sample(frac=1, random_state=1)
    ours = fit("y ~ x0", shuffled, time="date", keep=True)
    np.testing.assert_allclose(ours.params, theirs.params[:2], atol=0.005)
    assert ours.autocorrelation == pytest.approx(theirs.params["ar.L1"], abs=0.015)
    np.testing.assert_allclose(ours.coefficient_table()["se"], theirs.bse[:2], rtol=0.2)


def test_a_trend_does_not_soak_up_the_correlation():
    data = serial(2)
    data["y"] = 3 * np.sin(np.arange(400) / 70) + data["noise"]
    unaware, aware = (fit("y ~ s(date)", data, **o) for o in ({}, {"time": "date"}))
    assert aware.edf.item() < 8 < 20 < unaware.edf.item()
    assert aware.autocorrelation == pytest.approx(0.8, abs=0.08)
    assert 'time="date"' in " ".join(unaware.summary().notes)
    assert "time=" not in str(aware)
    assert unaware.plot("diagnostics").axes[4].get_xlabel() == "date"
    data["y"] = np.random.default_rng(0).normal(size=400)
    assert "time=" not in " ".join(fit("y ~ s(date)", data).summary().notes)


@pytest.fixture(scope="module")
def both(panel):
    return fit(FORMULA, panel, groups="g", time="date")


def test_order_names_and_units_do_not_matter(panel, both):
    other = panel.sample(frac=1, random_state=0)
    ids, days = -other["g"].str[1:].astype(int), other["date"].dt.day_of_year * 24.0
    again = fit(FORMULA, other, groups=ids.to_numpy(), time=days)
    assert both.selected == again.selected == ["s(x)", "z"]
    pd.testing.assert_frame_equal(
        again.predict_interval(panel), both.predict_interval(), atol=1e-4
    )


@pytest.mark.parametrize("estimator", ["onestep", "exact"])
def test_the_papers_estimators_take_them_too(panel, both, estimator):
    result = fit(FORMULA, panel, groups="g", time="date", estimator=estimator)
    assert result.autocorrelation == pytest.approx(both.autocorrelation)
    assert np.std(result.fittedvalues - both.fittedvalues) < 0.3


@pytest.mark.parametrize("scheme", ["dirichlet", "clustered"])
def test_refits_reweigh_whole_groups(panel, scheme, tmp_path):
    result = fit("y ~ z", panel, groups="g", keep=True)
    result.bootstrap(150, scheme=scheme).save(tmp_path / "draws.nps")
    draws = load(tmp_path / "draws.nps").draws("z", {"z": panel["z"].mean() + 1})
    theirs = sm.OLS.from_formula("y ~ z", panel.groupby("g")[["y", "z"]].mean())
    expected = theirs.fit(cov_type="HC0").bse["z"]
    assert draws.to_numpy().std() == pytest.approx(expected, rel=0.2)


def test_a_missing_group_or_time_is_a_missing_value(panel):
    data = panel.copy()
    data.loc[3, "g"], data.loc[5, "date"] = None, pd.NaT
    result = fit("y ~ .", data.drop(columns=["x", "u"]), groups="g", time="date")
    assert (result.nobs, list(result.table.index)) == (190, ["z"])
    with pytest.raises(DataError, match="'g' is missing in row 3"):
        fit("y ~ z", data, groups="g", missing="raise")


def test_few_groups_are_mentioned(panel):
    notes = fit("y ~ z", panel[:48], groups="g").summary().notes
    assert any("only 6 groups" in note for note in notes)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"time": "date"}, "2020-01-06 more than once.*groups="),
        ({"groups": "g", "time": "z"}, "more than once in the group"),
        ({"groups": np.ones(192)}, "single level"),
        ({"groups": "g", "time": "g"}, "numbers, dates"),
        ({"groups": ["g", "date"]}, "one value for each"),
        ({"groups": "gg"}, "no column named 'gg'"),
    ],
)
def test_errors(panel, options, words):
    with pytest.raises(DataError, match=words):
        fit("y ~ x", panel, **options)
