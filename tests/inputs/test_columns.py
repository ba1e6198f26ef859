"""Awkward names, types and containers, for every method."""

import io

import geopandas
import numpy as np
import pandas as pd
import polars
import pyarrow
import pytest
from numpy.testing import assert_allclose

from nonparsel import DataError, DataWarning

NAMES = ["C", "Q", "I", "s", "np", "class", "a.b", "price ($)", "温度", 7]


@pytest.mark.parametrize("name", NAMES, ids=str)
def test_awkward_names(method, table, name):
    expected = method.usual("a b C(g)" if method.name != "cosso" else "a b g")
    terms = [f"Q({name!r})", "b", "C(g)"]
    formula = method.formula(terms).replace("s(C(g))", "C(g)")
    result = method.run(formula, table.rename(columns={"a": name}))
    assert name in result.selected_variables
    assert_allclose(method.numbers(result), method.numbers(expected), atol=2e-3)


def test_awkward_names_under_the_dot(method, table):
    data = table[["a", "b", "c", "u", "y"]].set_axis(["C", 7, "s", "u", "y"], axis=1)
    assert {"C", 7} <= set(method(data, ".").selected_variables)


def test_repeated_name(method, table):
    data = table.rename(columns={"c": "a"})
    with pytest.raises(ValueError, match="'a'"):
        method(data, "a b")


def test_misspelt_name(method, table):
    data = table.rename(columns={"a": "pressure"})
    with pytest.raises(DataError, match=r"presure.*pressure"):
        method(data, "presure b")


@pytest.mark.parametrize(
    "dtype",
    ["Float64", "float32", "float64[pyarrow]", object, "Int64", "int16[pyarrow]"],
)
def test_types_of_number(method, table, dtype):
    table["a"] *= 1024
    result = method(table.astype({"a": dtype}))
    assert_allclose(method.numbers(result), method.numbers(method.usual()), atol=1e-12)


def test_nullable_boolean(method, table):
    table["g"] = table["b"] > 0.5
    expected = method(table, "a g")
    result = method(table.astype({"g": "boolean"}), "a g")
    assert "g" in result.selected
    assert_allclose(method.numbers(result), method.numbers(expected), atol=1e-12)


@pytest.mark.parametrize("pattern", ["{},5", "37,{:03d}", "{}%", "stray"])
@pytest.mark.parametrize("terms", ["a b", "."])
def test_numbers_read_as_text(method, table, pattern, terms):
    whole = (table["a"] * 999).astype(int)
    text = whole.astype(str) if pattern == "stray" else whole.map(pattern.format)
    if pattern == "stray":
        text[3] = "n/a"
    with pytest.raises(DataError, match="'a'") as error:
        method(table.assign(a=text), terms)
    shown = ["n/a"] if pattern == "stray" else text
    assert any(repr(value) in str(error.value) for value in shown)


def test_identifier_is_left_out_of_the_dot(method, table):
    table["patient"] = [f"person {k}" for k in range(len(table))]
    with pytest.warns(DataWarning, match="patient") as caught:
        result = method(table, ".")
    assert len(caught) == 1
    assert not result.table.index.str.contains("patient").any()


@pytest.mark.parametrize("origin", [pd.Timestamp("2020-01-01"), pd.Timedelta(0)])
def test_dates_and_durations(method, table, origin):
    column = "u" if method.name == "lagr" else "a"
    days = table[column] * 1024
    result = method(table.assign(**{column: origin + pd.to_timedelta(days, "D")}))
    assert_allclose(method.numbers(result), method.numbers(method.usual()), atol=2e-3)
    figure = result.plot()
    figure.savefig(io.BytesIO())
    if isinstance(origin, pd.Timestamp) and method.name != "fbis":
        labels = [t.get_text() for ax in figure.axes for t in ax.get_xticklabels()]
        assert any("2021" in label for label in labels)


@pytest.mark.parametrize(
    "convert",
    [
        lambda d: {name: d[name].to_numpy() for name in d},
        lambda d: polars.DataFrame(d.to_dict("list")),
        pyarrow.Table.from_pandas,
        lambda d: geopandas.GeoDataFrame(
            d, geometry=geopandas.points_from_xy(d.a, d.b)
        ),
    ],
    ids=["dict", "polars", "arrow", "geopandas"],
)
def test_containers(method, table, convert):
    result, expected = method(convert(table), "."), method.usual(".")
    assert result.selected == expected.selected
    assert_allclose(method.numbers(result), method.numbers(expected), atol=1e-12)


def test_markup_in_names_stays_text(method, table):
    name = "<script>$x_1%$"
    table["g"] = np.where(table["b"] > 0.5, "<script>$a_{", "50%_b$")
    result = method(table.rename(columns={"a": name}), [f"Q({name!r})", "g"])
    summary = result.summary()
    assert "<script>" not in summary.as_html()
    assert "&lt;script&gt;" in summary.as_html()
    assert r"\$x\_1\%\$" in summary.as_latex()
    result.plot().savefig(io.BytesIO())


def test_the_callers_table_is_untouched(method, table):
    table.loc[3, "a"] = np.nan
    before = table.copy(deep=True)
    result = method(table, "a b g")
    pd.testing.assert_frame_equal(table, before)
    numbers = method.numbers(result).copy()
    table.loc[:, ["a", "b", "y"]] = 0.0
    assert_allclose(method.numbers(result), numbers)


@pytest.mark.parametrize("slip", ["Low", "low ", "low.", "<b>low</b>", "\uff4cow"])
def test_levels_that_look_alike(method, table, slip):
    table.loc[0, "g"] = slip
    with pytest.warns(DataWarning, match="look alike") as caught:
        method(table, "a g")
    assert repr(slip) in str(caught[0].message)


def test_a_file_read_with_the_wrong_separator(method, table):
    data = pd.read_csv(io.StringIO(table.to_csv(sep=";", index=False)))
    with pytest.raises(DataError, match="a;b;c"):
        method(data)
