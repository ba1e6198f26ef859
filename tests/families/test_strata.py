"""Cox's model with strata and late entry, and the limits of survival curves."""

import json
import pickle
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from nonparsel import DataWarning, fit, load
from nonparsel._families import Response
from nonparsel._families.survival.cox import Cox
from nonparsel._families.survival.risk import RiskSets, concordance
from nonparsel._penalized import Blocks, Dense, Fit
from nonparsel._penalized.likelihood import Likelihood
from nonparsel._penalized.refit import sound_start
from nonparsel.sklearn import COSSOSurvival

FOLDER = Path(__file__).parent / "in_r"
IN_R = json.loads((FOLDER / "cox.json").read_text())
BOTH = "Surv(start, stop, died) ~ s(a) + b + s(noise) + strata(g)"


@cache
def like_r(name):
    case = IN_R[name]
    data = pd.read_csv(FOLDER / f"{case['data']}.csv")
    options = {key: case[key] for key in ("weights", "groups") if key in case}
    return fit(case["formula"], data, keep=True, cov_type="nonrobust", **options), data


def cohort(rows=400, strata=4, seed=0):
    """``noise`` goes with the stratum's hazard, and with nothing within a stratum."""
    rng = np.random.default_rng(seed)
    g, level = np.arange(rows) % strata, np.linspace(-2, 2, strata)
    a, b, start = rng.uniform(-1, 1, rows), rng.normal(size=rows), rng.random(rows)
    life = rng.exponential(np.exp(-(2 * a**2 + 0.7 * b + level[g])))
    columns = {"a": a, "b": b, "noise": 3 * level[g] + rng.normal(size=rows), "g": g}
    times = {"start": start, "stop": start + life.clip(max=2), "died": life < 2}
    return pd.DataFrame(columns | times)


@pytest.fixture(scope="module")
def selected():
    return fit(BOTH, cohort())


@pytest.mark.parametrize("name", IN_R)
def test_equals_r(name):
    case, (result, data) = IN_R[name], like_r(name)
    table = result.coefficient_table()
    assert_allclose(table["estimate"], case["coef"], atol=1e-6)
    assert_allclose(table["se"], case["se"], rtol=1e-5)
    assert_allclose(result.llf, case["llf"][0], rtol=1e-9)
    assert_allclose(result.concordance, case["concordance"][0], rtol=1e-9)
    assert_allclose(
        result.resid.drop(index=range(9, len(data)), errors="ignore")[:8],
        case["resid"],
        atol=1e-5,
    )
    if "weights" not in case:  # R's clock has no weights.
        assert_allclose(result.proportional_hazards()["statistic"], case["zph"], 1e-4)
    if case["estimate"]:
        found = result.survival_interval(data.iloc[[1, 6]], case["times"])
        assert found.index.tolist() == np.repeat([1, 6], len(case["times"])).tolist()
        assert found["time"].tolist() == 2 * case["times"]
        for column in ("estimate", "lower", "upper"):
            assert_allclose(found[column], case[column], atol=1e-5)


def test_the_case_that_the_validate_vignette_works_by_hand():
    result = like_r("worked")[0]
    r = np.exp(beta := result.params["x"])
    totals = [r + 1, r + 2, 3 * r + 2, 3 * r + 1, 3 * r + 1, 3 * r + 2, 2 * r + 2]
    assert result.llf == pytest.approx(4 * beta - np.log(totals).sum())
    assert beta == pytest.approx(-0.0211052, abs=1e-6)


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.integers(0, 10_000), st.integers(1, 40), st.integers(1, 5), st.booleans())
def test_risk_sets_equal_their_definition(seed, rows, strata, is_late):
    """Hazards of such unlike sizes would defeat a difference of cumulative sums."""
    rng = np.random.default_rng(seed)
    start = rng.integers(0, 9, rows) * float(is_late)
    stop, g = start + rng.integers(1, 7, rows), rng.integers(0, strata, rows) * 3
    died, w = rng.random(rows) < 0.7, rng.uniform(0.5, 2, rows)
    hazards = np.exp(20.0 * rng.integers(-3, 4, rows))
    llf, expected, pairs, agreed = 0.0, np.zeros(rows), 0.0, 0.0
    for k, t in set(zip(g[died], stop[died], strict=True)):
        at_risk = (g == k) & (start < t) & (t <= stop)
        tied = at_risk & died & (stop == t)
        for step, i in enumerate(np.flatnonzero(tied)):
            risks = hazards * (at_risk - tied * step / tied.sum())
            llf += w[i] * np.log(hazards[i]) - w[tied].mean() * np.log(w @ risks)
            expected += w[tied].mean() * risks / (w @ risks)
            others = w[i] * w * (at_risk & ~tied)
            pairs += others.sum()
            agreed += others @ (1 + np.sign(hazards[i] - hazards)) / 2
    response = Response(stop, died, entry=start if is_late else None, stratum=g)
    sets = RiskSets(response, hazards, w)
    assert sets.log_likelihood() == pytest.approx(llf, abs=1e-9)
    assert_allclose(sets.expected, expected, rtol=1e-9)
    wanted = agreed / pairs if pairs else np.nan
    assert_allclose(concordance(response, hazards, w), wanted, atol=1e-9)


