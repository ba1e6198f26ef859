"""A released result, once loaded, answers every question as the release did.

The answers are in two classes. ``saved`` must never change: predictions, terms,
coefficients, fit statistics, survival curves, random effects, and the intervals of a
saved bootstrap. ``remade`` is made anew from a loaded fit: its default intervals and
its tests. Better inference changes those, but it must tell the same story.
"""

import json
from functools import lru_cache
from pathlib import Path

import numpy as np
import pandas as pd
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


def assert_saved(found, released, question):
    # The table's estimate is now unshrunk, and `shrunk` has the fit's.
    found = found.assign(estimate=found["shrunk"]) if "shrunk" in found else found
    for column, values in released.items():
        # Draws that are made again pass through a search and single precision, and a
        # slope is a difference of predictions.
        is_rough = column in ("se", "lower", "upper") or "slope" in question
        tolerance = 1e-5 if is_rough else 1e-8
        assert_allclose(found[column], values, tolerance, tolerance, err_msg=question)


def assert_remade(found, released, question):
    released = pd.DataFrame(released, found.index, dtype=float)
    if "statistic" in released:  # A clear finding stays one.
        # A line or a factor beside its interaction is now tested as its row is.
        is_clear = (released["pvalue"] < 1e-6) & found.index.str.startswith("s(")
        assert (found["pvalue"][is_clear] < 0.05).all()
        return
    assert found["lower"].isna().equals(released["lower"].isna()), question
    apart = (found["lower"] > released["upper"]) | (found["upper"] < released["lower"])
    has_collapsed = released.eval("lower == upper == 0")
    assert (apart & ~has_collapsed).mean() < 0.05, question
    ratios = found.eval("upper - lower") / released.eval("upper - lower")
    assert ratios.isna().all() or 1 / 3 < ratios.median() < 6, question


def is_corrected(result, name, question):
    """Cox's bic counted rows for events, and nb's criteria left out its shape."""
    family = str(getattr(result, "_family", ""))
    return (
        question in CORRECTED.get(name, ())
        or (question == "bic" and family.startswith("Cox"))
        or (question in ("aic", "bic") and "alpha" in getattr(result, "shape", ()))
    )


@lru_cache(maxsize=1)
def loaded(name):
    return load(FILES[name])


def compare(result, name, kind, check):
    calls = questions(result)
    for question, released in RECORDS[name][kind].items():
        if is_corrected(result, name, question):
            continue
        found = as_table(calls[question]())
        assert list(found.index) == released["rows"], question
        check(found, released["columns"], question)


@pytest.mark.parametrize(
    ("name", "kind"),
    [(n, kind) for n in FILES for kind in ("saved", "remade") if RECORDS[n][kind]],
)
def test_a_loaded_result_gives_the_released_answers(name, kind):
    check = {"saved": assert_saved, "remade": assert_remade}[kind]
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
