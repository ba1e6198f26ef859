"""REML and the posterior, against dense formulas and statsmodels."""

import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.stats import multivariate_normal

from nonparsel._families import Response, as_family
from nonparsel._penalized import (
    Blocks,
    Dense,
    Likelihood,
    NormalPosterior,
    variance_bounds,
)
from nonparsel._penalized.elimination import Elimination
from nonparsel._penalized.evidence import spectra_outside
from nonparsel._penalized.reml import reml, restricted_likelihood

BLOCKS = Blocks([3, 1, 6])


def sample(seed, rows=60):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(rows, BLOCKS.width)) + rng.normal(size=(rows, 1)) + 1
    weights = rng.uniform(0.5, 2, rows)
    beta = rng.normal(size=BLOCKS.width) * BLOCKS.spread(np.array([1, 2, 0.4]))
    return x, 3 + x @ beta + rng.normal(size=rows) / np.sqrt(weights), weights


def bounds_for(problem, keep=None):
    none = np.zeros(len(problem.blocks), dtype=bool)
    keep = none if keep is None else np.array(keep)
    return variance_bounds(problem.traces, keep, none, (1e-12, np.inf))


def dense_likelihood(x, y, weights, theta, intercept=True):
    """Of the contrasts that remove any intercept, at the best dispersion."""
    covariance = np.diag(1 / weights) + x * BLOCKS.spread(theta) @ x.T
    contrasts = np.linalg.svd(np.ones((len(y), 1)))[0][:, int(intercept) :]
    z, covariance = contrasts.T @ y, contrasts.T @ covariance @ contrasts
    dispersion = z @ np.linalg.solve(covariance, z) / len(z)
    return -np.linalg.slogdet(dispersion * covariance)[1] / 2, dispersion


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.booleans())
def test_the_score_is_the_marginal_likelihood(seed, intercept):
    x, y, weights = sample(seed)
    problem = Dense(BLOCKS, x.T).least_squares(y, weights, intercept)
    thetas = np.exp(np.random.default_rng(seed).normal(0, 2, (3, 3)))
    bounds = bounds_for(problem)
    ours = np.array(
        [restricted_likelihood(problem, bounds, problem.laplace(t), []) for t in thetas]
    )
    dense = np.array([dense_likelihood(x, y, weights, t, intercept) for t in thetas])
    assert_allclose(np.diff(ours[:, 0]), np.diff(dense[:, 0]), atol=1e-7)
    assert_allclose(ours[:, 1], dense[:, 1])


@pytest.mark.parametrize("seed", range(3))
def test_the_variances_maximise_it(seed):
    x, y, weights = sample(seed)
    problem = Dense(BLOCKS, x.T).least_squares(y, weights)
    found = reml(problem, bounds_for(problem), np.ones(3), tolerance=1e-10)
    best = minimize(
        lambda logs: -dense_likelihood(x, y, weights, np.exp(logs))[0], np.zeros(3)
    )
    assert_allclose(found.fit.theta, np.exp(best.x), rtol=2e-3, atol=1e-5)


def test_a_random_intercept_is_that_of_mixedlm():
    rng = np.random.default_rng(0)
    group, x = rng.integers(0, 15, 200), rng.normal(size=200)
    y = 1 + 2 * x + rng.normal(0, 1.5, 15)[group] + rng.normal(size=200)
    columns = Dense(Blocks([1, 15]), np.vstack([x, np.eye(15)[:, group]]))
    problem = columns.least_squares(y, np.ones(200))
    found = reml(problem, bounds_for(problem, [True, False]), np.ones(2), None, 1e-10)
    theirs = sm.MixedLM(y, sm.add_constant(x), group).fit(gtol=1e-9)
    assert found.dispersion == pytest.approx(theirs.scale, rel=1e-4)
    assert_allclose(found.fit.theta[1] * found.dispersion, theirs.cov_re, rtol=1e-3)
    assert_allclose([found.fit.intercept, found.fit.beta[0]], theirs.fe_params, 1e-4)
    effects = [theirs.random_effects[g].iloc[0] for g in range(15)]
    assert_allclose(found.fit.beta[1:], effects, atol=1e-3)


