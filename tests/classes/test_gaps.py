"""Classes with gaps in a confounder, which the response causes."""

import numpy as np
import pandas as pd
import pytest

from nonparsel import fit

FORMULA = "y ~ x + s(z) + g"


@pytest.fixture(scope="module")
def tables():
    rng, n = np.random.default_rng(0), 1500
    z, g = rng.normal(size=n), rng.choice(list("abc"), n)
    x = 0.7 * z + 0.7 * rng.normal(size=n)
    latent = 0.5 * x + 1.5 * z + 0.7 * (g == "b") + rng.logistic(size=n)
    y = pd.cut(latent, [-99, -0.5, 1.5, 99], labels=["low", "mid", "high"])
    full = pd.DataFrame({"y": y, "x": x, "z": z, "g": g})
    return full, full.assign(
        z=full["z"].mask(rng.random(n) < np.where(y == "high", 0.55, 0.25)),
        g=full["g"].mask(rng.random(n) < 0.1),
    )


@pytest.mark.parametrize(
    ("family", "name"), [("ordinal", "x"), ("multinomial", "high: x")]
)
def test_the_exposure_is_that_of_the_whole_table_and_less_sure(tables, family, name):
    full, gaps = tables
    whole = fit(FORMULA, full, family=family).coefficient_table().loc[name]
    result = fit(FORMULA, gaps, family=family, missing="impute")
    found = result.coefficient_table().loc[name]
    assert abs(found["estimate"] - whole["estimate"]) < 1.5 * found["se"]
    assert 1.05 < found["se"] / whole["se"] < 1.6
    assert result.summary().tables["Gaps"].loc["z", "pvalue"] < 0.001

    bands = result.conf_int(terms=["is.na(z)", "g"])
    assert (bands["lower"] < bands["upper"]).all()
    chances = result.predict(gaps.assign(x=np.nan))
    np.testing.assert_allclose(chances.sum(axis=1), 1)


def test_an_interval_is_about_the_prediction_where_only_new_rows_have_gaps(tables):
    data = tables[0][:300]
    result = fit("y ~ x + exp(z)", data, family="ordinal", missing="impute")
    new = pd.DataFrame({"x": [0.0, 1.0], "z": [np.nan, 0.5]})
    found = result.predict_interval(new)
    np.testing.assert_allclose(found["estimate"], result.predict(new).stack())
    assert (found["lower"] < found["estimate"]).all()
    assert (found["estimate"] < found["upper"]).all()
