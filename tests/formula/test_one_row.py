"""A fitted formula is a function of one row, as it stood at the fit."""

import math
import pickle
import types
import warnings

import numpy as np
import pandas as pd  # noqa: F401
import polars
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats  # noqa: F401
from scipy.stats import rankdata, zscore  # noqa: F401

from nonparsel import COSSO, DataError, DataWarning, LoadError, fit, load
from nonparsel._formula import read_rows

pytestmark = pytest.mark.filterwarnings("error::nonparsel.DataWarning")


def unit(v):
    return (v - v.min()) / (v.max() - v.min())


def trimmed(v):
    return v.clip(v.quantile(0.1), v.quantile(0.9))


def lag(v):
    return v.shift(1)


def line(formula, data, **options):
    return fit(formula, data, keep=True, estimator="relaxed", **options)


def design(term, data):
    return COSSO(f"y ~ {term}", data)._design


def at(design, new):
    return read_rows(design.formula, new, [0]).x[:, 0]


k = 5.0
FORMS = [
    *("np.tanh({})", "({} * 2 + z)", "({0} - {0}.mean())", "({0} / {0}.size)"),
    *("{}.rank()", "{}.rank(pct=True, ascending=False)", "unit({})", "trimmed({})"),
    *("scale({})", "{}.cumsum()", "{}.shift(1)", "{}.rolling(3).mean()"),
    *("{}.groupby(g).transform('mean')", "{}.groupby(g).rank()", "{}.clip(upper=k)"),
    *("pd.qcut({}, 3, labels=False, duplicates='drop')", "{0}.where({0} > z, z)"),
]
EXPRESSIONS = st.recursive(
    st.sampled_from(["x", "z", "t.dt.hour", "(t - t.min()).dt.total_seconds()"]),
    lambda inner: st.builds(str.format, st.sampled_from(FORMS), inner),
    max_leaves=3,
)
CONTAINERS = [
    lambda d: d,
    lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    lambda d: d.assign(t=d.t.dt.tz_convert("UTC")).to_dict("list"),
    polars.from_pandas,
]


@settings(
    derandomize=True,
    deadline=None,
    max_examples=25,
    suppress_health_check=list(HealthCheck),
)
@given(
    code=EXPRESSIONS,
    rows=st.lists(st.integers(0, 59), min_size=1, max_size=8),
    container=st.sampled_from(CONTAINERS),
)
def test_any_rows_get_their_fitted_values(data, tmp_path, code, rows, container):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result = line(f"y ~ I({code})", data)
        except DataError as error:  # Such as a constant, scaled by its spread.
            assert "undefined" in str(error) or "missing in every" in str(error)
            return
    if caught:
        assert any(word in code for word in ("cumsum", "shift", "rolling", "groupby"))
        return
    result.save(tmp_path / "fit")
    loaded = load(tmp_path / "fit", functions={"unit": unit, "trimmed": trimmed})
    for again in (result, loaded):
        predicted = again.predict(container(data.iloc[rows]))
        assert_allclose(predicted, result.fittedvalues[rows], atol=1e-6)


@pytest.mark.parametrize(
    "code",
    [
        *("x.rank()", "rankdata(x.round())", "zscore(x)", "stats.zscore(np.log(x))"),
        *("unit(x)", "trimmed(x)", "x / x.size", "x / x.shape[0]", "t.rank()"),
        *("(t - t.min()).dt.total_seconds()", "pd.qcut(x, 4, labels=False)"),
        *("pd.cut(x, 3).cat.codes", "np.digitize(x, np.quantile(x, [0.3, 0.6]))"),
        *("x - x.groupby(g).transform('mean')", "g.map(g.value_counts())"),
        *("x.groupby(g).transform(zscore)", "x.pipe(lambda v: zscore(np.log(v)))"),
        *("pd.factorize(g)[0]", "g.astype('category').cat.codes"),
        *("x - x.iloc[0]", "x.apply(lambda v: v - x.max())", "x / sum(x)"),
        *("pd.get_dummies(g).b * x", "stats.norm.ppf(x.rank() / 61)"),
        *("x - np.polyval(np.polyfit(z, x, 1), z)", "[v**2 for v in x]"),
    ],
)
def test_what_looks_at_other_rows_is_frozen(data, code):
    expected = np.asarray(eval(code, globals() | dict(data.items())), float)
    fitted = design(f"I({code})", data)
    assert_allclose(fitted.x[:, 0], expected, atol=1e-9)
    for rows in ([7], [9, 3, 3, 41]):
        assert_allclose(at(fitted, data.iloc[rows]), expected[rows], atol=1e-9)


def test_frozen_parts_extend_to_new_values(data):
    new, x = {"x": [-50.0, data.x.nsmallest(2).mean(), 50.0]}, data.x
    standard = (np.array(new["x"]) - x.mean()) / x.std(ddof=0)
    assert_allclose(at(design("zscore(x)", data), new), standard)
    assert_allclose(at(design("x.rank()", data), new), [1, 1.5, 60])
    assert_allclose(at(design("pd.qcut(x, 4, labels=False)", data), new), [0, 0, 3])
    assert_allclose(at(design("pd.qcut(x, 4)", data), new), [0, 0, 3])


def test_a_frozen_table_refuses_a_value_that_it_lacks(data):
    fitted = design("x.groupby(round(x)).transform('median')", data)
    with pytest.raises(DataError, match="values that it saw"):
        at(fitted, {"x": [50.0]})


