"""Times that tie only up to rounding, and R's ways of writing ``Surv``."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from nonparsel import fit
from nonparsel.exceptions import DataError, DataWarning, FormulaError
from nonparsel.sklearn import COSSOSurvival

# From R's survival 3.5: coxph(Surv(age_out - age_in, status) ~ x + z), its concordance,
# and survfit at x = 1, z = 0.5 and the times 0.1 to 0.8.
COEFFICIENTS, CONCORDANCE = [-0.891800575, 0.003006976], 0.6099554235
SURVIVAL = [
    0.938365,
    0.847375,
    0.728242,
    0.580167,
    0.314216,
    0.217747,
    0.156027,
    0.057414,
]


@pytest.fixture
def ages():
    """Eight lengths of follow-up, which subtraction turns into seventeen."""
    i = np.arange(60)
    age_in = (400 + i * 37 % 311) / 10
    span = (1 + i * 7 % 5 + (i % 3 == 0) * (i * 11 % 4)) / 10
    times = {"age_in": age_in, "age_out": np.round(age_in + span, 1), "span": span}
    others = {"x": 1.0 * (i % 3 == 0), "z": i * 13 % 17 / 17, "status": 1 * (i % 7 > 0)}
    data = pd.DataFrame(times | others)
    return data.assign(t=data.age_out - data.age_in)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("unit", [1, 1e-9, 1e9])
def test_times_are_tied_as_in_coxph(ages, unit):
    assert ages.t.nunique() == 17
    result = fit("Surv(t, status) ~ x + z", ages.assign(t=ages.t * unit), keep=True)
    assert_allclose(result.params, COEFFICIENTS, atol=1e-5)
    assert result.concordance == pytest.approx(CONCORDANCE)
    assert result.llf == pytest.approx(-159.6427784)
    row = {"x": 1, "z": 0.5}
    for times in (None, np.arange(1, 9) / 10 * unit):
        assert_allclose(result.predict_survival(row, times), [SURVIVAL], atol=1e-5)


@pytest.mark.parametrize(
    "response",
    [
        "Surv(age_out - age_in, status)",
        "Surv(status, time=t)",
        "Surv(event=status, time=t)",
        "Surv(t, time2=status)",
        "Surv(t, ev=status)",
        "Surv(t, status, origin=0)",
        "Surv(age_out, status, origin=age_in, type='right')",
    ],
)
def test_arguments_are_matched_as_in_r(ages, response):
    result = fit(f"{response} ~ x + z", ages, keep=True)
    assert_allclose(result.params, COEFFICIENTS, atol=1e-5)


@pytest.mark.parametrize(
    ("response", "message"),
    [
        ("Surv(age_in, status, time2=age_out, type='right')", "does not suit"),
        ("Surv(event=status)", "takes a time"),
        ("Surv(t, died=status)", "no argument 'died'"),
    ],
)
def test_other_arguments_are_refused(ages, response, message):
    with pytest.raises(FormulaError, match=message):
        fit(f"{response} ~ x", ages)


def test_rounding_below_zero_is_zero(ages):
    rounded, exact = (
        fit("Surv(t, status) ~ x + z", ages.assign(t=t - 0.1), keep=True)
        for t in (ages.t, ages.span)
    )
    assert (ages.t < 0.1).any()
    assert_allclose([rounded.params, exact.params], [COEFFICIENTS] * 2, atol=1e-5)


def test_one_huge_time_ties_no_others(ages):
    data = ages.assign(t=ages.span.mask(ages.index == 0, 1e12))
    assert fit("Surv(t, status) ~ x", data).predict_survival().shape == (60, 8)


def test_the_times_of_a_series_repeat_despite_rounding(table):
    times = np.r_[np.arange(60) / 10, (np.arange(60) / 10 + 50.7) - 50.7]
    times[60] = 1e-15
    with pytest.raises(DataError, match="time 0 more than once"):
        fit("y ~ a", table.assign(t=times), time="t")


def test_score_reads_events_as_the_fit_did(ages):
    X, y = ages[["x", "z"]], ages[["t"]].assign(status=ages.status + 1)
    model = COSSOSurvival(".", keep=True).fit(X, y)
    assert model.score(X, y) == pytest.approx(CONCORDANCE)
    assert model.score(X, y[["status", "t"]]) == pytest.approx(CONCORDANCE)
    censored = y.status == 1
    assert np.isnan(model.score(X[censored], y[censored]))
    assert not np.isnan(model.score(X[censored], y.t[censored]))
    with pytest.warns(DataWarning, match="In the fit, 1 stood for censoring"):
        assert model.score(X, ages[["t", "status"]]) == pytest.approx(CONCORDANCE)
