"""What a gap gets in a fit and in a prediction."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, seed, settings
from hypothesis import strategies as st

from nonparsel import DataError, DataWarning, fit, load
from nonparsel._formula.copula.normal import Normal

IMPUTE = {"missing": "impute", "progress": False}


@pytest.fixture(scope="module")
def data(confounded):
    table = confounded().drop(columns="whole")
    return table.assign(g=table["g"].mask(table.index % 7 == 0))


@pytest.fixture(scope="module")
def result(data):
    return fit("y ~ dose + s(z) + g + s(u)", data, **IMPUTE)


@pytest.mark.parametrize("rank", [2, 9])
def test_conditional_laws_equal_the_textbook_formula(rank):
    rng = np.random.default_rng(rank)
    law = Normal(rng.normal(size=9), rng.normal(size=(9, rank)), rng.uniform(0.2, 1, 9))
    covariance = law.loadings @ law.loadings.T + np.diag(law.noise)
    z = np.where(rng.random((60, 9)) < 0.5, np.nan, rng.normal(size=(60, 9)))
    for row, mean, variance in zip(z, *law.conditional(z), strict=True):
        m = np.isnan(row)
        slopes = np.linalg.solve(covariance[~m][:, ~m], covariance[~m][:, m])
        left = covariance[m][:, m] - covariance[m][:, ~m] @ slopes
        np.testing.assert_allclose(mean[m], law.mean[m] + (row - law.mean)[~m] @ slopes)
        np.testing.assert_allclose(variance[m], left.diagonal())


@pytest.mark.parametrize("width", [3, 200])
def test_em_recovers_a_correlation_that_complete_rows_lose(width):
    rng = np.random.default_rng(0)
    z = 0.8 * rng.normal(size=(4000, 1)) + 0.6 * rng.normal(size=(4000, width))
    whole = np.cov(z[:, :2].T)[0, 1]
    z[z[:, 0] > 0.4, 1] = np.nan
    law = Normal.fitted(z)
    assert law.loadings[0] @ law.loadings[1] == pytest.approx(whole, abs=0.06)
    assert law.mean[1] == pytest.approx(0, abs=0.05)
    assert law.loadings.shape[1] == min(width, 16)


@pytest.mark.parametrize(
    ("terms", "share"),
    [("s(x)", 0.3), ("s(x)", 0), ("x + I(x**2)", 0.3), ("s(exp(x))", 0.3)],
)
def test_a_gap_gets_its_terms_mean_and_not_the_term_at_its_mean(terms, share):
    rng = np.random.default_rng(1)
    u, own, noise = rng.normal(size=(3, 5000))
    x = 0.7 * u + 0.7 * own
    table = pd.DataFrame({"u": u, "x": x, "y": x**2 + 0.3 * noise})
    table["x"] = table["x"].mask(rng.random(5000) < share)
    new = pd.DataFrame({"u": [-1.0, 0.0, 1.0], "x": np.nan})
    parts = fit(f"y ~ {terms} + u", table, **IMPUTE).predict(new, "terms")
    assert not parts.filter(like="is.na").any(axis=None)
    # Its standard error is 0.05, and the term at the mean would be 0.49 lower.
    np.testing.assert_allclose(
        parts.sum(axis=1), 0.49 * new["u"] ** 2 + 0.49, atol=0.15
    )


def test_a_straight_curve_with_gaps_goes_on_beyond_its_range(confounded):
    table = confounded().assign(y=lambda d: 2 * d["whole"] + 0.1 * d["u"])
    found = fit("y ~ s(z) + dose", table, **IMPUTE)
    far = found.predict({"z": [-20.0, 20.0], "dose": 0.0})
    np.testing.assert_allclose(far, [-40, 40], rtol=0.2)


def test_new_rows_are_filled_as_the_fitted_ones_were(result, data):
    assert result.nobs == len(data)
    np.testing.assert_allclose(result.predict(data), result.fittedvalues)
    assert result.selected_variables == ["dose", "z", "g"]


@seed(0)
@settings(max_examples=25, deadline=None, database=None)
@given(
    st.lists(st.lists(st.booleans(), min_size=4, max_size=4), min_size=1, max_size=6)
)
def test_any_row_is_predicted_by_itself_within_its_interval(result, data, gaps):
    new = data[["dose", "z", "g", "u"]].head(len(gaps)).mask(np.array(gaps))
    band = result.predict_interval(new, kind="prediction")
    alone = [result.predict(new.iloc[[k]]).item() for k in range(len(new))]
    np.testing.assert_allclose(band["estimate"], alone)
    assert ((band["lower"] < alone) & (band["upper"] > alone)).all()


def test_a_new_gap_in_a_factor_is_averaged_over_its_levels(confounded):
    table = confounded(2000)
    found = fit("y ~ g + s(whole)", table, **IMPUTE)
    *levels, gap = found.predict({"g": ["a", "b", "c", None], "whole": 0.0})
    assert gap == pytest.approx(np.mean(levels), abs=0.06)
    with pytest.raises(DataError, match="did not see"):
        found.predict({"g": ["d"], "whole": np.nan})


@pytest.mark.parametrize("share", [0, 0.02, 0.3])
def test_prediction_intervals_cover_rows_with_gaps(confounded, share):
    found = fit("y ~ dose + s(z) + g", confounded(1000, 1, share), **IMPUTE)
    new = confounded(3000, 2, share=1)
    band = found.predict_interval(new, 0.1, "prediction")
    assert 0.85 < new["y"].between(band["lower"], band["upper"]).mean() < 0.95


def test_a_complete_table_is_fitted_as_without_the_option(confounded):
    table, formula = confounded(), "y ~ dose + s(whole) + g"
    assert str(fit(formula, table, **IMPUTE)) == str(fit(formula, table))


def test_flags_are_shared_selectable_and_named_for_the_column(data):
    table = data.assign(w=np.exp(data["u"]).mask(data["z"].isna()))
    table["y"] += 2 * table["z"].isna()
    table["v"] = table["u"].mask(table.index % 9 == 0)
    found = fit("y ~ dose + z + log(w) + v", table, keep=True, **IMPUTE)
    assert found.table.index[4:].tolist() == ["is.na(w)", "is.na(v)"]
    assert found.selected == ["dose", "z", "log(w)", "v", "is.na(w)"]
    summary = found.summary()
    gaps = summary.tables["Gaps"]
    assert gaps.loc["z", "share"] == table["z"].isna().mean()
    assert gaps.loc["z", "shift"] == pytest.approx(2, abs=0.4)
    assert any("does not apply" in note for note in summary.notes)
    dot = found.plot(terms=["z"]).axes[0].lines[-1]
    assert dot.get_ydata()[0] == pytest.approx(found.params["is.na(w)"])


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("u ~ z", {}),
        ("y ~ z + offset(u)", {}),
        ("y ~ z", {"weights": "u"}),
        ("y ~ z", {"time": "u"}),
        ("y ~ z", {"groups": "unit"}),
        ("y ~ z + (1 | unit)", {}),
        ("y ~ z | u", {}),
    ],
)
def test_only_predictors_are_imputed(data, formula, options):
    table = data.assign(u=1.0 + data.index, unit=data.index // 10)
    table[["u", "unit"]] = table[["u", "unit"]].mask(table["u"] <= 10, axis=0)
    options = options | {"weight_type": "precision"}
    assert fit(formula, table, **options, **IMPUTE).nobs == len(data) - 10


@pytest.mark.parametrize("method", ["lagr", "rodeo", "mekro"])
def test_other_methods_take_the_fills_and_say_so(data, method):
    formula = "y ~ dose + z + g" + " | u" * (method == "lagr")
    found = fit(formula, data.head(150), method=method, **IMPUTE)
    assert found.nobs == 150
    assert found.predict(data.tail(20).assign(dose=np.nan)).notna().all()
    assert any("as known" in note for note in found.summary().notes)


def test_the_warning_about_lost_rows_names_the_option(data):
    with pytest.warns(DataWarning, match='missing="impute"'):
        fit("y ~ z", data)


def test_a_saved_result_imputes_as_it_did(result, data, tmp_path):
    result.save(tmp_path / "fit")
    new = data.assign(dose=data["dose"].mask(data.index % 3 == 0))
    for again in load(tmp_path / "fit"), pickle.loads(pickle.dumps(result)):
        assert again.predict(new).equals(result.predict(new))
        assert str(again) == str(result)


@pytest.fixture
def holed():
    rng = np.random.default_rng(0)
    x = pd.DataFrame(rng.random((200, 3)), columns=["a", "b", "c"])
    y = 3 * x["a"] + 2 * x["b"] + rng.normal(0, 0.2, 200)
    return x.assign(b=x["b"].mask(rng.random(200) < 0.2)), y


@pytest.mark.parametrize("name", ["COSSORegressor", "IFBISRegressor", "MEKRORegressor"])
def test_estimators_take_gaps_only_when_asked(holed, name):
    estimator = getattr(pytest.importorskip("nonparsel.sklearn"), name)
    assert estimator(missing="impute").fit(*holed).score(*holed) > 0.8
    with pytest.raises(ValueError, match=r"NaN|missing"):
        estimator().fit(*holed)


def test_ifbis_repeats_its_selection_on_every_row(holed):
    table = holed[0].assign(y=holed[1])
    result = fit("y ~ .", table, method="ifbis", missing="impute")
    assert result.nobs == len(table)
    assert (result.bootstrap(5, scheme="dirichlet").inclusion[["a", "b"]] == 1).all()
