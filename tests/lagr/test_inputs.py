"""Awkward windows, locations and coordinates."""

import re
import signal
import time

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st

from nonparsel import LAGR, ConvergenceWarning, DataError, DataWarning, fit

FORMULA = "y ~ a + b + c | u + v"


def window_notes(result):
    return [note for note in result.summary().notes if " windows " in note]


@pytest.mark.parametrize("select", [True, False])
def test_a_dummy_that_is_constant_in_some_windows(data, select):
    data["east"] = (data.u > 0.7).astype(float)
    data["y"] += 3 * data.east
    options = {"bandwidth": 30, "bandwidth_type": "neighbors", "degree": 0}
    result = fit("y ~ a + east | u + v", data, select=select, **options)
    points = data[["u", "v"]].to_numpy()
    nearest = np.linalg.norm(points[:, None] - points, axis=2).argsort(axis=1)[:, :29]
    constant = np.ptp(data.east.to_numpy()[nearest], axis=1) == 0
    assert (result.params.east[constant] == 0).all()
    assert result.params.east[~constant].median() == pytest.approx(3, abs=0.5)
    (note,) = window_notes(result)
    assert f"In {constant.sum()} of 150 windows" in note


def test_duplicated_and_constant_columns(data):
    data["twin"], data["flat"] = 2 * data.a, 0.1
    plain = fit("y ~ a + b | u + v", data, bandwidth=0.3, select=False)
    for select in (True, False):
        result = fit(
            "y ~ a + twin + flat + b | u + v", data, bandwidth=0.3, select=select
        )
        assert result.converged
        assert "flat" not in result.selected
        assert len(window_notes(result)) == 1
    np.testing.assert_allclose(result.fittedvalues, plain.fittedvalues, atol=1e-8)
    np.testing.assert_allclose(result.params.a, plain.params.a / 2, atol=1e-8)


def test_many_rows_at_one_location_share_a_fit(simulate):
    data = simulate(400)
    data[["u", "v"]] = (data[["u", "v"]] > 0.5).astype(float)
    for bandwidth, kind in [(20, "neighbors"), (0.05, "share"), (0.5, "distance")]:
        result = fit(
            FORMULA, data, bandwidth=bandwidth, bandwidth_type=kind, select=False
        )
        assert dict(result.summary().facts)["Locations"] == 4
        assert len(window_notes(result)) == 1
        for _, site in data.groupby(["u", "v"]):
            ols = sm.OLS(site.y, sm.add_constant(site[["a", "b", "c"]])).fit()
            np.testing.assert_allclose(
                result.params.loc[site.index] - ols.params.values, 0, atol=1e-9
            )
        searched = fit(FORMULA, data, bandwidth_type=kind)
        assert np.isfinite(searched.predict(data.assign(u=0.4, v=0.5))).all()


def test_windows_of_all_zero_counts(simulate):
    data = simulate(300, "poisson")
    data.loc[data.u < 0.5, "y"] = 0
    result = fit(
        "y ~ a + offset(log(exposure)) | u", data, family="poisson", bandwidth=0.1
    )
    assert result.converged
    assert (result.params.a[data.u < 0.35] == 0).all()
    assert result.fittedvalues[data.u < 0.35].between(1e-4, 0.1).all()
    (note,) = window_notes(result)
    assert "all-zero counts" in note


def test_perfect_separation(data):
    data["y"] = np.where(data.a > 0, "yes", "no")
    result = fit(FORMULA, data, family="binomial", bandwidth=0.4)
    assert result.converged
    assert (result.params.a > 0).all()
    assert ((result.fittedvalues > 0.5) == (data.a > 0)).mean() > 0.95
    assert "coded 1 for 'yes'" in result.summary().notes[0]


