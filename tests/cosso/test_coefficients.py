"""Coefficients in the data's units, with their intervals, summary and figure."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.special import expit

from nonparsel import fit, load

ESTIMATORS = ["auto", "relaxed", "onestep", "exact"]


def table(family="gaussian", rows=400, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(
        {
            "x": rng.normal(50, 10, rows),
            "z": rng.exponential(2, rows),
            "u": rng.random(rows),
            "g": rng.choice(list("abc"), rows, p=[0.5, 0.3, 0.2]),
            "h": rng.choice(list("pqr"), rows),
        }
    )
    eta = 0.04 * (data.x - 50) + 0.8 * (data.g == "b") - 0.1 * data.z
    laws = {
        "gaussian": lambda: rng.normal(eta),
        "binomial": lambda: rng.binomial(1, expit(eta)),
        "poisson": lambda: rng.poisson(np.exp(eta)),
    }
    return data.assign(y=laws[family]())


@pytest.mark.parametrize(
    ("terms", "family", "estimator"),
    [
        *(("x + z + g", f, e) for f in ("binomial", "poisson") for e in ESTIMATORS),
        *(
            (terms, "gaussian", estimator)
            for terms in ("x * g", "g * h * z", "x * z", "g + g:x", "x:z", "g + g:h")
            for estimator in ("auto", "onestep")
        ),
    ],
)
def test_with_nothing_dropped_it_is_the_glm(terms, family, estimator):
    data, formula = table(family, 1200), f"y ~ {terms}"
    glm = smf.glm(formula, data, family=getattr(sm.families, family.title())()).fit()
    result = fit(formula, data, family=family, estimator=estimator, keep=True)
    found = result.coefficient_table()
    assert sorted(found.index) == sorted(glm.params.index)
    assert_allclose(result.params[glm.params.index], glm.params, atol=1e-5)
    assert_allclose(found["se"][glm.bse.index], glm.bse, rtol=0.2)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_coefficients_and_curves_add_up_to_the_prediction(estimator):
    data = table().eval("y = y + sin(6 * u) + 0.3 * z * (g == 'c')")
    result = fit("y ~ s(u) + x + z * g + h", data, estimator=estimator)
    linear = smf.ols("y ~ x + z * g + h", data)
    rebuilt = linear.exog @ result.params[linear.exog_names]
    assert_allclose(rebuilt + result.predict(which="terms")["s(u)"], result.predict())


@pytest.mark.parametrize("name", ["cosso", "cosso-poisson"])
def test_a_released_file_has_coefficients_and_tests(name):
    result = load(Path(__file__).parents[1] / f"saving/version-1/{name}.nps")
    design, found = result._design, result.coefficient_table()
    terms = result.predict(which="terms")
    for term in design.formula.terms:
        if term.smooth == (False,):
            variable, x = design.formula.variables[term.variables[0]], design.x
            means = terms[term.label].groupby(x[:, term.variables[0]]).mean()
            steps = (means - means.iloc[0]).iloc[1:]
            names = [f"{variable.name}[T.{level}]" for level in variable.levels[1:]]
            if not variable.is_factor:
                names, steps = [term.label], np.polyfit(means.index, means, 1)[:1]
            assert_allclose(found["shrunk"][names], steps, atol=1e-9)
    assert (found["lower"] < found["upper"]).all()
    assert result.term_tests()["pvalue"].min() < 0.01


def test_a_dropped_term_is_zero_with_an_interval_like_the_glms():
    data = table()
    found = fit("y ~ x + g + u", data, estimator="relaxed").coefficient_table().loc["u"]
    assert found["estimate"] == 0
    assert found["lower"] < 0 < found["upper"]
    se = smf.ols("y ~ x + g + u", data).fit().bse["u"]
    assert found["se"] == pytest.approx(se, rel=0.3)


@pytest.mark.parametrize("estimator", ["auto", "relaxed", "onestep"])
def test_an_exposures_interval_adjusts_for_weak_confounders(estimator):
    for rng in map(np.random.default_rng, range(4)):
        data = pd.DataFrame(rng.normal(size=(300, 6)), columns=list("abcdef"))
        data["t"] = data.a + data.b + 0.5 * rng.normal(size=300)
        data["y"] = rng.normal(0.5 * data.t + 0.1 * (data.a + data.b))
        full = smf.ols("y ~ t + a + b + c + d + e + f", data).fit(cov_type="HC2")
        result = fit("y ~ .", data, keep="t", estimator=estimator)
        found = result.coefficient_table().loc["t"]
        assert_allclose(found[:2], [full.params["t"], full.bse["t"]])


@pytest.mark.parametrize("rows", [300, 5000])
def test_intervals_are_the_moments_of_the_draws(rows):
    data = table(rows=rows).eval("y = y + sin(6 * u)")
    bootstrap = fit("y ~ s(u) + x + g", data).bootstrap(30)
    x = bootstrap._fit.design.x * [1.2, 1.2, 1]
    spread = bootstrap._resampler.linear(bootstrap._refits, x)
    centre, error = spread.moments()
    assert_allclose(centre, spread.draws.mean(axis=0), atol=1e-9)
    assert_allclose(error, spread.draws.std(axis=0, ddof=1))


@pytest.fixture(scope="module")
def odds():
    return fit("y ~ x + g + h + s(u)", table("binomial"), family="binomial", keep="g")


def test_the_summary_prints_odds_ratios(odds):
    lines = odds.summary().as_text().splitlines()
    assert max(map(len, lines)) <= 80
    assert any(
        line.startswith("Coefficients") and "odds ratio" in line for line in lines
    )
    (row,) = (line.split() for line in lines if line.startswith("g[T.b]"))
    expected = np.exp(
        odds.coefficient_table().loc["g[T.b]", ["estimate", "lower", "upper"]]
    )
    assert_allclose(np.array(row[1:4], dtype=float), expected, rtol=0.01)
    assert odds.summary().tables["Terms"]["selected"].sum() == len(odds.selected)


def test_dropped_terms_do_not_flood_the_summary():
    x = np.random.default_rng(0).normal(size=(200, 300))
    x[:, 0] += 3 * x[:, 7]
    text = str(fit("x0 ~ .", pd.DataFrame(x).add_prefix("x"), estimator="relaxed"))
    assert len(text.splitlines()) < 25
    assert "term_tests()" in text


def test_the_forest_plot_draws_the_table(odds):
    figure, ax = plt.subplots()
    assert odds.plot("coefficients", terms=["g", "h"], ax=ax, alpha=0.2) is figure
    expected = odds.coefficient_table(0.2, True).filter(like="[", axis=0)
    ends = np.array(ax.collections[0].get_segments())[..., 0]
    assert_allclose(ends, expected[["lower", "upper"]])
    assert ax.get_xscale() == "log"
    assert odds.plot("coefficients", figsize=(5, 2)).get_figwidth() == 5
    plt.close("all")


def test_bad_options_are_named(odds):
    with pytest.raises(ValueError, match=r"s\(u\), but a curve has no coefficient"):
        odds.plot("coefficients", terms=["s(u)"])
    with pytest.raises(ValueError, match="alpha"):
        odds.coefficient_table(95)
    with pytest.raises(ValueError, match="fdr"):
        odds.term_tests(5)
