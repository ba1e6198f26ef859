"""A released result, once loaded, answers every question as the release did.

The answers are in two classes. ``saved`` must never change: predictions, terms,
coefficients, fit statistics, survival curves, random effects, and the intervals of a
saved bootstrap. ``remade`` is made anew from a loaded fit: its default intervals and
its tests. Better inference may change those, and `assert_remade` then says by how much.
"""

import json
from functools import lru_cache
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from nonparsel import DataWarning, load
from tests.saving.make_inference import as_table, new_data, questions, sources

pytestmark = pytest.mark.filterwarnings("ignore::nonparsel.NonparselWarning")

FOLDER = Path(__file__).parent / "version-2" / "inference"
FILES = sources(FOLDER)
RECORDS = {file.stem: json.loads(file.read_text()) for file in FOLDER.glob("*.json")}
# The released answer was wrong: its average over the fitted rows counted each once,
# though a row stood for several trials or subjects.
CORRECTED = {"trials": ("contrast g", "mean slope a"), "cox-weights": ("mean slope a",)}
# Their tests are made beside a new fit of the default, which is not the release's.
REFITTED = {
    *(f"extended-{name}" for name in ("boston", "exact", "no-events", "onestep")),
    *("ceiling", "cox-groups", "surface"),
}


def assert_saved(found, released, column, message):
    # Draws that are made again pass through a search and single precision, and a slope
    # is a difference of predictions.
    is_rough = column in ("se", "lower", "upper") or "slope" in message
    tolerance = 1e-5 if is_rough else 1e-8
    assert_allclose(found, released, tolerance, tolerance, err_msg=message)


def assert_remade(found, released, column, message):
    assert_allclose(found, released, 1e-5, 1e-5, err_msg=message)


def assert_refitted(found, released, column, message):
    if not message.startswith("term_tests"):
        assert_remade(found, released, column, message)
    elif column == "statistic":  # As z scores.
        assert_allclose(np.sqrt(found), np.sqrt(released), 0.3, 1.0, err_msg=message)


@lru_cache(maxsize=1)
def loaded(name):
    return load(FILES[name])


def compare(result, name, kind, check):
    calls = questions(result)
    for question, released in RECORDS[name][kind].items():
        if question in CORRECTED.get(name, ()):
            continue
        found = as_table(calls[question]())
        assert list(found.index) == released["rows"], question
        for column, values in released["columns"].items():
            check(found[column], values, column, f"{question}: {column}")


@pytest.mark.parametrize(
    ("name", "kind"),
    [(n, kind) for n in FILES for kind in ("saved", "remade") if RECORDS[n][kind]],
)
def test_a_loaded_result_gives_the_released_answers(name, kind):
    remade = assert_refitted if name in REFITTED else assert_remade
    check = {"saved": assert_saved, "remade": remade}[kind]
    compare(loaded(name), name, kind, check)


@pytest.mark.parametrize("name", [file.stem for file in sorted(FOLDER.glob("*.nps"))])
def test_what_was_saved_survives_saving_again(name, tmp_path):
    load(FILES[name]).save(tmp_path / "again.nps")
    compare(load(tmp_path / "again.nps"), name, "saved", assert_saved)


def test_every_result_has_its_record():
    assert set(RECORDS) == set(FILES) and len(FILES) > 70


def test_the_files_hold_the_cases_that_they_are_named_for():
    assert len(loaded("pooled").selected) == 7
    with pytest.warns(DataWarning):
        linear = loaded("ceiling").predict(new_data(), "linear")
    terms = loaded("ceiling").predict(new_data(), "terms").sum(axis=1)
    assert np.ptp(linear - terms) > 1
    assert (loaded("cox-zeros").predict_survival(times=0) < 1).all(axis=None)
