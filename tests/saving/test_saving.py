"""Results in files, pickles and copies."""

import copy
import datetime
import json
import pickle
import re
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import nonparsel
from nonparsel import LoadError, fit, load


@pytest.fixture
def path(tmp_path):
    return tmp_path / "result.nps"


@pytest.fixture
def saved(table, path):
    fit("y ~ s(a) + log(b + 1)", table).save(path)
    return path


def rewritten(path, change):
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    text = change(before := parts["nonparsel.json"].decode())
    assert text != before
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in (parts | {"nonparsel.json": text}).items():
            archive.writestr(name, content)
    return path


@pytest.mark.parametrize("way", ["file", "pickle", "copy", "deepcopy"])
def test_a_result_comes_back_whole(method, table, path, way):
    result = method(table, "a b c g")
    result.save(path)
    again = {
        "file": lambda: load(path),
        "pickle": lambda: pickle.loads(pickle.dumps(result)),
        "copy": lambda: copy.copy(result),
        "deepcopy": lambda: copy.deepcopy(result),
    }[way]()
    assert type(again) is type(result)
    assert str(again) == str(result)
    pd.testing.assert_frame_equal(again.table, result.table)
    assert_array_equal(method.numbers(again), method.numbers(result))


def test_a_new_process_predicts_plots_and_bootstraps(table, tmp_path):
    new, expected = table.head(5), []
    for name in ("cosso", "lagr", "rodeo", "mekro", "ifbis"):
        result = fit("y ~ s(a) + b + g" + " | u" * (name == "lagr"), table, method=name)
        result.save(tmp_path / f"{len(expected)}.nps")
        expected.append(result.bootstrap(10).predict_interval(new).to_numpy())
    script = f"""
import json, nonparsel
found = []
for k in range(5):
    result = nonparsel.load(f"{{k}}.nps")
    result.plot().savefig("plot.png")
    found.append(result.bootstrap(10).predict_interval({new.to_dict("list")}))
print(json.dumps([part.to_numpy().tolist() for part in found]))
"""
    root = str(Path(nonparsel.__file__).parents[1])
    script = f"import sys; sys.path.insert(0, {root!r})\n{script}"
    output = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path)
    assert_allclose(json.loads(output), expected, rtol=1e-12)


def test_a_bootstrap_is_saved_with_its_fit(fitter, table, path):
    bootstrap = fitter(table).bootstrap(10, scheme="dirichlet")
    bootstrap.save(path)
    pd.testing.assert_frame_equal(load(path).conf_int(), bootstrap.conf_int())
    assert str(load(path)) == str(bootstrap)


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2020-03-01", periods=120, freq="h", tz="Europe/Paris"),
        pd.date_range("2020-03-01", periods=120, tz="+05:30"),
        pd.period_range("2020-01", periods=120, freq="M"),
        pd.to_timedelta(np.arange(120) ** 2, "s"),
        pd.MultiIndex.from_product([range(60), ["p", "q"]], names=["i", None]),
        pd.CategoricalIndex(list("pqr") * 40, ordered=True),
        pd.interval_range(0, 120),
        pd.Index([f"row {k}" for k in range(120)], name="row"),
        pd.Index([1, "a", (2, 3), None, datetime.date(2020, 1, 1), 0.5] * 20),
        pd.Index(range(120), dtype="Int64"),
    ],
    ids=lambda index: str(index.dtype),
)
def test_row_labels_survive(table, path, index):
    fit("y ~ a", table.set_axis(index)).save(path)
    pd.testing.assert_index_equal(load(path).fittedvalues.index, index)


def test_the_owners_function_must_be_supplied(table, path):
    def cube(x):
        return x**3

    result = fit("y ~ s(cube(a)) + b", table)
    result.save(path)
    with pytest.raises(LoadError, match=r"(?s)cube.*functions="):
        load(path)
    assert_array_equal(
        load(path, functions={"cube": cube}).predict(table), result.predict(table)
    )
    assert_array_equal(copy.copy(result).predict(table), result.predict(table))


@pytest.mark.parametrize(
    "code",
    [
        "open('MARK', 'w')",
        "__import__('pathlib').Path('MARK').touch()",
        "np.save('MARK', 1)",
        "np.log.__class__.__base__.__subclasses__()",
        "(lambda: open('MARK', 'w'))()",
        "[open('MARK', 'w') for _ in (1,)]",
        "np.ones(3).tofile('MARK')",
    ],
)
def test_code_in_a_file_is_never_run(saved, tmp_path, code):
    stored = json.dumps(load(saved)._design.formula.variables[1].code)
    planted = json.dumps(code.replace("MARK", str(tmp_path / "mark")))
    rewritten(saved, lambda text: text.replace(f'"code":{stored}', f'"code":{planted}'))
    with pytest.raises(LoadError, match="functions="):
        load(saved)
    assert list(tmp_path.iterdir()) == [saved]


@pytest.mark.parametrize("share", [0, 0.001, 0.5, 0.999])
def test_a_truncated_file(saved, share):
    content = saved.read_bytes()
    saved.write_bytes(content[: int(share * len(content))])
    with pytest.raises(LoadError, match=r"truncated|not a result"):
        load(saved)


@settings(
    derandomize=True,
    deadline=None,
    max_examples=40,
    suppress_health_check=list(HealthCheck),
)
@given(place=st.floats(0, 0.9999), bit=st.integers(0, 7))
def test_a_flipped_bit_is_caught_or_harmless(saved, place, bit):
    content = bytearray(saved.read_bytes())
    content[int(place * len(content))] ^= 1 << bit
    (damaged := saved.with_name("damaged")).write_bytes(content)
    try:
        result = load(damaged)
    except LoadError:
        return
    assert_array_equal(result.fittedvalues, load(saved).fittedvalues)


def test_a_foreign_file(path):
    path.write_bytes(pickle.dumps({"a": 1}))
    with pytest.raises(LoadError, match="not a result"):
        load(path)


def test_a_newer_file(saved):
    with pytest.raises(LoadError, match=r"version 99.*Upgrade"):
        load(rewritten(saved, lambda text: re.sub(r'(?<="version":)\d+', "99", text)))


def test_a_file_that_claims_huge_arrays(saved):
    with pytest.raises(LoadError, match="too large"):
        load(rewritten(saved, lambda text: text.replace("[120]", f"[{10**12}]")))


def test_a_failed_save_leaves_the_old_file(saved, table, monkeypatch):
    def full_disk(_):
        raise OSError("no space")

    before = saved.read_bytes()
    monkeypatch.setattr("os.fsync", full_disk)
    with pytest.raises(OSError, match="no space"):
        fit("y ~ b", table).save(saved)
    assert saved.read_bytes() == before
    assert list(saved.parent.iterdir()) == [saved]
