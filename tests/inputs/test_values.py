"""Missing, impossible, redundant and rescaled values, for every method."""

import io
import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from nonparsel import DataError, fit


@pytest.mark.parametrize(
    "index",
    [pd.Index(["same"] * 120), pd.MultiIndex.from_product([range(60), ["p", "q"]])],
    ids=["repeated", "multi"],
)
def test_missing_values_drop_rows_by_position(fitter, table, index):
    table["w"], table["unused"] = 1 + table["c"], np.nan
    for row, column in enumerate(["y", "a", "b", "w"]):
        table.loc[10 * row, column] = np.nan
    kept = table[["y", "a", "b", "w"]].notna().all(axis=1).to_numpy()
    result = fitter(table.set_axis(index), "a b", weights="w")
    assert result.nobs == 116
    assert result.fittedvalues.index.equals(index[kept])
    assert result.resid.index.equals(index[kept])
    assert "4" in next(x for x in str(result).splitlines() if "dropped" in x.lower())
    expected = fitter(table[kept], "a b", weights="w").fittedvalues
    # IFBIS screens each column on the rows that it has, so its search differs a little.
    assert_allclose(
        result.fittedvalues, expected, atol=0.05 if fitter.name == "ifbis" else 1e-9
    )


@pytest.mark.parametrize("formula", ["y ~ s(a) + offset(b)", "y ~ a + offset(b) | u"])
def test_missing_offset(table, formula):
    table.loc[5, "b"] = np.nan
    assert 5 not in fit(formula, table).fittedvalues.index


def test_missing_can_be_refused(method, table):
    table.loc[3, "b"] = np.nan
    with pytest.raises(DataError, match="'b'"):
        method(table, missing="raise")


@pytest.mark.parametrize("column", ["a", "y", "w"])
def test_infinity(method, table, column):
    table["w"] = 1.0
    table.loc[4, column] = np.inf
    with pytest.raises(DataError, match=rf"(?s)'{column}'.*infinit"):
        method(table, weights="w")


def test_log_of_zero(method, table):
    table.loc[4, "a"] = 0
    with pytest.raises(DataError, match=r"log\(a\)"):
        method(table, ["log(a)", "b"])


def test_negative_weight(method, table):
    with pytest.raises(DataError, match=r"(?s)'w'.*negative"):
        method(table.assign(w=table["a"] - 0.5), weights="w")


def test_column_that_is_all_missing(method, table):
    with pytest.raises(DataError, match="'b'"):
        method(table.assign(b=np.nan))


@pytest.mark.parametrize("rows", [0, 2])
def test_too_few_rows(method, table, rows):
    with pytest.raises(DataError, match="rows"):
        method(table.iloc[:rows])


def test_zero_weight_leaves_the_row_out(method, table):
    weights = (np.arange(120) % 7 > 0) * 1.0
    table.loc[0, "a"] = 50
    result, expected = method(table, weights=weights), method(table[weights > 0])
    assert_allclose(method.numbers(result), method.numbers(expected), atol=1e-9)


@pytest.mark.parametrize(
    "column",
    [lambda d: 1.0, lambda d: d["b"], lambda d: 3 - 2 * d["b"]],
    ids=["constant", "copy", "collinear"],
)
def test_redundant_column(method, table, column):
    result = method(table.assign(c=column(table)))
    assert "a" in result.selected_variables
    assert {"b", "c"} & set(result.selected_variables)
    assert np.isfinite(method.numbers(result)).all()
    if method.name != "fbis":
        assert result.resid.std() < 0.4
        assert np.isfinite(result.conf_int()[["lower", "upper"]]).all(axis=None)
        notes = [n for n in result.summary().notes if not n.startswith("Kept because")]
        assert sum(bool(re.search(r"\bc\b", n)) for n in notes) == 1


@pytest.mark.parametrize("distinct", [2, 5])
def test_few_distinct_values(method, table, distinct):
    result = method(table.assign(b=np.floor(table["b"] * distinct)))
    assert {"a", "b"} <= set(result.selected_variables)


