"""A fit that is saved with data=False answers as it did, or says that it cannot."""

import inspect
import pickle
import zipfile
from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from nonparsel import DataError, fit, load
from nonparsel._saving.codec import Encoder

pytestmark = pytest.mark.filterwarnings("ignore::nonparsel.NonparselWarning")

ROWS = 613
CURVES = "s(x) + s(z) + g + noise"
CASES = {
    "pairs": ("y ~ (s(x) + s(z) + g)**2 + noise", {"weights": "w"}),
    "rare": ("rare ~ " + CURVES, {"family": "binomial", "keep": "g"}),
    "counts": (f"count ~ {CURVES} + offset(log(w))", {"family": "nb"}),
    "quantile": ("y ~ " + CURVES, {"family": "quantile", "q": 0.8}),
    "random": (f"y ~ {CURVES} + (1 + x | site)", {}),
    "groups": ("y ~ " + CURVES, {"groups": "site"}),
    "gaps": ("y ~ s(holed) + s(z) + g", {"missing": "impute"}),
    "rising": ("y ~ s(x, bs='mpi') + ns(z, 3) + g", {}),
    "paper": ("y ~ " + CURVES, {"estimator": "onestep"}),
    "cox": ("Surv(time, died) ~ " + CURVES, {}),
    "ordinal": ("rating ~ " + CURVES, {"family": "ordinal"}),
    "choice": ("rating ~ s(holed) + g", {"family": "multinomial", "missing": "impute"}),
}


def table(rows=ROWS, seed=0):
    rng = np.random.default_rng(seed)
    x, z, noise, w = rng.random((4, rows))
    g, site = rng.choice(list("abc"), rows), rng.integers(20, size=rows)
    eta = 3 * x**2 + np.sin(5 * z) * (1 + 2 * x) + (g == "b") + np.sin(site)
    y = eta + rng.normal(size=rows) * (0.3 + z)
    columns = {"x": x, "z": z, "noise": noise, "w": w + 0.5, "g": g, "y": y}
    columns |= {
        "site": site,
        "holed": np.where(rng.random(rows) < 0.1 + 0.2 * (y > 2), np.nan, x),
        "rare": (rng.random(rows) < expit(eta - 4)) & (g != "c"),
        "count": rng.poisson(np.exp(y / 3) * (w + 0.5)),
        "time": rng.exponential(np.exp(-eta / 2)),
        "died": rng.random(rows) < 0.8,
        "rating": pd.cut(y, [-99, 1, 2.5, 99], labels=["low", "mid", "high"]),
    }
    return pd.DataFrame(columns, [f"applicant {k}" for k in range(rows)])


NEW = table(40, 1).assign(z=np.linspace(-0.2, 1.2, 40))


@pytest.fixture(scope="module")
def pair(tmp_path_factory):
    @cache
    def both(case):
        formula, options = CASES[case]
        path = tmp_path_factory.mktemp("files") / "model.nps"
        (result := fit(formula, table(), **options)).save(path, data=False)
        return result, load(path), path

    return both


def assert_same(found, expected):
    if isinstance(expected, pd.DataFrame):
        pd.testing.assert_frame_equal(found, expected, rtol=1e-8, atol=1e-10)
    elif isinstance(expected, pd.Series):
        pd.testing.assert_series_equal(found, expected, rtol=1e-8, atol=1e-10)
    elif hasattr(expected, "as_text"):
        assert found.as_text() == expected.as_text()
    else:
        np.testing.assert_equal(found, expected)


