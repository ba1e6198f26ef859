"""``validate`` against scikit-learn, statsmodels and plain NumPy."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit, logit
from scipy.stats import t as student
from sklearn import metrics
from statsmodels.duration.survfunc import SurvfuncRight
from statsmodels.stats.proportion import proportion_confint

from nonparsel import DataError, DataWarning, fit, load
from nonparsel._base.validation.measures import auc
from nonparsel._formula import read_design
from nonparsel._formula.newdata.outcomes import read_outcomes


def cohort(seed, rows=300):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.normal(size=rows), "g": rng.choice(list("pq"), rows)})
    eta = 0.8 * data.x + 0.7 * (data.g == "q")
    life, exposure = rng.exponential(np.exp(-eta)), rng.uniform(1, 3 + seed, rows)
    end = rng.uniform(0.2, 3, rows)
    return data.assign(
        y=rng.normal(eta + 6),
        ill=np.where(rng.random(rows) < expit(eta), "yes", "no"),
        wins=rng.binomial(5, expit(eta)),
        exposure=exposure,
        count=rng.poisson(exposure * np.exp(eta)),
        time=np.ceil(20 * np.minimum(life, end)),
        died=1 * (life < end),
        w=rng.integers(1, 4, rows),
    )


OLD, NEW = cohort(0), cohort(1)


def check(report, **expected):
    found = report.statistics[list(expected)].to_dict()
    assert found == pytest.approx(expected, rel=1e-5, nan_ok=True)


def slope(y, linear, family, **options):
    model = sm.GLM(y, sm.add_constant(np.asarray(linear)), family, **options)
    return np.asarray(model.fit().params)[1]


def test_every_method_scores_its_own_predictions(fitter, table):
    result, new = fitter(table[:80], "a b"), table[80:]
    mu, null = result.predict(new), np.sum((new.y - table.y[:80].mean()) ** 2)
    limits = result.predict_interval(new, 0.3, "prediction")
    check(
        result.validate(new, alpha=0.3),
        null_deviance=null,
        rsquared=1 - np.sum((new.y - mu) ** 2) / null,
        rmse=metrics.root_mean_squared_error(new.y, mu),
        calibration_slope=np.polyfit(mu, new.y, 1)[0],
        coverage=new.y.between(limits.lower, limits.upper).mean(),
        width=(limits.upper - limits.lower).mean(),
    )


def test_two_outcomes_keep_the_coding_of_the_fit():
    result = fit("ill ~ x + g", OLD, family="binomial")
    y, p = 1.0 * (NEW.ill == "yes"), result.predict(NEW)
    report = result.validate(NEW.assign(ill=pd.Categorical(NEW.ill, ["yes", "no"])))
    constant = np.full(300, (OLD.ill == "yes").mean())
    check(
        report,
        deviance=600 * metrics.log_loss(y, p),
        null_deviance=600 * metrics.log_loss(y, constant),
        auc=metrics.roc_auc_score(y, p),
        brier=metrics.brier_score_loss(y, p),
        observed_over_expected=y.sum() / p.sum(),
        calibration_slope=slope(y, logit(p), sm.families.Binomial()),
    )
    tenths = y.groupby(pd.qcut(p, 10), observed=True)
    limits = proportion_confint(tenths.sum(), tenths.size(), method="wilson")
    found = report.calibration[["observed", "lower", "upper"]].T
    np.testing.assert_allclose(found, [tenths.mean(), *limits], atol=1e-4)
    assert "coverage" not in report.statistics
    assert "1 for 'yes'" in str(report) and "<table>" in report._repr_html_()
    points = report.plot().axes[0].lines[0].get_xydata()
    np.testing.assert_allclose(points, report.calibration[["predicted", "observed"]])


def test_two_counts_score_as_their_trials():
    result = fit("cbind(wins, 5 - wins) ~ x", OLD, family="binomial")
    y, p = np.ravel(np.arange(5) < NEW[["wins"]].values), result.predict(NEW).repeat(5)
    check(
        result.validate(NEW, alpha=None),
        auc=metrics.roc_auc_score(y, p),
        calibration_slope=slope(1.0 * y, logit(p), sm.families.Binomial()),
    )
    with pytest.raises(DataError, match="negative count"):
        result.validate(NEW.assign(wins=6))


def test_the_constant_has_the_fitted_rate_and_the_new_offset():
    result = fit("count ~ x + offset(log(exposure))", OLD, family="poisson")
    y, mu, offset = NEW["count"], result.predict(NEW), np.log(NEW.exposure)
    constant = NEW.exposure * OLD["count"].sum() / OLD.exposure.sum()
    poisson = sm.families.Poisson()
    check(
        result.validate(NEW, alpha=None),
        deviance=300 * metrics.mean_poisson_deviance(y, mu),
        null_deviance=300 * metrics.mean_poisson_deviance(y, constant),
        calibration_slope=slope(y, np.log(mu) - offset, poisson, offset=offset),
    )
    with pytest.raises(DataError, match="must be 0 or more"):
        result.validate(NEW.assign(count=-1))


def test_a_quantile_is_scored_by_its_check_loss():
    result = fit("y ~ x", OLD, family="quantile", q=0.8)
    mu, report = result.predict(NEW), result.validate(NEW)
    loss = metrics.mean_pinball_loss(NEW.y, mu, alpha=0.8)
    check(report, check_loss=loss, share_below=(NEW.y < mu).mean())
    assert report.plot().axes[0].lines[1].get_ydata()[0] == 0.8


def test_the_slope_of_a_t_fit_is_that_of_its_likelihood():
    from scipy.optimize import minimize

    result, y = fit("y ~ x", OLD, family="t"), NEW.y * 0.7 + 30 * (NEW.index < 5)
    mu, law = result.predict(NEW), student(**result.shape)
    best = minimize(lambda b: -law.logpdf(y - b[0] - b[1] * mu).sum(), [0, 0.7]).x
    found = result.validate(NEW.assign(y=y), alpha=None).statistics
    assert found["calibration_slope"] == pytest.approx(best[1], abs=1e-3)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_the_slope_does_not_depend_on_the_units(unit):
    family = sm.families.Gaussian(sm.families.links.Log())
    result = fit("y ~ x", OLD.assign(y=OLD.y * unit), family=family)
    wanted = slope(NEW.y, np.log(result.predict(NEW) / unit), family)
    report = result.validate(NEW.assign(y=NEW.y * unit), alpha=None)
    check(report, calibration_slope=wanted)


@pytest.fixture(scope="module")
def cox():
    return fit("Surv(time, died) ~ x + g", OLD)


def test_a_cox_model_is_checked_for_order_and_for_risk(cox):
    report, eta = cox.validate(NEW, time=15), cox.predict(NEW, "linear").to_numpy()
    time, died = NEW.time.to_numpy(), NEW.died.to_numpy() == 1
    first = died[:, None] & ((time[:, None] < time) | (time[:, None] == time) & ~died)
    model = sm.PHReg(time, eta[:, None], died, ties="efron")
    risk = 1 - cox.predict_survival(NEW, 15).iloc[:, 0]
    known = np.minimum(time, OLD.time.max())
    expected = -np.log(np.diag(cox.predict_survival(NEW, known))).sum()
    check(
        report,
        concordance=(eta[:, None] > eta)[first].mean(),
        deviance=-2 * model.loglike(np.ones(1)),
        null_deviance=-2 * model.loglike(np.zeros(1)),
        calibration_slope=model.fit().params[0],
        observed_over_expected=died[time == known].sum() / expected,
        predicted=risk.mean(),
    )
    for k, rows in NEW.groupby(pd.qcut(eta, 5, labels=False) + 1):
        curve = SurvfuncRight(rows.time, rows.died)
        last = curve.surv_times.searchsorted(15, "right") - 1
        seen, error = 1 - curve.surv_prob[last], curve.surv_prob_se[last]
        size = seen * (1 - seen) / error**2
        limits = proportion_confint(seen * size, size, method="wilson")
        wanted = [60, risk[rows.index].mean(), seen, *limits]
        np.testing.assert_allclose(report.calibration.loc[k], wanted, atol=1e-4)
    assert len(report.plot().axes) == 2
    with pytest.raises(ValueError, match="time must be at most"):
        cox.validate(NEW, time=1000)


def test_events_are_coded_as_in_the_fit(cox):
    one_two = fit("Surv(time, died) ~ x + g", OLD.assign(died=OLD.died + 1))
    check(
        one_two.validate(NEW.assign(died=NEW.died + 1)), **cox.validate(NEW).statistics
    )
    check(cox.validate(NEW.assign(died=1)), events=300)
    check(one_two.validate(NEW.assign(died=1)), events=0, concordance=np.nan)
    for result, died in [(one_two, NEW.died), (cox, NEW.died + 1)]:
        with pytest.raises(DataError, match="were coded"):
            result.validate(NEW.assign(died=died))
    with pytest.raises(DataError, match="numbers in the fit"):
        cox.validate(NEW.assign(time=pd.to_timedelta(NEW.time, "D")))


@pytest.mark.parametrize(
    ("response", "family"),
    [
        ("log(`y (mg)`)", "gaussian"),
        ("I(ill == 'yes')", "binomial"),
        ("cbind(wins, 5 - wins)", "binomial"),
        ("Surv(time=pmin(time, 30), event=died == 1 & time <= 30)", "cox"),
    ],
)
def test_a_computed_response_is_read_again_after_saving(response, family, tmp_path):
    old, new = (data.rename(columns={"y": "y (mg)"}) for data in (OLD, NEW))
    result = fit(f"{response} ~ x", old, family=family)
    assert result.validate(old, alpha=None).statistics["deviance"] == pytest.approx(
        result.deviance
    )
    result.save(tmp_path / "fit.nps")
    found = load(tmp_path / "fit.nps").validate(new, alpha=None)
    check(found, **result.validate(new, alpha=None).statistics)


def test_a_response_keeps_the_values_that_the_fit_fixed(tmp_path):
    result, new = fit("I(y - y.mean()) ~ x", OLD), NEW.assign(y=NEW.y + 5)
    check(result.validate(new, alpha=None), observed=new.y.mean() - OLD.y.mean())
    result.save(tmp_path / "fit.nps")
    with pytest.raises(DataError, match="cannot be computed for new rows"):
        load(tmp_path / "fit.nps").validate(new)


@pytest.mark.parametrize("label", ["print(y)", "log(Q(print(y)))", "I(y + 9**9**9)"])
def test_a_label_from_a_file_runs_no_code(label, capsys):
    design = read_design("y ~ x", OLD, {}).narrow()
    response = design.formula.response._replace(name=label)
    formula = dataclasses.replace(design.formula, response=response)
    with pytest.raises(DataError, match="cannot be computed"):
        read_outcomes(dataclasses.replace(design, formula=formula), NEW, None)
    assert not capsys.readouterr().out


def test_a_bad_response_is_refused_by_name():
    result = fit("ill ~ x", OLD, family="binomial")
    for new, words in [
        (NEW.drop(columns="ill"), "no column named 'ill'. It needs the response"),
        (NEW.replace("yes", "maybe"), "level 'maybe'"),
        (NEW.assign(ill=None), "missing in every row"),
        (NEW.assign(x=np.nan), "No new row can be scored: 300 with no prediction"),
        (NEW[:0], "no rows"),
    ]:
        with pytest.raises(DataError, match=words):
            result.validate(new)
    with pytest.raises(DataError, match="infinite or undefined"):
        fit("log(y) ~ x", OLD).validate(NEW.assign(y=0.0))
    with pytest.raises(ValueError, match="Cox"):
        result.validate(NEW, time=1)


def test_rows_that_cannot_be_scored_are_counted():
    result, new = fit("y ~ x + g", OLD), NEW.set_axis([0] * 300).copy()
    for rows, name, value in [(20, "g", "r"), (12, "x", np.nan), (5, "y", np.nan)]:
        new[name] = new[name].mask(np.arange(300) < rows, value)
    with pytest.raises(DataError, match="level 'r'"):
        result.validate(new)
    report = result.validate(new, unseen="nan")
    check(report, **dict(result.validate(NEW[20:]).statistics, unscored=20))
    assert "5 with no response, 15 with no prediction" in report.summary().notes[0]
    averaged = result.validate(new, unseen="average")
    check(averaged, rows=288, coverage=report.statistics["coverage"])
    assert "280 rows that have one" in averaged.summary().notes[-1]
    with pytest.warns(DataWarning, match="Not scored, of 40 rows"):
        result.validate(new[:40], unseen="nan")


@pytest.mark.parametrize("kind", ["precision", "sampling", "frequency"])
def test_weights_count_as_copies(kind):
    result = fit("ill ~ x", OLD, family="binomial", weights="w", weight_type=kind)
    with pytest.warns(DataWarning, match="The fit had weights"):
        copies = result.validate(NEW.loc[NEW.index.repeat(NEW.w)])
    same = copies.statistics[["rsquared", "auc", "brier", "calibration_slope"]]
    report = result.validate(NEW, weights="w")
    check(report, **(copies.statistics if kind == "frequency" else same))
    assert "had weights" in str(copies) and "had weights" not in str(report)


def test_new_groups_are_scored_as_typical_ones():
    result = fit("y ~ x + (1 | site)", OLD.assign(site=OLD.index % 25))
    report = result.validate(NEW.assign(site=NEW.index % 25 + 100), alpha=None)
    check(report, rows=300, predicted=result.predict(NEW).mean())
    assert "typical group" in " ".join(report.summary().notes)


def test_what_the_rows_cannot_show_is_nan_with_a_note(cox):
    result = fit("ill ~ x", OLD, family="binomial")
    apart = NEW.assign(ill=np.where(NEW.x > 0, "yes", "no"))
    for new, area in [(NEW[NEW.ill == "yes"], np.nan), (NEW[:1], np.nan), (apart, 1)]:
        report = result.validate(new)
        check(report, auc=area, calibration_slope=np.nan)
        assert "Not defined" in str(report)
    check(result.validate(NEW[NEW.ill == "yes"]), observed=1)
    check(result.validate(NEW.assign(x=1.0)), auc=0.5, calibration_slope=np.nan)
    one_sided = NEW.assign(x=0.0, died=NEW.g == "q", time=1 + (NEW.g == "p"))
    for report in map(cox.validate, [NEW[:1], one_sided]):
        check(report, calibration_slope=np.nan)
        assert report.plot().axes


@settings(max_examples=50, deadline=None, derandomize=True)
@given(st.lists(st.tuples(st.booleans(), st.integers(0, 4), st.integers(1, 9))))
def test_auc_is_scikit_learns_under_ties_and_weights(rows):
    y, scores, weights = np.array([(0, 2, 1), (1, 2, 1), *rows], dtype=float).T
    wanted = metrics.roc_auc_score(y, scores, sample_weight=weights)
    assert auc(y, scores, weights) == pytest.approx(wanted)


def test_classes_are_scored_together_and_each_against_the_rest():
    result, y = fit("wins ~ x", OLD, family="ordinal"), NEW.wins
    p, shares = result.predict(NEW).to_numpy(), np.bincount(OLD.wins) / 300
    report = result.validate(pd.concat([NEW, NEW[:1].assign(x=np.nan)]))
    below = y.to_numpy()[:, None] <= np.arange(5)
    check(
        report,
        unscored=1,
        deviance=600 * metrics.log_loss(y, p),
        null_deviance=600 * metrics.log_loss(y, np.tile(shares, (300, 1))),
        accuracy=metrics.accuracy_score(y, p.argmax(axis=1)),
        null_accuracy=(y == shares.argmax()).mean(),
        auc=metrics.roc_auc_score(y, p, multi_class="ovr"),
        ranked_probability_score=np.mean((p.cumsum(axis=1)[:, :5] - below) ** 2),
    )
    top, binomial = 1.0 * (y == 5), sm.families.Binomial()
    wanted = [
        top.sum(),
        p[:, 5].mean(),
        top.mean(),
        metrics.roc_auc_score(top, p[:, 5]),
    ]
    np.testing.assert_allclose(
        report.summary().tables["Class"].loc["5"],
        [*wanted, slope(top, logit(p[:, 5]), binomial)],
        rtol=1e-5,
    )
    assert [ax.get_title("left") for ax in report.plot().axes] == list("012345")
    assert np.isfinite(result.validate(NEW[y > 0]).statistics).all()
    with pytest.raises(DataError, match="level '7'"):
        result.validate(NEW.assign(wins=7))
