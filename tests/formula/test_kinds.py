"""A column means the same whatever its dtype or container, at the fit and after it."""

import io

import numpy as np
import pandas as pd
import polars
import pyarrow
import pytest
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from nonparsel import COSSO, DataError, DataWarning, fit, load
from nonparsel._formula import read_rows

pytestmark = pytest.mark.filterwarnings("error::nonparsel.DataWarning")

SIZES = pd.CategoricalDtype(["small", "medium", "large"], ordered=True)
DAYS = pd.date_range("2024-01-01", periods=60, freq="3D")
# Each term, and its value in plain pandas.
TERMS = {
    "t.dt.hour": lambda d: d.t.dt.hour,
    "t": lambda d: (d.t - pd.Timestamp(0, tz="UTC")) / pd.Timedelta(days=1),
    "day.dt.month": lambda d: d.day.dt.month,
    "wait.astype('int64')": lambda d: 1000 * d.wait.dt.total_seconds(),
    "I((g == 'a') * x)": lambda d: (d.g == "a") * d.x,
    "I(size > 'small')": lambda d: d["size"] != "small",
    "size.cat.codes": lambda d: d["size"].cat.codes,
    "size": lambda d: d["size"].cat.codes,
    "np.where(~b, x, 0)": lambda d: d.x * (d.z <= 0),
    "C(n)": lambda d: d.n - 1,
    "g": lambda d: d.g.map({"a": 0, "b": 1, "c": 2}),
}
CONTAINERS = {
    "pandas": lambda d: d,
    "nullable": lambda d: d.convert_dtypes(),
    "arrow dtypes": lambda d: pyarrow.table(d).to_pandas(types_mapper=pd.ArrowDtype),
    "arrow": pyarrow.table,
    "polars": lambda d: polars.from_pandas(d).with_columns(
        polars.col("size").cast(str).cast(polars.Enum(list(SIZES.categories)))
    ),
    "series": lambda d: dict(d.items()),
}
# What can befall a column on its way from the fit to the prediction.
CHANGES = {
    "utc": lambda d: d.assign(t=d.t.dt.tz_convert("UTC")),
    "naive": lambda d: d.assign(
        t=d.t.dt.tz_convert("America/New_York").dt.tz_localize(None)
    ),
    "date objects": lambda d: d.assign(day=d.day.dt.date),
    "text": lambda d: d.astype({"day": str, "t": str}),
    "unit": lambda d: d.assign(wait=d.wait.dt.as_unit("ns")),
    "numbers": lambda d: d.astype({"n": float, "b": int}),
    "category": lambda d: d.astype({"g": "category", "n": "category"}),
    "unordered": lambda d: d.assign(size=d["size"].astype(str)),
}
NEW = {
    **CONTAINERS,
    "lists": lambda d: d.to_dict("list"),
    "objects": lambda d: d.astype(object),
}
FITS = {}  # by container


@pytest.fixture
def mixed(data):
    return data.assign(
        day=DAYS,
        wait=pd.to_timedelta((data.x * 99).round(), unit="s").dt.as_unit("ms"),
        size=pd.cut(data.z, 3, labels=SIZES.categories).astype(SIZES),
        b=data.z > 0,
        n=data.x.astype(int),
    )


def design(terms, data):
    return COSSO(f"y ~ {terms}", data)._design


def read(formula, new):
    return read_rows(formula, new, range(len(formula.variables))).x


@pytest.mark.parametrize("first", CONTAINERS)
@settings(
    derandomize=True,
    deadline=None,
    max_examples=4,
    phases=[Phase.generate],
    suppress_health_check=list(HealthCheck),
)
@given(
    then=st.sampled_from(list(NEW)),
    changes=st.lists(st.sampled_from(list(CHANGES)), unique=True),
    rows=st.lists(st.integers(0, 59), min_size=1, max_size=5),
)
def test_new_data_is_converted_to_what_the_fit_saw(mixed, first, then, changes, rows):
    expected = np.column_stack([np.asarray(f(mixed), float) for f in TERMS.values()])
    if (fitted := FITS.get(first)) is None:
        fitted = FITS[first] = design(" + ".join(TERMS), CONTAINERS[first](mixed))
    assert_allclose(fitted.x, expected, 1e-12)
    new = mixed.iloc[rows].reset_index(drop=True)
    for name in CHANGES:
        new = CHANGES[name](new) if name in changes else new
    assert_allclose(read(fitted.formula, NEW[then](new)), expected[rows], 1e-12)


def test_the_record_is_saved(mixed, tmp_path):
    result = fit("y ~ t.dt.hour + I(size > 'small')", mixed, keep=True)
    result.save(tmp_path / "fit")
    new = CHANGES["unordered"](CHANGES["utc"](mixed))
    assert_allclose(load(tmp_path / "fit").predict(new), result.fittedvalues)


