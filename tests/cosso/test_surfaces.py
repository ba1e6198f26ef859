"""Isotropic surfaces, against the functions that made the data."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

from nonparsel import fit, load

pytestmark = pytest.mark.filterwarnings("ignore::nonparsel.NonparselWarning")

PLANE, SPHERE = "s(lon, lat, bs='gp')", "s(lat, lon, bs='sos')"


def hill(count=250):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.uniform(-1, 1, (count, 3)), columns=["lon", "lat", "x"])
    data["hill"] = 2 * np.exp(-4 * ((data.lon - 0.3) ** 2 + data.lat**2))
    data["noise"] = rng.normal(0, 0.2, count)
    return data.assign(y=data.hill + data.x + data.noise)


@cache
def usual():
    return fit(f"y ~ x + {PLANE}", hill())


def range_of(result):
    return result._state.ranges[0][1]


def test_it_is_one_term_with_a_test_intervals_and_a_range(tmp_path):
    data, result = hill(), usual()
    assert result.selected == ["x", "s(lon, lat)"] == list(result.table.index)
    assert result.term_tests().loc["s(lon, lat)", "pvalue"] < 1e-10
    band, truth = result.predict_interval(alpha=0.1), data.hill + data.x
    assert np.std(band["estimate"] - truth) < 0.1
    assert truth.between(band["lower"], band["upper"]).mean() > 0.85
    change = result.contrast({"lon": 0.3, "lat": 0}, {"lon": -0.7, "lat": 0}).iloc[0]
    assert change["lower"] < 2 - 2 * np.exp(-4) < change["upper"]
    result.save(tmp_path / "fit.nps")
    assert str(load(tmp_path / "fit.nps")) == str(result)
    assert "Range of s(lon, lat)" in str(result)
    assert result.plot(terms=[PLANE]).axes[0].get_aspect() == 1


def test_it_is_dropped_whole_where_there_is_none():
    result = fit(f"I(x + noise) ~ x + {PLANE}", hill())
    assert result.selected == ["x"]
    assert result.term_tests().loc["s(lon, lat)", "pvalue"] > 0.05


@settings(max_examples=5, deadline=None, derandomize=True)
@given(st.floats(0, 6.3), st.floats(-6, 6))
def test_the_map_may_be_turned_moved_and_rescaled(angle, log_scale):
    """With so few sites, each is an anchor, and the basis is exactly isotropic."""
    data, scale = hill(), 10**log_scale
    places = (data.lon + 1j * data.lat + 100).to_numpy() * np.exp(1j * angle) * scale
    turned = fit(f"y ~ x + {PLANE}", data.assign(lon=places.real, lat=places.imag))
    assert_allclose(turned.fittedvalues, usual().fittedvalues, atol=1e-5)
    assert range_of(turned) == pytest.approx(scale * range_of(usual()), rel=1e-4)


@pytest.mark.parametrize("length", [0.2, 0.8])
def test_the_range_of_a_matern_field_is_found(length):
    data = hill(400)
    scaled = np.sqrt(3) * cdist(*[data[["lon", "lat"]]] * 2) / length
    root = np.linalg.cholesky((1 + scaled) * np.exp(-scaled))
    data["y"] = root @ np.random.default_rng(1).normal(size=400) + data.noise
    assert 1 / 2 < range_of(fit(f"y ~ {PLANE}", data)) / length < 2


def test_the_sphere_has_no_edge_at_the_date_line_or_the_poles():
    data = hill()
    data = data.assign(lon=180 * data.lon, lat=np.degrees(np.arcsin(data.lat)))

    def truth(at):
        lat, lon = np.radians(at["lat"]), np.radians(at["lon"])
        return np.sin(lat) + np.cos(lat) * np.sin(lon + 1)

    result = fit(f"y ~ {SPHERE}", data.assign(y=truth(data) + data.noise / 4))
    new = {"lat": [20, 20, 90, 90 - 1e-7, -90], "lon": [180 - 1e-7, -180, 0, 77, 5]}
    found = result.predict(new).to_numpy()
    assert_allclose(found[[0, 2]], found[[1, 3]], atol=1e-6)
    assert_allclose(found, truth(new), atol=0.1)


def test_a_region_across_the_date_line_is_drawn_in_one_piece():
    data = hill()
    data = data.assign(lon=(10 * data.lon) % 360 - 180, lat=60 + 5 * data.lat)
    ax = fit(f"y ~ x + {SPHERE}", data).plot(terms=[SPHERE]).axes[0]
    assert_allclose(ax.get_xlim(), [170, 190], atol=1)
    assert ax.get_aspect() == pytest.approx(2, abs=0.01)


def test_many_rows_are_read_in_chunks():
    data = hill(5000)
    result = fit("y ~ s(x) + s(lon, lat, bs='gp', k=40)", data)
    assert np.std(result.predict_interval()["estimate"] - data.hill - data.x) < 0.04


def test_classes_have_a_surface():
    data = hill()
    data["y"] = pd.qcut(data.hill + 2 * data.noise, 3, labels=False)
    result = fit(f"y ~ x + {PLANE}", data, family="multinomial")
    assert result.selected == ["s(lon, lat)"]
    assert result.predict({"lon": [0.3], "lat": [0]}).iloc[0, 2] > 0.9


def test_a_place_is_never_imputed():
    data = hill()
    data.loc[:4, "lon"] = data.loc[5:9, "x"] = np.nan
    result = fit(f"y ~ x + {PLANE}", data, missing="impute")
    assert result.nobs == len(data) - 5
    assert result.predict(data)[:10].isna().tolist() == [True] * 5 + [False] * 5


@pytest.mark.parametrize(
    ("terms", "options", "words"),
    [
        ("s(lon, bs='gp')", {}, "two variables"),
        ("s(lon, lon, bs='gp')", {}, "two variables"),
        ("te(lon, lat, bs='gp')", {}, "two variables"),
        ("s(lon, lat, bs='gp', by=x)", {}, "Leave out by"),
        ("s(lon, lat, bs='gp', fx=True)", {}, "Leave out fx"),
        (f"(x + {PLANE})**2", {}, "cannot be part of an interaction"),
        (f"{PLANE} + {SPHERE}", {}, "two forms"),
        ("s(lon, lat, bs='sos')", {}, "latitude first"),
        ("s(I(180 * lon), lat, bs='sos')", {}, "degrees of latitude"),
        ("s(C(lon > 0), lat, bs='gp')", {}, "is a factor"),
        ("s(I(0 * lon), I(0 * lat), bs='gp')", {}, "distinct places"),
        (PLANE, {"estimator": "onestep"}, "isotropic surface"),
        (PLANE, {"method": "mekro"}, "for COSSO"),
        (f"{PLANE} | x", {}, "for COSSO"),
    ],
)
def test_what_cannot_be_fitted_is_refused_by_name(terms, options, words):
    with pytest.raises(ValueError, match=words):
        fit(f"y ~ {terms}", hill(), **options)
