"""What was saved by a released version opens whole, with the numbers that it had."""

import io
import json
import pickle
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose

from nonparsel import load
from tests.saving.make_fixtures import numbers

HERE = Path(__file__).parent
RELEASED = sorted(HERE.glob("version-1/*.nps"))
EXTENDED = sorted(
    file
    for file in HERE.glob("version-*/extended/*")
    if file.suffix in (".nps", ".pickle")
)


@pytest.mark.parametrize("file", RELEASED, ids=lambda p: f"{p.parent.name}/{p.stem}")
def test_released_files_still_open(file):
    result = load(file)
    expected = json.loads((file.parent / "expected.json").read_text())[file.stem]
    if "upper" in expected:
        assert_allclose(
            result.conf_int()["upper"].iloc[::7], expected.pop("upper"), atol=1e-5
        )
    for name, value in expected.items():
        found = list(getattr(result, name))
        assert found == (
            value if name == "selected" else pytest.approx(value, abs=1e-7)
        )
    assert "~" in str(result)
    result.plot().savefig(io.BytesIO())
    if file.stem != "fbis":
        assert result.predict_interval().index[0] == pd.Timestamp("2020-01-01")


def test_every_method_has_a_released_file():
    assert {"cosso", "lagr", "rodeo", "mekro", "ifbis", "fbis"} <= {
        p.stem for p in RELEASED
    }


@pytest.mark.parametrize("file", EXTENDED, ids=lambda p: f"{p.parts[-3]}/{p.name}")
def test_released_numbers_survive_loading_and_saving_again(file, tmp_path):
    result = load(file) if file.suffix == ".nps" else pickle.loads(file.read_bytes())
    result.save(tmp_path / "again.nps")
    expected = json.loads(file.with_suffix(".json").read_text())
    # Draws that are made again pass through a search and single precision.
    tolerance = 1e-5 if "inclusion" in expected else 1e-8
    for found in map(numbers, (result, load(tmp_path / "again.nps"))):
        for name, value in expected.items():
            assert_allclose(found[name], value, tolerance, tolerance, err_msg=name)
    assert "~" in str(result)


def test_a_released_criterion_gains_its_constant():
    result = load(HERE / "version-1/extended/lagr.nps")
    best = result.bandwidth_profile.criterion[result.bandwidth]
    assert best == pytest.approx(dict(result.summary().facts)["AICc"])
