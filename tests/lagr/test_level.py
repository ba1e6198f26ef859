"""The intercept is drawn at typical covariates, and not at zero."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from nonparsel import fit


@pytest.fixture(scope="module")
def houses():
    rng = np.random.default_rng(0)
    d = pd.DataFrame(rng.random((201, 2)), columns=["u", "v"])
    d = d.assign(year=rng.uniform(1950, 2010, 201), garden=rng.random(201) < 0.8)
    mean = 12 + 2 * d["v"] + 0.1 * d["u"] * (d["year"] - 1980) + d["garden"]
    return d.assign(price=rng.normal(mean, 0.2))


def typical(houses):
    return houses.assign(year=houses["year"].median(), garden=True).sort_values("u")


@pytest.mark.parametrize("bandwidth", [0.4, "multiscale"])
def test_the_map_is_the_prediction_for_a_typical_row(houses, bandwidth):
    result = fit("price ~ year + garden | u + v", houses, bandwidth=bandwidth)
    expected = result.predict(typical(houses))
    assert result.params["Intercept"].min() < -100
    for options in ({}, {"bands": True}):
        ax = result.plot(**options).axes[2]
        assert_allclose(ax.collections[0].get_array(), expected)
        assert "level at typical values" in ax.get_title("left")
    assert (
        f"from {expected.min():.1f} to {expected.max():.1f}"
        in result.summary().notes[-1]
    )


def test_the_curve_has_the_band_of_that_prediction(houses):
    result = fit("price ~ year + I(year**2) + garden | u", houses, bandwidth=0.6)
    expected = result.predict_interval(typical(houses))
    (ax,) = result.plot(terms="Intercept", bands=True).axes
    assert_allclose(ax.lines[0].get_ydata(), expected["estimate"])
    heights = ax.collections[0].get_paths()[0].vertices[:, 1]
    ends = expected["lower"].min(), expected["upper"].max()
    assert_allclose([heights.min(), heights.max()], ends)
    assert ax.get_ylabel() == "price" and ax.get_ylim()[0] > 10
