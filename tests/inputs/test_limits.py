"""Very large formulas, interruption and iteration limits, for every method."""

import _thread
import signal
import threading
import time

import numpy as np
import pandas as pd
import pytest

from nonparsel import ConvergenceWarning, FormulaError, fit, screen


def wide(rows, columns):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.random((rows, columns))).add_prefix("x")
    return data.assign(y=5 * data["x3"] + rng.normal(0, 0.3, rows))


@pytest.mark.parametrize("name", ["cosso", "ifbis"])
def test_a_thousand_terms_written_out(name):
    formula = "y ~ " + " + ".join(f"x{j}" for j in range(1000))
    assert "x3" in fit(formula, wide(60, 1000), method=name).selected


def test_twenty_thousand_columns():
    data = wide(60, 20_000)
    for result in (screen("y ~ .", data), fit("y ~ .", data, method="ifbis")):
        assert "x3" in result.selected
        assert len(str(result).splitlines()) < 60


@pytest.mark.parametrize(
    ("formula", "name", "way_out"),
    [
        ("y ~ s(.)**2", "cosso", "screen"),
        ("y ~ . | x0", "lagr", "screen|fewer"),
        ("y ~ .", "rodeo", "ifbis"),
        ("y ~ .", "mekro", "ifbis"),
    ],
)
def test_too_large_a_model_is_refused(formula, name, way_out):
    with pytest.raises(ValueError, match=way_out):
        fit(formula, wide(100, 2000), method=name)


@pytest.mark.parametrize(
    "formula",
    [
        "",
        "y ~",
        "~ a",
        "y ~ (a + b",
        "y ~ a + b)",
        "y ~ s(.)**50",
        "y ~ a +",
        "y ~ a ~ b",
        "y ~ " + "(" * 5000 + "a" + ")" * 5000,
    ],
    ids=lambda text: text[:16],
)
def test_malformed_formula(method, table, formula):
    with pytest.raises(FormulaError):
        method.run(formula, table)


def test_unknown_option(method, table):
    with pytest.raises(TypeError, match="'smoothness'"):
        method(table, smoothness=2)


@pytest.fixture
def _interruptible():
    """A shell's background job starts with interrupts ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.usefixtures("_interruptible")
@pytest.mark.parametrize("n_jobs", [1, 2])
def test_interrupt(fitter, table, n_jobs):
    """The fit is repeated until the interrupt lands, so no machine is too quick."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.random((2500, 4)), columns=list("abcu"))
    data["y"] = np.sin(6 * data["a"] * data["u"]) + rng.normal(size=2500)
    threading.Timer(0.2, _thread.interrupt_main).start()
    deadline = time.monotonic() + 60
    with pytest.raises(KeyboardInterrupt):
        while time.monotonic() < deadline:
            fitter(data, n_jobs=n_jobs)
    assert "a" in fitter(table).selected_variables


@pytest.mark.parametrize(
    ("name", "limit", "value", "options"),
    [
        (
            "cosso",
            "nonparsel._cosso.selection.learning.MOST_PASSES",
            1,
            {"family": "poisson"},
        ),
        ("rodeo", "nonparsel._kernel.rodeo.search.MAX_STEPS", 1, {}),
        ("mekro", "nonparsel._kernel.screening.mekro.MAX_ITERATIONS", 1, {}),
        ("ifbis", "nonparsel._kernel.screening.ifbis.MAX_ROUNDS", 1, {}),
    ],
)
def test_iteration_limit(monkeypatch, table, name, limit, value, options):
    monkeypatch.setattr(limit, value)
    data = table.assign(y=np.round(np.exp(table["y"])))
    with pytest.warns(ConvergenceWarning) as caught:
        result = fit("y ~ s(a) + s(b)", data, method=name, **options)
    assert len(caught) == 1
    assert not result.converged
    assert "iteration limit" in str(result)
