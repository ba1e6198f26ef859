"""One row, one answer: estimates, intervals and p-values that come from one model."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit

from nonparsel import DataError, DataWarning, fit, load

RESPONSES = {
    "gaussian": lambda rng, eta: rng.normal(eta),
    "t": lambda rng, eta: eta + rng.standard_t(3, len(eta)),
    "quantile": lambda rng, eta: rng.normal(eta),
    "binomial": lambda rng, eta: rng.binomial(1, expit(eta - 1)),
    "poisson": lambda rng, eta: rng.poisson(np.exp(eta - 1.5)),
    "nb": lambda rng, eta: rng.negative_binomial(2, 2 / (2 + np.exp(eta))),
    "gamma": lambda rng, eta: rng.gamma(3, np.exp(eta)),
    "cox": lambda rng, eta: np.ceil(10 * rng.exponential(np.exp(-eta))),
}
LAWS = {
    "gaussian": sm.families.Gaussian(),
    "binomial": sm.families.Binomial(),
    "poisson": sm.families.Poisson(),
    "gamma": sm.families.Gamma(sm.families.links.Log()),
}


def table(family="gaussian", seed=0, rows=200, rare=0.03):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(rows, 4)), columns=["x", "a", "b", "u"])
    data["g"] = rng.choice(list("pqr"), rows, p=[0.6 - rare, 0.4, rare])
    data.loc[0, "g"] = "r"
    eta = np.sin(data.x) + 0.5 * data.a + 0.15 * data.b + 0.5 * (data.g == "q")
    return data.assign(
        y=RESPONSES[family](rng, eta),
        event=rng.random(rows) < 0.8,
        w=rng.uniform(0.5, 2, rows),
        n=rng.integers(0, 4, rows),
        site=np.arange(rows) // 5,
    )


def response(family):
    return "Surv(y, event)" if family == "cox" else "y"


def assert_one_answer(rows, alpha, null=0.0):
    excludes = (rows["lower"] > null) | (rows["upper"] < null)
    assert ((rows["pvalue"] < alpha) == excludes).all()
    assert rows.eval("lower < estimate < upper").all()


@pytest.mark.filterwarnings("ignore::nonparsel.NonparselWarning")
@settings(max_examples=30, deadline=None, derandomize=True)
@given(
    st.sampled_from(list(RESPONSES)),
    st.sampled_from(
        [{}, {"weights": "w", "weight_type": "sampling"}, {"groups": "site"}]
    ),
    st.sampled_from([(), True]),
    st.floats(0.01, 0.6),
    st.integers(0, 1000),
)
def test_a_row_gives_one_answer(family, options, keep, alpha, seed):
    formula = f"{response(family)} ~ s(x) + a*b + u + g"
    result = fit(formula, table(family, seed), family=family, keep=keep, **options)
    rows, tests = result.coefficient_table(alpha), result.term_tests()
    assert_one_answer(rows, alpha)
    assert_one_answer(result.coefficient_table(alpha, True), alpha, 1.0)
    assert rows["shrunk"].equals(result.params.rename("shrunk"))
    lines = ["a", "b", "a:b", "u"]
    assert_allclose(tests["pvalue"][lines], rows["pvalue"][lines], rtol=1e-9)
    for which in ("mean", "linear"):
        asked = {"which": which, "alpha": alpha}
        assert_one_answer(result.contrast({"g": "r"}, {"g": "p"}, **asked), alpha)
        assert_one_answer(result.slopes("x", **asked), alpha)
    assert_one_answer(result.slopes("x", alpha=alpha, simultaneous=True), alpha)


@pytest.mark.parametrize(
    ("formula", "method"),
    [("y ~ s(x) + a", "cosso"), ("y ~ a | x", "lagr"), ("y ~ x + a", "rodeo")],
)
def test_intervals_are_centred_and_the_error_is_the_estimates(formula, method):
    result = fit(formula, table(), method=method)
    for rows in (result.conf_int(), result.predict_interval(), result.slopes("x")):
        assert_allclose(rows.eval("(lower + upper) / 2"), rows["estimate"], atol=1e-9)
    assert_allclose(rows.eval("(upper - lower) / 2"), 1.959964 * rows["se"], rtol=1e-6)
    assert_allclose(rows["pvalue"], 2 * stats.norm.sf(abs(rows.eval("estimate / se"))))


@pytest.mark.parametrize("family", LAWS)
def test_the_models_own_errors_are_those_of_glm(family):
    data, formula = table(family, rare=0.2), "y ~ a * g + b"
    theirs = smf.glm(formula, data, family=LAWS[family])
    theirs = theirs.fit(tol=1e-12, use_t=family in ("gaussian", "gamma"))
    ours = fit(formula, data, family=family, keep=True, cov_type="nonrobust")
    rows = ours.coefficient_table().loc[theirs.params.index]
    wanted = [theirs.params, theirs.bse, *theirs.conf_int().T.values, theirs.pvalues]
    assert_allclose(rows.iloc[:, :5].T, wanted, rtol=1e-4)
    names = [name for name in theirs.params.index if ":" in name]
    joint = theirs.wald_test(", ".join(names), scalar=True).pvalue
    assert ours.term_tests()["pvalue"]["a:g"] == pytest.approx(joint, rel=1e-4)


@pytest.mark.parametrize("family", LAWS)
def test_the_default_is_hc2(family):
    data = table(family, rows=400, rare=0.2)
    theirs = smf.glm("y ~ g + a", data, family=LAWS[family], var_weights=data.w).fit()
    roots = np.sqrt(data.w * LAWS[family].weights(theirs.mu)).to_numpy()
    x = theirs.model.exog * roots[:, None]
    influence = np.linalg.pinv(x)
    squares = (roots * theirs.resid_working) ** 2 / (1 - (x * influence.T).sum(axis=1))
    options = {"weights": "w", "weight_type": "precision", "keep": True}
    ours = fit("y ~ g + a", data, family=family, **options).coefficient_table()
    assert_allclose(ours["se"], np.sqrt(influence**2 @ squares), rtol=1e-4)


def test_a_level_of_eight_rows_has_seven_degrees_of_freedom():
    y = np.random.default_rng(0).normal(size=100)
    data = {"y": y, "g": ["a"] * 8 + ["b"] * 92}
    row = fit("y ~ g", data, keep=True).coefficient_table().loc["Intercept"]
    theirs = stats.ttest_1samp(y[:8], 0)
    assert_allclose(row[2:5], [*theirs.confidence_interval(), theirs.pvalue], 1e-6)


def test_a_rare_level_is_as_wide_as_glms_though_the_fit_shrinks_it():
    data = table("gamma", rows=3000, rare=0.0)
    data.loc[1, "g"] = "r"
    theirs = smf.glm("y ~ g + a + x", data, family=LAWS["gamma"]).fit()
    row = fit("y ~ g + a + x", data, family="gamma").coefficient_table().loc["g[T.r]"]
    assert row["estimate"] == pytest.approx(theirs.params["g[T.r]"], abs=1e-4)
    assert 0.99 < row["se"] / theirs.bse["g[T.r]"] < 2


def test_a_factors_test_has_its_own_row():
    result = fit("y ~ g + a", table(), keep=True)
    printed = result.summary().tables["Coefficients"]
    assert list(printed.index) == ["Intercept", "g", "g[T.q]", "g[T.r]", "a"]
    assert printed["pvalue"]["g"] == result.term_tests()["pvalue"]["g"]
    assert printed["pvalue"].drop("g").equals(result.coefficient_table()["pvalue"])


def test_rare_claims_get_the_p_values_of_glm():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"male": rng.random(40_000) < 0.85, "age": rng.random(40_000)})
    data["years"] = rng.gamma(0.7, 1.5, len(data)) + 0.003
    data["y"] = rng.poisson(data.years * np.exp(-4 + 0.4 * data.male - 2 * data.age))
    theirs = smf.poisson("y ~ male + age", data, exposure=data.years).fit(disp=0)
    ours = fit("y ~ male + age + offset(log(years))", data, family="poisson", keep=True)
    scores = np.sqrt(ours.term_tests()["statistic"])
    assert_allclose(scores, abs(theirs.tvalues[1:]), rtol=0.1)


def test_lines_beyond_the_flat_priors_are_still_unshrunk():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(100, 90))).add_prefix("x")
    data["y"] = rng.normal(2 * data.x0)
    result = fit("y ~ .", data, estimator="relaxed")
    assert any("look too sure" in note for note in result.summary().notes)
    rows = result.coefficient_table(0.999).iloc[2:]
    theirs = [smf.ols(f"y ~ x0 + {k}", data).fit().params[k] for k in rows.index]
    assert np.median(abs(rows["estimate"] - theirs) / rows["se"]) < 0.4
    assert 0.3 < (rows["pvalue"] < 0.5).mean() < 0.7


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ s(x) + a + g", {}),
        ("y ~ s(x) + a + g", {"family": "poisson"}),
        ("y ~ s(x) + a + g", {"groups": "site"}),
        ("Surv(y, event) ~ s(x) + a + g", {"family": "cox"}),
        ("y ~ a | x", {}),
        ("y ~ a + x", {"method": "rodeo"}),
    ],
)
@pytest.mark.filterwarnings("ignore:.*exact copies")
def test_a_frequency_table_is_its_rows(formula, options):
    data = table(options.get("family", "gaussian"), rows=100, rare=0.1)
    counted = fit(formula, data, weights="n", weight_type="frequency", **options)
    expanded = fit(formula, data.loc[data.index.repeat(data.n)], **options)
    assert (counted.nobs, counted.selected) == (data.n.sum(), expanded.selected)
    for ask in (lambda r: r.predict_interval(), lambda r: r.slopes("a", average=True)):
        pd.testing.assert_frame_equal(ask(counted), ask(expanded))


def test_whole_weights_on_two_outcomes_need_no_option():
    data = table("binomial", rare=0.2).query("n > 0")
    options = {"family": "binomial", "keep": True}
    counted = fit("y ~ a + g", data, weights="n", **options)
    expanded = fit(
        "y ~ a + g",
        data.loc[data.index.repeat(data.n)].assign(row=lambda d: np.arange(len(d))),
        **options,
    )
    assert_allclose(counted.coefficient_table(), expanded.coefficient_table(), 1e-6)


def test_other_whole_weights_get_a_warning_and_broken_frequencies_an_error():
    with pytest.warns(DataWarning, match='"frequency"'):
        fit("y ~ a", table("poisson"), family="poisson", weights="n")
    with pytest.raises(DataError, match="must be whole numbers"):
        fit("y ~ a", table(), weights="w", weight_type="frequency")


@pytest.mark.parametrize(
    ("family", "options"),
    [("gaussian", {}), ("poisson", {}), ("cox", {}), ("gaussian", {"groups": "site"})],
)
def test_the_default_intervals_are_the_limit_of_the_bootstrap(family, options):
    data = table(family, rare=0.2)
    result = fit(f"{response(family)} ~ s(x) + a + g", data, family=family, **options)
    many = result._bootstrap(drawn_without_selection(result, 4000))
    for ask in (
        lambda r: r.conf_int(at=data[:9]),
        lambda r: r.predict_interval(data[:9]),
    ):
        widths = (ask(own).eval("upper - lower") for own in (many, result))
        assert_allclose(*widths, rtol=0.05)


def drawn_without_selection(result, draws):
    """Selecting again in each draw is slow, and moves no interval."""
    with pytest.MonkeyPatch.context() as patch:
        resampler = type(result._default_draws.resampler)
        patch.setattr(resampler, "_linearised", lambda *_: None)
        patch.setattr(resampler, "_select", lambda self, _: self.state.fit)
        return result.bootstrap(draws)._draws


def test_a_draw_is_one_newton_step_under_its_weights(tmp_path):
    data = table(rows=2000)
    bootstrap = fit("y ~ a", data, keep=True).bootstrap(20)
    bootstrap.save(tmp_path / "draws.nps")
    ends = load(tmp_path / "draws.nps").draws("a", {"a": [0, 1]}).to_numpy()
    weights = (bootstrap._weights[draw] for draw in range(20))
    refits = [np.polyfit(data.a, data.y, 1, w=np.sqrt(w))[0] for w in weights]
    assert np.corrcoef(ends[1] - ends[0], refits)[0, 1] > 0.99


def test_brooks_is_a_name_for_the_clustered_scheme():
    result = fit("y ~ a", table())
    first, second = (result.bootstrap(5, scheme=s) for s in ("brooks", "clustered"))
    pd.testing.assert_frame_equal(first.conf_int(), second.conf_int())


def test_a_contrast_can_be_a_ratio():
    data = table("binomial", rows=600, rare=0.2)
    result = fit("y ~ g", data, family="binomial", keep=True, cov_type="nonrobust")
    counts = pd.crosstab(data.g, data.y).loc[["q", "p"], [1, 0]]
    theirs = sm.stats.Table2x2(counts.to_numpy())
    for which, name in (("mean", "riskratio"), ("linear", "oddsratio")):
        ours = result.contrast({"g": "q"}, {"g": "p"}, which=which, exponentiate=True)
        limits, pvalue = (
            getattr(theirs, f"{name}_{k}")() for k in ("confint", "pvalue")
        )
        wanted = [getattr(theirs, name), *limits, pvalue]
        assert_allclose(ours.iloc[0].drop("se"), wanted, rtol=1e-4)
    with pytest.raises(DataError, match="no ratio"):
        fit("y ~ a", table()).contrast({"a": -2}, {"a": 2}, exponentiate=True)


@pytest.mark.parametrize(
    ("q", "errors"), [(0.1, [29.398, 0.04024]), (0.5, [19.251, 0.028277])]
)
def test_a_quantiles_errors_are_those_of_quantreg(q, errors):
    """From summary(rq(foodexp ~ income, q), se = "nid")."""
    engel = sm.datasets.engel.load_pandas().data
    result = fit("foodexp ~ income", engel, family="quantile", q=q, keep=True)
    assert (result.coefficient_table()["se"] / errors).between(0.999, 1.15).all()


def test_a_heap_of_zeros_leaves_a_median_its_interval_elsewhere():
    rng = np.random.default_rng(0)
    x = rng.random(300)
    data = {"x": x, "y": np.maximum(rng.normal(4 * x - 1.9), 0)}
    limits = (
        fit("y ~ s(x)", data, family="quantile").predict_interval({"x": 0.8}).iloc[0]
    )
    assert limits["lower"] < 1.3 < limits["upper"] < limits["lower"] + 1.5


def test_prediction_intervals_survive_one_huge_mean():
    for rng in map(np.random.default_rng, (18, 23)):
        a, b = rng.normal(size=100), rng.lognormal(size=100)
        data = pd.DataFrame(
            {"a": a, "b": b, "y": rng.gamma(2, np.exp(1.5 * a) * b / 2)}
        )
        limits = fit("y ~ a + b", data, family="gamma").predict_interval(
            kind="prediction"
        )
        assert data.y.between(limits["lower"], limits["upper"]).mean() > 0.9


def test_tiny_binary_groups_get_a_warning():
    pairs = [(0, 0)] * 230 + [(1, 0)] * 12 + [(0, 1)] * 30 + [(1, 1)] * 28
    data = {"y": np.ravel(pairs), "after": [0, 1] * 300, "pair": np.arange(600) // 2}
    with pytest.warns(DataWarning, match="Laplace"):
        fit("y ~ after + (1 | pair)", data, family="binomial", keep=True)


def test_likelihoods_count_as_r_does():
    data = table("nb")
    theirs = smf.negativebinomial("y ~ a", data).fit(disp=0)
    ours = fit("y ~ a", data, family="nb", keep=True)
    assert_allclose([ours.aic, ours.bic], [theirs.aic, theirs.bic], rtol=1e-6)
    data = data.assign(k=data.y.clip(0, 5), trials=5)
    options = {"family": "binomial", "keep": True}
    shares = fit("I(k / 5) ~ a", data, weights="trials", **options)
    assert shares.llf == pytest.approx(fit("cbind(k, 5 - k) ~ a", data, **options).llf)


def test_keep_is_least_squares_on_longleys_data():
    """NIST's certified values."""
    data = sm.datasets.longley.load_pandas().data
    wanted = [-3482258.63459582, 15.0618722713733, -0.0358191792925910]
    assert_allclose(fit("TOTEMP ~ .", data, keep=True).params[:3], wanted, rtol=1e-8)


