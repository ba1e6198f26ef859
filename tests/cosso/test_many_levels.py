"""A factor of very many levels, against the ridge regression that it stands for."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

from nonparsel import fit, load
from nonparsel._cosso import many_levels

LEVELS, ROWS = 300, 2400


def table(spread, seed=0):
    rng = np.random.default_rng(seed)
    g, x = np.arange(ROWS) % LEVELS, rng.random(ROWS)
    data = pd.DataFrame({"x": x, "z": rng.random(ROWS), "g": [f"g{k:03}" for k in g]})
    eta = np.sin(6 * x) + rng.normal(0, spread, LEVELS)[g]
    return data, eta, rng


def test_levels_are_shrunk_as_in_the_balanced_one_way_model(tmp_path):
    data, eta, rng = table(0.8)
    data["y"] = rng.normal(eta - np.sin(6 * data.x))
    result = fit("y ~ g", data)
    means, within = data.groupby("g").y.mean(), data.groupby("g").y.var().mean()
    share = 1 - within * LEVELS / ROWS / means.var()
    wanted = means.mean() + share * (means - means.mean())
    assert_allclose(result.fittedvalues, wanted[data.g], atol=2e-3)
    assert result.edf["g"] == pytest.approx(share * (LEVELS - 1), rel=0.01)
    assert result.params["g[T.g007]"] == pytest.approx(
        wanted["g007"] - wanted["g000"], abs=4e-3
    )
    result.save(tmp_path / "fit.nps")
    assert_allclose(load(tmp_path / "fit.nps").predict(data), result.fittedvalues)


@pytest.mark.parametrize("family", ["gaussian", "binomial", "nb", "cox"])
def test_it_is_the_fit_that_columns_give(family, monkeypatch):
    data, eta, rng = table(0.8)
    data["y"] = {
        "gaussian": rng.normal(eta),
        "binomial": rng.binomial(1, expit(eta)),
        "nb": rng.poisson(rng.gamma(4, np.exp(eta) / 4)),
        "cox": rng.exponential(np.exp(-eta)),
    }[family]
    formula = ("Surv(y)" if family == "cox" else "y") + " ~ s(x) + s(z) + g"
    quick = fit(formula, data, family=family)
    monkeypatch.setattr(many_levels, "MANY_LEVELS", LEVELS)
    dense = fit(formula, data, family=family)
    assert quick.selected == dense.selected == ["s(x)", "g"]
    errors = [np.var(r.predict(which="linear") - eta) for r in (quick, dense)]
    assert errors[0] < 1.1 * errors[1]
    assert quick.table.loc["g", "probability"] > 0.99
    assert quick.penalty == quick.tuning.idxmin() == 2
    assert_allclose(quick.path.loc[2], quick.table["effect"])
    terms = quick.predict(which="terms")
    assert_allclose(terms["g"].std(ddof=0), quick.table.loc["g", "effect"], rtol=0.01)
    limits = quick.predict_interval(data[:300])
    assert (limits["lower"] < limits["upper"]).all()


def test_useless_levels_are_dropped():
    data, eta, rng = table(0.0)
    result = fit("y ~ s(x) + g", data.assign(y=rng.normal(eta)))
    assert result.selected == ["s(x)"]
    assert 0 < result.table.loc["g", "probability"] < 0.75


def test_levels_with_few_events_do_not_inflate_an_odds_ratio():
    data, eta, rng = table(1.0)
    data["dose"] = rng.normal(size=ROWS)
    data["y"] = rng.random(ROWS) < expit(eta + 2 * data["dose"])
    result = fit("y ~ dose + s(x) + g", data, family="binomial")
    estimate = result.coefficient_table().loc["dose", "estimate"]
    assert estimate == pytest.approx(2, abs=0.3)
    assert result.term_tests().loc["g", "pvalue"] < 1e-6
