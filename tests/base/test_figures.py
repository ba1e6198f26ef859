"""What the figures show, and the table behind them."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

from nonparsel import DataError, fit, load

SAVED = Path(__file__).parents[1] / "saving" / "version-1"
KINDS = {
    "cosso": ["components", "path"],
    "lagr": ["coefficients", "selection", "path"],
    "rodeo": ["effects", "path", "bandwidths", "order", "local"],
    "mekro": ["effects", "path"],
    "ifbis": ["effects", "path", "importance"],
}


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(8)
    n = 600
    d = pd.DataFrame(rng.random((n, 2)), columns=["a", "b"])
    d = d.assign(size=rng.lognormal(0, 1.5, n), on=rng.integers(0, 2, n))
    d["g"] = rng.choice(list("pqr"), n)
    d["site"] = [
        f"a long common start {k:02} and a long common end" for k in np.arange(n) % 30
    ]
    d["y"] = np.sin(4 * d["a"]) * (1 + (d["g"] == "q")) + 4 * d["a"] * d["b"] + d["on"]
    return d.assign(y=d["y"] + np.log(d["size"]) / 5 + rng.normal(0, 0.2, n))


def titled(figure, words):
    titles = {ax.get_title("left").replace("\n", " "): ax for ax in figure.axes}
    return titles[words]


def test_effects_are_the_terms_with_their_intervals(data):
    result = fit("y ~ s(a) + g + on", data)
    table = result.effects(points=7, alpha=0.1)
    assert table.groupby("term").size().to_dict() == {"s(a)": 7, "g": 3, "on": 2}
    for term, rows in table.groupby("term"):
        at = rows.fillna({"a": 0.5, "g": "p", "on": 0})
        assert_allclose(rows["estimate"], result.predict(at, "terms")[term])
        known = result.conf_int(0.1, at, terms=[term])
        assert_allclose(rows[["lower", "upper"]], known[["lower", "upper"]])


def test_effects_are_what_is_drawn(fitter, table):
    result = fitter(table)
    rows = result.effects("a", points=9)
    assert list(rows)[-4:] == ["estimate", "se", "lower", "upper"] and len(rows) == 9
    assert (rows["lower"] < rows["upper"]).all() and (rows["se"] > 0).all()
    if fitter.name == "lagr":
        assert_allclose(rows["estimate"], result.coefficients(rows)["a"])
    else:
        drawn = result.plot(terms="a", points=9).axes[0].lines[0].get_xydata()
        assert_allclose(drawn, rows[["a", "estimate"]])
    assert result.effects([]).empty


@pytest.mark.parametrize("name", ["cosso", "lagr", "rodeo", "mekro", "ifbis"])
def test_released_files(name):
    result = load(SAVED / f"{name}.nps")
    assert result.effects(points=4)["se"].notna().all()
    assert result.plot("response", points=8).axes[0].has_data()


def test_every_plot_takes_axes_a_size_and_terms(fitter, table):
    result = fitter(table)
    for kind in [*KINDS[fitter.name], "response", "diagnostics"]:
        terms = None if kind == "diagnostics" else ["a"]
        own = result.plot(kind, terms=terms, figsize=(7, 5))
        assert tuple(own.get_size_inches()) == (7, 5)
        figure, axes = plt.subplots(2, 2)
        assert result.plot(kind, terms=terms, ax=axes) is figure
        assert axes[0, 0].has_data() or axes[0, 0].texts
        plt.close("all")
    with pytest.raises(ValueError, match="4 panels, but ax has 1"):
        result.plot("diagnostics", ax=plt.subplots()[1])
    with pytest.raises(TypeError, match="no option 'sharey'"):
        result.plot("diagnostics", sharey=True)
    assert len(result.plot("diagnostics").axes) == 4
    for share in (True, False):
        axes = result.plot(terms=["a", "b"], sharey=share).axes
        assert (axes[0].get_ylim() == axes[1].get_ylim()) == share


def test_a_wide_band_does_not_flatten_the_curves(data):
    rare = np.where(np.arange(600) < 2, "rare", data["g"])
    # A level with almost no weight, whose share of a half is no limit on its odds.
    share, trials = np.where(
        rare == "rare", [[0.5], [1e-4]], [data["y"] > 2, [1] * 600]
    )
    hits = data.assign(g=rare, y=share)
    result = fit("y ~ a + on + g", hits, family="binomial", weights=trials, keep=True)
    table, axes = result.effects(), result.plot(bands=True).axes
    assert np.ptp(axes[0].get_ylim()) < 3 * np.ptp(table["estimate"])
    assert table["upper"].max() > axes[0].get_ylim()[1]
    assert any("runs off" in text.get_text() for ax in axes for text in ax.texts)


def test_an_interaction_is_drawn_with_its_main_effects(data):
    result = fit("y ~ te(a, b) + g + s(a):g", data)
    figure, table = result.plot(points=20), result.effects(points=20, combine=True)
    surface = titled(figure, "s(a) + s(b) + s(a):s(b)").collections[0].get_array()
    rows = table[table["term"] == "s(a) + s(b) + s(a):s(b)"].assign(g="p")
    parts = result.predict(rows, "terms")[["s(a)", "s(b)", "s(a):s(b)"]]
    assert_allclose(surface.T.ravel(), parts.sum(axis=1))
    ax = titled(figure, "s(a) + g + s(a):g")
    assert [text.get_text() for text in ax.get_legend().get_texts()] == list("pqr")
    x, y = ax.lines[1].get_data()
    parts = result.predict({"a": x, "b": 0.5, "g": "q"}, "terms")
    assert_allclose(y, parts[["s(a)", "g", "s(a):g"]].sum(axis=1))
    assert titled(result.plot(terms="s(a):g"), "s(a):g").has_data()


def test_a_surface_is_shown_though_it_is_additive(data):
    result = fit("I(a + b + on) ~ te(a, b)", data)
    assert result.selected == ["s(a)", "s(b)"]
    assert titled(result.plot(), "s(a) + s(b)").get_ylabel() == "b"


def test_axes_suit_their_variables(data):
    result = fit("y ~ s(a) + s(size) + on + site", data, keep=True)
    figure = result.plot()
    assert titled(figure, "s(size)").get_xscale() == "log"
    assert titled(figure, "s(a)").get_xscale() == "linear"
    dots = titled(figure, "on").lines[0]
    assert dots.get_linestyle() == "None" and len(dots.get_xdata()) == 2
    assert len({t.get_text() for t in titled(figure, "site").get_xticklabels()}) == 30
    ax = result.plot("response", terms=["a", "site"]).axes[0]
    assert len({text.get_text() for text in ax.get_legend().get_texts()}) == 30
    assert len({(c.get_color(), c.get_linestyle()) for c in ax.lines[:30]}) == 30


def test_a_variable_that_is_mostly_zero_is_spread_out(data):
    rare = data.assign(size=data["size"] * (data["b"] > 0.9))
    ax = fit("y ~ s(size)", rare, keep=True).plot().axes[0]
    assert ax.get_xscale() == "asinh" and ax.get_xlim()[0] > -1
    assert np.mean(ax.lines[0].get_xdata() < rare["size"].max() / 4) > 0.5


def test_the_response_is_a_prediction_at_typical_values(data):
    counts = data.assign(
        y=np.random.default_rng(1).poisson(data["size"] * (1 + data["a"]))
    )
    formula = "y ~ poly(a, 2) + poly(b, 2) + g + offset(log(size))"
    result = fit(formula, counts, family="poisson", keep=True)
    glm = smf.glm(
        "y ~ a + I(a**2) + b + I(b**2) + g",
        counts,
        family=sm.families.Poisson(),
        exposure=counts["size"],
    ).fit()
    x, y = (
        result.plot("response", terms="a", at={"size": 2}).axes[0].lines[0].get_data()
    )
    at = pd.DataFrame({"a": x, "b": np.sort(data["b"])[299], "g": data["g"].mode()[0]})
    assert_allclose(y, 2 * glm.predict(at), 1e-4)
    assert [ax.get_xlabel() for ax in result.plot("response").axes] == ["a", "b", "g"]
    with pytest.raises(ValueError, match="not a column or a term"):
        result.plot("response", terms="y")


def test_the_response_asks_for_a_column_that_it_cannot_know(data):
    result = fit("y ~ a + I(a * b)", data, keep=True)
    with pytest.raises(DataError, match="also depends on 'b'"):
        result.plot("response", terms="a")
    x, y = result.plot("response", terms="a", at={"b": 1}).axes[0].lines[0].get_data()
    assert_allclose(y, result.predict({"a": x, "b": 1}))


def draws_of(family, mean, rng):
    return {
        "binomial": lambda: rng.binomial(1, mean / (1 + mean)),
        "poisson": lambda: rng.poisson(mean),
        "gamma": lambda: rng.gamma(0.7, mean / 0.7),
        "negative": lambda: rng.poisson(rng.gamma(2, mean / 2)),
        "inverse": lambda: rng.wald(mean, 2),
    }[family]()


def residuals_in(result):
    return result.plot("diagnostics").axes[2].lines[0].get_ydata()


@pytest.mark.parametrize(
    ("law", "family"),
    [
        ("binomial", "binomial"),
        ("poisson", "poisson"),
        ("gamma", "gamma"),
        ("negative", sm.families.NegativeBinomial(alpha=0.5)),
        ("inverse", sm.families.InverseGaussian(sm.families.links.Log())),
    ],
)
def test_a_right_model_has_normal_residuals(law, family):
    rng = np.random.default_rng(0)
    x = rng.random(1500)
    data = {"x": x, "y": draws_of(law, np.exp(2 * x - 1.5), rng)}
    assert (
        stats.kstest(residuals_in(fit("y ~ x", data, family=family)), "norm")[0] < 0.03
    )


def test_overdispersion_shows():
    rng = np.random.default_rng(0)
    x = rng.random(800)
    data = {"x": x, "y": draws_of("negative", np.exp(2 + x), rng)}
    assert residuals_in(fit("y ~ x", data, family="poisson")).std() > 2


def test_binary_calibration_shows_shares(data):
    result = fit("I(y > 2) ~ g", data, family="binomial", keep=True)
    drawn = result.plot("diagnostics").axes[3].lines[0].get_ydata()
    assert_allclose(drawn, np.sort((data["y"] > 2).groupby(data["g"]).mean()))
