"""Families whose shape is estimated, against statsmodels and scipy."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from nonparsel import fit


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
