"""The default on what analysts bring: skewed, tied, heavy-tailed and wide tables."""

import gc
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import ndtri

from nonparsel import DataWarning, datasets, fit
from tests.cosso.test_cosso_fits import uniform

BOSTON = "medv ~ (s(rm) + s(lstat) + s(dis) + s(ptratio) + s(crim))**2"
ONE_MORE = pytest.mark.xfail(strict=True, reason="One useless column is kept too.")


def curves(seed, rows=400):
    data, rng = uniform(rows, "abc", seed)
    truth = np.sin(6 * data.a) + 4 * (data.b - 0.5) ** 2
    return data, truth, truth + rng.normal(0, 0.3, rows)


@pytest.mark.parametrize("estimator", ["auto", "relaxed"])
@pytest.mark.parametrize("change", ["lognormal", "left skew", "stray row"])
def test_skew_and_strays_cost_little(change, estimator):
    errors = np.zeros(2)
    for seed in range(6):
        data, truth, y = curves(seed)
        other = {
            "lognormal": np.exp(2 * ndtri(data)),
            "left skew": -np.exp(-1.5 * ndtri(data)),
            "stray row": data.mask(data.index.to_series() == 0, 99.0, axis=0),
        }[change]
        for k, x in enumerate((data, other)):
            result = fit("y ~ s(.)", x.assign(y=y), estimator=estimator)
            assert {"a", "b"} <= set(result.selected_variables)
            errors[k] += np.mean((result.fittedvalues - truth)[1:] ** 2)
    assert errors[1] < 1.5 * errors[0]


def test_the_table_names_each_shape_and_scale():
    data, rng = uniform(1500, "abcde")
    steps = np.floor(8 * data.d) % 2
    data["g"] = rng.choice(list("pqr"), 1500)
    y = 2 * data.a + np.sin(6 * data.b) + np.sin(9 * data.c) + steps + (data.g == "q")
    data = data.assign(c=np.exp(2 * ndtri(data.c)), y=rng.normal(y, 0.3))
    table = fit("y ~ s(.)", data, estimator="relaxed").table
    assert table[["shape", "scale"]].fillna("").T.to_dict("list") == {
        "s(a)": ["straight", ""],
        "s(b)": ["curved", "range"],
        "s(c)": ["curved", "quantiles"],
        "s(d)": ["curved", "ranks"],
        "s(e)": ["", ""],
        "g": ["levels", ""],
    }


def test_a_straight_effect_goes_on_beyond_the_data():
    rng = np.random.default_rng(0)
    x = rng.lognormal(size=300)
    result = fit("y ~ s(x)", {"x": x, "y": rng.normal(3 * x)})
    assert result.predict({"x": [5 * x.max()]})[0] == pytest.approx(15 * x.max(), 0.03)


def test_the_seed_changes_nothing():
    boston = datasets.load_boston()
    one, two = (fit(BOSTON, boston, rng=seed) for seed in (0, 1))
    assert_array_equal(one.fittedvalues, two.fittedvalues)


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.integers(0, 10**6))
def test_order_and_units_change_nothing(seed):
    data, _, y = curves(seed, 150)
    data = data.assign(b=np.exp(3 * data.b), c=data.c.round(1), y=y + data.a * data.c)
    moved = (data * [1e6, 3, 0.5, 1e-3] + [0, 100, -7, 1]).iloc[::-1, [2, 1, 0, 3]]
    before, after = (fit("y ~ s(.)**2", table) for table in (data, moved))
    assert_allclose(
        (after.fittedvalues[::-1] - 1) * 1e3, before.fittedvalues, atol=1e-4
    )


def fast_wave():
    data, rng = uniform(3000, "ab")
    truth = np.sin(14 * data.a) * np.sin(14 * data.b)
    return data.assign(y=rng.normal(truth, 0.3)), truth


def test_a_surface_grows_for_a_fast_wave_unless_fixed():
    data, truth = fast_wave()
    free, fixed = (fit(f, data) for f in ("y ~ s(.)**2", "y ~ s(a, k=8):s(b, k=8)"))
    assert np.std(free.fittedvalues - truth) < np.std(fixed.fittedvalues - truth) / 2
    assert "basis may be too small" in str(fixed)


@pytest.mark.xfail(strict=True, reason="The error is 0.091.")
def test_a_fast_wave_is_fitted_closely():
    data, truth = fast_wave()
    assert np.std(fit("y ~ s(.)**2", data).fittedvalues - truth) < 0.09


