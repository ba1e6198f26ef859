"""What every method's bootstrap must do."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from nonparsel import ConvergenceWarning, DataError, fit
from nonparsel._cosso.inference.bootstrap import COSSOResampler

SCHEMES = ["calibrated", "dirichlet", "clustered"]


@pytest.mark.parametrize("scheme", SCHEMES)
def test_the_numbers_depend_on_the_seed_alone(fitter, table, scheme):
    result = fitter(table)
    one, two, other = (
        result.bootstrap(20, scheme=scheme, rng=rng, n_jobs=jobs)
        for rng, jobs in [(0, 1), (0, 2), (1, 1)]
    )
    pd.testing.assert_frame_equal(one.conf_int(), two.conf_int(), check_exact=True)
    assert_array_equal(one.inclusion, two.inclusion)
    assert not one.conf_int().equals(other.conf_int())


@pytest.mark.parametrize("scheme", SCHEMES)
def test_intervals_nest(fitter, table, scheme):
    bootstrap = fitter(table, "I(a**2) b c").bootstrap(60, scheme=scheme)
    narrow, wide = bootstrap.conf_int(0.5), bootstrap.conf_int(0.05)
    band = bootstrap.conf_int(0.05, simultaneous=True)
    for inner, outer in [(narrow, wide), (wide, band)]:
        assert (outer["lower"] <= inner["lower"] + 1e-12).all()
        assert (inner["upper"] <= outer["upper"] + 1e-12).all()
    limits = bootstrap.predict_interval()
    assert (limits["upper"] - limits["lower"]).mean() < 0.7
    assert bootstrap.inclusion.iloc[:2].min() > 0.9
    assert bootstrap.failed == 0


def test_the_default_intervals_are_those_of_the_bootstrap(fitter, table):
    result = fitter(table)
    default, drawn = result.conf_int(), result.bootstrap().conf_int()
    assert default["estimate"].equals(drawn["estimate"])
    widths = (own.eval("upper - lower") for own in (default, drawn))
    np.testing.assert_allclose(*widths, rtol=0.25)


def test_prediction_intervals_cover_skewed_errors(fitter):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.random((1500, 4)), columns=list("abcu"))
    data["y"] = 3 * data.a + data.b + rng.exponential(0.5, 1500)
    new = data.iloc[400:]
    limits = fitter(data.iloc[:400]).predict_interval(new, 0.2, "prediction")
    assert (new.y < limits["lower"]).mean() == pytest.approx(0.1, abs=0.05)
    assert (new.y > limits["upper"]).mean() == pytest.approx(0.1, abs=0.05)


@pytest.mark.parametrize("name", ["rodeo", "mekro", "ifbis"])
def test_near_copies_share_their_inclusion(table, name):
    noise = np.random.default_rng(0).normal(0, 0.01, (2, len(table)))
    data = table.assign(b=table.b + noise[0], c=table.b + noise[1])
    shares = fit("y ~ a + b + c + u", data, method=name).bootstrap().inclusion
    assert 0.02 < shares["b"] < 0.98
    assert shares["b"] + shares["c"] == pytest.approx(1, abs=0.15)
    assert shares["u"] < 0.3


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("rodeo", {"refine": False}),
        ("rodeo", {"variant": "local", "threshold": "soft"}),
        ("rodeo", {"degree": 0, "kernel": "epanechnikov", "linear": None}),
        ("mekro", {"refine": False}),
        ("ifbis", {"refine": False}),
        ("cosso", {"estimator": "exact"}),
        ("cosso", {"estimator": "onestep"}),
    ],
    ids=str,
)
def test_the_papers_variants(table, name, options, scheme):
    result = fit("y ~ s(a) + s(b) + s(c) + g", table, method=name, **options)
    bootstrap = result.bootstrap(10, scheme=scheme)
    limits = bootstrap.predict_interval()
    assert_allclose(limits["estimate"], result.fittedvalues, atol=1e-9)
    assert 0.03 < (limits["upper"] - limits["lower"]).mean() < 1.5
    assert bootstrap.inclusion.iloc[0] == 1


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("family", ["binomial", "poisson", "gamma"])
@pytest.mark.parametrize("formula", ["y ~ s(a) + s(b)", "y ~ a + b | u"])
def test_families(formula, family, scheme):
    rng = np.random.default_rng(2)
    data = pd.DataFrame(rng.random((150, 3)), columns=list("abu"))
    eta = 3 * data.a - 1
    mean = 1 / (1 + np.exp(-eta)) if family == "binomial" else np.exp(eta)
    draws = {"poisson": rng.poisson(mean), "gamma": rng.gamma(4, mean / 4)}
    data["y"] = draws.get(family, rng.random(150) < mean)
    options = {"bandwidth": 0.5} if "|" in formula else {}
    bootstrap = fit(formula, data, family=family, **options).bootstrap(
        10, scheme=scheme
    )
    limits = bootstrap.predict_interval(data[:60])
    assert (limits["lower"] > 0).all()
    limits = bootstrap.predict_interval(data[:60], kind="prediction")
    assert (data.y[:60] * 1).between(limits["lower"], limits["upper"]).mean() > 0.9


@pytest.mark.parametrize("formula", ["y ~ s(a) + s(b) + s(c)", "y ~ a + b + c | u"])
def test_a_dropped_term_has_an_honest_interval(table, formula):
    result = fit(formula, table.assign(y=3 * table.a + np.sin(99 * table.b) / 4))
    label = result.table.index[-1]
    assert label not in result.selected
    limits = result.conf_int(terms=[label])
    assert (limits["estimate"] == 0).all()
    assert (limits["upper"] - limits["lower"]).min() > 1e-3
    held = result.bootstrap(20, scheme="clustered").conf_int(terms=[label])
    assert (held[["lower", "upper"]] == 0).all(axis=None)


def test_failed_draws_are_counted_and_reported(monkeypatch, table):
    result, refit = fit("y ~ s(a)", table), COSSOResampler.refit
    monkeypatch.setattr(
        COSSOResampler, "refit", lambda s, k: refit(s, k) if k % 5 else None
    )
    with pytest.warns(ConvergenceWarning, match="4 of 20"):
        bootstrap = result.bootstrap(20)
    assert bootstrap.failed == 4
    assert "4 draws could not" in str(bootstrap)
    assert bootstrap.draws("s(a)").shape == (len(table), 16)
    monkeypatch.setattr(COSSOResampler, "refit", lambda s, k: None)
    with pytest.raises(DataError, match="0 of 20"):
        result.bootstrap(20)


def test_summary_and_plots(fitter, table):
    result = fitter(table, "a b g")
    bootstrap = result.bootstrap(20)
    assert max(map(len, str(bootstrap).splitlines())) <= 80
    assert "inclusion" in bootstrap._repr_html_()
    for figure in (
        bootstrap.plot(),
        bootstrap.plot("inclusion"),
        result.plot(bands=True, simultaneous=True),
    ):
        figure.savefig(io.BytesIO())


def test_progress_bar(table, capsys):
    fit("y ~ s(a)", table).bootstrap(20, progress=True)
    assert "Bootstrap" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("call", "name"),
    [
        (lambda r: r.bootstrap(1), "draws"),
        (lambda r: r.bootstrap(scheme="wild"), "scheme"),
        (lambda r: r.conf_int(95), "alpha"),
        (lambda r: r.conf_int(terms=["s(z)"]), "terms"),
        (lambda r: r.predict_interval(kind="tolerance"), "kind"),
    ],
)
def test_bad_arguments(table, call, name):
    with pytest.raises(ValueError, match=name):
        call(fit("y ~ s(a)", table))
