"""Contrasts and slopes, against statsmodels and against differences of predictions."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from nonparsel import DataError, DataWarning, fit, load

SAVED = Path(__file__).parents[1] / "saving" / "version-1"


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(2)
    n = 500
    d = pd.DataFrame({"x": rng.lognormal(0, 0.7, n), "z": rng.normal(size=n)})
    d = d.assign(g=rng.choice(list("pqr"), n), k=rng.integers(1, 4, n))
    d = d.assign(e=rng.uniform(1, 3, n), w=rng.lognormal(d["z"] / 2, 0.3))
    d["day"] = rng.integers(0, 700, n)
    d["when"] = pd.Timestamp("2021-01-01", tz="Europe/Paris") + pd.to_timedelta(
        d["day"], "D"
    )
    eta = 0.6 * np.log(d["x"]) + 0.4 * d["z"] + 0.5 * (d["g"] == "q")
    d["y"] = eta + 0.002 * d["day"] + rng.normal(0, 0.5, n)
    d["hit"] = rng.binomial(1, 1 / (1 + np.exp(-eta)))
    d["count"] = rng.poisson(d["e"] * np.exp(eta))
    return d.set_axis(np.arange(n)[::-1] + 7)


def derivative(predict, rows, name, step=1e-6):
    up, down = (rows.assign(**{name: rows[name] + s}) for s in (step, -step))
    return (predict(up) - predict(down)) / (2 * step)


@pytest.mark.parametrize(
    ("ours", "theirs", "name"),
    [
        ("log(x) + z", "np.log(x) + z", "x"),
        ("poly(x, 3) + g", "x + I(x**2) + I(x**3) + g", "x"),
        ("scale(x) * g + C(k)", "x * g + C(k)", "x"),
        ("sqrt(x + 1) + I(x * z) + z", "np.sqrt(x + 1) + x:z + z", "x"),
        ("I(1 / x) + I(x * z) + I(2 - z)", "I(1 / x) + x:z + z", "z"),
        ("log10(x) * z", "np.log(x) * z", "x"),
    ],
)
def test_expressions_agree_with_least_squares(data, ours, theirs, name):
    result = fit(f"y ~ {ours}", data, keep=True)
    ols = smf.ols(f"y ~ {theirs}", data).fit()
    change = ols.predict(data.assign(**{name: 2})) - ols.predict(data)
    for at in (None, data):
        slopes = result.slopes(name, at=at)
        assert slopes.index.equals(data.index)
        expected = derivative(ols.predict, data, name)
        assert_allclose(slopes["estimate"], expected, 1e-3, 1e-4)
        found = result.contrast({name: 2}, {}, at=at)
        assert_allclose(found["estimate"], change.mean(), 1e-3, 1e-5)


def test_a_logistic_fit_agrees_with_statsmodels(data):
    result = fit("hit ~ x + z + g", data, family="binomial", keep=True)
    glm = smf.logit("hit ~ x + z + g", data).fit(disp=0)
    margins = glm.get_margeff(dummy=False).summary_frame()
    slope = result.slopes("z", average=True).loc["z"]
    assert_allclose(slope["estimate"], margins.loc["z", "dy/dx"], 1e-3)
    assert_allclose(slope["se"], margins.loc["z", "Std. Err."], 0.2)
    odds = result.contrast({"g": "q"}, {"g": "p"}, which="linear", alpha=0.1).iloc[0]
    assert_allclose(odds["estimate"], glm.params["g[T.q]"], 1e-3)
    assert_allclose(odds["se"], glm.bse["g[T.q]"], 0.2)
    assert_allclose(odds["upper"] - odds["lower"], 2 * 1.6449 * odds["se"], 1e-3)
    risks = glm.predict(data.assign(z=1)) - glm.predict(data.assign(z=0))
    found = result.contrast({"z": 1}, {"z": 0}, by="g")["estimate"]
    assert found.index.tolist() == ["p", "q", "r"]
    assert_allclose(found, risks.groupby(data["g"]).mean(), 1e-3)


def test_offsets_count(data):
    formula = "count ~ log(x) + z + offset(log(e))"
    result = fit(formula, data, family="poisson", keep=True)
    glm = smf.glm(
        "count ~ np.log(x) + z", data, family=sm.families.Poisson(), exposure=data["e"]
    ).fit()
    mean = glm.fittedvalues
    assert_allclose(result.slopes("z")["estimate"], glm.params["z"] * mean, 1e-3)
    assert_allclose(result.slopes("e")["estimate"], mean / data["e"], 1e-3)
    found = result.contrast({"e": 3}, {"e": 1})["estimate"]
    assert_allclose(found, 2 * (mean / data["e"]).mean(), 1e-3)


@pytest.mark.parametrize("term", ["when", "as.numeric(when)"])
def test_dates_count_in_days(data, term):
    result = fit(f"y ~ {term} + z", data, keep=True)
    slope = smf.ols("y ~ day + z", data).fit().params["day"]
    for at in (None, data):
        assert_allclose(result.slopes("when", at=at)["estimate"], slope, 1e-3)
    found = result.contrast({"when": "2021-03-11"}, {"when": "2021-03-01"})
    assert_allclose(found["estimate"], 10 * slope, 1e-3)


@pytest.mark.parametrize("weight_type", ["precision", "sampling"])
def test_only_sampling_weights_weight_the_average(data, weight_type):
    result = fit("y ~ z * g", data, weights="w", weight_type=weight_type, keep=True)
    rows = result.predict(data.assign(g="q")) - result.predict(data.assign(g="p"))
    weights = data["w"] if weight_type == "sampling" else None
    found = result.contrast({"g": "q"}, {"g": "p"})["estimate"]
    assert_allclose(found, np.average(rows, weights=weights))


def test_a_curve_for_each_level(data):
    wavy = data.assign(y=np.sin(2 * data["z"]) * (data["g"] == "q") + data["y"] / 5)
    result = fit("y ~ g + C(k) + s(z, by=g)", wavy)
    at = pd.DataFrame({"z": 0.0, "g": ["p", "q"], "k": 1})
    assert_allclose(result.slopes("z", at=at)["estimate"], [0.08, 2.08], atol=0.35)
    by = result.contrast({"z": 0.5}, {"z": 0}, by="k")
    assert by.index.tolist() == [1, 2, 3]


def test_every_method_follows_its_own_predictions(fitter, table):
    result = fitter(table)
    change = result.predict(table.assign(a=0.8)) - result.predict(table.assign(a=0.2))
    found = result.contrast({"a": 0.8}, {"a": 0.2}, at=table, by="g")
    assert_allclose(found["estimate"], change.groupby(table["g"]).mean(), 1e-5)
    back = result.contrast({"a": 0.2}, {"a": 0.8}, at=table, by="g")
    assert_allclose(back[["estimate", "lower"]], -found[["estimate", "upper"]], 1e-5)
    slopes, inner = result.slopes("a"), table["a"].between(0.1, 0.9)
    exact = derivative(result.predict, table, "a", 0.02)
    assert np.median(np.abs(slopes["estimate"] - exact)[inner]) < 0.05
    average = result.slopes("a", average=True).iloc[0]
    assert_allclose(average["estimate"], slopes["estimate"].mean())
    assert 0 < average["se"] <= slopes["se"].mean() * (1 + 1e-9)
    assert abs(average["estimate"] - 6 * table["a"].mean()) < 0.7
    wide = result.slopes("a", simultaneous=True)
    assert (wide["upper"] >= slopes["upper"]).all()


def test_a_dropped_variable_is_zero_but_never_surely_so(fitter, table):
    result = fitter(table)
    assert result.selected_variables == ["a", "b"]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        rows = result.contrast({"c": 0.9}, {"c": 0.1}), result.slopes("c", average=True)
    for row in (found.iloc[0] for found in rows):
        assert row["estimate"] == 0
        if fitter.name in ("cosso", "lagr"):
            assert 0.02 < row["se"] < 1 and not caught
        else:
            assert np.isnan(row["se"]) and "dropped c" in str(caught[0].message)


def test_a_slope_is_not_halved_at_the_ends(table):
    line = table.assign(y=2 * table["b"] + table["y"] / 1e3)
    assert_allclose(fit("y ~ b", line, method="rodeo").slopes("b").estimate, 2, 0.02)


def test_missing_rows(data):
    result = fit("y ~ log(x) + z", data)
    at = data.head(4).assign(z=[0, np.nan, 1, 2])
    assert result.slopes("x", at=at)["se"].isna().tolist() == [0, 1, 0, 0]
    with pytest.warns(DataWarning, match="1 of 4 rows"):
        result.slopes("x", at=at, average=True)
    assert result.slopes("x", at=at.head(0)).empty


def test_jumps_are_not_slopes(data):
    result = fit("y ~ day + I((day >= 300) * 1.0) + C(day > 99)", data, keep=True)
    with pytest.warns(DataWarning, match="only in jumps"):
        found = result.slopes("day", at={"day": [99, 200, 300]})["estimate"]
    assert_allclose(found, found[1])


@pytest.mark.filterwarnings("ignore:Computed from neighbouring")
def test_bad_requests_say_what_to_do(data):
    result = fit("y ~ I(z**2) + g + C(k) + x.shift(1)", data, keep=True)
    for error, match, call in [
        (DataError, "at=data", lambda: result.slopes("z")),
        (DataError, "contrast", lambda: result.slopes("g")),
        (DataError, "no slope", lambda: result.slopes("k")),
        (DataError, "other rows", lambda: result.contrast({"x": 1}, {"x": 2})),
        (DataError, "level 's'", lambda: result.contrast({"g": "s"}, {"g": "p"})),
        (ValueError, "not a column", lambda: result.contrast({"y": 1}, {})),
        (ValueError, "one value", lambda: result.contrast({"z": [1, 2]}, {})),
        (ValueError, "nothing to compare", lambda: result.contrast({}, {})),
        (TypeError, "dict", lambda: result.contrast("z", {})),
    ]:
        with pytest.raises(error, match=match):
            call()


@pytest.mark.parametrize(
    "name", ["cosso", "cosso-poisson", "lagr", "rodeo", "mekro", "ifbis"]
)
def test_released_files(name):
    result = load(SAVED / f"{name}.nps")
    column = "b" if name == "lagr" else "a"  # That file has only the square of a.
    slope = result.slopes(column, average=True).iloc[0]
    assert slope["lower"] <= slope["estimate"] <= slope["upper"] and slope["se"] > 0
    assert np.isfinite([result.aic, result.scale]).all()


def test_an_average_along_a_curve_allows_for_smoothing_bias():
    """The mean slope of a wave rests on its ends, which smoothing flattens."""
    covered = 0
    for seed in range(20):
        rng = np.random.default_rng(seed)
        x = rng.random(400)
        chance = 1 / (1 + np.exp(-1.5 * np.sin(5 * x)))
        result = fit(
            "y ~ s(x)", {"x": x, "y": rng.binomial(1, chance)}, family="binomial"
        )
        found = result.slopes("x", which="linear", average=True).iloc[0]
        covered += found["lower"] <= np.mean(7.5 * np.cos(5 * x)) <= found["upper"]
    assert covered >= 17


def test_an_expression_that_hardly_moves(data):
    found = fit("y ~ log(z + 1e6)", data, keep=True).slopes("z", average=True)
    assert_allclose(found["estimate"], smf.ols("y ~ z", data).fit().params["z"], 1e-3)


def test_a_constant_has_no_known_effect(data):
    with pytest.raises(DataError, match="constant"):
        fit("y ~ z + k", data.assign(k=1.0)).contrast({"k": 2}, {"k": 1})
