"""What contrasts and slopes average, against tables small enough to work by hand."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from nonparsel import fit

# Risks are 0.1 and 0.9 in a large stratum, and 0.5 in both arms of a small one.
CELLS = pd.DataFrame(
    {
        "x": [0, 1, 0, 1],
        "g": list("aabb"),
        "k": [90, 810, 50, 50],
        "n": [900, 900, 100, 100],
    }
)
CELLS = pd.concat([CELLS] * 2, ignore_index=True).eval("f = n - k").eval("p = k / n")


@pytest.fixture
def trial():
    """Risks of 0.1 and 0.9."""
    i = np.arange(200)
    x = i % 2
    return pd.DataFrame({"x": x, "y": 1 * ((i // 2 % 10 == 0) != x), "u": i // 20})


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("term", ["x", "s(x)", "C(x)", "log(x + 1)"])
def test_the_slope_of_two_values_is_their_difference(trial, term):
    result = fit(f"y ~ {term}", trial, family="binomial", keep=True)
    slope = result.slopes("x", average=True)
    assert_allclose(slope["estimate"], 0.8, atol=0.01)
    assert_allclose(slope, result.contrast({"x": 1}, {"x": 0}))
    each = result.slopes("x", at={"x": [0, 0.5, None]})["estimate"]
    assert_allclose(each, [0.8, 0.8, np.nan], atol=0.01)


def test_that_difference_is_per_unit(trial):
    dates = pd.Timestamp("2020-01-01") + pd.to_timedelta(4 * trial.x, "D")
    for x in (10 + 4 * trial.x, dates):
        result = fit("y ~ x", trial.assign(x=x), family="binomial", keep=True)
        assert_allclose(result.slopes("x", average=True)["estimate"], 0.2, atol=1e-4)
        linear = result.slopes("x", average=True, which="linear")
        assert_allclose(linear["estimate"], np.log(81) / 4, atol=1e-3)


def test_local_slopes_of_two_values(trial):
    result = fit("y ~ x | u", trial, family="binomial", bandwidth=0.6, select=False)
    high, low = (result.predict(trial.assign(x=x)) for x in (1, 0))
    assert_allclose(result.slopes("x")["estimate"], high - low, atol=1e-6)
    assert (high - low).mean() == pytest.approx(0.8, abs=0.03)


@pytest.mark.parametrize(
    ("response", "options"),
    [
        ("cbind(k, f)", {"family": "binomial"}),
        ("cbind(k, f)", {"family": "quasibinomial"}),
        ("p", {"family": "binomial", "weights": "n"}),
        ("p", {"family": "poisson", "weights": "n"}),
    ],
)
def test_each_trial_counts_once(response, options):
    result = fit(f"{response} ~ x * g", CELLS, keep=True, **options)
    change = {"x": 1}, {"x": 0}
    assert_allclose(result.contrast(*change)["estimate"], 0.72, atol=1e-3)
    assert_allclose(result.slopes("x", average=True)["estimate"], 0.72, atol=1e-3)
    assert_allclose(result.contrast(*change, by="g")["estimate"], [0.8, 0], atol=1e-3)
    assert_allclose(result.contrast(*change, at=CELLS)["estimate"], 0.4, atol=1e-3)


def test_precision_weights_are_not_counts():
    data = CELLS.assign(p=CELLS.p + np.repeat([-0.01, 0.01], 4))
    result = fit("p ~ x * g", data, weights="n", keep=True)
    assert_allclose(result.contrast({"x": 1}, {"x": 0})["estimate"], 0.4, atol=1e-3)


def test_a_filled_gap_is_no_level_to_average_by(trial):
    data = trial.assign(half=(trial.u % 2).mask(trial.index % 10 == 3))
    result = fit("y ~ x * half + u", data, keep=True, missing="impute")
    with pytest.warns(UserWarning, match="20 of 200 rows have missing values"):
        found = result.contrast({"x": 1}, {"x": 0}, by="half")
    assert found.index.tolist() == [0, 1]
    assert_allclose(found["estimate"], 0.8, atol=0.01)