@pytest.mark.parametrize("response", ["constant", "noise"])
def test_nothing_to_find(method, table, response):
    noise = np.random.default_rng(1).normal(size=120)
    result = method(table.assign(y=4.0 + noise * (response == "noise")))
    assert result.selected == []
    assert "y ~" in str(result)
    result.plot().savefig(io.BytesIO())
    if method.name != "fbis":
        assert_allclose(
            result.predict(table), 4, atol=0.6 if response == "noise" else 1e-9
        )
        for kind in ("confidence", "prediction"):
            limits = result.predict_interval(table, kind=kind)
            assert (limits["lower"] <= limits["upper"]).all()
        assert np.isfinite(result.conf_int()[["lower", "upper"]]).all(axis=None)
        for scheme in ("calibrated", "dirichlet", "clustered"):
            bootstrap = result.bootstrap(8, scheme=scheme)
            assert scheme in str(bootstrap)
        bootstrap.plot().savefig(io.BytesIO())


@pytest.mark.parametrize(("scale", "shift"), [(1e9, 0), (1e-9, 0), (1, 1e9)])
@pytest.mark.parametrize("column", ["y", "a", "u"])
def test_units(method, table, column, scale, shift):
    expected = method.usual()
    result = method(table.assign(**{column: table[column] * scale + shift}))
    assert result.selected == expected.selected
    found = method.numbers(result)
    if column == "y" and method.name != "fbis":
        found = (found - shift) / scale
    assert_allclose(found, method.numbers(expected), atol=1e-4)


def test_order_of_rows_and_columns(method, table):
    expected = method(table, ".")
    result = method(table.sample(frac=1, random_state=0).iloc[:, ::-1], ".")
    assert set(result.selected) == set(expected.selected)
    if method.name == "fbis":
        assert_allclose(result.importance, expected.importance, atol=1e-9)
        return
    assert_allclose(result.fittedvalues.sort_index(), expected.fittedvalues, atol=1e-4)
    limits = [r.predict_interval(table.head()) for r in (result, expected)]
    assert_allclose(*limits, atol=2e-3)


FAMILY_FORMULAS = ["y ~ s(a) + s(b)", "y ~ a + b | u"]


@pytest.mark.parametrize("formula", FAMILY_FORMULAS)
@pytest.mark.parametrize("dtype", [bool, "boolean", str, "category"])
def test_binary_response(table, formula, dtype):
    high = table["y"] + np.random.default_rng(0).logistic(size=120) > 2
    coded = high.map({False: "no", True: "yes"}) if dtype in (str, "category") else high
    result = fit(formula, table.assign(y=coded.astype(dtype)), family="binomial")
    expected = fit(formula, table.assign(y=high * 1), family="binomial")
    assert_allclose(result.fittedvalues, expected.fittedvalues)
    assert ("yes" if dtype in (str, "category") else "True") in str(result)


@pytest.mark.parametrize("formula", FAMILY_FORMULAS)
def test_perfect_separation(table, formula):
    result = fit(formula, table.assign(y=table["a"] > 0.5), family="binomial")
    assert np.isfinite(result.predict(table, "linear")).all()
    assert np.mean((result.fittedvalues > 0.5) == (table["a"] > 0.5)) > 0.95
    assert np.isfinite(result.predict_interval(table)).all(axis=None)


@pytest.mark.parametrize("formula", FAMILY_FORMULAS)
@pytest.mark.parametrize(
    "family", ["binomial", "poisson", "gamma", sm.families.Poisson()]
)
def test_response_outside_the_family(table, formula, family):
    with pytest.raises(DataError, match="'y'"):
        fit(formula, table.assign(y=table["y"] - 2), family=family)


def test_the_curve_that_separates_is_named():
    a = np.random.default_rng(0).normal(size=400)
    result = fit("y ~ ns(a, 3)", {"a": a, "y": a > 0}, family="binomial", keep=True)
    assert "the data limit ns(a, 3)" in " ".join(result.summary().notes)
