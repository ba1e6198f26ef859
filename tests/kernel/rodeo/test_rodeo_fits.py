"""The rodeo as a user meets it: known truths, awkward inputs, reports."""

import pickle
from functools import partial

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import lars_path

from nonparsel import ConvergenceWarning, DataError, datasets, fit
from nonparsel._kernel.rodeo import estimator, search
from nonparsel._kernel.smoothing import smoother as _smoother
from nonparsel._kernel.stepwise import search as refinement

rodeo = partial(fit, "y ~ .", method="rodeo", n_jobs=1, progress=False)
VARIANTS = ["global", "local", "greedy"]


def simulate(mean, n=250, names="abcde", sigma=0.3, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({name: rng.random(n) for name in names})
    return data.assign(y=mean(data) + rng.normal(0, sigma, n))


def wave(data):
    return np.sin(7 * data.a) + 2 * data.b


@pytest.fixture(scope="module")
def data():
    return simulate(wave)


@pytest.fixture(scope="module")
def result(data):
    return rodeo(data)


def test_default_finds_the_curve_the_line_and_the_noise(result):
    new = simulate(wave, seed=1)
    assert result.table["form"].tolist() == ["curved", "linear", *["dropped"] * 3]
    assert result.selected == result.selected_variables == ["a", "b"]
    assert_allclose(result.table.loc["b", "slope"], 2, atol=0.2)
    assert_allclose(result.sigma, 0.3, rtol=0.15)
    assert np.mean((result.predict(new[["b", "a"]]) - wave(new)) ** 2) < 0.01
    assert result.trace.iloc[-1, 0] < 0.3 < result.trace.iloc[-1, 1:].min()
    assert result.converged


def test_sigma_stays_accurate_in_twenty_dimensions():
    def mean(d):
        return 2 * (d.a + 1) ** 3 + 2 * np.sin(10 * d.b)

    data = simulate(mean, 400, "abcdefghijklmnopqrst", sigma=1)
    result = rodeo(data)
    assert result.selected == ["a", "b"]
    assert_allclose(result.sigma, 1, rtol=0.15)


@pytest.mark.parametrize(
    ("mean", "expected"),
    [
        (lambda d: 0 * d.a, ""),
        (lambda d: 8 * (d.a - 0.5) * (d.c - 0.5), "ac"),
        (lambda d: np.sin(40 * d.d), "d"),
        (lambda d: 2 * np.cos(9 * d.a) * np.cos(9 * d.e), "ae"),
    ],
    ids=["noise", "pure interaction", "fast", "fast interaction"],
)
def test_hard_shapes(mean, expected):
    found = [set(rodeo(simulate(mean, n=300, seed=s)).selected) for s in range(10)]
    assert all(kept >= set(expected) for kept in found)
    assert found.count(set(expected)) >= 7


@pytest.mark.parametrize(
    "options",
    [
        {"variant": "local"},
        {"variant": "local", "threshold": "soft"},
        {"variant": "greedy"},
        {"kernel": "epanechnikov"},
        {"degree": 0},
        {"linear": None},
        {"linear": "ols"},
        {"sigma": "pairs"},
    ],
    ids=str,
)
def test_every_form_recovers_the_truth(data, options):
    result, new = rodeo(data, **options), simulate(wave, seed=1)
    assert result.selected == ["a", "b"]
    assert np.mean((result.predict(new) - wave(new)) ** 2) < 0.03


def test_linear_truth_gives_least_squares():
    data = simulate(lambda d: 3 * d.a - 2 * d.c).assign(c=lambda d: 100 * d.c)
    weights = np.random.default_rng(1).uniform(0.5, 2, len(data))
    result = rodeo(data, weights=weights)
    assert {"a", "c"} <= set(result.selected)
    peer = smf.wls(f"y ~ {' + '.join(result.selected)}", data, weights=weights).fit()
    assert_allclose(result.table["slope"].dropna(), peer.params[1:])
    assert_allclose(result.fittedvalues, peer.fittedvalues, atol=1e-8)


def test_lasso_enters_variables_as_lars_does():
    diabetes = datasets.load_diabetes().rename(columns={"progression": "y"})
    x = diabetes.drop(columns="y")
    standard = ((x - x.mean()) / x.std()).to_numpy()
    active = lars_path(standard, diabetes["y"].to_numpy(float), method="lar")[1]
    assert rodeo(diabetes, refine=False).order[:4] == x.columns[active[:4]].tolist()


def test_factors_shift_and_bend_the_curve():
    def mean(d):
        return np.where(d.g == "v", -1, 1) * np.sin(5 * d.a) + d.flag

    rng = np.random.default_rng(0)
    data = simulate(lambda d: 0 * d.a, n=300, names="ab").assign(
        g=rng.choice(list("uvw"), 300),
        idle=rng.choice(list("pqrs"), 300),
        flag=rng.random(300) < 0.5,
    )
    data["y"] += mean(data)
    result = rodeo(data)
    assert result.selected == ["a", "g", "flag"]
    assert np.mean((result.fittedvalues - mean(data)) ** 2) < 0.02


def test_many_rows_are_tuned_on_a_sample(monkeypatch):
    for module in (_smoother, estimator, refinement):
        monkeypatch.setattr(module, "TUNING_ROWS", 200)
    data = simulate(wave, n=1000)
    result = rodeo(data)
    assert result.selected == ["a", "b"]
    assert np.mean((result.fittedvalues - wave(data)) ** 2) < 0.004


@pytest.mark.parametrize("options", [{}, {"refine": False, "sigma": "pairs"}], ids=str)
@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_order_and_units_change_nothing(data, options, scale):
    before = rodeo(data, **options)
    moved = data.iloc[::-1, ::-1].assign(
        y=data.y * scale, a=data.a / scale, b=data.b + 1e6
    )
    after = rodeo(moved, **options)
    assert sorted(after.selected) == before.selected
    assert_allclose(after.fittedvalues[::-1] / scale, before.fittedvalues, atol=1e-5)


def test_weights_have_no_scale_and_zero_drops_a_row(data):
    weights = np.where(data.index < 200, 1e6, 0)
    weighted, cut = rodeo(data, weights=weights), rodeo(data[:200])
    assert_allclose(weighted.fittedvalues, cut.fittedvalues, atol=1e-7)
    assert_allclose(weighted.sigma, 1e3 * cut.sigma)


@pytest.mark.parametrize("variant", VARIANTS)
def test_threads_change_nothing(data, variant, monkeypatch):
    monkeypatch.setattr(_smoother, "TASK_SIZE", 1 << 19)
    monkeypatch.setattr(search, "KERNEL_ENTRIES", 1)
    one, two = (
        rodeo(data, variant=variant, refine=False, sigma=0.3, points=10, n_jobs=jobs)
        for jobs in (1, 2)
    )
    assert_array_equal(one.fittedvalues, two.fittedvalues)


@settings(derandomize=True, deadline=None, max_examples=60)
@given(
    distinct=st.sampled_from([1, 2, 5, 10**6]),
    response=st.sampled_from(["constant", "linear", "curved", "binary", "spike"]),
    n=st.sampled_from([10, 40]),
    options=st.fixed_dictionaries(
        {
            "variant": st.sampled_from(VARIANTS),
            "threshold": st.sampled_from(["hard", "soft"]),
            "degree": st.sampled_from([0, 1]),
            "kernel": st.sampled_from(["gaussian", "epanechnikov"]),
            "sigma": st.sampled_from([None, 1e-30, "pairs", "pairs-median"]),
            "h0": st.sampled_from([1.0, 1e-3]),
            "linear": st.sampled_from([None, "lasso", "ols"]),
            "refine": st.booleans(),
        }
    ),
)
def test_ties_and_noise_free_data_end_finite(distinct, response, n, options):
    a, b = np.random.default_rng(n).integers(distinct, size=(2, n)) / distinct
    y = {
        "constant": np.full(n, 0.1),
        "linear": a - b,
        "curved": np.sin(5 * a),
        "binary": 1.0 * (a > 0.4),
        "spike": 1e6 * (np.arange(n) == 0),
    }[response]
    data = pd.DataFrame({"a": a, "b": b, "copy": a, "y": y})
    result = rodeo(data, **options)
    far = pd.DataFrame({"a": [-1e308, 0.3], "b": [1e9, 0.6], "copy": 0.9})
    assert result.converged
    assert np.isfinite([*result.fittedvalues, *result.predict(far)]).all()
    assert np.isfinite(result.derivatives(far)).all()
    assert "copy" in " ".join(result.summary().notes)
    if response == "constant":
        assert result.selected == []
        assert_allclose(result.predict(far), 0.1)


def test_noise_free_data_select_only_the_truth():
    assert rodeo(simulate(lambda d: d.a - d.c, sigma=0)).selected == ["a", "c"]
    assert rodeo(simulate(wave, sigma=0)).selected == ["a", "b"]


def test_new_rows_may_be_missing_or_absent(result):
    new = pd.DataFrame({"a": [0.5, np.nan], "b": 0.5}, index=["p", "q"])
    assert result.predict(new).isna().to_dict() == {"p": False, "q": True}
    local = result.local_bandwidths(new)
    assert 0 < local.loc["p", "a"] < 0.3
    assert local.loc["p", "c"] == np.inf
    assert local.loc["q"].isna().all()
    assert result.predict(new[:0]).empty
    assert result.local_bandwidths(new[:0]).shape == (0, 5)


def test_bandwidths_are_matched_by_name(data, result):
    h = pd.Series([0.1, 0.2, 0.3, 0.4, np.inf], list("abcde"))
    z, _ = result.derivatives(data[:3], h.to_numpy())
    for form in (h[::-1], h.to_dict(), pd.DataFrame([h[::-1]] * 3)):
        assert_array_equal(result.derivatives(data[:3], form)[0], z)
    for bad, message in ((h[:2], "entry for 'c'"), ([1, 2], "shape"), (0, "positive")):
        with pytest.raises(ValueError, match=message):
            result.derivatives(data[:3], bad)


def test_step_limit_warns(data, monkeypatch):
    monkeypatch.setattr(search, "MAX_STEPS", 3)
    for variant in VARIANTS:
        with pytest.warns(ConvergenceWarning):
            assert not rodeo(data, variant=variant, sigma=0.3, refine=False).converged


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"family": "poisson"}, "cosso"),
        ({"variant": "globl"}, "variant must be one of"),
        ({"sigma": "mad"}, "pairs-median"),
        ({"sigma": 0}, "sigma must be"),
        ({"beta": 1}, "beta must be"),
        ({"points": 0}, "points must be"),
        ({"points": pd.DataFrame({"a": [0.5]})}, "'b'"),
    ],
)
def test_bad_options_are_named(data, options, message):
    with pytest.raises(ValueError, match=message):
        rodeo(data, **options)


