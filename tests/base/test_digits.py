"""A summary's numbers can be read, and its labels are true."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from nonparsel import datasets, fit
from nonparsel._reporting.digits import ratio_to_error, to_error


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    d = pd.DataFrame({"income": rng.uniform(0, 1e4, 400), "u": rng.random(400)})
    mean = np.exp(2e-4 * d["income"])
    return d.assign(count=rng.poisson(mean), noise=rng.normal(size=400))


def numbers_in(text, label, count):
    """The first numbers after a row's label, in any of the three formats."""
    row = re.findall(rf"^(?:<tr><td[^>]*>)?{label}\b(.*)", text, re.MULTILINE)[-1]
    found = re.findall(r"-?\d[\d,]*\.?\d*(?:e[-+]\d+)?", row)
    return [float(number.replace(",", "")) for number in found[:count]]


@pytest.mark.parametrize(
    ("number", "error", "text"),
    [
        (11.776, 0.231, "11.78"),
        (1234567.891, 0.5, "1,234,567.89"),
        (-2.22e-16, 0.1, "0.00"),
        (1.23456e-7, 2e-9, "1.235e-07"),
        (1e-20, 2e-9, "0"),
        (3.0, 0.0996, "3.00"),
        (2.0, 1e-16, "2.000000000"),
        (0.5, np.nan, "0.500"),
        (np.inf, 1.0, "inf"),
    ],
)
def test_the_error_sets_the_digits(number, error, text):
    assert to_error(number, error) == text


def test_ratios_that_are_wide_or_have_no_limits():
    assert ratio_to_error(2.9, 0.00412, 2030.0) == ["2.90", "0.00412", "2,030"]
    assert ratio_to_error(1e-9, 0.0, np.inf) == ["1.00e-09", "0", "inf"]
    assert ratio_to_error(1.00021, np.nan, np.nan)[0] == "1.00021"


@pytest.mark.parametrize("form", ["as_text", "as_html", "as_latex"])
def test_estimates_are_printed_to_within_their_errors(data, form):
    rates = fit("count ~ income", data, family="poisson")
    row = rates.coefficient_table(exponentiate=True).loc["income"]
    printed = numbers_in(getattr(rates.summary(), form)(), "income", 3)
    assert_allclose(printed, row[["estimate", "lower", "upper"]], 0, row["se"] / 10)
    line = fit("I(1234.5 * u + noise / 100) ~ u", data)
    row = line.coefficient_table().loc["u"]
    printed = numbers_in(getattr(line.summary(), form)(), "u", 4)
    assert_allclose(printed, row[:4], 0, row["se"] / 10)


def test_a_forest_has_its_numbers(data):
    result = fit("count ~ income + u", data, family="poisson", keep=True)
    text = result.plot("coefficients").axes[0].texts[0].get_text()
    assert numbers_in(f"income {text}", "income", 3) == numbers_in(
        str(result), "income", 3
    )


def test_a_local_coefficient_shows_its_spread(data):
    y = (1000.2 + data["u"] / 5) * data["income"] + data["noise"]
    result = fit("y ~ income | u", data.assign(y=y), bandwidth=0.3)
    *_, low, _, high = numbers_in(str(result).split("Other")[0], "income", 6)
    assert_allclose([low, high], result.params["income"].agg(["min", "max"]), 0, 0.01)


@pytest.mark.parametrize("family", ["gaussian", "poisson", "gamma"])
def test_rounding_errors_are_not_printed(data, family):
    for rows in (50, 61, 77, 90):
        few = data.head(rows).assign(y=lambda d: d["count"] + 1)
        few["y"] -= few["y"].mean() * (family == "gaussian")
        assert "e-1" not in str(fit("y ~ 1", few, family=family))


@pytest.mark.parametrize("terms", ["income", "income | u"])
def test_there_is_one_dispersion(data, terms):
    text = str(fit(f"count ~ {terms}", data, family="poisson"))
    assert re.findall(r"(?:Pearson d|D)ispersion:", text) == ["Pearson dispersion:"]


def test_plain_groups_are_not_called_a_random_effect():
    sleep = datasets.load_sleep()
    text = str(fit("reaction ~ days", sleep, groups="subject"))
    assert "sd(between subject)" in text and " | " not in text
    text = str(fit("reaction ~ days + (1 | subject)", sleep, groups="subject"))
    assert "sd(Intercept | subject)" in text and "sd(between" not in text


def test_a_curve_that_spends_freedom_is_not_called_straight():
    rng = np.random.default_rng(0)
    d = pd.DataFrame(rng.random((600, 4)), columns=list("abcd"))
    y = 8 * d["a"] + 0.4 * np.sin(6 * d).sum(axis=1) + rng.normal(size=600)
    table = fit("y ~ s(.)", d.assign(y=y)).table
    assert table.loc["s(a)", "edf"] > 2 and table.loc["s(a)", "shape"] == "curved"
