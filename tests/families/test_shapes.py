"""Families whose shape is estimated, against statsmodels and scipy."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from scipy.optimize import minimize
from scipy.special import expit
from statsmodels.othermod.betareg import BetaModel

from nonparsel import fit
from nonparsel._families import Response, as_family


def table(rows, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.random((rows, 4)), columns=list("abco"))
    return data.assign(g=rng.choice(list("uvw"), rows)), rng


def test_negative_binomial_lines_are_statsmodels():
    data, rng = table(300)
    mean = np.exp(0.5 + data.a - data.b + data.o + 0.5 * (data.g == "v"))
    data["y"] = rng.negative_binomial(2, 2 / (2 + mean))
    ours = fit("y ~ a + b + g + offset(o)", data, family="nb", keep=True)
    model = smf.negativebinomial("y ~ a + b + g", data, offset=data.o)
    theirs = model.fit(disp=0, gtol=1e-8, maxiter=200)
    assert_allclose(ours.params, theirs.params[ours.params.index], atol=1e-5)
    assert ours.shape == pytest.approx({"alpha": theirs.params["alpha"]}, rel=1e-4)
    assert ours.llf == pytest.approx(theirs.llf)


def test_beta_lines_are_statsmodels():
    data, rng = table(300)
    mean = expit(data.a - 2 * data.b + 0.5 * (data.g == "v"))
    data["y"] = rng.beta(6 * mean, 6 * (1 - mean))
    ours = fit("y ~ a + b + g", data, family="beta", keep=True)
    theirs = BetaModel.from_formula("y ~ a + b + g", data).fit(disp=0, gtol=1e-8)
    assert_allclose(ours.params, theirs.params[ours.params.index], atol=1e-5)
    precision = np.exp(theirs.params["precision"])
    assert ours.shape == pytest.approx({"precision": precision}, rel=1e-4)
    assert ours.llf == pytest.approx(theirs.llf)


def test_t_lines_maximise_scipys_density():
    data, rng = table(300)
    data["y"] = data.a - data.b + data.o + 0.3 * rng.standard_t(3, 300)
    ours = fit("y ~ a + b + offset(o)", data, family="t", keep=True)

    def loss(point):
        centre = point[0] + point[1] * data.a + point[2] * data.b + data.o
        return -stats.t.logpdf(data.y, np.exp(point[3]), centre, np.exp(point[4])).sum()

    theirs = minimize(loss, [0, 1, -1, 1, -1])
    assert_allclose(ours.params, theirs.x[:3], atol=1e-4)
    assert_allclose(list(ours.shape.values()), np.exp(theirs.x[3:]), rtol=1e-3)
    assert ours.llf == pytest.approx(-theirs.fun)


def tweedie_law(y, mean, dispersion, power):
    """The density and the distribution function, by scipy's Poisson and gamma laws."""
    counts = np.arange(1, 250)[:, None]
    events = mean ** (2 - power) / (dispersion * (2 - power))
    shape = (2 - power) / (power - 1)
    amounts = stats.gamma(counts * shape, scale=mean / (events * shape))
    chances, none = stats.poisson.pmf(counts, events), np.exp(-events)
    density = (chances * amounts.pdf(np.where(y > 0, y, 1))).sum(axis=0)
    return np.where(y > 0, density, none), none + (chances * amounts.cdf(y)).sum(axis=0)


@pytest.mark.parametrize("power", [1.1, 1.5, 1.9])
@pytest.mark.parametrize("dispersion", [0.2, 3.0])
def test_the_tweedie_law(power, dispersion):
    y, mean, ones = np.array([0, 0.3, 1, 2, 9.0]), np.linspace(0.5, 6, 5), np.ones(5)
    family = as_family(sm.families.Tweedie(var_power=power))
    density, upto = tweedie_law(y, mean, dispersion, power)
    found = family.log_likelihood(Response(y), mean, ones, dispersion)
    assert found == pytest.approx(np.log(density).sum())
    assert_allclose(
        family.probabilities(Response(y), mean, ones, dispersion)[1], upto, atol=1e-5
    )


def test_tweedie_lines_maximise_the_likelihood():
    data, rng = table(150)
    root = np.exp((data.a - data.b + data.o) / 2)
    data["y"] = rng.gamma(rng.poisson(1.5 * root), root / 1.5)
    ours = fit("y ~ a + b + offset(o)", data, family="tweedie", keep=True)
    power = ours.shape["power"]
    law = sm.families.Tweedie(var_power=power)
    theirs = smf.glm("y ~ a + b", data, offset=data.o, family=law).fit()
    assert_allclose(ours.params, theirs.params, atol=1e-4)
    assert ours.shape["dispersion"] == pytest.approx(theirs.scale, rel=1e-4)

    def loss(point):
        other = sm.families.Tweedie(var_power=point[0])
        return -other.loglike(data.y.to_numpy(), theirs.mu, scale=point[1])

    best = minimize(loss, [1.5, 1.0], bounds=[(1.2, 1.8), (0.3, 3)])
    assert power == pytest.approx(best.x[0], abs=1e-3)


@pytest.mark.parametrize(
    ("name", "law"),
    [
        ("quasipoisson", sm.families.Poisson()),
        ("quasibinomial", sm.families.Binomial()),
    ],
)
def test_quasi_lines_are_statsmodels(name, law):
    data, rng = table(200)
    data["y"] = rng.beta(5 + 10 * data.a, 8)
    ours = fit("y ~ a + b", data, family=name, keep=True)
    theirs = smf.glm("y ~ a + b", data, family=law).fit(scale="X2")
    assert_allclose(ours.params, theirs.params, atol=1e-6)
    assert ours.shape == pytest.approx({"dispersion": theirs.scale})
    assert_allclose(ours.coefficient_table()["se"], theirs.bse, rtol=0.15)
    assert np.isnan(ours.aic)


def test_counts_with_no_extra_spread_give_the_poisson_fit():
    data, rng = table(200)
    data["y"] = rng.binomial(6, 0.2 + 0.5 * data.a)
    ours = fit("y ~ a", data, family="nb", keep=True)
    assert ours.shape["alpha"] < 1e-5
    assert_allclose(ours.params, smf.poisson("y ~ a", data).fit(disp=0).params, 1e-4)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"family": "beta"}, "quasibinomial"),
        ({"family": "t"}, "take all other rows for outliers"),
        ({"family": "quantile", "q": 90}, "between 0 and 1"),
        ({"family": "quantile", "q": [0.1, 0.9]}, "one number"),
        ({"family": "quantile", "q": 0.999}, "at least 1,000"),
        ({"q": 0.5}, 'family="quantile"'),
        ({"family": "weibull"}, "Cox"),
        ({"family": "t", "method": "rodeo"}, "(?i)gaussian"),
        ({"family": "quantile", "method": "mekro"}, "cosso"),
    ],
)
def test_refusals(options, words):
    data = table(40)[0].assign(y=lambda d: d.a * (d.b > 0.7))
    with pytest.raises((ValueError, TypeError), match=words):
        fit("y ~ a", data, **options)


@pytest.mark.parametrize("name", ["tweedie", "t", "beta", "quantile", "quasipoisson"])
def test_lagr_refuses_what_it_cannot_fit(name):
    with pytest.raises(ValueError, match="LAGR cannot"):
        fit("o ~ a | b", table(40)[0], family=name)
