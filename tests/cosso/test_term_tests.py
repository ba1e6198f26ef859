"""P-values hold their level, find what is there, and do not follow the selection."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from nonparsel import fit
from nonparsel._inference.testing import log_weighted_chi_square_tails, q_values


def log_tail(value, weights):
    return log_weighted_chi_square_tails(np.array([value]), weights[None])[0]


def table(seed, rows=250):
    """Skewed columns with a common factor, uneven noise, and only ``a`` matters."""
    rng = np.random.default_rng(seed)
    z = (rng.normal(size=(rows, 6)) + rng.normal(size=(rows, 1))) / 2**0.5
    noise = np.exp(z[:, 1] / 2) * rng.normal(size=rows)
    data = pd.DataFrame(np.exp(z), columns=list("abcdef"))
    return data.assign(y=2 * np.sin(2 * z[:, 0]) + noise)


@pytest.mark.parametrize("degrees", [1, 2, 7])
@pytest.mark.parametrize("tail", [0.99, 0.5, 0.05, 1e-12])
def test_equal_weights_give_the_chi_square(degrees, tail):
    value = 3 * stats.chi2.isf(tail, degrees)
    found = np.exp(log_tail(value, np.full(degrees, 3.0)))
    assert found == pytest.approx(tail, rel=0.08)


@pytest.mark.parametrize("value", [0.5, 2.6, 10, 60])
def test_paired_weights_give_a_sum_of_exponentials(value):
    exact = (np.exp(-value / 2) - 0.3 * np.exp(-value / 0.6)) / 0.7
    found = log_tail(value, np.array([1, 1, 0.3, 0.3]))
    assert np.exp(found) == pytest.approx(exact, rel=0.08)


def test_q_values_are_benjamini_and_hochbergs():
    p = np.random.default_rng(0).random(40) ** 3
    found = q_values(np.append(np.nan, p))
    assert_allclose(found, np.append(np.nan, stats.false_discovery_control(p)))


def test_null_p_values_are_uniform_beside_a_strong_term():
    p = np.array([fit("y ~ s(.)", table(s)).term_tests()["pvalue"] for s in range(24)])
    assert p[:, 0].max() < 1e-6
    assert np.mean(p[:, 1:] < 0.05) < 0.1
    assert 0.35 < np.mean(p[:, 1:] < 0.5) < 0.65


@pytest.mark.parametrize("options", [{"estimator": "onestep"}, {"penalty": 0}])
def test_they_do_not_depend_on_the_selection(options):
    found = fit("y ~ s(.)", table(0), **options).term_tests()
    pd.testing.assert_frame_equal(found, fit("y ~ s(.)", table(0)).term_tests())


def test_they_do_not_depend_on_order_or_units():
    data = table(1)
    other = (data * 1000 + 5).iloc[::-1, ::-1]
    ours, theirs = (fit("y ~ s(.)", d).term_tests()["statistic"] for d in (data, other))
    assert_allclose(ours, theirs[ours.index], rtol=0.02, atol=0.01)


def test_a_pure_interaction_and_a_factor_are_found():
    rng = np.random.default_rng(2)
    data = pd.DataFrame(rng.uniform(-1, 1, (400, 3)), columns=list("abc"))
    data["g"] = rng.choice(list("pqr"), 400)
    data["y"] = rng.normal(2 * data.a * data.b + (data.g == "q"))
    found = fit("y ~ (s(a) + s(b) + s(c))**2 + g", data).term_tests(0.01)
    assert set(found.index[found["discovery"]]) == {"s(a):s(b)", "g"}


def test_a_copy_or_a_constant_is_no_discovery():
    data = table(3).assign(b=lambda d: 2 * d.a, c=1.0)
    found = fit("y ~ s(.)", data).term_tests()
    assert not found["discovery"][["s(a)", "s(b)", "s(c)"]].any()
    assert np.isnan(found["pvalue"]["s(c)"])