@pytest.mark.parametrize("column", ["x", "g", "t", "b", "size", "wait", "n"])
@pytest.mark.parametrize("container", [dict, polars.DataFrame])
def test_a_column_of_nothing_is_missing(mixed, column, container):
    formula = design(" + ".join(TERMS), mixed).formula
    new = mixed.head(2).to_dict("list") | {column: [None, None]}
    uses = [column in variable.columns for variable in formula.variables]
    assert_array_equal(np.isnan(read(formula, container(new))), [uses, uses])


@pytest.mark.parametrize(
    ("term", "column", "values"),
    [
        ("I(x > 3)", "x", ["4"]),
        ("I(g == 'a')", "g", [1]),
        ("I(~b)", "b", [2]),
        ("t.dt.hour", "t", [5.0]),
        ("t", "t", [pd.Timestamp("2020-11-01 01:30")]),
        ("day", "day", [pd.Timestamp("2024-02-01", tz="Asia/Tokyo")]),
        ("day", "day", ["01/02/2024"]),
        ("I(size > 'small')", "size", ["huge"]),
    ],
)
def test_what_cannot_be_converted_is_refused_by_name(mixed, term, column, values):
    with pytest.raises(DataError, match=f"'{column}'"):
        read(design(term, mixed).formula, {column: values})


def test_rare_dtypes(data):
    expected = design("I((g == 'a') * x) + g", data).x
    view = pyarrow.array(data.g.tolist(), pyarrow.string_view())
    wide = polars.Series("unused", [2**100] * 60, polars.Int128)
    for table in (
        data.assign(g=pd.arrays.ArrowExtensionArray(view)),
        pyarrow.table({"x": data.x, "y": data.y, "g": view}),
        polars.from_pandas(data).with_columns(wide),
    ):
        assert_array_equal(design("I((g == 'a') * x) + g", table).x, expected)


@pytest.mark.parametrize("step", [1, -1])
def test_the_order_of_levels_is_not_that_of_the_rows(data, step):
    data = data.assign(y=np.where(data.y > 5, "yes", "no")).sort_values("y")[::step]
    coded = polars.from_pandas(data).cast({"y": polars.Categorical})
    encoded = pyarrow.array(data.y.tolist()).dictionary_encode()
    for table in (
        coded,
        {"y": coded["y"], "x": coded["x"]},
        pyarrow.table({"y": encoded, "x": data.x}),
        data.assign(y=pd.arrays.ArrowExtensionArray(encoded)),
    ):
        assert_array_equal(design("x", table).y, data.y == "yes")


@pytest.mark.parametrize(
    "spelling", ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y %H:%M", "%d %b %Y"]
)
@pytest.mark.parametrize("terms", ["s(day)", "day", "."])
def test_dates_as_text(data, spelling, terms):
    text = pd.DataFrame({"day": DAYS.strftime(spelling), "y": data.y}).to_csv(
        index=False
    )
    table = pd.read_csv(io.StringIO(text))
    fitted, days = design(terms, table), (DAYS - pd.Timestamp(0)).days
    assert_array_equal(fitted.x[:, 0], days)
    assert_array_equal(read(fitted.formula, table[1:2]), [[days[1]]])


def test_every_method_reads_dates_as_text(method, table):
    days = pd.Timestamp("2020") + pd.to_timedelta(table.a * 1024, "D")
    result = method(table.assign(a=days.astype(str)))
    assert_allclose(method.numbers(result), method.numbers(method.usual()), atol=2e-3)


def test_months_as_text(data):
    months = pd.date_range("2000-01-01", periods=60, freq="MS")
    fitted = design("s(month)", data.assign(month=months.strftime("%b %Y")))
    assert_array_equal(fitted.x[:, 0], (months - pd.Timestamp(0)).days)


def test_doubtful_dates(data):
    firsts = pd.date_range("2000-01-01", periods=60, freq="MS").strftime("%d/%m/%Y")
    with pytest.raises(DataError, match=r"'day'.*day or month first.*to_datetime"):
        design("s(day)", data.assign(day=firsts))
    with pytest.raises(DataError, match=r"'day'.*'unknown'.*to_datetime"):
        design("s(day)", data.assign(day=[*DAYS.astype(str)[1:], "unknown"]))
    waves = data.assign(day=list(DAYS.astype(str)[:4]) * 15)
    assert design("day", waves).formula.variables[0].is_factor
    assert design("s(day)", waves).formula.variables[0].kind == "date"


def test_doubtful_factors(data):
    with pytest.warns(DataWarning, match="level of their own.*who"):
        design("who", data.assign(who=[f"p{k}" for k in range(60)]))
    with pytest.warns(DataWarning, match=r"written in s\(\): g"):
        design("s(g)", data)


@pytest.mark.parametrize(
    "levels",
    [("<25", "25-29", ">35"), ("0", "1", "2+"), ("<5", ">5", "n/a"), ("1", "2", ">2")],
)
def test_bands_are_levels(data, levels):
    found = design("age", data.assign(age=levels * 20)).formula.variables[0]
    assert set(found.levels) == set(levels)


def test_measurements_below_a_limit_are_not_levels(data):
    with pytest.raises(DataError, match=r"'<0\.5'"):
        design("lead", data.assign(lead=["<0.5", "0.7", "1.2"] * 20))