def test_a_bayes_factor_is_a_ratio_of_marginal_likelihoods():
    x, y, weights = sample(1)
    problem = Dense(BLOCKS, x.T).least_squares(y, weights)
    bounds = variance_bounds(problem.traces, *np.zeros((2, 3), bool), (1.0, 1.0))
    model = reml(problem, bounds, np.array([1.0, 1.0, 0.0]))
    (spectra,) = spectra_outside(problem, model, np.array([False, False, True]))
    larger = problem.laplace(model.fit.theta + np.array([0, 0, 0.3]))
    gain = restricted_likelihood(problem, bounds, larger, [])[0] - model.likelihood
    assert_allclose(spectra.log_bayes_factors(np.array([[0.3]]), 1.0), gain)


@pytest.mark.parametrize("rows", [60, 7], ids=["tall", "wide"])
@pytest.mark.parametrize("intercept", [True, False])
def test_the_posterior_of_any_linear_function(rows, intercept):
    x, y, weights = sample(2, rows)
    theta = np.array([0.5, 0.0, 2.0])
    problem = Dense(BLOCKS, x.T).least_squares(y, weights, intercept)
    posterior = NormalPosterior(problem, problem.ridge(theta), 1.7)
    functions, multiples = sample(3, 4)[0], np.array([1, 0, 1, 0.5])

    variances = np.append(1e7 * intercept, BLOCKS.spread(theta))
    used = variances > 0
    design = np.column_stack([np.ones(rows), x])[:, used]
    whole = np.column_stack([multiples, functions])[:, used]
    inverse = np.linalg.inv(design.T * weights @ design + np.diag(1 / variances[used]))
    mean = whole @ inverse @ (design.T * weights) @ y
    covariance = 1.7 * whole @ inverse @ whole.T
    assert_allclose(posterior.mean(functions, multiples), mean, 1e-4)
    assert_allclose(posterior.covariance(functions, multiples), covariance, 1e-4)
    assert_allclose(posterior.variance(functions, multiples), np.diag(covariance), 1e-4)


def test_an_unpenalised_posterior_is_that_of_the_glm():
    x, _, weights = sample(4, 200)
    y = np.random.default_rng(4).poisson(np.exp(x[:, 0] / 3)).astype(float)
    columns, family = Dense(BLOCKS, x.T), as_family("poisson")
    problem = Likelihood(Response(y), weights, np.zeros(200), family, columns).precise()
    posterior = NormalPosterior(problem, problem.ridge(np.full(3, 1e8)))
    design = sm.add_constant(x)
    theirs = sm.GLM(y, design, sm.families.Poisson(), var_weights=weights).fit()
    each = np.eye(11)
    assert_allclose(posterior.mean(each[:, 1:], each[:, 0]), theirs.params, atol=1e-6)
    assert_allclose(
        posterior.covariance(each[:, 1:], each[:, 0]), theirs.cov_params(), atol=1e-6
    )


def test_elimination_gives_the_fit_and_likelihood_without_a_block():
    x, y, weights = sample(5)
    problem, theta = Dense(BLOCKS, x.T).least_squares(y, weights), np.array([1, 2, 0.1])
    posterior = Elimination(BLOCKS, problem.laplace(theta))
    centred = x - weights @ x / weights.sum()
    errors = y - weights @ y / weights.sum()

    def density():
        covariance = np.diag(1 / weights) + centred * BLOCKS.spread(theta) @ centred.T
        return multivariate_normal(cov=1.7 * covariance).logpdf(errors)

    for block in (2, 0):
        before, beta = density(), problem.ridge(theta).beta
        theta[block] = 0
        moved = centred @ (beta - problem.ridge(theta).beta)
        assert posterior.evidence(block, 1.7) == pytest.approx(before - density())
        assert posterior.cost(block) == pytest.approx(weights @ moved**2)
        posterior.remove(block)
        assert_allclose(posterior.beta, problem.ridge(theta).beta)
