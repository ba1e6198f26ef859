import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy.special import expit
from statsmodels.stats.anova import anova_lm

from nonparsel import datasets, fit, load
from nonparsel.exceptions import DataError, FormulaError


@pytest.fixture(scope="module")
def sleep():
    data = datasets.load_sleep()
    ours = fit("reaction ~ days + (1 + days | subject)", data, keep=True)
    theirs = smf.mixedlm("reaction ~ days", data, groups="subject", re_formula="~days")
    return data, ours, theirs.fit()


def test_sleep_study_matches_mixedlm(sleep):
    _, ours, theirs = sleep
    np.testing.assert_allclose(ours.params, theirs.fe_params, rtol=1e-6)
    covariance = theirs.cov_re.to_numpy()
    sizes = np.sqrt(covariance.diagonal())
    expected = [*sizes, covariance[0, 1] / sizes.prod(), np.sqrt(theirs.scale)]
    np.testing.assert_allclose(ours.variance_components, expected, rtol=5e-3)
    effects = pd.DataFrame(theirs.random_effects).T
    np.testing.assert_allclose(
        ours.random_effects.loc[effects.index], effects, atol=0.02
    )
    np.testing.assert_allclose(ours.fittedvalues, theirs.fittedvalues, atol=0.02)
    assert ours.scale == pytest.approx(theirs.scale, rel=1e-3)
    np.testing.assert_allclose(ours.coefficient_table()["se"], theirs.bse_fe, rtol=0.1)


def test_an_average_slope_is_that_of_the_population(sleep):
    _, ours, theirs = sleep
    average = ours.slopes("days", average=True).iloc[0]
    assert average["estimate"] == pytest.approx(theirs.fe_params["days"])
    assert average["se"] == pytest.approx(theirs.bse_fe["days"], rel=0.2)


def test_a_new_group_is_predicted_at_the_population_level(sleep):
    _, ours, theirs = sleep
    new = pd.DataFrame({"days": 9, "subject": [308, 1, np.nan]})
    known, unknown, missing = ours.predict(new)
    assert unknown == pytest.approx(theirs.fe_params @ [1, 9])
    assert known - unknown == pytest.approx(
        theirs.random_effects[308] @ [1, 9], rel=1e-3
    )
    assert np.isnan(missing)
    assert ours.predict({"days": 9}).item() == pytest.approx(unknown)
    np.testing.assert_allclose(
        ours.predict(new[:2], "terms").sum(axis=1), [known, unknown]
    )
    limits = ours.predict_interval(new[:2], 0.1, "prediction")
    narrow, wide = limits["upper"] - limits["lower"]
    variance = theirs.scale + np.array([1, 9]) @ theirs.cov_re.to_numpy() @ [1, 9]
    assert wide == pytest.approx(2 * 1.645 * np.sqrt(variance), rel=0.2)
    assert narrow < wide / 1.8


def test_it_saves_and_plots(sleep, tmp_path):
    data, ours, _ = sleep
    ours.save(tmp_path / "fit.nps")
    again = load(tmp_path / "fit.nps")
    assert str(again) == str(ours)
    assert "cor(Intercept, days | subject)" in str(again)
    pd.testing.assert_frame_equal(again.predict_interval(data), ours.predict_interval())
    labels = [
        text.get_text() for text in again.plot("random").axes[0].get_yticklabels()
    ]
    assert labels == [
        str(k) for k in ours.random_effects["Intercept"].sort_values().index
    ]
    line = again.plot("response").axes[0].lines[0]
    assert line.get_ydata()[0] == pytest.approx(ours.params["Intercept"])


@pytest.mark.parametrize("formula", ["(1 | a) + (1 | b)", "(1 | a/b)"])
def test_balanced_designs_have_the_variances_of_anova(formula):
    rng = np.random.default_rng(0)
    a, b, _ = np.indices((10, 6, 3)).reshape(3, -1)
    nested = "/" in formula
    second = rng.normal(size=(10, 6))[a, b] if nested else rng.normal(size=6)[b]
    y = 2 * rng.normal(size=10)[a] + second + rng.normal(size=180)
    data = pd.DataFrame({"y": y, "a": a, "b": b})
    terms = "C(a) + C(a):C(b)" if nested else "C(a) + C(b)"
    first, other, noise = anova_lm(smf.ols(f"y ~ {terms}", data).fit())["mean_sq"]
    expected = [(first - noise) / 18, (other - noise) / 30, noise]
    if nested:
        expected = [(first - other) / 18, (other - noise) / 3, noise]
    result = fit(f"y ~ {formula}", data)
    np.testing.assert_allclose(result.variance_components**2, expected, rtol=5e-3)
    assert len(result.random_effects) == (70 if nested else 16)
    assert "sd(Intercept | a)" in str(result)


