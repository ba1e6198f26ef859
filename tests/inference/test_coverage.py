"""Intervals hold the truth at their level, on average over data sets.

``benchmarks/coverage.py`` measures this closely. These runs are short, so their limits
are about three standard errors wide.
"""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.special import expit

from nonparsel import fit

LEVEL, TABLES = 0.95, 12
LAWS = {
    "gaussian": lambda rng, mean: rng.normal(mean),
    "binomial": lambda rng, mean: rng.binomial(1, mean),
    "poisson": lambda rng, mean: rng.poisson(mean),
    "gamma": lambda rng, mean: rng.gamma(4, mean / 4),
}


def line(family, rows, seed):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.random((rows, 2)), columns=list("au"))
    eta = 3 * data.a - 1
    truth = {"gaussian": eta, "binomial": expit(eta)}.get(family, np.exp(eta))
    return data.assign(y=LAWS[family](rng, truth)), truth


def covered(result, data, truth, level=LEVEL):
    rows = slice(None, None, 5)
    limits = result.predict_interval(data[rows], alpha=1 - level)
    return truth[rows].between(limits["lower"], limits["upper"]).mean()


def test_calibrated_intervals_cover_a_curve(fitter):
    shares = []
    for rng in map(np.random.default_rng, range(TABLES)):
        data = pd.DataFrame(rng.random((120, 3)), columns=list("abu"))
        truth = np.sin(4 * data.a) + data.b
        formula = "y ~ b | a" if fitter.name == "lagr" else fitter.formula("a b")
        result = fitter.run(formula, data.assign(y=rng.normal(truth, 0.25)))
        shares.append(covered(result, data, truth))
    assert 0.87 < np.mean(shares) < 0.995


@pytest.mark.parametrize("family", LAWS)
@pytest.mark.parametrize("formula", ["y ~ s(a)", "y ~ a | u"])
def test_calibrated_intervals_cover_in_every_family(formula, family):
    options = {"bandwidth": 0.5} if "|" in formula else {}
    shares = []
    for seed in range(TABLES):
        data, truth = line(family, 150, seed)
        result = fit(formula, data, family=family, **options)
        shares.append([covered(result, data, truth, level) for level in (LEVEL, 0.5)])
    usual, half = np.mean(shares, axis=0)
    assert usual > 0.85
    # So few tables may all be covered at 95%. Too wide an interval shows at 50%.
    assert half < 0.7


@pytest.mark.parametrize("scheme", ["calibrated", "dirichlet", "clustered"])
@pytest.mark.parametrize("family", LAWS)
def test_on_a_line_every_scheme_gives_the_sandwich_interval(family, scheme):
    data, _ = line(family, 400, 0)
    bootstrap = fit("y ~ a", data, family=family, keep="a").bootstrap(
        400, scheme=scheme
    )
    ours = bootstrap.predict_interval(alpha=0.1)
    law = getattr(sm.families, family.title())
    law = law(sm.families.links.Log()) if family == "gamma" else law()
    glm = sm.GLM(data.y, sm.add_constant(data.a), law).fit(cov_type="HC0")
    lower, upper = glm.get_prediction().conf_int(alpha=0.1).T
    assert (abs(ours["lower"] - lower) < 0.15 * (upper - lower)).all()
    assert (abs(ours["upper"] - upper) < 0.15 * (upper - lower)).all()