def test_too_many_variables_or_too_few_rows():
    with pytest.raises(DataError, match="ifbis"):
        rodeo(simulate(wave, n=30, names="abcdefghijklmnopqrst"))
    with pytest.raises(DataError, match="Too few rows"):
        rodeo(simulate(wave, n=6, names="ab"))


def test_summary_and_pickle(result):
    text = result.summary().as_text()
    assert max(map(len, text.splitlines())) <= 80
    assert f"{result.sigma:#.3g}" in text
    assert pickle.loads(pickle.dumps(result)).summary().as_text() == text


def test_plots_show_the_fit(data, result):
    grid, curve = result.plot().axes[0].lines[0].get_data()
    assert np.std(curve - np.sin(7 * grid)) < 0.12
    assert_allclose(
        result.plot("path").axes[0].lines[-1].get_ydata(), result.trace["a"]
    )
    for kind in ("bandwidths", "order"):
        ticks = result.plot(kind).axes[0].get_yticklabels()
        assert {tick.get_text() for tick in ticks[:2]} == {"a", "b"}
    assert [ax.get_xlabel() for ax in result.plot("local").axes] == ["a"]
    with pytest.raises(ValueError, match="no bandwidth"):
        result.plot("local", terms=["b"])
    plt.close("all")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", ["effects", "path", "bandwidths", "order", "local"])
def test_plots_of_an_empty_fit_draw(data, kind):
    figure = rodeo(data.assign(y=2.0)).plot(kind)
    figure.canvas.draw()
    assert len(figure.axes) == 1
    plt.close(figure)


def test_refitting_under_new_weights(data, result):
    state, resampler = result._state, result.bootstrap(2, scheme="dirichlet")._resampler

    def refitted(weights):
        return resampler.reweighted(
            weights, state.coefficients_under(weights), state.data.x
        )

    change = (
        refitted(np.random.default_rng(0).exponential(size=len(data)))
        - result.fittedvalues
    )
    assert 0.02 < change.std() < 0.15
    assert_allclose(refitted(np.ones(len(data))), result.fittedvalues, atol=1e-10)