# From glmer in lme4 1.1.31. It maximises the plain likelihood, where we restrict it.
@pytest.mark.parametrize(
    ("family", "params", "errors", "size"),
    [
        ("binomial", [-0.5675, 0.8500, 0.5881], [0.1257, 0.0991, 0.1257], 1.1125),
        ("poisson", [-1.5194, 0.8016, 0.6310], [0.1265, 0.0457, 0.1102], 1.1076),
    ],
)
def test_other_families_match_glmer(family, params, errors, size):
    rng = np.random.default_rng(3)
    g = np.arange(150).repeat(6)
    x, z = rng.normal(size=900), rng.normal(size=150)[g]
    eta = -0.5 + 0.8 * x + 0.6 * z + 1.2 * rng.normal(size=150)[g]
    y = (
        rng.binomial(1, expit(eta))
        if family == "binomial"
        else rng.poisson(np.exp(eta - 1))
    )
    data = pd.DataFrame({"y": y, "x": x, "z": z, "g": g})
    result = fit("y ~ x + z + (1 | g)", data, family=family, keep=True)
    np.testing.assert_allclose(result.params, params, rtol=0.01)
    np.testing.assert_allclose(result.coefficient_table()["se"], errors, rtol=0.2)
    assert result.variance_components.item() == pytest.approx(size, rel=0.03)


@pytest.mark.parametrize(
    ("written", "labels"),
    [
        ("s(g, bs='re')", ["(1 | g)"]),
        ("(x | g)", ["(1 + x | g)"]),
        ("(x || g)", ["(1 | g)", "(0 + x | g)"]),
        ("(x - 1 | g)", ["(0 + x | g)"]),
        ("s(x, g, bs='re')", ["(0 + x | g)"]),
    ],
)
def test_spellings(panel, written, labels):
    result = fit(f"y ~ {written} + z", panel, keep=True)
    assert list(result.predict(which="terms")) == ["Intercept", "z", *labels]


def test_the_dot_leaves_out_the_groups(panel):
    result = fit("y ~ . + (1 | g)", panel[["y", "z", "g"]])
    assert list(result.table.index) == ["z"]


@pytest.mark.parametrize(
    ("formula", "options", "error", "words"),
    [
        ("y ~ x:(1 | g)", {}, FormulaError, "added to the other terms"),
        ("y ~ x:s(g, bs='re')", {}, FormulaError, "added to the other terms"),
        ("y ~ x + (s(x) | g)", {}, FormulaError, "plain variables"),
        ("y ~ x + (0 | g)", {}, FormulaError, "a term before"),
        ("y ~ (1 | g) + (x | g)", {}, FormulaError, "in common"),
        ("y ~ z + (1 | x)", {}, DataError, "told from the noise"),
        ("y ~ z + (1 | I(x > 9))", {}, DataError, "single level"),
        ("y ~ z + (1 | g)", {"method": "rodeo"}, FormulaError, "groups="),
        ("y ~ z + (1 | g) | x", {}, FormulaError, "Only COSSO"),
    ],
)
def test_errors(panel, formula, options, error, words):
    with pytest.raises(error, match=words):
        fit(formula, panel, **options)


def test_a_response_that_is_constant_within_groups_has_one_row_a_group(panel):
    data = panel.assign(y=panel.groupby("g")["y"].transform("mean"))
    theirs = smf.ols("y ~ z", data.drop_duplicates("g")).fit()
    result = fit("y ~ z + (1 | g)", data, keep=True)
    assert result.variance_components.iloc[0] ** 2 == pytest.approx(
        theirs.scale, rel=0.01
    )


def test_times_that_nearly_tie_do_not_hide_the_groups():
    rng = np.random.default_rng(0)
    g, levels = rng.integers(20, size=240), rng.normal(size=20)
    data = pd.DataFrame({"y": levels[g] + rng.normal(size=240), "g": g})
    result = fit("y ~ (1 | g)", data, time=rng.uniform(size=240))
    np.testing.assert_allclose(result.variance_components, [levels.std(), 1], rtol=0.2)
