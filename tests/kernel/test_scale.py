"""Skewed variables and stray rows, in the scales themselves and in whole fits."""

from functools import partial

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import ndtr, ndtri
from scipy.stats import linregress, rankdata
from statsmodels.nonparametric.kernel_regression import KernelReg

from nonparsel import fit, load
from nonparsel._kernel.smoothing.scale import candidate_scales, scale_named

run = partial(fit, "y ~ .", n_jobs=1, progress=False)
ROWS = 200


def unit(x):
    return (x - x.min()) / np.ptp(x)


def uniform(seed, n=ROWS):
    return pd.DataFrame(np.random.default_rng(seed).random((n, 3)), columns=list("abc"))


def lognormal(u):
    return np.exp(1.5 * ndtri(u))


def with_stray(u):
    return u.assign(a=u.a.mask(u.index == 0, 99.0))


def noisy(mean):
    return mean + np.random.default_rng(9).normal(0, 0.3, len(mean))


def wave(u):
    return np.sin(6 * u.a) + 2 * u.b


SHAPES = {
    "uniform": (lambda u: u, ["range"]),
    "two values": (lambda u: 1.0 * (u > 0.97), ["range"]),
    "stray": (lambda u: np.r_[99, u[1:]], ["trimmed", "range"]),
    "normal": (ndtri, ["range", "rank"]),
    "lognormal": (lognormal, ["rank", "trimmed", "range"]),
    "left skew": (lambda u: -lognormal(u), ["rank", "trimmed", "range"]),
    "Cauchy": (lambda u: np.tan(np.pi * (u - 0.5)), ["trimmed", "range", "rank"]),
    "zeros": (lambda u: lognormal(u) * (u > 0.6), ["rank", "trimmed", "range"]),
    "counts": (lambda u: np.floor(lognormal(u)), ["rank", "trimmed", "range"]),
    "clusters": (lambda u: u + 50 * (u > 0.5), ["rank", "range"]),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_smoothed_ranks_rise_and_follow_the_ranks(shape):
    record, names = SHAPES[shape]
    x = unit(record(np.sort(uniform(0, 900).a.to_numpy())))
    assert [scale.name for scale in candidate_scales(x)] == names
    placed = scale_named("rank", x)(x)
    assert np.abs(placed - unit(rankdata(x))).max() <= 1 / 30
    assert np.all(np.diff(placed[np.argsort(x)]) >= 0)
    assert_allclose(scale_named("rank", 1 - x)(1 - x), 1 - placed, atol=1e-5)


def test_smoothed_ranks_are_less_jagged_than_ranks():
    z = np.sort(np.random.default_rng(0).normal(size=400))
    x = unit(np.exp(2 * z))
    jags = [
        np.std(np.diff(placed - ndtr(z)))
        for placed in (scale_named("rank", x)(x), unit(rankdata(x)))
    ]
    assert jags[0] < 0.2 * jags[1]


@pytest.mark.parametrize("method", ["rodeo", "mekro", "ifbis"])
def test_skew_and_a_stray_row_cost_little(method):
    u, new = uniform(1), uniform(2, 1000)
    errors = []
    for x, at in ((u, new), (lognormal(u), lognormal(new)), (with_stray(u), new)):
        result = run(x.assign(y=noisy(wave(u))), method=method)
        assert result.selected == ["a", "b"]
        errors.append(np.mean((result.predict(at) - wave(new)) ** 2))
    assert max(errors[1:]) < 1.5 * errors[0]


def test_slopes_are_in_the_units_of_the_data():
    u = uniform(3)
    for x, a, scale in (
        (lognormal(u), lognormal(u.a), "range"),
        (with_stray(u), u.a.mask(u.index == 0, u.a[1:].max()), "trimmed"),
    ):
        y = noisy(2 * a)
        row = run(x.assign(a=10 * x.a, y=y), method="rodeo").table.loc["a"]
        assert (row["form"], row["scale"]) == ("linear", scale)
        assert_allclose(row["slope"], linregress(10 * a, y).slope)


def test_mekro_keeps_lines_in_skewed_variables_straight():
    x = np.exp(ndtri(uniform(4)))
    x.loc[0, "b"] = 60  # Nearly all that b explains is then in this row.
    result = run(x.assign(y=noisy(x.a + 0.3 * x.b)), method="mekro")
    assert result.table["scale"].dropna().to_dict() == {"a": "range", "b": "range"}


def test_the_papers_procedures_stay_on_the_range():
    u = uniform(5)
    x = np.exp(0.7 * ndtri(u))
    data = x.assign(y=noisy(wave(u)))
    for options in (
        {"method": "rodeo", "refine": False, "linear": None, "degree": 0},
        {"method": "mekro", "refine": False},
        {"method": "mekro", "penalty": 20},
    ):
        result = run(data, **options)
        widths = (result.bandwidths * (x.max() - x.min())).clip(upper=1e9)
        peer = KernelReg(data.y, x, "ccc", "lc", widths.to_numpy(), rng=0)
        assert_allclose(result.fittedvalues, peer.fit()[0], rtol=1e-6)


def test_a_rescaled_rodeo_reports_predicts_and_saves(tmp_path):
    u, new = uniform(6), uniform(7)
    x = lognormal(u)
    result = run(x.assign(y=noisy(wave(u))), method="rodeo")
    table = result.table.loc[["a", "b"]]
    assert table[["form", "scale"]].to_numpy().tolist() == [["curved", "rank"]] * 2
    assert table["slope"].isna().all()
    assert "no one slope: b" in " ".join(result.summary().notes)

    ends = x.agg(["min", "max"])
    assert_allclose(result.predict(ends.mul([-1, 1e9], axis=0)), result.predict(ends))
    draws = result.bootstrap(60, n_jobs=1, progress=False)
    band = draws.predict_interval(lognormal(new))
    assert wave(new).between(band["lower"], band["upper"]).mean() > 0.8
    assert (band["upper"] - band["lower"]).median() < 0.5

    ax = result.plot().axes[0]
    grid, curve = ax.lines[0].get_data()
    assert ax.get_xscale() == "log" and np.sum(grid < 1) > 15
    assert np.std(curve - np.sin(6 * ndtr(np.log(grid) / 1.5))) < 0.15
    plt.close("all")
    result.save(tmp_path / "fit.nps")
    assert_allclose(load(tmp_path / "fit.nps").predict(x), result.fittedvalues)