@pytest.mark.parametrize("rows", [600, 4500])
def test_one_pair_is_found_among_hundreds(rows):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.lognormal(size=(rows, 21))).add_prefix("x")
    logs = np.log(data).clip(-1.5, 1.5)
    data["y"] = rng.normal(logs.x3 + logs.x7 * logs.x20)
    assert fit("y ~ s(.)**2", data).selected == ["s(x3)", "s(x7):s(x20)"]


def test_outliers_do_not_pass_for_interactions():
    false = 0
    for seed in range(10):
        rng = np.random.default_rng(seed)
        data = pd.DataFrame(rng.lognormal(size=(300, 4)), columns=list("abcd"))
        data["y"] = 2 * data.a + data.a * rng.standard_t(3, 300) / 2
        result = fit("y ~ s(.)**2", data, estimator="relaxed")
        false += sum(":" in label for label in result.selected)
    assert false <= 5  # of 60


def test_many_small_terms_are_kept_and_the_summary_says_so():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(300, 30))).add_prefix("x")
    truth = data.to_numpy() @ rng.choice([-0.12, 0.12], 30)
    data["y"] = rng.normal(truth)
    auto, relaxed = (fit("y ~ s(.)", data, estimator=e) for e in ("auto", "relaxed"))
    errors = [np.mean((r.fittedvalues - truth) ** 2) for r in (auto, relaxed)]
    assert errors[0] < 0.6 * errors[1]
    assert set(relaxed.selected) < set(auto.selected)
    assert auto.table.query("probability > 0.75")["selected"].all()
    weaker = fit("y ~ s(.)", data.assign(y=data.y - truth / 4))
    assert weaker.table.query("selected")["probability"].min() < 0.75
    assert "too weak to prove" in " ".join(str(weaker).split())
    noise = fit("y ~ s(.)", data.assign(y=data.y - truth))
    assert "too weak to prove" not in " ".join(str(noise).split())


@pytest.mark.xfail(strict=True, reason="The prior doubts that all matter: 1.8 times.")
def test_where_every_column_matters_a_little_the_fit_is_as_good_as_ridge():
    errors = np.zeros(2)
    for seed in range(3):
        rng = np.random.default_rng(seed)
        x = rng.normal(size=(200, 40))
        truth = x @ rng.normal(0, 0.15, 40)
        y = rng.normal(truth)
        ridge = x @ np.linalg.solve(x.T @ x + np.eye(40) / 0.15**2, x.T @ y)
        ours = fit("y ~ .", pd.DataFrame(x).add_prefix("x").assign(y=y)).fittedvalues
        errors += [np.mean((fitted - truth) ** 2) for fitted in (ours, ridge)]
    assert errors[0] < 1.2 * errors[1]


def test_skew_costs_many_small_curves_little():
    errors = np.zeros(2)
    for seed in range(3):
        rng = np.random.default_rng(seed)
        u = rng.random((300, 20))
        truth = 0.3 * np.sin(3.5 * u + np.arange(20)).sum(axis=1)
        y = rng.normal(truth)
        for k, x in enumerate([u, np.exp(1.5 * ndtri(u))]):
            result = fit("y ~ s(.)", pd.DataFrame(x).add_prefix("x").assign(y=y))
            errors[k] += np.mean((result.fittedvalues - truth) ** 2)
    assert errors[1] < 1.3 * errors[0]


def test_noise_seldom_keeps_anything():
    tables = (
        np.random.default_rng(seed).lognormal(size=(100, 6)) for seed in range(40)
    )
    tables = (pd.DataFrame(x, columns=list("abcdey")) for x in tables)
    kept = [fit("np.log(y) ~ s(.)", table).selected for table in tables]
    assert sum(map(bool, kept)) <= 6


@pytest.mark.parametrize("estimator", ["auto", "relaxed"])
@pytest.mark.parametrize("seed", range(4))
def test_small_separable_classes_select_something(seed, estimator):
    rng, y = np.random.default_rng(seed), np.arange(550) % 2
    data = pd.DataFrame(rng.normal(2.5 * y[:, None], size=(550, 8))).add_prefix("x")
    train = data.assign(y=y)[:50]
    result = fit("y ~ s(.)", train, family="binomial", estimator=estimator)
    assert np.mean((result.predict(data[50:]) > 0.5) == y[50:]) > 0.85


