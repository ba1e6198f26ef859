"""Links whose domain is bounded, and weights that span thousands."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.optimize import minimize

from nonparsel import DataWarning, fit

links = sm.families.links
pytestmark = pytest.mark.filterwarnings("ignore:The .* link function does not respect")
# The family, the largest linear predictor that it allows, and a response.
BOUNDED = {
    "inverse Gaussian": (
        lambda: sm.families.InverseGaussian(),
        np.inf,
        lambda rng, mean: rng.wald(mean, 20),
    ),
    "Poisson": (
        lambda: sm.families.Poisson(links.Identity()),
        np.inf,
        lambda rng, mean: rng.poisson(mean),
    ),
    "binomial": (
        lambda: sm.families.Binomial(links.Identity()),
        1.0,
        lambda rng, mean: 1.0 * (rng.random(len(mean)) < mean / mean.max()),
    ),
}


def curved(name, rows=80):
    rng = np.random.default_rng(1)
    x = rng.uniform(1, 9, rows)
    return pd.DataFrame({"x": x, "y": BOUNDED[name][2](rng, np.exp(x / 2 - 2))})


@pytest.mark.parametrize("name", BOUNDED)
def test_a_line_reaches_the_constrained_minimum(name):
    data, family, highest = curved(name), BOUNDED[name][0](), BOUNDED[name][1]

    def deviance(logs):
        ends = 1 / (np.exp(-logs) + 1 / highest)  # Always inside the link's domain.
        eta = np.interp(data.x, [data.x.min(), data.x.max()], ends)
        return family.deviance(data.y, family.link.inverse(eta))

    best = minimize(deviance, [-1, -1], method="Nelder-Mead", tol=1e-10).fun
    result = fit("y ~ x", data, family=family, keep=True, estimator="relaxed")
    assert result.converged
    assert family.deviance(data.y, result.predict(data)) == pytest.approx(best, 1e-4)
    new = {"x": [5, 1000 if name == "inverse Gaussian" else -1000]}
    for predict in (result.predict, result.bootstrap(4).predict_interval):
        with pytest.warns(DataWarning, match="1 of 2 predictions are NaN"):
            assert pd.DataFrame(predict(new)).isna().all(axis=1).tolist() == [
                False,
                True,
            ]


@pytest.mark.parametrize("estimator", ["auto", "exact"])
def test_a_curve_beside_the_edge(estimator):
    data, family = curved("Poisson"), BOUNDED["Poisson"][0]()
    result = fit("y ~ s(x)", data, family=family, estimator=estimator, folds=2)
    truth = family.deviance(data.y, np.exp(data.x / 2 - 2))
    assert result.converged
    assert family.deviance(data.y, result.predict(data)) < 1.05 * truth


def lopsided(seed):
    """A small table of the seed's family, whose weights span four powers of ten."""
    rng = np.random.default_rng(seed)
    n, family = rng.integers(12, 60), ["binomial", "poisson", "gamma"][seed % 3]
    data = pd.DataFrame({"a": rng.random(n), "b": rng.lognormal(size=n)})
    data["u"], data["g"] = rng.random(n), rng.choice(list("pqr"), n)
    eta = rng.normal(0, 2) + rng.normal(0, 3) * np.sin(4 * data.a)
    if family == "binomial":
        data["y"] = rng.logistic(size=n) < eta
    else:
        data["y"] = (
            rng.poisson(np.exp(eta)) if seed % 3 == 1 else rng.gamma(1, np.exp(eta))
        )
    return data.assign(w=10 ** rng.uniform(0, 4, n) / rng.choice([1, 100])), family


# The last seeds are windows that separate, where LAGR's steps are longest.
@pytest.mark.parametrize("seed", [*range(12), 21, 117, 177, 825])
def test_lopsided_weights_give_finite_results(seed):
    data, family = lopsided(seed)
    estimator = ["auto", "onestep", "exact", None][seed // 3 % 4]
    formula = "y ~ s(a) + s(b) + g" if estimator else "y ~ a | u"
    options = {"estimator": estimator} if estimator else {}
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        result = fit(formula, data, family=family, weights="w", **options)
        scheme = ["calibrated", "dirichlet", "clustered"][(seed + seed // 3) % 3]
        bootstrap = result.bootstrap(5, scheme=scheme)
        assert np.isfinite(result.predict(data)).all()
        assert np.isfinite(bootstrap.predict_interval(data.head())).all(axis=None)


def test_a_skewed_gamma_response_converges():
    """Fisher scoring alone crawls where a response is far below its mean."""
    rng = np.random.default_rng(16)
    data = pd.DataFrame({"a": rng.random(10), "b": rng.random(10)})
    data["y"], data["w"] = rng.gamma(0.2, 1, 10), rng.choice([1, 5000], 10)
    options = {"family": "gamma", "weights": "w", "estimator": "onestep"}
    result = fit("y ~ a + b", data, keep=True, **options)
    score = (data.w * (data.y / result.fittedvalues - 1)) @ sm.add_constant(
        data[["a", "b"]]
    )
    assert result.converged
    assert np.abs(score).max() < 1e-4 * data.w.sum()