@pytest.mark.parametrize("kernel", ["epanechnikov", "gaussian"])
def test_a_small_radius_names_the_smallest_that_works(data, kernel):
    options = {"bandwidth_type": "distance", "kernel": kernel}
    with pytest.raises(DataError, match="smallest radius") as error:
        fit(FORMULA, data, bandwidth=0.05, **options)
    radius = float(re.search(r"works is ([\d.]+)\.", str(error.value))[1])
    result = fit(FORMULA, data, bandwidth=radius, **options)
    assert np.isfinite(result.params).all(axis=None)
    with pytest.raises(DataError, match="smallest radius"):
        fit(FORMULA, data, bandwidth=0.998 * radius, **options)


def test_a_far_point_under_a_fixed_radius_is_nan(data):
    result = fit(FORMULA, data, bandwidth=0.5, bandwidth_type="distance")
    with pytest.warns(DataWarning, match="1 of 2 new rows") as caught:
        predicted = result.predict(data.iloc[:2].assign(u=[data.u[0], 50]))
    assert len(caught) == 1
    assert predicted[0] == pytest.approx(result.fittedvalues[0])
    assert np.isnan(predicted[1])


def test_coefficients_are_held_beyond_the_observed_range(data):
    result = fit(FORMULA, data, bandwidth=0.3)
    with pytest.warns(DataWarning, match="far outside"):
        at = result.coefficients({"u": [data.u.max(), 1e12], "v": [0.5, 0.5]})
    np.testing.assert_array_equal(at.iloc[0], at.iloc[1])
    data["lon"], data["lat"] = (350 + 20 * data.u) % 360 - 180, 10 * data.v
    result = fit("y ~ a + b | lon + lat", data, bandwidth=0.3, metric="haversine")
    with pytest.warns(DataWarning, match="far outside"):
        at = result.coefficients(
            {"lon": [data.lon[data.u.idxmax()], -100], "lat": [5, 5]}
        )
    np.testing.assert_allclose(at.iloc[0], at.iloc[1], atol=1e-8)
    with pytest.raises(DataError, match="'lat' must be within 90"):
        result.coefficients({"lon": [5], "lat": [175]})


def test_dates_as_the_modifier(data):
    data["day"] = pd.Timestamp("2020") + pd.to_timedelta(1000 * data.u, "D")
    dated = fit("y ~ a + b | day", data, bandwidth=300, bandwidth_type="distance")
    plain = fit("y ~ a + b | u", data, bandwidth=0.3, bandwidth_type="distance")
    np.testing.assert_allclose(dated.params, plain.params, atol=1e-6)
    assert dict(dated.summary().facts)["Bandwidth"] == "300 (days)"


def test_zero_weights_and_gaps_are_rows_left_out(data):
    holed = data.assign(
        w=data.w.mask(data.index < 5, 0), v=data.v.mask(data.index == 5)
    )
    expected = fit(FORMULA, data.iloc[6:], bandwidth=0.3, weights="w").params
    result = fit(FORMULA, holed, bandwidth=0.3, weights="w")
    pd.testing.assert_frame_equal(result.params, expected)


@pytest.mark.parametrize(
    ("family", "value"),
    [
        ("gaussian", 0.1),
        ("gaussian", 0),
        ("poisson", 3),
        ("gamma", 0.7),
        ("binomial", 0),
    ],
)
def test_constant_response(data, family, value):
    result = fit("y ~ a + b | u", data.assign(y=value), family=family)
    assert result.converged
    assert result.selected == []
    np.testing.assert_allclose(result.predict(data[["u"]]), value, atol=0.02)
    assert "constant" in result.summary().as_text()