def test_the_path_ends_where_the_fit_is_and_penalty_fixes_its_length():
    data, _, y = curves(0)
    result = fit("y ~ s(.)", data.assign(y=y))
    assert result.penalty == result.tuning.idxmin() == len(result.selected) == 2
    assert_allclose(result.path.loc[result.penalty], result.table["effect"])
    assert result.table["order"].tolist() == [1, 2, 3]
    for count in range(4):
        fixed = fit("y ~ s(.)", data.assign(y=y), penalty=count)
        assert fixed.selected == ["s(a)", "s(b)", "s(c)"][:count]


def test_copies_of_rows_are_not_taken_for_an_exact_fit():
    data, _, y = curves(1, 80)
    data = data.assign(y=y)
    with pytest.warns(DataWarning):
        twice = fit("y ~ s(.)**2", pd.concat([data, data]))
    assert_allclose(twice.predict(data), fit("y ~ s(.)**2", data).predict(), atol=1e-6)


def test_cancelling_curves_cannot_predict_an_absurd_count():
    rng = np.random.default_rng(0)
    a = rng.uniform(size=1000)
    data = pd.DataFrame({"a": a, "b": a + rng.normal(0, 0.05, 1000)})
    data["y"] = rng.poisson(np.exp(1 + 8 * (np.sin(3 * data.a) - np.sin(3 * data.b))))
    result = fit("y ~ s(a) + s(b)", data, family="poisson")
    with pytest.warns(DataWarning, match="1 of 2 rows"):
        found = result.predict({"a": [0.5, 0.5], "b": [0.5, 0.0]})
    assert_allclose(found, [np.e, 2 * data.y.max()], rtol=0.15)
    parts = result.predict({"a": [0.5, 0.5], "b": [0.5, 0.0]}, "terms")
    assert_allclose(np.exp(parts.sum(axis=1)), found)
    assert "(Ceiling)" not in result.predict(which="terms")


@pytest.mark.parametrize("estimator", ["auto", "onestep"])
def test_a_line_does_not_stand_for_the_curve_common_to_all_levels(estimator):
    data, rng = uniform(400, "a")
    truth = np.sin(6 * data.a)
    data = data.assign(g=rng.choice(["p", "q"], 400), y=rng.normal(truth, 0.2))
    result = fit("y ~ a + s(a):g", data, estimator=estimator)
    assert np.std(result.fittedvalues - truth) < 0.06


@pytest.mark.parametrize(
    ("rows", "columns", "formula"),
    [pytest.param(60, 299, "y ~ .", marks=ONE_MORE), (150, 600, "y ~ s(.)")],
)
def test_more_columns_than_rows_do_not_fill_the_model(rows, columns, formula):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(rows, columns))).add_prefix("x")
    result = fit(formula, data.assign(y=rng.normal(2 * data.x5)))
    assert result.selected_variables == ["x5"]


def test_a_lone_line_has_the_probability_of_the_equations():
    rng = np.random.default_rng(3)
    x = rng.permutation(np.repeat([-1.0, 1.0], 2000))
    y = 0.04 * x + rng.normal(size=4000)
    squared = (x @ y) ** 2 / (x @ x) / np.var(y)
    sizes = 3.0 ** np.arange(1, 27)
    factors = np.exp(squared * sizes / (1 + sizes) / 2) / np.sqrt(1 + sizes)
    share, weights = 0.25, (first := sizes**-0.25 / np.sum(sizes**-0.25))
    for _ in range(200):
        chances = share * weights * factors / (share * weights @ factors + 1 - share)
        share = (chances.sum() + 1) / 5
        weights = (chances + 2 * first) / (chances.sum() + 2)
    found = fit("y ~ x", {"x": x, "y": y})
    assert 0.1 < chances.sum() < 0.95
    assert found.table["probability"].item() == pytest.approx(chances.sum(), abs=0.02)


def test_one_huge_response_does_not_hide_the_terms():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(90, 3)), columns=list("abc"))
    data["y"] = rng.gamma(2, np.exp(2.5 * data.a + data.b))
    assert fit("y ~ s(.)", data, family="gamma").selected == ["s(a)", "s(b)"]


def test_confounders_are_sought_among_groups_and_not_rows():
    extra = 0
    for rng in map(np.random.default_rng, range(8)):
        g = np.repeat(np.arange(30), 15)
        data = pd.DataFrame(rng.normal(size=(30, 6))[g], columns=list("abcdef"))
        data["a"] += data.b + 0.3 * rng.normal(size=450)
        data["y"] = rng.normal(data.a + rng.normal(size=30)[g])
        selected = fit("y ~ .", data, groups=g, keep="a").selected
        assert selected[:2] == ["a", "b"]
        extra += len(selected) - 2
    assert extra <= 3


