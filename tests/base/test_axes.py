"""A figure shows no feature that the fit lacks, and each axis can be read."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from nonparsel import fit, screen
from nonparsel._reporting import log_axis, panels


@pytest.fixture(autouse=True)
def closed():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(3)
    d = pd.DataFrame(
        {"size": rng.lognormal(0, 1.3, 300), "u": rng.uniform(0.01, 1, 300)}
    )
    d = d.assign(debt=1000 * d["size"] * (rng.random(300) < 0.6))
    d = d.assign(g=rng.choice(list("pq"), 300), noise=rng.normal(0, 0.1, 300))
    return d.assign(y=np.log(d["size"]) + d["u"] + d["noise"])


@pytest.fixture(scope="module")
def claims():
    rng = np.random.default_rng(0)
    age, region = rng.random(6000), rng.choice(list("pq"), 6000)
    y = rng.poisson(0.02 * np.exp(2 * age + (region == "q")))
    return pd.DataFrame({"age": age, "region": region, "y": y})


def curve_in(ax):
    return next(line for line in ax.lines if line.get_linewidth() > 1.5)


def bend(ax):
    """How far the drawn curve strays from its chord, as a share of its rise."""
    ax.figure.draw_without_rendering()
    x, y = ax.transData.transform(curve_in(ax).get_xydata()).T
    return np.abs(y - np.interp(x, x[[0, -1]], y[[0, -1]])).max() / np.ptp(y)


def assert_readable(axis):
    axis.figure.draw_without_rendering()
    low, high = sorted(axis.get_view_interval())
    pairs = zip(axis.get_ticklocs(), axis.get_ticklabels(), strict=True)
    shown = {tick: label for tick, label in pairs if low <= tick <= high}
    assert len(shown) >= 3
    texts = [t.get_text().replace("\N{MINUS SIGN}", "-") for t in shown.values()]
    assert_allclose(
        [float(t.replace(",", "")) for t in texts], list(shown), 1e-9, 1e-14
    )
    boxes = [label.get_window_extent() for label in shown.values()]
    assert all(box.count_overlaps(boxes) == 1 for box in boxes)


@pytest.mark.parametrize("column", ["size", "debt"])
@pytest.mark.parametrize(
    ("method", "term"), [("cosso", "{}"), ("cosso", "s({})"), ("rodeo", "{}")]
)
def test_a_line_looks_straight(data, method, term, column):
    line = data.assign(y=data[column] / data[column].std() + data["noise"])
    result = fit(f"y ~ {term.format(column)}", line, method=method)
    for kind in (None, "response"):
        (ax,) = result.plot(kind).axes
        assert bend(ax) < 0.02 and ax.get_xlabel() == column


def test_lines_planes_and_links_keep_their_own_scale(data):
    line = data.assign(y=data["size"] * (1 + (data["g"] == "q")) + data["noise"])
    for formula in ("y ~ size * g", "y ~ size * u", "y ~ u * size"):
        for ax in (
            fit(formula, line, keep=True)
            .plot(terms=formula[4:].replace(" * ", ":"))
            .axes
        ):
            assert ax.get_xscale() == ax.get_yscale() == "linear"
    decay = data.assign(y=np.exp(data["noise"] - data["size"] / 3))
    (ax,) = fit("y ~ size", decay, family="gamma").plot("response").axes
    assert ax.get_xscale() == "linear"
    local = data.assign(y=data["size"] * data["u"] + data["noise"])
    assert (
        bend(fit("y ~ u | size", local, bandwidth=0.9, select=False).plot().axes[0])
        < 0.05
    )


def test_a_stretched_axis_is_smooth_named_and_readable(data):
    for column, scale in (("size", "log"), ("debt", "asinh")):
        bent = data.assign(y=np.log(data[column] + 50 * (scale == "asinh")))
        (ax,) = fit(f"y ~ s({column})", bent).plot(figsize=(3.5, 3)).axes
        assert ax.get_xlabel() == f"{column} ({scale} scale)"
        assert_readable(ax.xaxis)
        x = curve_in(ax).get_xdata()
        slopes = np.diff(ax.xaxis.get_transform().transform(x)) / np.diff(x)
        assert np.abs(np.diff(np.log(slopes))).max() < 0.1


@pytest.mark.parametrize(
    "limits", [(0.99998, 1.00007), (1.1, 4), (0.15, 1.1), (101, 11e3), (1e-9, 1e9)]
)
def test_a_logarithmic_axis_has_ticks_whatever_its_range(limits):
    _, (ax,) = panels(1, size=(2.5, 2))
    ax.set(xlim=limits, ylim=limits)
    for side, axis in (("x", ax.xaxis), ("y", ax.yaxis)):
        log_axis(ax, side)
        assert_readable(axis)


def test_xscale_sets_the_axis_in_every_method(fitter, data):
    result = fitter(data, "size")
    for options in ({}, {"bands": True}, {"kind": "response", "terms": "size"}):
        for scale in ("linear", "log"):
            ax = result.plot(xscale=scale, **options).axes[0]
            assert ax.get_xscale() == scale
            assert ax.get_xlabel().endswith("(log scale)") == (scale == "log")
    assert_readable(ax.xaxis)
    with pytest.raises(ValueError, match="xscale must be one of None, 'linear', 'log'"):
        result.plot(xscale="symlog")


def test_xscale_reaches_other_kinds_and_leaves_levels(data):
    result = fit("I(y + 9) ~ u + g", data, family="gamma", keep=True)
    line, levels = result.bootstrap(10).plot(xscale="log", terms=["u", "g"]).axes
    assert (line.get_xscale(), levels.get_xscale()) == ("log", "linear")
    assert np.ptp(np.diff(np.log(curve_in(line).get_xdata()))) < 1e-9
    scales = [ax.get_xscale() for ax in result.plot("diagnostics", xscale="log").axes]
    assert scales == ["log", "log", "linear", "log"]
    assert result.plot("coefficients", xscale="linear").axes[0].get_xscale() == "linear"
    bars, ranks = screen("y ~ size + u + debt", data).plot(xscale="log").axes
    assert (bars.get_xscale(), ranks.get_xscale()) == ("linear", "log")


def test_a_logarithm_of_zero_is_refused(data):
    for formula, keep in (("y ~ debt", True), ("y ~ u | debt", ())):
        with pytest.raises(ValueError, match="above zero, but debt goes down to 0"):
            fit(formula, data, keep=keep).plot(xscale="log")
    with pytest.raises(ValueError, match="fitted y goes down to -"):
        fit("y ~ s(size)", data).plot("diagnostics", xscale="log")
    assert not plt.get_fignums()


@pytest.mark.parametrize(
    "options", [{"family": "poisson"}, {"family": "tweedie"}, {"method": "rodeo"}]
)
def test_rare_events_are_drawn_as_means_round_the_curve(claims, options):
    result = fit("y ~ age", claims, **options)
    for kind in (None, "response"):
        (ax,) = result.plot(kind).axes
        x, y = ax.collections[0].get_offsets().T
        grid, curve = curve_in(ax).get_data()
        residuals = (y - np.interp(x, grid, curve)) / np.ptp(curve)
        assert 5 <= len(x) <= 25 and residuals.min() < 0 < residuals.max()
        assert abs(residuals.mean()) < 0.03


def test_rare_events_leave_no_dots_below_a_level(claims):
    result = fit("y ~ age + region", claims, family="poisson")
    assert not result.plot(terms="region").axes[0].collections
    ax = result.plot("diagnostics").axes[3]
    fitted, seen = ax.lines[0].get_data()
    assert_allclose(seen, fitted, 0.4)
    assert ax.get_ylim()[1] < 1


def test_dots_are_kept_only_where_they_surround_the_curve(data):
    def dots(y, **options):
        ax = fit("y ~ u", data.assign(y=y), keep=True, **options).plot().axes[0]
        return len(ax.collections[0].get_offsets())

    assert dots(data["u"] + data["noise"]) == len(data)
    assert dots(data["u"] + data["noise"], family="quantile", q=0.9) == len(data)
    skewed = np.random.default_rng(0).gamma(0.1, np.exp(3 * data["u"]))
    assert dots(skewed, family="gamma") <= 25


@pytest.mark.parametrize("noise", [0.02, 1.0])
def test_only_effects_of_like_size_share_an_axis(noise):
    rng = np.random.default_rng(0)
    d = pd.DataFrame(rng.random((3000, 2)), columns=["age", "dose"])
    d["sex"] = rng.choice(list("FM"), 3000)
    d["y"] = rng.normal(10 * d["age"] + 8 * d["dose"] + 0.2 * (d["sex"] == "M"), noise)
    result = fit("y ~ age + dose + sex", d, keep=True)
    for options in ({}, {"bands": True}, {"kind": "response"}):
        age, dose, sex = result.plot(**options).axes
        assert age.get_ylim() == dose.get_ylim()
        assert np.ptp(sex.lines[0].get_ydata()) > np.ptp(sex.get_ylim()) / 4
        assert_readable(sex.yaxis)
    assert len({ax.get_ylim() for ax in result.plot(sharey=True).axes}) == 1
