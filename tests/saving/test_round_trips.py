"""Every fit that saves also loads, and asks for no more than it must."""

import datetime as dt
import enum
import os
import pickle
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from dateutil import tz
from numpy.testing import assert_allclose
from scipy import special  # noqa: F401
from scipy.special import expit

from nonparsel import DataWarning, LoadError, fit, load
from tests.saving.test_saving import rewritten

pytestmark = pytest.mark.filterwarnings("error::nonparsel.DataWarning")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "result.nps"


def saved(terms, data, path):
    result = fit(f"y ~ {terms}", data, keep=True, estimator="relaxed")
    result.save(path)
    return result


@pytest.mark.parametrize(
    "zone",
    [
        "dateutil/Europe/Paris",
        tz.tzutc(),
        tz.tzoffset("odd", -12600),
        dt.timezone(dt.timedelta(hours=2), "home"),
    ],
    ids=str,
)
def test_time_zones(table, path, zone):
    index = pd.date_range("2020-03-01", periods=120, freq="7h", tz=zone)
    data = table.assign(t=index).set_axis(index)
    result = saved("t.dt.hour", data, path)
    for again in (load(path), pickle.loads(pickle.dumps(result))):
        assert list(map(str, again.fittedvalues.index)) == list(map(str, index))
        new = {"t": index.tz_convert("UTC")}
        assert_allclose(again.predict(new), result.fittedvalues)


@pytest.mark.parametrize(
    ("name", "first"),
    [("dateutil", "+01:00"), ("tzutc", "+00:00"), ("offset", "-03:30")],
)
def test_time_zones_in_released_files(name, first):
    result = load(Path(__file__).parent / f"version-1/extended/zone-{name}.nps")
    assert str(result.fittedvalues.index[0]) == f"2020-03-20 00:00:00{first}"


@pytest.mark.parametrize(
    "label",
    [
        b"\xff",
        dt.timedelta(days=1, microseconds=2),
        np.timedelta64(3, "h"),
        pd.Period("2020Q1"),
        pd.Interval(0, 1.5),
        frozenset({1}),
        enum.IntEnum("Rank", "first").first,
    ],
    ids=repr,
)
def test_row_labels(table, path, label):
    saved("a", table.set_axis(pd.Index([label, "other"] * 60, dtype=object)), path)
    assert load(path).fittedvalues.index[0] == label


def test_labels_of_the_users_own_class_become_text(table, path):
    sides = list(enum.Enum("Side", "left right")) * 60
    with pytest.warns(DataWarning, match="Side were saved as text"):
        saved("a", table.set_axis(sides), path)
    assert load(path).fittedvalues.index[0] == "Side.left"


@pytest.mark.parametrize(
    "term",
    [
        *("I(2**(1/3) * a)", "round(a * 9)", "pd.cut(a, [-1, 0.5, 2])", "g.map(k)"),
        *("g.map({'low': 1, 'mid': 2, 'high': 4})", "center(a.pow(2))", "poly(a, 2)"),
        *("I(g.str.upper() == 'LOW')", "C(g, Treatment('mid'))", "g.isin(set(k))"),
        *("pd.qcut(a, 3)", "g.map(a.groupby(g).mean())", "I(t - t.min())", "f(a)"),
    ],
)
def test_plain_arithmetic_needs_no_functions(table, path, term):
    k, f = {"low": 1, "mid": 2, "high": 4}, np.sqrt  # noqa: F841
    table["t"] = pd.Timestamp("2020", tz="Asia/Tokyo") + pd.to_timedelta(table.a, "D")
    result = fit(f"y ~ {term}", table, keep=True, estimator="relaxed")
    result.save(path)
    assert_allclose(load(path).predict(table[5:8]), result.fittedvalues[5:8])


@pytest.mark.parametrize(
    ("term", "key", "function"),
    [
        ("center(a.apply(lambda v: v**2))", "a.apply(lambda v: v ** 2)", np.square),
        ("scale(special.expit(center(a)))", "special.expit", expit),
        ("center(a.apply(expit))", "expit", expit),
        ("center(a).rpow(2)", None, np.exp2),
    ],
)
def test_only_the_unsafe_part_is_asked_for(table, path, term, key, function):
    result = saved(term, table, path)
    with pytest.raises(LoadError) as error:
        load(path)
    asked = re.search(r"functions={'(.*)': \.\.\.}", str(error.value))[1]
    assert asked == (key or asked)
    load(path, functions={asked: function}).save(path)
    loaded = load(path, functions={asked: function})
    assert_allclose(loaded.predict(table[:3]), result.fittedvalues[:3])


def test_a_function_for_the_whole_term_warns(table, path):
    term = "center(a.apply(lambda v: v ** 2))"
    result = saved(term, table, path)
    with pytest.warns(DataWarning, match="fixed at the fit"):
        loaded = load(path, functions={term: lambda a: a**2 - np.mean(a**2)})
    with pytest.warns(DataWarning, match="other rows"):
        assert_allclose(loaded.predict(table), result.fittedvalues)


def test_any_damage_is_a_load_error(table, path):
    saved("a", table.head(8), path)
    whole = path.read_bytes()
    middle, method = len(whole) // 2, whole.rindex(b"PK\x01\x02") + 10
    for content in (
        whole[:middle] + whole[middle + 1 :],
        *(whole[:method] + bytes([k]) + whole[method + 1 :] for k in (8, 12, 14)),
    ):
        path.write_bytes(content)
        with pytest.raises(LoadError, match="damaged"):
            load(path)
    with pytest.raises(FileNotFoundError):
        load(path.with_name("absent"))


@pytest.mark.parametrize("known", ['"Gaussian"', '"n_missing"', '"index":["range'])
def test_a_newer_release_is_not_called_damaged(table, path, known):
    saved("a", table, path)
    rewritten(path, lambda text: text.replace(known, '"new' + known[1:]))
    with pytest.raises(LoadError, match="newer nonparsel"):
        load(path)


def test_the_draft_is_as_private_as_the_file(table, path, monkeypatch):
    result, modes = saved("a", table, path), []
    path.chmod(0o640)
    monkeypatch.setattr("os.fsync", lambda fd: modes.append(os.fstat(fd).st_mode))
    result.save(path)
    assert modes[0] & 0o777 & ~0o640 == 0
    assert path.stat().st_mode & 0o777 == 0o640