@pytest.mark.parametrize("case", CASES)
def test_it_gives_the_same_answers(pair, case):
    result, loaded, _ = pair(case)
    unseen = NEW.assign(g="new")
    calls = [
        lambda r: r.summary(),
        lambda r: r.predict(NEW),
        lambda r: r.predict(NEW, "terms"),
        lambda r: r.predict(unseen, unseen="average"),
        lambda r: r.predict_interval(NEW, 0.1),
        lambda r: r.conf_int(0.2, NEW, simultaneous=True),
        lambda r: r.coefficient_table(0.01),
        lambda r: r.term_tests(),
        lambda r: r.effects(points=7),
        lambda r: r.contrast({"g": "b"}, {"g": "a"}, at=NEW),
    ]
    if result._family.is_predictive:
        needed = NEW.drop(columns="noise")
        calls.append(lambda r: r.predict_interval(NEW, 0.1, "prediction"))
        calls.append(lambda r: r.predict_interval(needed, 0.05, "prediction"))
    if case != "cox":
        calls.append(lambda r: r.validate(NEW).statistics)
    for call in calls:
        assert_same(call(loaded), call(result))
    assert_same(pickle.loads(pickle.dumps(loaded)).summary(), result.summary())


@pytest.mark.parametrize("case", ["pairs", "random", "cox", "ordinal"])
def test_all_else_is_the_same_or_is_refused_by_name(pair, case):
    result, loaded, _ = pair(case)

    def value(source, name):
        found = getattr(source, name)
        return found() if callable(found) else found

    refused = set()
    for name in (name for name in dir(result) if name[0] != "_" and name != "plot"):
        own = inspect.getattr_static(result, name)
        if inspect.isfunction(own) and len(own.__defaults__ or ()) < (
            own.__code__.co_argcount - 1
        ):
            continue
        try:
            found = value(loaded, name)
        except ValueError as error:
            if "needs the fitted rows" in str(error):
                assert str(error).startswith(name)
                refused.add(name)
            else:
                with pytest.raises(type(error)):
                    value(result, name)
        else:
            assert_same(found, value(result, name))
    assert refused >= {"fittedvalues", "resid", "predict", "predict_interval"}
    assert refused.isdisjoint({"params", "aic", "table", "concordance"})
    with pytest.raises(DataError, match=r"^slopes\(\) needs"):
        loaded.slopes("x")
    if case != "ordinal":  # It has no such plot.
        with pytest.raises(DataError, match=r"^plot\('diagnostics'\) needs"):
            loaded.plot("diagnostics")


@pytest.mark.parametrize("case", ["pairs", "gaps", "choice"])
def test_figures_have_the_same_curves_and_no_rows(pair, case):
    result, loaded, _ = pair(case)
    whole, bare = (r.plot("components", bands=True) for r in (result, loaded))
    for first, second in zip(whole.axes, bare.axes, strict=True):
        assert first.get_title("left") == second.get_title("left")
        assert not any(line.get_marker() == "|" for line in second.lines)
        assert all(len(own.get_offsets()) < 20 for own in second.collections)
    loaded.plot("response")
    plt.close("all")
    if case == "pairs":
        with pytest.raises(DataError, match=r"^plot\('diagnostics'\) needs"):
            loaded.plot("diagnostics")


@pytest.mark.parametrize("case", CASES)
def test_the_file_holds_no_row(pair, case):
    _, loaded, path = pair(case)
    (encode := Encoder(str))(loaded)
    assert all(ROWS not in array.shape for array in encode.arrays)
    numbers = np.concatenate([array.ravel() for array in encode.arrays])
    assert np.isin(table()[["y", "time"]], numbers).sum() <= 3  # Ends; a quantile.
    with zipfile.ZipFile(path) as archive:
        assert not any(b"applicant" in archive.read(n) for n in archive.namelist())


def test_its_size_does_not_grow_with_the_rows(tmp_path):
    sizes = []
    for rows in (3000, 30_000):
        data = table(rows).assign(site=np.arange(rows) // 5)
        fit("y ~ x + g + noise", data, groups="site").save(tmp_path / "a", data=False)
        sizes.append((tmp_path / "a").stat().st_size)
    assert sizes[1] < 1.2 * sizes[0]


def test_what_cannot_leave_its_rows_says_so(tmp_path):
    data = table(100)
    with pytest.raises(ValueError, match="Only a COSSO fit"):
        fit("y ~ x + z", data, method="mekro").save(tmp_path / "a", data=False)
    with pytest.raises(DataError, match="a value for each fitted row"):
        fit("y ~ I(x.rank())", data).save(tmp_path / "a", data=False)
    assert not list(tmp_path.iterdir())