def test_every_method_freezes(fitter, table):
    result = fit(fitter.formula(["zscore(a)", "b.rank()"]), table, method=fitter.name)
    assert_allclose(result.predict(table.tail(3)), result.fittedvalues.tail(3), 1e-7)


@pytest.mark.parametrize(
    "code",
    ["x.cumsum()", "x.cummax()", "np.arange(len(x))", "x.groupby(g).rank()"],
)
def test_what_cannot_be_frozen_warns_and_refuses(data, code):
    with pytest.warns(DataWarning, match="new rows cannot be predicted"):
        result = line(f"y ~ I({code})", data)
    assert "other rows" in str(result)
    assert_allclose(result.predict(data), result.fittedvalues)
    with pytest.raises(DataError, match="column of the data"):
        result.predict(data.tail(5))


@pytest.mark.parametrize(
    "code", ["x.shift(2)", "lag(x)", "x.rolling(3).mean()", "x.pct_change()"]
)
def test_a_lag_reads_the_table_that_it_is_given(data, code):
    with pytest.warns(DataWarning, match="neighbouring rows"):
        fitted = design(f"scale({code})", data)
    whole = eval(code, globals(), {"x": data.x})
    part = eval(code, globals(), {"x": data.x[40:]})
    assert fitted.n_missing == whole.isna().sum()
    assert_allclose(at(fitted, data[40:]), (part - whole.mean()) / whole.std(ddof=0))


@pytest.mark.parametrize(
    ("code", "lost"),
    [
        ("I(isnative > 5)", [3, 4]),
        ("I(isnative.fillna(0) > z)", [10]),
        ("np.where(isnative.isna(), 0, isnative)", []),
        ("isnative.ffill()", []),
        ("I(isnative.shift() > 5)", [0, 4, 5]),
        ("isnative.rolling(2).mean()", [0, 3, 4, 5]),
        ("x.where(x != x.iloc[7])", [7]),
        ("np.where(x == x.iloc[7], np.nan, x)", [7]),
        ("I(g == 'fillna')", [20]),
        ("g.map(lambda v: v.upper())", [20]),
        ("I(~g.str.startswith('a'))", [20]),
    ],
)
def test_which_rows_are_missing(data, code, lost):
    data["isnative"] = data.x.mask(data.index.isin([3, 4]))
    data.loc[10, "z"], data.loc[20, "g"] = np.nan, None
    with warnings.catch_warnings(action="ignore"):
        assert list(data.index.difference(design(code, data).index)) == lost


def test_the_users_function_beats_ours(data, tmp_path):
    def scale(v):
        return v / 10

    def log(v):
        return np.log10(v)

    sqrt = math.sqrt  # noqa: F841  (it takes no column, so ours steps in)
    model = COSSO("y ~ scale(x) + log(x) + sqrt(x)", data, keep=True)
    assert_allclose(model._design.x.T, [data.x / 10, np.log10(data.x), data.x**0.5])
    (result := model.fit()).save(tmp_path / "fit")
    with pytest.raises(LoadError, match=r"'scale'.*'log'"):
        load(tmp_path / "fit")
    loaded = load(tmp_path / "fit", functions={"scale": scale, "log": log})
    assert_allclose(loaded.predict(data), result.fittedvalues)


POWERS = {"x": 2}


def powered(v):
    return v ** POWERS["x"]


def test_later_edits_do_not_reach_the_fit(data, monkeypatch):
    k, cfg = {"a": 1, "b": 5, "c": 2}, types.SimpleNamespace(k=3.0)
    result = fit("y ~ g.map(k) + np.sin(x / cfg.k) + powered(x)", data, keep=True)
    k["a"], cfg.k = 100, 1.0
    monkeypatch.setitem(POWERS, "x", 3)
    for again in (result, pickle.loads(pickle.dumps(result))):
        assert_allclose(again.predict(data), result.fittedvalues)


def test_a_closure_is_held_too(data):
    def shifted(v):
        return np.log(v + by)

    by = 1
    result = fit("y ~ shifted(x)", data)
    by = 50
    assert_allclose(result.predict(data), result.fittedvalues)


def test_values_mean_what_they_do_in_pandas(data):
    k = np.array([1, 2])
    data = data.assign(n=data.x.astype(int), b=(data.z > 0).astype(object))
    data["id"] = 10**17 + data.n
    other = data.z.sample(frac=1, random_state=0).to_frame()  # noqa: F841
    for code, expected in {
        "n.isin(k * 2)": data.n.isin(k * 2),
        "I(~b)": data.z <= 0,
        "I(id % 2)": data.n % 2,
        "I(id == 100000000000000003)": data.n == 3,
        "I(id - id.min())": data.n - 1,
        "I((id - 1) ** 2)": (data.id - 1).astype(float) ** 2,
        "C(id)": data.n - 1,
        "I(n.astype(str).str[-1] == '3')": data.n == 3,
        "I(n**30)": data.n.astype(float) ** 30,
    }.items():
        assert_array_equal(COSSO(f"y ~ {code}", data)._design.x[:, 0], expected, code)
    with pytest.warns(DataWarning, match="other rows"):
        assert_allclose(
            COSSO("y ~ I(x - other.z)", data)._design.x.T[0], data.x - data.z
        )
