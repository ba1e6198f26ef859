"""Constrained curves obey at every x, and are the constrained optimum."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import expit

from nonparsel import FormulaError, fit, load
from nonparsel._penalized import Blocks, Dense
from nonparsel._penalized.cone import edf_within, projected

GRID = pd.DataFrame({"x": np.linspace(-2, 3, 1501), "z": 0.5})
SIGNS = {
    "increasing": (1, 1),
    "decreasing": (1, -1),
    "convex": (2, 1),
    "concave": (2, -1),
}


def table(curve, seed=0, rows=400):
    rng = np.random.default_rng(seed)
    x = rng.random(rows)
    data = pd.DataFrame(
        {"x": x, "z": (x + rng.random(rows)) / 2, "g": np.arange(rows) % 20}
    )
    eta = curve(x) + np.sin(5 * data.z)
    return data.assign(eta=eta - eta.mean(), y=rng.normal(eta, 0.5)), rng


def step(x):
    return 2 * expit(30 * (x - 0.5))


def check(values, *words):
    for order, sign in map(SIGNS.get, words):
        assert (sign * np.diff(values, order)).min() > -1e-10 * max(np.ptp(values), 1)


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.integers(0, 10**6))
def test_the_projection_is_the_convex_optimum(seed):
    rng = np.random.default_rng(seed)
    xt, y, rows = rng.normal(size=(6, 30)), rng.normal(size=30), rng.normal(size=(4, 6))
    theta, columns = np.array([0.5, 2.0]), Dense(Blocks([4, 2]), xt)

    def solved(y):
        sums = columns.least_squares(y, np.ones(30)).tall()
        found = projected(sums, laplace := sums.laplace(theta), rows)
        return found.fit, edf_within(sums, laplace, found.active).sum()

    beta, level = cp.Variable(6), cp.Variable()
    loss = cp.sum_squares(y - level - beta @ xt) + beta**2 @ (1 / theta.repeat([4, 2]))
    cp.Problem(cp.Minimize(loss), [rows @ beta >= 0]).solve(cp.CLARABEL)
    found, edf = solved(y)
    assert_allclose(found.beta, beta.value, atol=1e-4)
    moved = [solved(y + 1e-7 * unit)[0] for unit in np.eye(30)]
    slopes = [
        (m.beta - found.beta) @ (x - xt.mean(1))
        for m, x in zip(moved, xt.T, strict=True)
    ]
    assert edf == pytest.approx(sum(slopes) / 1e-7, abs=1e-4)


@pytest.mark.parametrize(
    ("curve", "words"),
    [
        (step, ["increasing"]),
        (lambda x: -step(x), ["decreasing"]),
        (lambda x: 4 * np.abs(x - 0.4), ["convex"]),
        (lambda x: -4 * np.abs(x - 0.4), ["concave"]),
        (lambda x: 4 * np.minimum(x, 0.5), ["increasing", "concave"]),
        (lambda x: -4 * np.minimum(x, 0.5), ["decreasing", "convex"]),
    ],
)
def test_the_curve_and_its_limits_obey_beyond_the_data_too(curve, words, tmp_path):
    data, _ = table(curve)
    result = fit(f"y ~ s(x, constraint={words}) + s(z)", data)
    free = fit("y ~ s(x) + s(z)", data)
    with pytest.raises(AssertionError):
        check(free.predict(GRID), *words)
    truth = data.eta + data.y.mean()
    assert np.std(result.fittedvalues - truth) < 1.05 * np.std(
        free.fittedvalues - truth
    )
    result.save(tmp_path / "fit.nps")
    check(load(tmp_path / "fit.nps").predict(GRID), *words)
    for together in (False, True):
        band = result.conf_int(at=GRID, terms="s(x)", simultaneous=together)
        assert band["estimate"].between(band["lower"], band["upper"]).all()
        for limit in ("lower", "upper"):
            check(band[limit], *words)
    trend = [word for word in words if SIGNS[word][0] == 1]
    for limit in result.predict_interval(GRID).to_numpy().T:
        check(limit, *trend)
    for word in trend:
        slopes = result.slopes("x", at=GRID[::50])[["estimate", "lower", "upper"]]
        assert (SIGNS[word][1] * slopes >= 0).all(axis=None)
    assert "contradict" not in str(result)
    assert_allclose(result.path.loc[result.penalty], result.table["effect"])
    assert_allclose(result.predict(which="terms").sum(axis=1), result.fittedvalues)


DRAWS = {
    "binomial": lambda rng, eta: rng.binomial(1, expit(2 * eta)),
    "poisson": lambda rng, eta: rng.poisson(np.exp(eta + 1)),
    "nb": lambda rng, eta: rng.poisson(rng.gamma(5, np.exp(eta) / 2)),
    "gamma": lambda rng, eta: rng.gamma(4, np.exp(eta)),
    "t": lambda rng, eta: eta + rng.standard_t(3, len(eta)) / 3,
    "quantile": lambda rng, eta: rng.normal(eta, 0.4),
    "cox": lambda rng, eta: rng.exponential(np.exp(-eta)),
    "ordinal": lambda rng, eta: np.digitize(rng.logistic(2 * eta), [-1, 1]),
}


@pytest.mark.parametrize(
    ("family", "extra", "options"),
    [
        *((name, "", {}) for name in DRAWS),
        ("poisson", " + (1 | g)", {}),
        ("cox", "", {"groups": "g"}),
        ("poisson", "", {"missing": "impute"}),
    ],
)
def test_every_family(family, extra, options):
    data, rng = table(step, rows=600)
    data["y"] = DRAWS[family](rng, data.eta.to_numpy())
    if "missing" in options:
        data.loc[::7, "x"] = np.nan
    left = "Surv(y)" if family == "cox" else "y"
    ours, free = (
        fit(f"{left} ~ {term} + s(z){extra}", data, family=family, **options)
        for term in ('s(x, bs="mpi")', "s(x)")
    )
    assert ours.converged and ours.selected == ["s(x)", "s(z)"]
    check(ours.predict(GRID, "linear"), "increasing")
    assert np.diff(free.predict(GRID, "linear")).min() < 0
    apart = ours.predict(which="linear") - free.predict(which="linear")
    assert apart.std() < 0.15 * free.predict(which="linear").std()
    check(ours.effects("s(x)")["lower"], "increasing")
    assert "Curves" in str(ours) and ours.plot(bands=True).axes


def test_a_correlated_term_takes_up_what_the_constraint_refuses():
    data, rng = table(step)
    data["y"] = rng.normal(-3 * data.x, 0.3)
    result = fit('y ~ s(x, constraint="increasing") + z', data, keep="z")
    assert "clearly contradict that s(x) is increasing" in " ".join(str(result).split())
    assert result.params["z"] == pytest.approx(np.polyfit(data.z, data.y, 1)[0], 0.01)
    alone = fit('y ~ s(x, constraint="increasing")', data)
    assert not alone.selected and alone.table["probability"].item() < 0.5
    assert alone.penalty == 0 and "contradict" in str(alone)
    assert_allclose(alone.fittedvalues, data.y.mean())


def test_a_hump_keeps_its_rising_half():
    data, _ = table(lambda x: 3 * np.sin(2.5 * x))
    result = fit('y ~ s(x, bs="mpi") + s(z)', data)
    assert "s(x)" in result.selected and "contradict" in str(result)
    check(result.predict(GRID), "increasing")
    check(
        result.bootstrap(20, scheme="dirichlet").predict_interval(GRID)["upper"],
        "increasing",
    )


def test_a_power_leaves_out_what_could_undo_it():
    data, _ = table(step)
    result = fit('y ~ (s(x, constraint="increasing") + s(z) + s(g))**2', data)
    assert list(result.table.index) == ["s(x)", "s(z)", "s(g)", "s(z):s(g)"]
    assert "undo a constraint: s(x):s(z), s(x):s(g)" in " ".join(str(result).split())


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        ('s(x, bs="mpi") * z', {}, r"s\(x\):z could undo"),
        ('(s(x, bs="mpi") + z)**2 + s(x):z', {}, "could undo"),
        ('s(x, bs="mpi", by=z)', {}, "could undo"),
        ('s(x, bs="mpi") + I(x**2)', {}, "could undo"),
        ('s(x, bs="mpi") + (1 + x | g)', {}, "could undo"),
        ('s(x, z, constraint="convex")', {}, "one variable"),
        ('s(x, constraint="up")', {}, "must be one of"),
        ('s(x, bs="mpi", constraint="decreasing")', {}, "cannot be all"),
        ('s(C(g), bs="mpi")', {}, "a factor"),
        ('s(x, bs="cc", constraint="convex")', {}, "periodic"),
        ('s(x, bs="mpi")', {"method": "rodeo"}, "cosso"),
        ('s(x, bs="mpi")', {"estimator": "onestep"}, "auto"),
        ('s(x, bs="mpi")', {"family": "multinomial"}, "no order"),
    ],
)
def test_refusals(formula, options, words):
    data = table(step)[0].eval("y = y > 1")
    with pytest.raises((FormulaError, ValueError), match=words):
        fit(f"y ~ {formula}", data, **options)


def test_a_logarithm_of_a_skewed_variable_is_concave():
    rng = np.random.default_rng(0)
    logs = rng.normal(0, 2, 500)
    data = {"x": np.exp(logs), "y": logs + rng.normal(0, 0.3, 500)}
    result = fit("y ~ s(x, constraint='concave')", data)
    free = fit("y ~ s(x)", data)
    assert np.std(result.fittedvalues - logs) < 1.2 * np.std(free.fittedvalues - logs)
    assert "contradict" not in str(result.summary())
