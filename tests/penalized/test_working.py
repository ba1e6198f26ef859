"""Each case of the working model returns the sums that statsmodels has."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from nonparsel import COSSO
from nonparsel._families import Response, as_family
from nonparsel._penalized import Blocks, Dense, Observations
from nonparsel._penalized.covariance import DependentRows
from nonparsel._penalized.scores import Noise
from nonparsel._rows import Structure

RNG = np.random.default_rng(0)
X, GROUPS = RNG.normal(size=(120, 2)), np.arange(120) // 4
Y = RNG.poisson(np.exp(X @ [0.5, -0.3] + RNG.normal(0, 0.5, 30)[GROUPS])) * 1.0
COLUMNS = Dense(Blocks([1, 1]), X.T)


@pytest.mark.parametrize("grouped", [False, True])
def test_the_sandwich_is_made_of_its_sums(grouped):
    options = {"groups": GROUPS, "use_correction": False} if grouped else None
    glm = sm.GLM(Y, sm.add_constant(X), sm.families.Poisson())
    theirs = glm.fit(
        cov_type="cluster" if grouped else "HC0", cov_kwds=options, tol=1e-12
    )
    data = Observations(Response(Y), np.ones(120), np.zeros(120), as_family("poisson"))
    model = data.at(eta := np.log(theirs.mu))
    if grouped:
        design = COSSO("y ~ 1", pd.DataFrame({"y": Y}), groups=GROUPS)._design
        structure = Structure.of(design)
        model = DependentRows.at(data, structure, structure.independent(), eta)
    sums = model.sums(COLUMNS)
    fit, bread = sums.ridge(np.full(2, 1e12)), np.linalg.inv(sums.gram)
    assert_allclose(fit.beta, theirs.params[1:], 1e-7)
    assert model.deviance == pytest.approx(theirs.deviance)
    noise = Noise(1.0, 1.0, theirs.resid_pearson)
    # Unit weights on each row, or on each group, give that one's own scores.
    units = np.eye(120)[:, np.unique(GROUPS, return_index=True)[1] if grouped else ...]
    scores = model.scores(COLUMNS, fit, noise).moved(units)
    scores = scores[:-1] - np.outer(sums.totals.x_mean, scores[-1])
    sandwich = bread @ scores @ scores.T @ bread
    if grouped:  # Their share of the variance, and an allowance for their few.
        count = units.shape[1]
        sandwich /= count / (count + 2) * count / (count - 2)
    assert_allclose(sandwich, theirs.cov_params()[1:, 1:], 1e-6)
