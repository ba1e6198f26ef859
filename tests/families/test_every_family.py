"""What a fit promises, whichever its family."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

from nonparsel import fit, load
from nonparsel.sklearn import COSSORegressor, COSSOSurvival

# How to draw each response about a linear predictor.
DRAWS = {
    "nb": lambda rng, eta: rng.negative_binomial(5, 5 / (5 + np.exp(eta))),
    "tweedie": lambda rng, eta: rng.gamma(
        rng.poisson(3 * np.exp(eta / 2)), np.exp(eta / 2) / 3
    ),
    "t": lambda rng, eta: eta + 0.5 * rng.standard_t(3, len(eta)),
    "beta": lambda rng, eta: rng.beta(10 * expit(eta), 10 * expit(-eta)),
    "quasipoisson": lambda rng, eta: rng.poisson(2 * np.exp(eta)) / 2,
    "quasibinomial": lambda rng, eta: rng.binomial(8, expit(eta)) / 8,
    "quantile": lambda rng, eta: rng.laplace(eta, 0.5),
    "cox": lambda rng, eta: rng.exponential(np.exp(-eta)),
}


def truth(data):
    return np.sin(6 * data.a) + 1.5 * data.b + 8 * (data.a - 0.5) * (data.b - 0.5)


def simulated(family, rows):
    rng = np.random.default_rng(1)
    data = pd.DataFrame(rng.random((rows, 4)), columns=list("abco"))
    data["y"] = DRAWS[family](rng, truth(data) + data.o - 1)
    return data, "Surv(y, y < 3)" if family == "cox" else "y"


@pytest.mark.parametrize("family", DRAWS)
def test_selection_intervals_tests_and_saving(family, tmp_path):
    data, response = simulated(family, 400)
    terms = "s(a) + s(b) + s(c) + s(a):s(b) + offset(o)"
    result = fit(f"{response} ~ {terms}", data, family=family)
    assert result.converged
    assert result.selected == ["s(a)", "s(b)", "s(a):s(b)"]
    assert np.std(result.predict(which="linear") - data.o - truth(data)) < 0.25
    assert result.term_tests(0.01)["discovery"].tolist() == [True, True, False, True]
    wanted = np.mean(truth(data.assign(b=0.8)) - truth(data.assign(b=0.2)))
    (found,) = result.contrast({"b": 0.8}, {"b": 0.2}, which="linear").itertuples()
    assert abs(found.estimate - wanted) < 3 * found.se < 0.6
    result.save(tmp_path / "fit.nps")
    for again in (load(tmp_path / "fit.nps"), pickle.loads(pickle.dumps(result))):
        assert again.shape == result.shape
        assert_allclose(
            again.predict_interval(data[:3]), result.predict_interval(data[:3])
        )
    if family in ("quantile", "cox"):
        assert all(ax.has_data() for ax in result.plot("diagnostics").axes)


@pytest.mark.parametrize("family", ["nb", "t", "beta", "quantile"])
def test_whole_weights_are_repeats(family):
    data = simulated(family, 101)[0].assign(w=lambda d: 1 + (d.c > 0.5) + (d.c > 0.8))
    options = {"family": family, "keep": True}
    weighted = fit("y ~ a + b", data, weights="w", **options)
    with pytest.warns(UserWarning, match="copies"):
        repeated = fit("y ~ a + b", data.loc[data.index.repeat(data.w)], **options)
    assert_allclose(weighted.params, repeated.params, atol=1e-4)
    assert weighted.shape == pytest.approx(repeated.shape, rel=1e-3)


def test_a_quantile_in_scikit_learn():
    data = simulated("quantile", 100)[0]
    regressor = COSSORegressor("a + b", family="quantile", q=0.8, keep=True)
    found = regressor.fit(data[["a", "b"]], data.y).predict(data[["a", "b"]])
    assert np.mean(data.y < found - 1e-9) <= 0.8 <= np.mean(data.y < found + 1e-9)


def test_survival_in_scikit_learn():
    data = simulated("cox", 100)[0]
    X = data[["a", "b"]].rename(columns={"b": "time"})
    result = fit("Surv(y, y < 3) ~ a + b", data, keep=True)
    records = np.rec.fromarrays([data.y < 3, data.y], names=["dead", "days"])
    for y in (records, np.column_stack([data.y, 1 + (data.y < 3)])):
        estimator = COSSOSurvival(".", keep=True).fit(X, y)
        assert estimator.score(X, y) == pytest.approx(result.concordance)
        assert_allclose(
            estimator.predict_survival(X, 1), result.predict_survival(data, 1)
        )


@pytest.mark.parametrize("family", ["nb", "t"])
def test_a_shape_is_that_within_the_groups(family):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"a": rng.random(400), "g": np.arange(400) // 20})
    levels = rng.normal(size=20)
    data["y"] = DRAWS[family](rng, 1 + data.a + levels[data.g])
    result = fit("y ~ a + (1 | g)", data, family=family, keep=True)
    name, wanted = {"nb": ("alpha", 0.2), "t": ("scale", 0.5)}[family]
    assert result.shape[name] == pytest.approx(wanted, rel=0.3)
    assert result.variance_components.iloc[0] == pytest.approx(levels.std(), rel=0.2)
