"""Fit statistics, against statsmodels' GLM."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

from nonparsel import fit

LOG = sm.families.links.Log()


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(4)
    d = pd.DataFrame({"x": rng.normal(size=200), "g": rng.choice(list("pqr"), 200)})
    mean = np.exp(0.5 * d["x"] + 0.3 * (d["g"] == "q"))
    wins = rng.binomial(6, mean / (1 + mean))
    return d.assign(
        size=rng.gamma(4, mean / 4),
        count=rng.poisson(mean),
        hit=rng.binomial(1, mean / (1 + mean)),
        wins=wins,
        losses=6 - wins,
        w=rng.uniform(0.5, 2, 200),
    )


def assert_same(result, glm):
    found = [result.llf, result.aic, result.bic, result.deviance, result.scale]
    assert_allclose(
        found, [glm.llf, glm.aic, glm.bic_llf, glm.deviance, glm.scale], 1e-5
    )
    assert_allclose(result.rsquared, 1 - glm.deviance / glm.null_deviance, 1e-5)
    facts = dict(result.summary().facts)
    assert_allclose([facts["AIC"], facts["Dispersion"]], [glm.aic, glm.scale], 1e-5)


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize(
    ("response", "family"),
    [
        ("size", sm.families.Gaussian()),
        ("size", sm.families.Gamma(LOG)),
        ("size", sm.families.InverseGaussian(LOG)),
        ("count", sm.families.Poisson()),
        ("count", sm.families.NegativeBinomial(alpha=0.5)),
        ("hit", sm.families.Binomial()),
    ],
)
def test_lines_and_factors_give_a_glm(data, response, family, weights):
    formula = f"{response} ~ x + g"
    result = fit(formula, data, family=family, keep=True, weights=weights)
    w = data[weights] if weights else None
    assert_same(result, smf.glm(formula, data, family=family, var_weights=w).fit())


def test_two_counts(data):
    result = fit("cbind(wins, losses) ~ x + g", data, family="binomial", keep=True)
    glm = smf.glm("wins + losses ~ x + g", data, family=sm.families.Binomial()).fit()
    assert_same(result, glm)


def test_sampling_weights_have_no_likelihood(data):
    result = fit("size ~ x", data, weights="w", weight_type="sampling")
    assert np.isnan([result.llf, result.aic, result.bic]).all()
    assert "AIC" not in dict(result.summary().facts)


def test_every_method(fitter, table):
    result = fitter(table)
    squares = (result.resid**2).sum()
    llf = stats.norm.logpdf(result.resid, scale=np.sqrt(squares / 120)).sum()
    assert_allclose([result.deviance, result.llf], [squares, llf])
    edf = result.aic / 2 + llf
    assert 3 < edf < 50 and result.scale == pytest.approx(squares / (120 - edf))
    assert 0.2**2 < result.scale < 0.36**2


def test_a_rodeo_of_lines_counts_them(table):
    lines = table.assign(y=table["y"] - 3 * table["a"] ** 2 + (table["g"] == "low"))
    result = fit("y ~ b + g", lines, method="rodeo")
    assert result.aic == pytest.approx(smf.ols("y ~ b + g", lines).fit().aic)
