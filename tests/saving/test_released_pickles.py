"""Models, estimators and summaries that a release pickled still open, and still work.

A pickle names the modules of its classes, ours and those of other packages. NumPy and
pandas read their older pickles, but not their newer ones.
"""

import json
import pickle
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

import nonparsel
from nonparsel import DataError
from tests.saving.make_pickles import COLUMNS, answers, record, target, training

pytestmark = [
    pytest.mark.filterwarnings("ignore::nonparsel.NonparselWarning"),
    pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning"),
]

FOLDER = Path(__file__).parent / "version-2" / "pickles"
NAMES = sorted(file.stem for file in FOLDER.glob("*.pickle"))
SUMMARIES = [name for name in NAMES if name.startswith("summary")]
LISTS = ["errors", "names"]
PICKLED_UNDER_PANDAS = 3


def opened(name):
    content = (FOLDER / f"{name}.pickle").read_bytes()
    if (
        b"pandas" in content
        and int(pd.__version__.split(".")[0]) < PICKLED_UNDER_PANDAS
    ):
        pytest.skip("It holds objects of a newer pandas.")
    return pickle.loads(content), json.loads((FOLDER / f"{name}.json").read_text())


@pytest.mark.parametrize("name", [n for n in NAMES if n not in SUMMARIES + LISTS])
def test_a_model_fits_and_an_estimator_predicts_as_released(name):
    item, released = opened(name)
    for found in map(answers, (item, pickle.loads(pickle.dumps(item)))):
        for question, table in released.items():
            assert list(found[question].index) == table["rows"]
            # What was fitted before is only evaluated. A new fit passes a solver.
            is_evaluated = question.startswith("fitted ") or name == "bound-method"
            tolerance = 1e-8 if is_evaluated else 1e-4
            for column, values in table["columns"].items():
                wanted = pytest.approx(values, tolerance, tolerance, nan_ok=True)
                assert list(found[question][column]) == wanted, question


@pytest.mark.parametrize("name", SUMMARIES)
def test_a_summary_keeps_its_tables_and_prints(name):
    summary, released = opened(name)
    assert json.dumps(record(summary)) == json.dumps(released)
    for text in (str(summary), summary.as_html(), summary.as_latex()):
        assert released["title"] in text and released["facts"][0] in text


def test_errors_and_public_names_resolve():
    errors, names = opened("errors")
    assert [type(error) for error in errors] == [getattr(nonparsel, n) for n in names]
    assert {str(error) for error in errors} == {"the message"}
    items, names = opened("names")
    known = vars(nonparsel.datasets) | vars(nonparsel)
    assert items == [known[name] for name in names]


def test_every_model_and_estimator_has_a_pickle():
    kinds = {type(opened(name)[0]).__name__ for name in NAMES}
    models = {"COSSO", "LAGR", "Rodeo", "MEKRO", "IFBIS", "FBIS"}
    regressors = {f"{name}Regressor" for name in models - {"FBIS"}}
    others = {"COSSOClassifier", "COSSOSurvival", "FBISSelector", "Summary"}
    assert kinds >= models | regressors | others


@pytest.mark.xfail(
    strict=True,
    raises=DataError,
    reason="A clone loses the caller's variables where they are out of sight.",
)
def test_a_clone_keeps_the_callers_variable():
    estimator, X = opened("sklearn-borrowing")[0], training()[COLUMNS]
    again = clone(estimator).fit(X, target(estimator))
    assert_allclose(again.predict(X), estimator.predict(X), atol=1e-4)
