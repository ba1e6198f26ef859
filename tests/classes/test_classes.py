"""Ordinal and multinomial fits, against statsmodels and known truths."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import expit, softmax
from scipy.stats import chi2
from statsmodels.formula.api import mnlogit
from statsmodels.miscmodels.ordinal_model import OrderedModel
from statsmodels.tools.numdiff import approx_fprime, approx_hess

from nonparsel import DataError, FormulaError, fit, load

FAMILIES = ["ordinal", "multinomial"]
LINES = "y ~ g + a + b"


def chances(family, u, v):
    if family == "multinomial":
        return softmax(np.column_stack([0 * u, u, v - 0.3, 0.5 * (u - v)]), axis=1)
    below = expit(np.array([-1, 0.2, 1.3]) - np.asarray(u + v)[:, None])
    return np.diff(below, prepend=0, append=1)


def drawn(rng, p):
    return (rng.random(len(p))[:, None] > p.cumsum(axis=1)).sum(axis=1)


def table(family, rows=500, seed=0, curved=False):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(rows, 3)), columns=list("abc"))
    data["g"] = rng.choice(list("pqr"), rows)
    u = 1.5 * np.sin(2 * data.a) if curved else data.a
    truth = chances(family, u, -0.8 * data.b + 0.9 * (data.g == "q"))
    return data.assign(y=drawn(rng, truth)), truth


def test_multinomial_lines_are_statsmodels():
    data, _ = table("multinomial")
    ours = fit(LINES, data, family="multinomial", keep=True)
    theirs = mnlogit(LINES, data).fit(disp=0, tol=1e-12)
    found = ours.coefficient_table()
    assert list(found.index[:4]) == [
        *(f"{k}: Intercept" for k in (1, 2, 3)),
        "1: g[T.q]",
    ]
    for column, wanted in {
        "estimate": theirs.params,
        "shrunk": theirs.params,
        "se": theirs.bse,
        "pvalue": theirs.pvalues,
    }.items():
        assert_allclose(found[column], np.ravel(wanted), atol=1e-6)
    assert_allclose(ours.predict(data), theirs.predict(data), atol=1e-7)
    assert_allclose([ours.llf, ours.aic], [theirs.llf, theirs.aic])
    assert ours.rsquared == pytest.approx(theirs.prsquared, abs=1e-6)
    margins, slopes = theirs.get_margeff(), ours.slopes("a", average=True)
    assert_allclose(slopes["estimate"], margins.margeff[2], atol=1e-7)
    assert_allclose(slopes["se"], margins.margeff_se[2], rtol=1e-4)
    picks = np.eye(15)[[1, 2, 6, 7, 11, 12]]
    wanted = theirs.wald_test(picks, scalar=True).pvalue
    assert ours.term_tests().loc["g", "pvalue"] == pytest.approx(wanted, rel=1e-4)


def test_ordinal_lines_are_statsmodels():
    data, _ = table("ordinal")
    ours = fit(LINES, data, family="ordinal", keep=True)
    model = OrderedModel.from_formula(LINES, data, distr="logit")
    theirs = model.fit(method="newton", disp=0)
    found = ours.coefficient_table()
    assert list(found.index[:4]) == ["0|1", "1|2", "2|3", "g[T.q]"]
    cuts = model.transform_threshold_params(theirs.params)[1:-1]
    assert_allclose(found["estimate"], [*cuts, *theirs.params[:4]], atol=1e-5)
    assert_allclose(found["se"].iloc[[3, 4, 5, 6, 0]], theirs.bse[:5], rtol=1e-4)
    assert_allclose(ours.predict(data), theirs.predict(data), atol=1e-6)
    assert_allclose(
        ours.predict(data, "linear"), theirs.predict(data, which="linpred"), atol=1e-5
    )
    assert_allclose([ours.llf, ours.bic], [theirs.llf, theirs.bic])
    ratio = ours.contrast({"a": 1}, {"a": 0}, which="linear", exponentiate=True)
    wanted = ours.coefficient_table(exponentiate=True).loc[["a"], ratio.columns]
    assert_allclose(ratio, wanted, rtol=1e-5)


def test_groups_give_the_cluster_sandwich():
    data, _ = table("multinomial", 300)
    data = data.loc[data.index.repeat(3)].assign(unit=lambda d: d.index)
    ours = fit(LINES, data, family="multinomial", keep=True, groups="unit")
    once = mnlogit(LINES, data[::3]).fit(disp=0, cov_type="HC0")
    assert_allclose(ours.coefficient_table()["se"], np.ravel(once.bse), rtol=0.025)


def test_the_check_of_proportional_odds_is_the_score_test():
    data, _ = table("ordinal")
    ours = fit("y ~ a + b", data, family="ordinal", keep=True)
    x, rows = data[["a", "b"]].to_numpy(), np.arange(len(data))

    def likelihood(p):
        below = expit(p[:3] - x @ p[3:].reshape(2, 3))
        return np.log(np.diff(below, prepend=0, append=1)[rows, data.y]).sum()

    point = np.append(ours.params[:3], np.repeat(ours.params[3:], 3))
    score = approx_fprime(point, likelihood, centered=True)
    wanted = score @ np.linalg.solve(-approx_hess(point, likelihood), score)
    found = ours.proportional_odds().loc["All terms"]
    assert_allclose(found, [wanted, 4, chi2.sf(wanted, 4)], rtol=1e-3)
    assert "proportional" not in str(ours)
    unordered = fit("y ~ s(a) + b", table("multinomial", 1500)[0], family="ordinal")
    assert "do not look proportional" in " ".join(str(unordered).split())


@pytest.mark.parametrize("family", FAMILIES)
def test_curves_are_selected_and_their_intervals_cover(family):
    covered, exact = [], 0
    for seed in range(6):
        data, truth = table(family, 600, seed, curved=True)
        result = fit("y ~ s(.)", data, family=family)
        exact += result.selected == ["s(a)", "s(b)", "g"]
        limits = result.predict_interval(alpha=0.1)
        assert_allclose(limits["estimate"], np.ravel(result.fittedvalues))
        covered.append(
            pd.Series(truth.ravel(), limits.index)
            .between(limits.lower, limits.upper)
            .mean()
        )
        assert result.term_tests()["pvalue"]["s(a)"] < 1e-6
    assert exact >= 5 and 0.84 < np.mean(covered) < 0.97


@pytest.mark.parametrize("family", FAMILIES)
def test_two_classes_are_logistic_regression(family):
    data = table(family)[0].eval("y = y > 1")
    ours, plain = (fit(LINES, data, family=f, keep=True) for f in (family, "binomial"))
    assert_allclose(ours.predict()[True], plain.predict(), atol=1e-7)


@settings(max_examples=5, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.permutations(range(4)))
def test_the_reference_class_and_the_order_of_rows_change_nothing(seed, order):
    data, _ = table("multinomial", 200, seed, curved=True)
    other = data.assign(y=pd.Categorical(data.y, order))[::-1]
    one, two = (fit("y ~ s(.)**2", d, family="multinomial") for d in (data, other))
    assert list(two.predict().columns) == order
    assert_allclose(two.predict(data)[[0, 1, 2, 3]], one.predict(data), atol=1e-7)
    assert_allclose(two.term_tests()["pvalue"], one.term_tests()["pvalue"], atol=1e-5)


@pytest.mark.parametrize("family", FAMILIES)
def test_a_whole_weight_is_so_many_rows(family):
    data, _ = table(family, 200)
    data["w"] = np.arange(200) % 3 + 1
    one = fit(LINES, data, family=family, keep=True, weights="w")
    two = fit(
        LINES, data, family=family, keep=True, weights="w", weight_type="frequency"
    )
    assert_allclose(one.coefficient_table(), two.coefficient_table(), atol=1e-6)
    options = {"family": family, "weight_type": "sampling"}
    small, large = (fit(LINES, data, weights=k * data.w, **options) for k in (1, 900))
    assert_allclose(small.coefficient_table(), large.coefficient_table(), atol=1e-6)


@pytest.mark.parametrize("keep", [True, False])
@pytest.mark.parametrize("family", FAMILIES)
def test_a_class_of_one_row_gets_a_note_and_finite_numbers(family, keep):
    data, _ = table(family, 200)
    data.loc[0, "y"] = 9
    result = fit("y ~ g + s(a) + b", data, family=family, keep=keep)
    assert "Few rows of y are '9' (1)" in " ".join(str(result).split())
    for found in (
        result.coefficient_table(exponentiate=True),
        result.predict_interval(),
        result.contrast({"g": "q"}, {"g": "p"}),
        result.term_tests(),
    ):
        assert np.isfinite(found.astype(float)).all(axis=None)


@pytest.mark.parametrize("family", FAMILIES)
def test_predictions_in_every_form(family, tmp_path):
    data, _ = table(family, curved=True)
    names = ["none", "mild", "bad", "worst"]
    data["y"] = pd.Categorical.from_codes(data.y, names, ordered=True)
    result = fit("y ~ s(.)", data, family=family)
    new = data[:4].assign(a=[0, np.nan, 50, 1], g=["p", "p", "q", "new"])
    found = result.predict(new, unseen="average")
    assert list(found.columns) == names
    assert_allclose(found.sum(axis=1, skipna=False), [1, np.nan, 1, 1])
    likeliest = result.predict(new, "class", unseen="average")
    assert likeliest.dropna().tolist() == found.dropna().idxmax(axis=1).tolist()
    assert likeliest.isna().tolist() == [False, True, False, False]
    parts, linear = result.predict(data, "terms"), result.predict(data, "linear")
    if family == "multinomial":
        parts, linear = parts["bad"], linear["bad"]
        assert_allclose(np.exp(linear), result.predict().eval("bad / none"))
    assert_allclose(parts.sum(axis=1), linear, atol=1e-10)
    assert result.predict_interval(data[:0]).empty and result.predict(data[:0]).empty
    assert abs(result.contrast({"a": 1}, {"a": 0})["estimate"].sum()) < 1e-12
    dropped = result.slopes("c", average=True)
    assert (dropped["estimate"] == 0).all() and (dropped["se"] > 1e-3).all()
    result.save(tmp_path / "fit.nps")
    for again in (load(tmp_path / "fit.nps"), pickle.loads(pickle.dumps(result))):
        assert str(again) == str(result)
        pd.testing.assert_frame_equal(again.effects(), result.effects())


@pytest.mark.parametrize("family", FAMILIES)
def test_the_stacks_reach_one(family):
    data, _ = table(family, curved=True)
    result = fit("y ~ s(a) * g + b", data, family=family, keep=True)
    curve, bars = result.plot(terms=["a", "g"]).axes
    assert curve.collections[-1].get_paths()[0].vertices[:, 1].max() == pytest.approx(1)
    wanted = result.predict(
        {
            "g": ["p"],
            "a": data.a.quantile(0.5, "lower"),
            "b": data.b.quantile(0.5, "lower"),
        }
    )
    assert_allclose([bar.get_height() for bar in bars.patches[::3]], wanted.iloc[0])
    for kind in ("components", "coefficients", "path"):
        assert result.plot(kind, bands=kind == "components").axes


@pytest.mark.parametrize("family", FAMILIES)
def test_noise_keeps_nothing_and_everything_still_works(family):
    data, _ = table(family)
    result = fit("y ~ s(c)", data, family=family)
    assert not result.selected and "Dropped" in str(result)
    shares = data.y.value_counts(normalize=True).sort_index()
    assert_allclose(result.predict({"c": [0]}).iloc[0], shares)
    assert np.isfinite(result.predict_interval()).all(axis=None)
    assert result.effects().empty and result.conf_int().empty and result.plot().axes
    assert np.isfinite(result.conf_int(terms=["c"])["upper"]).all()


@pytest.mark.parametrize(
    ("formula", "options", "error", "words"),
    [
        ("g ~ a", {"family": "ordinal"}, DataError, "in which order"),
        ("a ~ b", {}, DataError, "limit is 50"),
        ("I(y * 0) ~ a", {}, DataError, "one class"),
        ("g ~ a", {"family": "gaussian"}, DataError, "multinomial"),
        ("y ~ a + offset(b)", {}, FormulaError, "no offset"),
        ("y ~ a + (1 | g)", {}, FormulaError, "groups="),
        ("y ~ a", {"time": "b"}, FormulaError, "time="),
        ("y ~ a", {"estimator": "onestep"}, ValueError, "auto"),
        ("y ~ a | b", {}, ValueError, "LAGR cannot"),
    ],
)
def test_refusals(formula, options, error, words):
    with pytest.raises(error, match=words):
        fit(formula, table("ordinal")[0], **{"family": "multinomial"} | options)
