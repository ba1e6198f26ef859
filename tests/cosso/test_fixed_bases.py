"""``ns``, ``bs`` and ``fx=True``, against what ``bases_in_r/record.R`` recorded."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.stats import norm

from nonparsel import fit, load

pytestmark = pytest.mark.filterwarnings("ignore::nonparsel.NonparselWarning")

FOLDER = Path(__file__).parent / "bases_in_r"
ALL_ROWS, IN_R = (pd.read_csv(FOLDER / f"{name}.csv") for name in ("table", "fits"))
TABLE = ALL_ROWS[:-4]


@pytest.mark.parametrize("formula", IN_R)
def test_predictions_and_degrees_of_freedom_are_those_of_r(formula):
    family = {"count": "poisson", "case": "binomial"}.get(formula.split()[0])
    result = fit(formula, TABLE, family=family, weights="w", keep=True)
    *wanted, df = IN_R[formula]
    errors = result.predict(ALL_ROWS, "linear") - wanted
    if is_cox := formula.startswith("Surv"):  # It has no level.
        errors -= errors.mean()
    assert_allclose(errors, 0, atol=1e-7 if is_cox else 1e-8)
    assert result.edf.sum() == pytest.approx(df, abs=1e-8)


def test_the_interval_is_that_of_least_squares():
    """With no inner knot, bs is a cubic polynomial."""
    wanted = smf.ols("y ~ x + I(x**2) + I(x**3)", TABLE).fit().get_prediction(ALL_ROWS)
    result = fit("y ~ bs(x, 3)", TABLE, keep=True, cov_type="nonrobust")
    band = result.predict_interval(ALL_ROWS)
    errors = (band["upper"] - band["lower"]) / (2 * norm.ppf(0.975))
    assert_allclose(errors, wanted.se_mean, rtol=1e-6)


@settings(max_examples=10, deadline=None, derandomize=True)
@given(
    st.integers(0, 99), st.integers(1, 4), st.integers(0, 4), st.sampled_from([0, 1])
)
def test_a_polynomial_of_its_degree_is_fitted_exactly(seed, degree, knots, is_tall):
    rng = np.random.default_rng(seed)
    curve, x = np.poly1d(rng.normal(size=degree + 1)), rng.random(50 + 5000 * is_tall)
    formula = f"y ~ bs(x, {degree + knots}, degree={degree})"
    result, new = fit(formula, {"x": x, "y": curve(x)}, keep=True), [-0.1, 0.4, 1.1]
    assert_allclose(result.predict({"x": new}), curve(new), atol=1e-6)


def test_a_basis_is_selected_drawn_and_saved_whole(tmp_path):
    result = fit("y ~ ns(x, 4) + bs(event + w + z, df=5) + g", TABLE)
    assert result.table["selected"].to_dict() == {
        "ns(x, 4)": True,
        "bs(event + w + z, df=5)": False,
        "g": True,
    }
    assert result.term_tests()["discovery"].tolist() == [True, False, True]
    (ax,) = result.plot(terms=["x"]).axes
    assert ax.get_title(loc="left") == "ns(x, 4)"
    result.save(tmp_path / "fit.nps")
    assert load(tmp_path / "fit.nps").predict(ALL_ROWS).equals(result.predict(ALL_ROWS))


def test_a_frequency_is_so_many_rows_for_the_knots_too():
    table = TABLE.dropna()
    counted = fit(
        "y ~ ns(x, 4)", table, keep=True, weights="w", weight_type="frequency"
    )
    repeated = fit("y ~ ns(x, 4)", table.loc[table.index.repeat(table.w)], keep=True)
    assert_allclose(counted.predict(ALL_ROWS), repeated.predict(ALL_ROWS), atol=1e-9)


def test_a_gap_gets_the_mean_of_the_curve():
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, 400)
    data = {"x": np.where(np.arange(400) < 80, np.nan, x), "y": rng.normal(x**2, 0.1)}
    result = fit("y ~ bs(x, 4)", data, missing="impute")
    assert (result.nobs, result.selected) == (400, ["bs(x, 4)"])
    assert_allclose(result.predict({"x": [np.nan, 0]}), [1 / 3, 0], atol=0.05)
    assert result.term_tests().loc["bs(x, 4)", "pvalue"] < 1e-6


def test_ordered_classes_equal_the_same_columns_written_out():
    data = TABLE.assign(y=pd.qcut(TABLE.y, 3, labels=False))
    ours, plain = (
        fit(f"y ~ {terms}", data, family="ordinal", keep=True).predict()
        for terms in ("bs(z, 3)", "poly(z, 3)")
    )
    assert_allclose(ours, plain, atol=1e-6)


def test_a_thin_plate_basis_says_when_it_leaves_mgcv():
    x = np.linspace(0, 1, 2001)
    result = fit(
        "y ~ s(x, k=4, fx=True)", {"x": x, "y": x + np.sin(x * 9e3)}, keep=True
    )
    assert "draws its knots at random" in " ".join(result.summary().notes)


def test_the_users_own_function_keeps_its_meaning():
    def ns(x, power):
        return x**power

    own, plain = fit("y ~ ns(x, 2)", TABLE), fit("y ~ I(x**2)", TABLE)
    assert_allclose(own.params, plain.params)


@pytest.mark.parametrize(
    ("terms", "options", "words"),
    [
        ("ns(x, 0)", {}, "df must be"),
        ("bs(x, 2)", {}, "from 3"),
        ("ns(x, 3, degree=2)", {}, "takes one variable, and then"),
        ("ns(x, 3, intercept=TRUE)", {}, "intercept"),
        ("ns(x, knots='a')", {}, "knots takes numbers"),
        ("ns(x, knots=c(1, 99))", {}, "must lie apart"),
        ("bs(z, knots=c(.5001, .5002, .5003), degree=1)", {}, "Too few values of z"),
        ("ns(x, 3, Boundary.knots=c(50, 60))", {}, "No value of x"),
        ("ns(w, 3)", {}, "only 3 distinct"),
        ("ns(g, 2)", {}, "g is a factor"),
        ("ns(x, 3) + s(x):z", {}, "one basis"),
        ("ns(x, 3) + ns(x, 4)", {}, "one basis"),
        ("ns(x, 3):x", {}, "its own fixed basis"),
        ("exp(ns(x, 3))", {}, "by itself"),
        ("s(x, bs='cc', fx=True)", {}, "fx=True takes"),
        ("ns(x, 3)", {"estimator": "exact"}, r"ns\(x, 3\) has a fixed basis"),
        ("ns(x, 3) | z", {}, "for COSSO"),
        ("s(x, fx=True)", {"method": "rodeo"}, "for COSSO"),
    ],
)
def test_what_cannot_be_fitted_is_refused_by_name(terms, options, words):
    with pytest.raises(ValueError, match=words):
        fit(f"y ~ {terms}", TABLE, **options)
