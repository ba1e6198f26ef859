import numpy as np
import pandas as pd
import pytest

from nonparsel import fit
from nonparsel._lagr.local import bandwidth

FORMULA = "y ~ a + b + c | u + v"
BOSTON = "medv ~ crim + rm + rad + tax + lstat | lon + lat"


@pytest.mark.parametrize("kind", ["share", "neighbors", "distance"])
def test_search_finds_the_minimum_of_a_fine_grid(data, kind):
    options = {"bandwidth_type": kind, "select": False, "degree": 0}
    result = fit(FORMULA, data, **options)
    profile = result.bandwidth_profile
    assert profile.index.is_monotonic_increasing
    assert result.bandwidth == profile.criterion[profile.admissible].idxmin()
    grid = np.geomspace(profile.index[0], profile.index[-1], 30)
    scores = [
        fit(FORMULA, data, bandwidth=h, **options)._fit._score.criterion
        for h in (grid.round() if kind == "neighbors" else grid)
    ]
    assert profile.criterion[result.bandwidth] <= min(scores) + 0.5


def test_search_passes_a_local_minimum():
    # A faint fast wave on a flat line: moderate windows only add variance.
    rng = np.random.default_rng(0)
    t = np.linspace(0, 1, 1000)
    data = pd.DataFrame({"t": t, "y": np.sin(120 * t) + rng.normal(size=1000)})
    result = fit("y ~ 1 | t", data)
    criterion = result.bandwidth_profile.criterion
    assert criterion.iloc[-1] < criterion.iloc[-5]
    assert result.bandwidth < 0.04


def test_boston_search_survives_singular_windows(boston):
    options = {"bandwidth_type": "neighbors", "kernel": "bisquare"}
    gwr = fit(BOSTON, boston, degree=0, select=False, **options)
    assert gwr.bandwidth_profile.index[0] < 60
    assert np.isfinite(gwr.bandwidth_profile.criterion[gwr.bandwidth])
    assert np.isfinite(gwr.params).all(axis=None)
    assert "constant or collinear" in gwr.summary().notes[0]


def test_default_search_is_the_same_in_other_units(boston):
    before = fit(BOSTON, boston)
    changed = boston.assign(
        tax=boston.tax / 1e4, lon=boston.lon * 111e3, lat=boston.lat * 111e3
    )
    after = fit(BOSTON, changed)
    assert before.converged
    assert after.bandwidth == before.bandwidth
    pd.testing.assert_frame_equal(after.params == 0, before.params == 0)
    np.testing.assert_allclose(after.fittedvalues, before.fittedvalues, atol=1e-5)
    # One step of the highway index cannot be worth more than the dearest house.
    assert before.params.rad.abs().max() < boston.medv.max()


@pytest.mark.parametrize("criterion", ["aic", "aicc"])
def test_search_never_interpolates(data, criterion):
    data["y"] = np.sin(9 * data.u) * data.a + np.cos(9 * data.v)  # no noise at all
    result = fit(FORMULA, data, criterion=criterion, select=False)
    assert not result.bandwidth_profile.admissible.iloc[0]
    assert result._state.leverage.sum() <= len(data) / 3
    assert ("narrowest" in " ".join(result.summary().notes)) == (
        result.bandwidth == result.bandwidth_profile.admissible.idxmax()
    )


def test_edges_are_reported(simulate):
    data = simulate(200)
    flat = fit("y ~ a | u", data.assign(y=1 + 2 * data.a))
    assert flat.bandwidth == flat.bandwidth_profile.index[-1]
    assert "the widest" in flat.summary().notes[0]
    rough = fit("y ~ a | u", data.assign(y=np.sin(60 * data.u) * data.a))
    assert "the narrowest" in rough.summary().notes[0]


def test_aic_is_that_of_section_4_2_3(data):
    result = fit(FORMULA, data, bandwidth=0.3, select=False, criterion="aic")
    assert result.edf == pytest.approx(12 / 0.3)


def test_a_given_bandwidth_still_has_a_profile(data):
    given, searched = fit(FORMULA, data, bandwidth=0.3), fit(FORMULA, data)
    pd.testing.assert_frame_equal(given.bandwidth_profile, searched.bandwidth_profile)
    assert given.bandwidth == 0.3


def test_a_sample_of_locations_judges_large_data(simulate, monkeypatch):
    data = simulate(900)
    options = {"degree": 0, "select": False}
    full = fit(FORMULA, data, **options)
    monkeypatch.setattr(bandwidth, "MOST_LOCATIONS", 400)
    monkeypatch.setattr(bandwidth, "SLOW_WINDOW", 50)
    sampled = fit(FORMULA, data, **options)
    assert 0.5 < sampled.bandwidth / full.bandwidth < 2
    assert sampled.bandwidth_profile.index[-1] < 0.5
    assert "400 random locations" in sampled.summary().notes[-1]
    assert fit(FORMULA, data.iloc[::-1], **options).bandwidth == sampled.bandwidth


def test_overdispersed_counts_do_not_look_like_local_structure(simulate):
    data = simulate(200)
    rng = np.random.default_rng(1)
    data["y"] = rng.poisson(np.exp(4 + 0.3 * data.a) * rng.gamma(5, 0.2, 200))
    result = fit("y ~ a + c | u", data, family="poisson")
    assert result.bandwidth > 0.2
    assert (result.params.c == 0).mean() > 0.5