def test_a_strong_line_is_hardly_shrunk():
    data, rng = uniform(500, "abc")
    data["y"] = rng.normal(3 * data.a + np.sin(6 * data.b))
    result = fit("y ~ s(.)", data)
    assert result.table.loc["s(a)", "shape"] == "straight"
    assert result.edf["s(a)"] > 0.98


def test_a_smooth_curve_with_almost_no_noise_gets_more_functions():
    rng = np.random.default_rng(0)
    x = rng.random(500) + rng.normal(0, 0.05, 500)
    result = fit("y ~ s(x)", {"x": x, "y": rng.normal(np.sin(4 * x), 1e-3)})
    assert np.std(result.fittedvalues - np.sin(4 * x)) < 0.5e-3


def test_a_term_that_had_to_be_kept_has_no_probability():
    data, _, y = curves(0)
    table = fit("y ~ s(.)", data.assign(y=y), keep="c").table
    assert table["probability"].isna().tolist() == [False, False, True]


def test_a_fit_through_every_row_says_so():
    data, rng = uniform(7, "abcde")
    data["y"] = rng.normal(size=7)
    assert "passes through almost every row" in str(fit("y ~ .", data, keep=True))
    assert "passes through" not in str(fit("y ~ a", data, keep=True))


def test_a_surface_in_a_constant_column_has_no_probability():
    data, _, y = curves(0)
    table = fit("y ~ s(.)**2", data.assign(c=1.0, y=y)).table
    assert table.filter(like="s(c)", axis=0)["probability"].tolist() == [0, 0, 0]


def test_an_intercept_alone():
    assert_allclose(fit("y ~ 1", {"y": np.arange(9.0)}).fittedvalues, 4)


def test_a_confounder_of_a_kept_exposure_stays_in():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(300, 3)), columns=list("czt"))
    data["t"] = data.c + 0.3 * data.t
    data["y"] = rng.normal(0.5 * data.t + 0.2 * data.c)
    result = fit("y ~ t + c + z", data, keep="t", estimator="relaxed")
    assert result.selected == ["t", "c"]
    assert "possible confounders" in str(result)
    slopes = np.linalg.lstsq(data[["t", "c"]].assign(one=1), data.y)[0]
    assert result.params["t"] == pytest.approx(slopes[0])


def test_many_strong_terms_carry_no_useless_one():
    wrong = 0
    for rng in map(np.random.default_rng, range(30)):
        data = pd.DataFrame(rng.normal(size=(200, 10)), columns=list("abcdefghij"))
        data["y"] = rng.normal(0.4 * data.loc[:, :"e"].sum(axis=1))
        wrong += fit("y ~ s(.)", data).selected_variables != list("abcde")
    assert wrong <= 5


def test_a_fit_frees_its_arrays_without_the_garbage_collector():
    data, _, y = curves(0, rows=20_000)
    data = data.assign(y=y)
    fit("y ~ s(.)", data)  # It fills the caches.
    gc.disable()
    tracemalloc.start()
    try:
        fit("y ~ s(.)", data)
        held = tracemalloc.get_traced_memory()[0]
    finally:
        tracemalloc.stop()
        gc.enable()
    assert held < data.to_numpy().nbytes


@pytest.mark.parametrize("shape", [1.0, 1e6])
def test_overdispersed_counts_get_a_note_that_names_nb(shape):
    rng = np.random.default_rng(0)
    a = rng.normal(size=300)
    data = {"a": a, "y": rng.poisson(rng.gamma(shape, np.exp(2 + a) / shape))}
    notes = fit("y ~ a", data, family="poisson").summary().notes
    assert any('"nb"' in note for note in notes) == (shape == 1)


def test_a_spike_at_a_much_tied_end_is_not_smoothed_away():
    rng = np.random.default_rng(0)
    age = rng.integers(40, size=40_000)
    claims = rng.poisson(np.exp(-4 - age / 20 + 1.2 * (age == 0)))
    result = fit("claims ~ s(age)", {"age": age, "claims": claims}, family="poisson")
    for own in (age == 0, age == 1):
        seen, fitted = claims[own].sum(), result.fittedvalues[own].sum()
        assert abs(seen - fitted) < 1.5 * np.sqrt(fitted)


@pytest.mark.parametrize("seed", range(3))
def test_pairs_do_not_pass_through_the_only_noisy_rows(seed):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.lognormal(size=(500, 4)), columns=list("abcd"))
    data["detected"] = rng.random(500) < 0.08
    data["y"] = 45 - data.detected * rng.normal(15, 7, 500)
    assert fit("y ~ s(.)**2", data).selected_variables == ["detected"]
