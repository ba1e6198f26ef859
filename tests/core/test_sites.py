"""A term's evidence and normal site, against the dense equations."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal

from nonparsel._core.sites import Site

SIZES, NOISE = np.array([0.1, 1.0, 30.0]), 1.3


def informed(seed):
    """A term of four columns with a site of rank two, beside three other columns."""
    rng = np.random.default_rng(seed)
    x, y = rng.normal(size=(25, 7)), rng.normal(size=25)
    x[:, 0] += x[:, 4]
    scales, root = rng.random((2, 4)) + 0.1, rng.normal(size=(2, 4))
    scales[0, 1:] = 0
    site = Site(scales, root)
    z = np.column_stack([x[:, :4] @ root.T, x[:, 4:]])
    curvature = z.T @ z + np.eye(5)
    factor = np.ascontiguousarray(np.linalg.inv(np.linalg.cholesky(curvature)))
    site.inform(x.T @ x, z.T @ x, factor, 0, 0, 1.0, 0.0)
    directions = np.linalg.solve(curvature, z.T @ y)
    others = np.eye(25) + x[:, 4:] @ x[:, 4:].T
    return site, scales, x[:, :4], y, others, x.T @ (y - z @ directions), directions


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(0, 10**6))
def test_bayes_factors_are_ratios_of_normal_densities(seed):
    site, scales, x, y, others, gradient, directions = informed(seed)
    found = np.empty((2, 3))
    site.weigh(gradient, directions, 0, 0, SIZES, NOISE, found)

    def density(variances):
        return multivariate_normal(cov=NOISE * (others + x * variances @ x.T)).logpdf(y)

    wanted = [[density(t * s**2) - density(0 * s) for t in SIZES] for s in scales]
    assert_allclose(found, wanted, atol=1e-8)


def test_a_gain_multiplies_what_the_first_column_leaves_of_the_response():
    site, scales, x, y, others, gradient, directions = informed(3)
    found = np.empty((2, 3))
    site.weigh(gradient, directions, 0, 0, SIZES, NOISE, found, 2.5)
    influence = np.linalg.solve(others, x[:, 0])
    line = x[:, 0] * (influence @ y) / (influence @ x[:, 0])

    def density(variances):
        law = multivariate_normal(cov=NOISE * (others + x * variances @ x.T))
        return law.logpdf(line + 2.5 * (y - line))

    wanted = [[density(t * s**2) - density(0 * s) for t in SIZES] for s in scales]
    assert_allclose(found, wanted, atol=1e-8)


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(0, 10**6))
def test_the_site_gives_the_posterior_mean_of_the_mixture(seed):
    site, scales, x, y, others, *_ = informed(seed)
    chances = np.random.default_rng(seed).dirichlet(np.ones(7))[:6].reshape(2, 3)
    site.match(chances, SIZES, 0.0)

    def mean(prior):
        return prior @ x.T @ np.linalg.solve(others + x @ prior @ x.T, y)

    wanted = sum(
        chances[k, i] * mean(np.diag(t * s**2))
        for k, s in enumerate(scales)
        for i, t in enumerate(SIZES)
    )
    assert_allclose(mean(site.root.T @ site.root), wanted, atol=1e-8)


def test_a_site_without_information_cannot_be_matched():
    with pytest.raises(RuntimeError, match="information"):
        Site(np.ones((1, 2)), np.empty((0, 2))).match(np.ones((1, 3)), SIZES, 0.0)


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(0, 10**6))
def test_a_step_moves_the_posterior_mean_part_of_the_way(seed):
    site, _, x, y, others, *_ = informed(seed)
    chances = np.random.default_rng(seed).dirichlet(np.ones(7))[:6].reshape(2, 3)
    means = []
    for step in (None, 0.3, 1.0):
        if step:
            site.match(chances, SIZES, 0.0, step)
        prior = site.root.T @ site.root
        means.append(prior @ x.T @ np.linalg.solve(others + x @ prior @ x.T, y))
    assert_allclose(means[1], 0.7 * means[0] + 0.3 * means[2], atol=1e-8)


def test_a_widened_site_has_the_variance_of_the_mixture():
    site, scales, x, y, others, gradient, directions = informed(3)
    site.weigh(gradient, directions, 0, 0, SIZES, NOISE, np.empty((2, 3)))
    chances = np.full((2, 3), 0.1)
    information, score = (x.T @ np.linalg.solve(others, own) for own in (x, y))

    def covariance(prior):
        return np.linalg.solve(np.eye(4) + prior @ information, prior)

    each = [covariance(np.diag(t * s**2)) for s in scales for t in SIZES]
    means = np.array([own @ score for own in each])
    between = 0.1 * means.T @ means - np.outer(*[0.1 * means.sum(axis=0)] * 2)
    root = site.widened(chances, SIZES, 0.0, 10 * NOISE, 1e9)
    wanted = 0.1 * sum(each) + between / (10 * NOISE)
    assert_allclose(covariance(root.T @ root), wanted, atol=1e-8)