def test_a_short_collinear_table_gets_the_tests_of_least_squares():
    data = sm.datasets.longley.load_pandas().data
    theirs = sm.OLS(data.TOTEMP, sm.add_constant(data.iloc[:, 1:])).fit().pvalues
    ours = fit("TOTEMP ~ .", data, cov_type="nonrobust").term_tests()["pvalue"]
    assert_allclose(ours, theirs[1:], rtol=1e-4)


def test_a_risk_ratio_with_no_events_is_limited_from_above():
    trial = {"arm": ["drug"] * 30 + ["placebo"] * 30, "ill": [0] * 50 + [1] * 10}
    result = fit("ill ~ arm", trial, family="binomial", keep=True)
    ratio = result.contrast({"arm": "drug"}, {"arm": "placebo"}, exponentiate=True)
    assert 0.15 < ratio["upper"].item() < 0.5 and ratio["pvalue"].item() < 0.01
    assert any("Firth" in note for note in result.summary().notes)


@pytest.mark.parametrize("family", ["cox", "quantile"])
def test_a_level_of_one_row_is_about_as_unsure_as_one_row(family):
    data = table(family, rare=0.0).assign(event=True)
    result = fit(f"{response(family)} ~ a + g", data, family=family, keep=True)
    assert 0.9 < result.coefficient_table()["se"]["g[T.r]"] < 3


def test_a_curve_on_six_rows_is_no_surer_than_least_squares_allows():
    """R's BOD, where a line has p = 0.054."""
    data = {"time": [1, 2, 3, 4, 5, 7], "demand": [8.3, 10.3, 19, 16, 15.6, 19.8]}
    assert fit("demand ~ s(time)", data).term_tests()["pvalue"].item() > 0.02
