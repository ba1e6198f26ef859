"""Effects, intervals and tests that allow for the gaps."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy.special import expit

from nonparsel import fit
from nonparsel._inference.gap_draws import completed_fits
from nonparsel._rows import design_order

IMPUTE = {"missing": "impute", "progress": False}


def test_draws_have_the_normal_law_given_the_response():
    """z given u is N(0.6u, 0.64), and y given z is N(z, 0.64)."""
    u, own, noise = np.random.default_rng(0).normal(size=(3, 4000))
    y = (z := 0.6 * u + 0.8 * own) + 0.8 * noise
    gaps = (y > 0) & (np.arange(4000) % 2 == 0)
    table = pd.DataFrame({"y": y, "u": u, "z": np.where(gaps, np.nan, z)})
    design = fit("y ~ z + u", table, **IMPUTE)._design

    def log_likelihood(candidates):
        tried = candidates.points()[:, 0].reshape(len(candidates.rows), -1)
        return -((y[candidates.rows, None] - tried) ** 2) / (2 * 0.64)

    fits = completed_fits(
        design, design_order(design), lambda x, _: (x, log_likelihood)
    )
    draws = np.array([x[:, 0] for x in fits])
    assert (draws[:, ~gaps] == z[~gaps]).all()
    errors = (draws - (0.6 * u + y) / 2)[:, gaps]
    assert errors.mean() == pytest.approx(0, abs=0.03)
    assert errors.var() == pytest.approx(0.32, rel=0.08)


def test_rubins_rules_against_least_squares_on_each_draw(confounded):
    table = confounded()
    found = fit("y ~ dose + z", table, keep=True, cov_type="nonrobust", **IMPUTE)
    row, reference = found.coefficient_table().loc["dose"], found._reference
    estimates, variances = [], []
    for drawn in reference._pooled[1]:
        x = reference.design.x.copy()
        x[reference._cells] = drawn.values
        plain = smf.ols("y ~ dose + z", table.assign(z=x[:, 1])).fit()
        estimates.append(plain.params["dose"])
        variances.append(plain.bse["dose"] ** 2)
    between = np.var(estimates, ddof=1) * (1 + 1 / len(estimates))
    assert between > 0.1 * np.mean(variances)
    assert row["estimate"] == pytest.approx(np.mean(estimates))
    assert row["se"] ** 2 == pytest.approx(np.mean(variances) + between)


@pytest.mark.parametrize("kind", ["curve", "factor", "binomial", "cox", "groups"])
def test_gaps_caused_by_the_response_leave_no_bias(confounded, kind):
    """The estimate is that from the table before it lost them."""
    table, rng = confounded(3000, share=0), np.random.default_rng(1)
    formula, options = "y ~ dose + s(z)", {"keep": "dose"}
    eta = 0.5 * table["dose"] + table["z"]
    if kind == "factor":
        formula, table["z"] = "y ~ dose + z", np.where(table["z"] > 0, "high", "low")
        table["y"] = 0.5 * table["dose"] + 2 * (table["z"] == "high") + table["u"]
    elif kind == "binomial":
        table["y"], options["family"] = rng.random(3000) < expit(eta), "binomial"
    elif kind == "cox":
        formula, table["y"] = "Surv(y) ~ dose + z", rng.exponential(np.exp(-eta))
    elif kind == "groups":
        table["y"] += 2 * rng.normal(size=500).repeat(6)
        options["groups"] = table.index // 6
    whole = fit(formula, table, **options).coefficient_table().loc["dose"]
    table["z"] = table["z"].mask(rng.random(3000) < table["y"].rank(pct=True) ** 2)
    row = fit(formula, table, **options, **IMPUTE).coefficient_table().loc["dose"]
    assert abs(row["estimate"] - whole["estimate"]) < 1.5 * whole["se"]
    assert whole["se"] < row["se"] < 1.5 * whole["se"]


@pytest.fixture(scope="module")
def data(confounded):
    table = confounded(250).drop(columns="whole")
    table["g"] = table["g"].mask(table.index % 5 == 0)
    table["b"] = (table["u"] > 0).astype(float).mask(table.index % 7 == 0)
    return table.drop(columns="u")


@pytest.fixture(scope="module")
def result(data):
    return fit("y ~ dose + s(z) + g + s(b)", data, keep="dose", **IMPUTE)


def test_tables_contrasts_slopes_and_tests_agree(result, data):
    """A fill that followed the changed dose would add the confounder's effect."""
    row = result.coefficient_table().loc["dose"]
    assert result.term_tests().loc["dose", "pvalue"] == row["pvalue"]
    for at in None, data:
        contrast = result.contrast({"dose": 1}, {"dose": 0}, at=at)
        for found in contrast, result.slopes("dose", at=at, average=True):
            np.testing.assert_allclose(found.iloc[0, :2], row.iloc[:2], rtol=1e-6)


def test_the_level_for_gaps_has_an_interval_like_its_mean(result, data):
    band = result.conf_int(terms=["g"])[data["g"].isna()].iloc[0]
    error = result.resid.std() / np.sqrt(data["g"].isna().sum())
    assert band["upper"] - band["lower"] == pytest.approx(2 * 1.96 * error, rel=0.35)


def test_order_and_units_do_not_matter(result, data):
    moved = data.assign(z=data["z"] * 1e9 + 1e9).sample(frac=1, random_state=0)
    again = fit("y ~ s(b) + g + s(z) + dose", moved, keep="dose", **IMPUTE)
    np.testing.assert_allclose(again.fittedvalues.sort_index(), result.fittedvalues)
    tests = result.term_tests()["statistic"]
    np.testing.assert_allclose(
        again.term_tests()["statistic"][tests.index], tests, 1e-4
    )


def test_columns_that_lack_the_same_rows_keep_their_spread():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(400, 6)) + rng.normal(size=(400, 1))
    x[:, 4:] = x[:, 4:] > 2
    table = pd.DataFrame(x).add_prefix("x").assign(y=rng.normal(size=400))
    table.iloc[:160, 1:6] = np.nan
    design = fit("y ~ .", table, **IMPUTE)._design
    fits = completed_fits(
        design,
        design_order(design),
        lambda x, _: (x, lambda tried: np.zeros(tried.values.shape[:2])),
    )
    drawn = np.array(list(fits))[:, :160, 1:4]
    assert drawn.std() == pytest.approx(np.sqrt(2), rel=0.1)


def test_one_gap_in_a_kept_factor_makes_no_row_certain():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"g": rng.choice(["a", "b"], 200), "y": rng.random(200) < 0.5})
    table.loc[0, "g"] = None
    result = fit("y ~ g", table, family="binomial", keep=True, **IMPUTE)
    assert result.predict(table).between(0.3, 0.7).all()