def test_selection_looks_only_within_strata(selected):
    assert selected.selected == ["s(a)", "b"]
    assert selected.table.loc["s(noise)", "probability"] < 0.5
    assert "s(noise)" in fit(BOTH.removesuffix(" + strata(g)"), cohort()).selected


def test_matched_pairs_are_a_logistic_regression_on_differences():
    import statsmodels.api as sm

    data = cohort(600, 300).assign(life=lambda d: d.stop - d.start + d.a / 1e4 + 1)
    formula = "Surv(life) ~ b + noise + strata(g)"
    result = fit(formula, data, keep=True, cov_type="nonrobust")
    gaps = data[:300].drop(columns="died") - data[300:].drop(columns="died").to_numpy()
    wanted = sm.Logit(gaps["life"] < 0, gaps[["b", "noise"]]).fit(disp=0)
    assert_allclose(result.params, wanted.params, atol=1e-6)
    assert_allclose(result.coefficient_table()["se"], wanted.bse, rtol=1e-5)
    for groups in (None, "g", data.index.to_numpy()):
        robust = fit(formula, data, keep=True, groups=groups).coefficient_table()
        assert_allclose(robust["se"], wanted.bse, rtol=0.1)


def test_cutting_follow_up_changes_nothing_even_with_rounding():
    data = cohort(120).round(1).query("stop > start + 0.15")
    cut = data["start"] + 0.1
    pieces = [data.assign(stop=cut, died=False), data.assign(start=cut + 1e-13)]
    formula = "Surv(start, stop, died) ~ b + strata(g)"
    whole, split = (fit(formula, d, keep=True) for d in (data, pd.concat(pieces)))
    assert_allclose([split.llf, *split.params], [whole.llf, *whole.params], rtol=1e-7)


def test_copies_within_groups_add_no_evidence():
    data = cohort(150).assign(id=range(150))
    once, often = (fit(BOTH, pd.concat([data] * k), groups="id") for k in (1, 6))
    assert often.selected == once.selected == ["s(a)", "b"]
    errors = [r.coefficient_table().loc["b", "se"] for r in (once, often)]
    assert errors[1] == pytest.approx(errors[0], rel=0.2)
    limits = [r.survival_interval(data[1:2], 0.8).iloc[0] for r in (once, often)]
    widths = [own["upper"] - own["lower"] for own in limits]
    assert widths[1] == pytest.approx(widths[0], rel=0.25)


def test_a_factor_may_have_an_effect_in_each_stratum():
    data, left = (
        cohort(200, 2).assign(high=lambda d: d.b > 0),
        "Surv(start, stop, died)",
    )
    table = fit(
        f"{left} ~ high * C(g) + strata(g)", data, keep=True
    ).coefficient_table()
    apart = [
        fit(f"{left} ~ high", own, keep=True).params.iloc[0]
        for _, own in data.groupby("g")
    ]
    assert_allclose(table["estimate"].iloc[[0, 2]].cumsum(), apart, atol=1e-5)
    assert table["pvalue"].isna().tolist() == [False, True, False]


def test_strata_cross_leave_the_dot_and_absorb_what_is_constant():
    data = cohort(200).drop(columns=["a", "noise"]).assign(h=lambda d: d.index % 3)
    data.loc[0, "h"] = np.nan
    one, two = (
        fit(f"Surv(start, stop, died) ~ . + {strata}", data, keep=True)
        for strata in ("strata(g, h)", "strata(h) + strata(g)")
    )
    assert (list(one.table.index), one.nobs) == (["b"], 199)
    assert one.llf == pytest.approx(two.llf)
    with pytest.warns(DataWarning, match="constant within every stratum.*: size"):
        found = fit(
            "Surv(start, stop, died) ~ . + strata(g, h)",
            data.assign(size=data.g**2),
            keep=True,
        )
    assert_allclose(found.params, one.params)
    assert_allclose(
        found.survival_interval(data[1:3], 0.9), one.survival_interval(data[1:3], 0.9)
    )


@pytest.mark.parametrize("estimator", ["onestep", "exact"])
def test_the_papers_estimators(estimator):
    formula = "Surv(start, stop, died) ~ s(a, k=4) + b + noise + strata(g)"
    result = fit(formula, cohort(200), estimator=estimator, folds=3)
    assert {"s(a)", "b"} <= set(result.selected)
    assert result.table.loc["noise", "effect"] < 0.5


