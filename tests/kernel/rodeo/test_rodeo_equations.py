"""The rodeo against the equations of Lafferty and Wasserman (2008) in plain NumPy."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import pdist, squareform

from nonparsel import fit
from nonparsel._kernel.rodeo import search
from nonparsel._kernel.rodeo.pairs import closest_pairs

N, D, SIGMA = 200, 4, 0.3
CUTOFF = np.sqrt(2 * np.log(N))
NAMES = list("abcd")
forms = pytest.mark.parametrize(
    ("kernel", "degree"), [(k, d) for k in ("gaussian", "epanechnikov") for d in (0, 1)]
)

rng = np.random.default_rng(0)
X = rng.random((N, D))
X = (X - X.min(axis=0)) / np.ptp(X, axis=0)
W = rng.uniform(0.5, 2, N)
Y = 6 * (X[:, 0] - 0.3) ** 2 + np.sin(5 * X[:, 1]) + rng.normal(0, SIGMA / np.sqrt(W))
POINTS = rng.uniform(0.2, 0.8, (6, D))
DATA = pd.DataFrame(X, columns=NAMES).assign(y=Y)
AT = pd.DataFrame(POINTS, columns=NAMES)

OPTIONS = {"sigma": SIGMA, "points": AT, "weights": W, "linear": None, "refine": False}
paper = partial(fit, "y ~ .", DATA, method="rodeo", n_jobs=1, **OPTIONS)


def equations(point, h, kernel, degree):
    """The estimate (3.1) and the columns G_j of (3.15)."""
    offset = X - point
    if kernel == "gaussian":
        factors, scores = np.exp(-0.5 * (offset / h) ** 2), offset**2 / h**3  # (3.16)
    else:
        factors = np.maximum(5 - (offset / h) ** 2, 0)
        scores = 2 * offset**2 / h**3 / np.where(factors > 0, factors, np.inf)  # (3.17)
    design = np.c_[np.ones(N), offset] if degree else np.ones((N, 1))
    weighted = design.T * W * factors.prod(axis=1)
    b = np.linalg.solve(weighted @ design, weighted)
    return b[0] @ Y, ((b[0] * scores.T) @ (np.eye(N) - design @ b)).T


def z_and_s(point, h, kernel, degree):
    g = equations(point, h, kernel, degree)[1]
    return Y @ g, SIGMA * np.sqrt((1 / W) @ g**2)


def figures_2_and_7(point, kernel, degree, beta=0.8, cutoff=CUTOFF, h0=1.0):
    h, active = np.full(D, h0), np.ones(D, bool)
    path, soft = [h], equations(point, h, kernel, degree)[0]
    while True:
        z, s = z_and_s(point, h, kernel, degree)
        active &= np.abs(z) > cutoff * s
        if not active.any():
            return np.array(path), equations(point, h, kernel, degree)[0], soft
        soft -= np.sum(active * np.sign(z) * (np.abs(z) - cutoff * s) * (1 - beta) * h)
        h = np.where(active, beta * h, h)
        path.append(h)


@forms
def test_z_and_s_equal_the_equations_and_a_finite_difference(kernel, degree):
    h = np.array([0.2, 0.3, 0.5, 0.9])
    z, s = paper(kernel=kernel, degree=degree).derivatives(AT, h)
    for i, point in enumerate(POINTS):
        expected = z_and_s(point, h, kernel, degree)
        assert_allclose([z.iloc[i], s.iloc[i]], expected, rtol=1e-6, atol=1e-8)
        moved = [
            [equations(point, h + move, kernel, degree)[0] for move in (step, -step)]
            for step in 1e-6 * np.eye(D)
        ]
        assert_allclose(z.iloc[i], -np.diff(moved).ravel() / 2e-6, atol=1e-6)


@forms
def test_local_paths_and_estimates(kernel, degree):
    local = partial(paper, variant="local", kernel=kernel, degree=degree)
    paths, hard, soft = zip(
        *(figures_2_and_7(point, kernel, degree) for point in POINTS), strict=True
    )
    assert max(map(len, paths)) > 4
    assert_allclose(local().local_bandwidths(AT), [path[-1] for path in paths])
    assert_allclose(local(points=AT[:1]).trace, paths[0])
    assert_allclose(local().predict(AT), hard, atol=1e-7)
    assert_allclose(local(threshold="soft").predict(AT), soft, atol=1e-7)


def test_the_conference_threshold_and_other_steps():
    options = {"beta": 0.9, "h0": 0.6, "cutoff": np.sqrt(2 * np.log(D * 2))}
    path = figures_2_and_7(POINTS[0], "gaussian", 1, **options)[0]
    assert_allclose(paper(variant="local", points=AT[:1], **options).trace, path)


@forms
@pytest.mark.parametrize("entries", [1, 1 << 21])
def test_global_path(kernel, degree, entries, monkeypatch):
    monkeypatch.setattr(search, "KERNEL_ENTRIES", entries)
    h, active, k = np.ones(D), np.ones(D, bool), len(POINTS)
    path = []
    while active.any():
        path.append(h)
        g = np.array([equations(point, h, kernel, degree)[1] for point in POINTS])
        for j in range(D):
            scaled = g[:, :, j].T / np.sqrt(W)[:, None]
            p = scaled @ scaled.T
            spread = 2 * np.sqrt(np.trace(p @ p) * np.log(N))
            threshold = SIGMA**2 / k * (np.trace(p) + spread)  # (6.9)
            active[j] &= np.mean((g[:, :, j] @ Y) ** 2) > threshold  # (6.7)
        h = np.where(active, 0.8 * h, h)
    result = paper(kernel=kernel, degree=degree)
    assert len(path) > 4
    assert_allclose(result.trace, path)
    hard = [equations(point, h, kernel, degree)[0] for point in POINTS]
    assert_allclose(result.predict(AT), hard, atol=1e-7)


@forms
def test_greedy_path_and_order(kernel, degree):
    h, path, order = np.ones(D), [], []
    while True:
        path.append(h)
        z, s = np.transpose([z_and_s(p, h, kernel, degree) for p in POINTS], (1, 0, 2))
        ratio = np.mean(np.abs(z) / (CUTOFF * s), axis=0)
        if ratio.max() <= 1:
            break
        order.append(NAMES[ratio.argmax()])
        h = np.where(ratio == ratio.max(), 0.8 * h, h)
    result = paper(variant="greedy", kernel=kernel, degree=degree)
    assert_allclose(result.trace[: len(path)], path)
    assert_allclose(result.bandwidths, h)
    assert result.order[:2] == list(dict.fromkeys(order))


def test_soft_thresholding_along_the_global_path():
    result = paper(threshold="soft")
    path = result.trace.to_numpy()
    expected = equations(POINTS[0], path[0], "gaussian", 1)[0]
    for h, step in zip(path, -np.diff(path, axis=0), strict=False):
        z, s = z_and_s(POINTS[0], h, "gaussian", 1)
        expected -= np.sign(z) * np.maximum(np.abs(z) - CUTOFF * s, 0) @ step
    assert_allclose(result.predict(AT[:1]), expected)


def test_least_squares_is_subtracted_first_and_added_back():
    design = np.c_[np.ones(N), X]
    line = np.linalg.solve((design.T * W) @ design, (design.T * W) @ Y)
    rest = DATA.assign(y=Y - design @ line)
    plain = fit("y ~ .", rest, method="rodeo", degree=0, **OPTIONS)
    expected = plain.predict(AT) + line[0] + POINTS @ line[1:]
    assert_allclose(paper(degree=0, linear="ols").predict(AT), expected, atol=1e-7)


def test_pair_estimates_equal_those_from_all_pairs():
    nearest = np.argsort(pdist(X))[: N // 2]
    gaps = pdist(Y[:, None])[nearest]
    mean, median = (
        paper(sigma=s, weights=None).sigma for s in ("pairs", "pairs-median")
    )
    assert_allclose(mean, np.sqrt(np.mean(gaps**2) / 2))  # (4.2)
    assert_allclose(median, 1.048 * np.median(gaps), rtol=1e-3)


@settings(derandomize=True, deadline=None, max_examples=40)
@given(
    n=st.integers(10, 120),
    d=st.integers(2, 5),
    cluster=st.integers(0, 10),
    decimals=st.sampled_from([1, 12]),
)
def test_closest_pairs_are_those_of_a_full_search(n, d, cluster, decimals):
    x = np.random.default_rng(n).random((n, d)).round(decimals)
    x[:cluster] = x[0] + 1e-3 * np.random.default_rng(d).random((cluster, d))
    distances = pdist(x)
    radius = np.sort(distances)[n // 2 - 1] * (1 + 1e-6)
    first, second = closest_pairs(x, n // 2)
    if radius > 0:
        expected = np.nonzero(np.triu(squareform(distances <= radius)))
        assert_array_equal([first, second], expected)
    else:
        assert_array_equal(x[first], x[second])


def test_two_values_alone_have_no_derivative_at_degree_one():
    data = DATA.assign(a=X[:, 0] > 0.5)
    z, s = fit("y ~ a", data, method="rodeo").derivatives(data[:5], 0.7)
    assert not z.to_numpy().any()
    assert not s.to_numpy().any()
