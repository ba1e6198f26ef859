"""Families against scipy's densities, and the room that the protocol leaves."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit

from nonparsel import fit
from nonparsel._families import Family, Response, as_family
from nonparsel._penalized import Blocks, Dense, Likelihood

LAWS = {
    "gaussian": lambda mu: stats.norm(mu, np.sqrt(0.5)),
    "binomial": stats.bernoulli,
    "poisson": stats.poisson,
    "gamma": lambda mu: stats.gamma(2, scale=mu / 2),
    sm.families.NegativeBinomial(alpha=0.25): lambda mu: stats.nbinom(4, 4 / (4 + mu)),
    sm.families.InverseGaussian(sm.families.links.Log()): lambda mu: stats.invgauss(
        mu / 2, scale=2
    ),
}


@pytest.mark.parametrize("given", LAWS, ids=lambda given: as_family(given).name)
def test_likelihood_gradient_and_variance(given):
    family, eta = as_family(given), np.linspace(-1, 1.5, 30)
    mu, dispersion = family.mean(eta), 0.5 if family.has_dispersion else 1.0
    y = LAWS[given](mu).rvs(random_state=0).astype(float)

    def densities(eta):
        law = LAWS[given](family.mean(eta))
        return law.logpmf(y) if hasattr(law.dist, "pmf") else law.logpdf(y)

    found = family.log_likelihood(Response(y), mu, np.ones(30), dispersion)
    assert found == pytest.approx(densities(eta).sum())
    curvature, residuals = family.working(Response(y), eta)
    gradient = (densities(eta + 1e-6) - densities(eta - 1e-6)) / 2e-6
    assert_allclose(curvature * residuals / dispersion, gradient, atol=1e-6)
    assert_allclose(dispersion * family.variance(mu), LAWS[given](mu).var())


@dataclass(frozen=True)
class Wins(Family):
    """The share of games won, with no advantage for the first side."""

    name, has_dispersion, has_intercept = "wins", False, False
    check_response = start = log_likelihood = variance = quantiles = None

    def mean(self, eta):
        return expit(eta)

    def deviances(self, response, mu):
        return -2 * (
            response.values * np.log(mu) + (1 - response.values) * np.log1p(-mu)
        )

    def working(self, response, eta):
        mu = expit(eta)
        return mu * (1 - mu), (response.values - mu) / (mu * (1 - mu))


def test_a_family_with_no_intercept():
    rng = np.random.default_rng(0)
    x = rng.normal(1, 1, (80, 2))
    wins = rng.binomial(6, expit(0.5 + x @ [1, -1]))
    y = np.column_stack([wins, 6 - wins]).astype(float)
    columns = Dense(Blocks([1, 1]), x.T)
    problem = Likelihood(
        Response(wins / 6), np.full(80, 6.0), np.zeros(80), Wins("logit"), columns
    )
    ours = problem.precise().ridge(np.full(2, 1e9))
    assert ours.intercept == 0
    assert_allclose(ours.beta, sm.GLM(y, x, sm.families.Binomial()).fit().params, 1e-6)


@pytest.mark.parametrize("family", ["binomial", "poisson", "gamma"])
def test_the_compiled_irls_agrees_with_the_python_one(family):
    """Under a kernel as wide as this, each of LAGR's windows is the global fit."""
    rng = np.random.default_rng(1)
    data = pd.DataFrame(rng.random((150, 5)), columns=list("abuow"))
    mean = as_family(family).mean((data.a - data.b + data.o).to_numpy())
    data["y"] = LAWS[family](mean).rvs(random_state=rng)
    shared = {
        "data": data,
        "family": family,
        "weights": "w",
        "weight_type": "precision",
    }
    wide = {"bandwidth": 1e6, "bandwidth_type": "distance"}
    formula = "y ~ a + b + offset(o)"
    local = fit(f"{formula} | u", degree=0, select=False, **wide, **shared)
    whole = fit(formula, keep=["a", "b"], **shared)
    assert_allclose(local.fittedvalues, whole.fittedvalues, rtol=1e-5)