def test_new_rows_need_a_stratum_that_was_seen(selected):
    new = pd.DataFrame({"a": 0.0, "b": 0.0, "g": [1, np.nan, 2]})
    found = selected.survival_interval(new, [0, 1])
    assert found.loc[1].drop(columns="time").isna().all(axis=None)
    assert (found.loc[0].iloc[0, 1:] == 1).all()
    assert found.loc[0].iloc[1, [2, 1, 3]].diff()[1:].gt(0).all()
    assert_allclose(
        found["estimate"], selected.predict_survival(new, [0, 1]).to_numpy().ravel()
    )
    assert selected.predict(new.drop(columns="g")).notna().all()
    with pytest.raises(ValueError, match="stratum in which g is 9"):
        selected.predict_survival(new.assign(g=9), 1)
    with pytest.raises(ValueError, match="'g'"):
        selected.predict_survival(new.drop(columns="g"), 1)
    data = cohort(100)
    nested = fit("Surv(stop, died) ~ b + strata(g, h)", data.assign(h=data.g > 1))
    with pytest.raises(ValueError, match="g is 0 and h is True"):
        nested.predict_survival({"b": [0], "g": [0], "h": [True]}, 1)


def test_a_stratum_with_no_events():
    data, formula = cohort(200), "Surv(start, stop, died) ~ b + strata(g)"
    result = fit(formula, data.assign(died=data.died & (data.g > 0)), keep=True)
    assert_allclose(result.params, fit(formula, data.query("g > 0"), keep=True).params)
    assert "where g is 0" in " ".join(str(result).split())
    with pytest.warns(DataWarning, match="g is 0 had no events"):
        found = result.survival_interval(data[:1], 1)
    assert_allclose(found.iloc[0], [1, 1, np.nan, np.nan])


def test_saved_and_drawn(selected, tmp_path):
    new, path = cohort()[:3], tmp_path / "fit.nps"
    selected.save(path)
    for again in (load(path), pickle.loads(pickle.dumps(selected))):
        assert_allclose(
            again.survival_interval(new, 1), selected.survival_interval(new, 1)
        )
    (ax,) = selected.plot("survival", at=new, bands=True).axes
    assert len(ax.collections) == len(ax.lines) == 3
    lines = selected.plot("survival").axes[0].lines
    for fitted, seen in zip(lines[::2], lines[1::2], strict=True):
        assert np.abs(fitted.get_ydata() - seen.get_ydata()).mean() < 0.1
    assert selected.plot("hazards").axes[0].has_data()


def test_the_score_compares_within_strata():
    data = cohort(200)
    x, y = data[["b", "g"]], data[["stop", "died"]]
    model = COSSOSurvival(terms="b + strata(g)").fit(x, y)
    assert model.score(x, y) == pytest.approx(model.result_.concordance)


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        ("Surv(stop, start, died) ~ b", {}, "'start' must be after the start 'stop'"),
        ("Surv(stop, died, type='counting') ~ b", {}, "does not suit"),
        ("Surv(stop, died) ~ b * strata(g)", {}, r"x:g \+ strata"),
        ("Surv(stop, died) ~ s(b, by=strata(g))", {}, "by itself"),
        ("Surv(stop, died) ~ b + strata(g, sep='')", {}, "no options"),
        ("stop ~ b + strata(g)", {}, "Cox model"),
        ("Surv(start, stop, died) ~ b + (1 | g)", {}, "Random effects"),
        ("Surv(stop, died) ~ gappy + strata(g)", {"missing": "impute"}, "impute"),
        (BOTH, {"groups": "g", "estimator": "onestep"}, "groups="),
    ],
)
def test_refusals(formula, options, words):
    data = cohort(80).assign(gappy=lambda d: d.a.where(d.index > 4))
    with pytest.raises(ValueError, match=words):
        fit(formula, data, **options)


@pytest.mark.parametrize("terms", ["karno:g + strata(g)", "karno + strata(g)"])
def test_strata_have_no_hazard_ratio(terms):
    rng = np.random.default_rng(0)
    data = {"karno": rng.random(80), "g": ["a", "b"] * 40, "t": rng.exponential(1, 80)}
    result = fit(f"Surv(t) ~ {terms}", data, keep=True)
    with pytest.raises(ValueError, match="g sets the strata"):
        result.contrast({"g": "a"}, {"g": "b"})


def test_a_step_that_fits_worse_than_no_terms_is_no_start():
    """From there, Fisher scoring can end where every hazard is clipped alike."""
    rng = np.random.default_rng(0)
    x, ones = rng.normal(size=500), np.ones(500)
    response = Response(rng.exponential(np.exp(-x)), ones > 0)
    problem = Likelihood(response, ones, 0 * x, Cox(), Dense(Blocks([1]), x[None]))
    near, far = (Fit(0.0, np.array([slope]), np.ones(1)) for slope in (1.0, 4.0))
    assert sound_start(problem, near, problem.at(0 * x), 1.0) is near
    assert sound_start(problem, far, problem.at(0 * x), 1.0) is None
