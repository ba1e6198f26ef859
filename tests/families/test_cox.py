"""Cox's model against statsmodels, R's survival package and plain loops."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from nonparsel import fit, screen
from nonparsel._families import Response, as_family
from nonparsel._families.survival.risk import concordance
from nonparsel._penalized import Blocks, Dense, Likelihood
from nonparsel.exceptions import DataWarning, FormulaError

LINES = "Surv(time, died) ~ a + b + g + offset(o)"


def patients(rows=240):
    """From no random stream. Times are rounded, so many tie and some are zero."""
    u = np.arange(1, rows + 1)[:, None] * np.sqrt([2, 3, 5, 7, 11, 13, 17]) % 1
    data = pd.DataFrame({"a": 4 * u[:, 0], "b": u[:, 1], "o": u[:, 2] / 2})
    data["g"] = np.array(list("uvw"))[(3 * u[:, 3]).astype(int)]
    life = -np.log(u[:, 4]) / np.exp(data.a - 2 + data.o + 0.7 * (data.g == "v"))
    time = np.minimum(life, 4 * u[:, 5]).round(1)
    return data.assign(time=time, died=1 * (life < 4 * u[:, 5]), w=0.5 + u[:, 6])


@pytest.fixture(scope="module")
def lines():
    return fit(LINES, patients(), keep=True)


def test_lines_are_those_of_phreg(lines):
    data = patients()
    model = smf.phreg("time ~ a + b + g", data, data.died, ties="efron", offset=data.o)
    theirs = model.fit()
    order = [model.exog_names.index(name) for name in lines.params.index]
    assert sorted(lines.params.index) == sorted(model.exog_names)
    assert_allclose(lines.params, theirs.params[order], atol=1e-6)
    assert lines.llf == pytest.approx(theirs.llf)
    assert lines.aic == pytest.approx(8 - 2 * theirs.llf)
    assert lines.bic == pytest.approx(4 * np.log(data.died.sum()) - 2 * theirs.llf)
    own = fit(LINES, data, keep=True, cov_type="nonrobust").coefficient_table()
    assert_allclose(own["se"], theirs.bse[order], rtol=1e-6)
    assert "hazard ratio" in str(lines.summary())


def test_a_weighted_fit_is_that_of_r():
    """From coxph(weights = w, robust = FALSE), concordance, resid and survfit."""
    data = patients()
    result = fit(LINES, data, keep=True, weights="w")
    assert_allclose(
        result.params[["a", "b", "g[T.v]", "g[T.w]"]],
        [0.974017, -0.248019, 0.805878, 0.1528],
        atol=1e-5,
    )
    assert result.llf == pytest.approx(-780.73815)
    assert result.concordance == pytest.approx(0.78402541)
    assert_allclose(
        result.resid[:4], [-0.056219, 0.617711, 0.945336, -0.091645], atol=1e-5
    )
    chances = result.predict_survival(data[:2], [0, 0.25, 1])
    assert_allclose(
        chances.to_numpy().ravel(),
        [0.931056, 0.662234, 0.206599, 0.824716, 0.328954, 0.014203],
        atol=1e-5,
    )


def test_the_check_of_proportional_hazards_is_cox_zph(lines):
    tests = lines.proportional_hazards().loc[["a", "b", "g", "All terms"]]
    assert_allclose(
        tests["statistic"], [0.26768, 12.40642, 0.48406, 13.56472], atol=1e-4
    )
    assert tests["df"].tolist() == [1, 1, 2, 4]


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.integers(2, 30))
def test_concordance_counts_the_pairs(seed, rows):
    rng = np.random.default_rng(seed)
    time, score, weights = rng.integers([0, 0, 1], [5, 9, 4], (rows, 3)).T * 1.0
    died = rng.random(rows) < 0.6
    later = (time > time[:, None]) | ((time == time[:, None]) & ~died)
    pairs = later * np.outer(weights * died, weights)
    right = (1 + np.sign(score[:, None] - score)) / 2
    wanted = (pairs * right).sum() / pairs.sum() if pairs.any() else np.nan
    found = concordance(Response(time, died), score, weights)
    assert found == pytest.approx(wanted, nan_ok=True)


def test_the_curvature_is_the_partial_likelihoods():
    data = patients()
    time = data.time + np.arange(len(data)) / 1e4
    y, x = (
        Response(time.to_numpy(), data.died.to_numpy(bool)),
        data[["a", "b"]].to_numpy(),
    )
    ones = np.ones(len(y))
    columns = Dense(Blocks([1, 1]), x.T)
    problem = Likelihood(y, ones, 0 * ones, as_family("cox"), columns).precise()
    found = problem.ridge(np.full(2, 1e9))
    model = smf.phreg("time ~ a + b", data.assign(time=time), data.died)
    gram = problem.quadratic(found).gram
    assert_allclose(gram.diagonal(), -model.hessian(found.beta).diagonal(), rtol=0.02)


@pytest.mark.parametrize(
    "response",
    [
        "Surv(time, died + 1)",
        "Surv(time, died == 1)",
        "Surv(event=died, time=time)",
        "Surv(span, died, type='right')",
        "Surv(np.sqrt(time), died)",
    ],
)
def test_spellings_of_the_same_response(lines, response):
    data = patients().assign(span=lambda d: pd.to_timedelta(d.time, unit="D"))
    result = fit(f"{response} ~ a + b + g + offset(o)", data, keep=True)
    assert_allclose(result.params, lines.params, atol=1e-7)


def test_the_dot_leaves_out_both_columns_and_gaps_are_dropped():
    data = patients()[["a", "time", "died"]].astype(float)
    data.loc[0, "time"] = data.loc[1, "died"] = np.nan
    result = fit("Surv(time, died == 1) ~ .", data)
    assert (list(result.table.index), result.nobs) == (["a"], len(data) - 2)


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        ("Surv(time, 0 * died) ~ a", {}, "no events"),
        ("Surv(time - 1, died) ~ a", {}, "negative"),
        ("Surv(time, died + (a > 2)) ~ a", {}, r"3 values \(0, 1"),
        ("Surv(time, g) ~ a", {}, "g == 'w'"),
        ("Surv(g, died) ~ a", {}, "numbers or durations"),
        ("Surv(time, time, died) ~ a", {}, "must be after the start"),
        ("Surv(time, died, type='left') ~ a", {}, "Left censoring"),
        ("Surv(o, time, type='interval2') ~ a", {}, "Interval"),
        ("Surv(time, died) ~ a:strata(g)", {}, "x:g"),
        ("Surv(time, died) ~ a", {"family": "poisson"}, "leave out family"),
        ("time ~ a", {"family": "cox"}, r"Surv\(time, event\)"),
        ("Surv(time, died) ~ a", {"time": "o"}, "goes in Surv"),
        *(
            ("Surv(time, died) ~ a", {"method": method}, "only COSSO")
            for method in ("rodeo", "mekro", "ifbis")
        ),
        ("Surv(time, died) ~ a | b", {}, "only COSSO"),
    ],
)
def test_refusals(formula, options, words):
    with pytest.raises(ValueError, match=words):
        fit(formula, patients(), **options)


def test_what_a_cox_fit_refuses(lines):
    with pytest.raises(FormulaError, match="only COSSO"):
        screen("Surv(time, died) ~ .", patients())
    with pytest.raises(ValueError, match="predict_survival"):
        lines.predict_interval(kind="prediction")
    with pytest.raises(ValueError, match="negative"):
        lines.predict_survival(times=[-1])
    with pytest.warns(DataWarning, match="followed"):
        lines.predict_survival(times=100)
    with pytest.raises(ValueError, match="needs a Cox model"):
        fit("time ~ a", patients()).predict_survival(times=1)


def test_an_effect_that_fades_is_reported():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"early": rng.random(400) < 0.5, "x": rng.random(400)})
    shape = np.where(data.early, 0.5, 2.0)
    data["time"] = (rng.exponential(size=400) / np.exp(data.x)) ** (1 / shape)
    summary = str(fit("Surv(time) ~ early + x", data, keep=True).summary())
    assert "not look proportional for early," in summary


def test_a_level_with_no_events_has_an_upper_limit():
    """With no events, the exact 97.5% limit on a Poisson mean is 3.7."""
    data = patients()
    data["died"] *= data.g != "w"
    result = fit("Surv(time, died) ~ g", data, keep=True)
    baseline = -np.log(result.predict_survival({"g": ["u"]}).iloc[0])
    expected = baseline.asof(data.time[data.g == "w"].to_numpy()).sum()
    upper = result.coefficient_table(exponentiate=True).loc["g[T.w]", "upper"]
    assert upper * expected == pytest.approx(3.7, rel=0.3)
    assert "no events where g is w" in str(result.summary())


def in_wards():
    """Twenty wards, whose hazards differ."""
    data = patients().assign(ward=lambda d: d.index // 12)
    return data.assign(time=data.time * np.exp(np.sin(data.ward**2)), z=data.ward % 2)


def test_groups_give_the_errors_of_rs_cluster():
    result = fit("Surv(time, died) ~ a + z", in_wards(), keep=True, groups="ward")
    table = result.coefficient_table()
    assert_allclose(table["estimate"], [0.7753, -0.2576], atol=1e-4)
    assert_allclose(table["se"], [0.0618, 0.2552], rtol=0.2)


def test_a_random_intercept_is_rs_gaussian_frailty():
    result = fit("Surv(time, died) ~ a + z + (1 | ward)", in_wards(), keep=True)
    table = result.coefficient_table()
    assert_allclose(table["estimate"], [0.8927, -0.2836], atol=0.01)
    assert_allclose(table["se"], [0.0829, 0.3229], rtol=0.15)
    assert result.variance_components.iloc[0] == pytest.approx(0.5695, rel=0.1)


def test_survival_curves_are_named_by_their_labels_or_their_values(lines):
    def names(at):
        legend = lines.plot("survival", at=at).axes[0].get_legend()
        return [text.get_text() for text in legend.get_texts()]

    at = pd.DataFrame({"a": [1.0, 2.5], "b": 0.5, "g": ["u", "v"], "o": 0.0})
    assert names(at.to_dict("list")) == ["a = 1, g = u", "a = 2.5, g = v"]
    assert names(at.set_axis(["Ann", "Bo"])) == ["Ann", "Bo"]
    assert names(at[:1]) == ["a = 1, b = 0.5, g = u"]
    assert names(at.iloc[[0, 0]].set_axis([0, 1])) == ["row 0", "row 1"]
