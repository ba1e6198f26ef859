"""The sparse algebra, against the covariance matrix written out in full."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nonparsel._penalized import Blocks, Dense
from nonparsel._penalized.covariance import Precision, precision
from nonparsel._rows import Covariance, Dependence, Serial, Structure
from nonparsel._rows.structure import GroupTerm

ROWS = 48


def example(seed, crossed, timed):
    rng = np.random.default_rng(seed)
    g = rng.permutation(np.arange(ROWS) % 6)
    h = rng.permutation(np.arange(ROWS) % 5) if crossed else g // 2
    time = rng.permutation(ROWS) / 3.0
    dependence = Dependence.among(rng.permutation(ROWS), g, time if timed else None)
    order, values = dependence.order, np.column_stack([np.ones(ROWS), time])
    terms = GroupTerm(h[order], values[order, :1]), GroupTerm(g[order], values[order])
    roots = rng.normal(size=(1, 1)), rng.normal(size=(2, 2)) / 4
    serial = (
        Serial(0.7, 1.0 if crossed else 0.6, latent=seed % 2 and not crossed)
        if timed
        else None
    )
    weights, correlation = rng.uniform(0.5, 3, ROWS), np.eye(ROWS)
    if timed:
        lags = np.abs(time - time[:, None]) / dependence.gap
        correlation = serial.share * 0.7**lags * (g == g[:, None])
        np.fill_diagonal(correlation, 1.0)
    between = (h == h[:, None]) * roots[0] ** 2
    between += (g == g[:, None]) * (values @ roots[1] @ roots[1].T @ values.T)
    full = correlation / np.sqrt(np.outer(weights, weights)) + between
    if timed and serial.latent:
        own = (1 - serial.share) * np.eye(ROWS)
        full = (correlation - own) / weights.mean() + own / weights + between
    structure = Structure(dependence, terms, 2)
    return Precision(structure, weights, Covariance(roots, serial)), full, between


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.integers(0, 999), st.booleans(), st.booleans(), st.sampled_from([7, 4096]))
def test_generalised_least_squares(seed, crossed, timed, chunk):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(precision, "CHUNK_ROWS", chunk)
        ours, full, between = example(seed, crossed, timed)
        inverse = np.linalg.inv(full)
        y, *x = np.random.default_rng(seed).normal(size=(4, ROWS))
        design = np.column_stack([np.ones(ROWS), *x])
        expected = np.linalg.solve(design.T @ inverse @ design, design.T @ inverse @ y)
        problem = ours.least_squares(Dense(Blocks([3]), np.array(x)), y)
        fit = problem.ridge(np.array([1e12]))
        np.testing.assert_allclose([fit.intercept, *fit.beta], expected, atol=1e-8)
        np.testing.assert_allclose(ours.times(y), inverse @ y, atol=1e-9)
        np.testing.assert_allclose(ours.predicted(y), between @ inverse @ y, atol=1e-9)
        logdet = np.linalg.slogdet(full)[1] + np.log(ours.weights).sum()
        assert ours.logdet == pytest.approx(logdet)
        left = np.diag(between - between @ inverse @ between)
        np.testing.assert_allclose(ours.row_variances(), left, atol=1e-9)


def test_noise_has_the_posterior_covariance():
    ours, full, between = example(1, True, False)
    structure = ours.structure
    spherical = ours.factor.noise(np.eye(structure.width))
    root = np.empty((ROWS, structure.width))
    z = structure.matrix([term.values for term in structure.terms])
    root[structure.dependence.order] = z @ (ours.root @ spherical)
    expected = between - between @ np.linalg.solve(full, between)
    np.testing.assert_allclose(root @ root.T, expected, atol=1e-9)