def test_a_huge_origin(data):
    before = fit(FORMULA, data, bandwidth=0.3)
    after = fit(FORMULA, data.assign(y=data.y + 1e9, b=data.b + 1e9), bandwidth=0.3)
    pd.testing.assert_frame_equal(after.params == 0, before.params == 0)
    np.testing.assert_allclose(after.fittedvalues - 1e9, before.fittedvalues, atol=1e-4)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ a", {}, "after a bar"),
        ("y ~ a | C(w)", {}, "is a factor"),
        ("y ~ 0 | u", {}, "no coefficient"),
        ("y ~ a | I(0 * u)", {}, "nothing can vary"),
        ("y ~ a | u", {"metric": "haversine"}, "two modifiers"),
        ("y ~ a | u + I(100 * v)", {"metric": "haversine"}, "within 90"),
        (FORMULA, {"bandwidth": 50}, 'bandwidth_type="neighbors"'),
        (FORMULA, {"bandwidth": -1}, "above 0"),
        (FORMULA, {"bandwidth": 0.01}, "smallest that works is 0.04334"),
        (FORMULA, {"bandwidth": 0.3, "bandwidth_type": "neighbors"}, "whole number"),
        (FORMULA, {"bandwidth": 9, "bandwidth_type": "neighbors"}, "works is 14"),
        (FORMULA, {"bandwidth": 151, "bandwidth_type": "neighbors"}, "150 rows"),
        (FORMULA, {"kernel": "box"}, "kernel must be one of"),
        (FORMULA, {"keep": ["d"]}, "not a term"),
        (FORMULA, {"family": sm.families.Tweedie()}, "cannot fit the family"),
        ("y ~ C(a) | u", {}, "Too few rows"),
        ("y ~ C(a):C(b) | u", {}, "the limit is 1,000"),
    ],
)
def test_clear_errors(data, formula, options, message):
    with pytest.raises(ValueError, match=message):
        LAGR(formula, data, **options)


def test_a_fit_that_cannot_start_is_not_converged(simulate):
    # No coefficient of a signed covariate gives every row a positive mean.
    family = sm.families.Gamma(sm.families.links.InversePower())
    with pytest.warns(ConvergenceWarning) as caught:
        result = fit(
            "y ~ a - 1 | u", simulate(60, "gamma"), family=family, bandwidth=0.5
        )
    assert not result.converged
    assert len(caught) == 1


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs interval timers")
def test_ctrl_c(simulate):
    model = LAGR(FORMULA, simulate(60_000, "poisson"), family="poisson", bandwidth=0.9)
    handler = signal.signal(signal.SIGVTALRM, signal.default_int_handler)
    started = time.process_time()
    try:
        # It repeats, since an interrupt is lost if it lands in a finaliser.
        signal.setitimer(signal.ITIMER_VIRTUAL, 0.2, 0.2)
        with pytest.raises(KeyboardInterrupt):
            model.fit(n_jobs=1)
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        signal.signal(signal.SIGVTALRM, handler)
    assert time.process_time() - started < 1.5


@settings(derandomize=True, deadline=None, max_examples=60)
@given(
    seed=st.integers(0, 1000),
    family=st.sampled_from(["gaussian", "binomial", "poisson", "gamma"]),
    kernel=st.sampled_from(["epanechnikov", "bisquare", "gaussian"]),
    neighbors=st.integers(14, 50),
    places=st.sampled_from([1, 3, 1000]),
    values=st.sampled_from([0.4, 1, 1000]),
    degree=st.sampled_from([0, 1]),
    select=st.booleans(),
)
def test_ties_and_tiny_windows_stay_finite(
    simulate, seed, family, kernel, neighbors, places, values, degree, select
):
    data = simulate(50, family, seed)
    data[["u", "v"]] = (places * data[["u", "v"]]).round()
    data[["b", "c"]] = (values * data[["b", "c"]]).round()
    options = {"kernel": kernel, "degree": degree, "select": select, "family": family}
    result = fit(
        FORMULA, data, bandwidth=neighbors, bandwidth_type="neighbors", **options
    )
    assert result.converged
    assert np.isfinite(result.params).all(axis=None)
    assert 0 < result.edf <= 50 + 1e-6
    np.testing.assert_allclose(
        result.predict(data), result.fittedvalues, rtol=1e-6, atol=1e-8
    )
