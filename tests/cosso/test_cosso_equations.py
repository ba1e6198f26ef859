"""COSSO against convex solvers, the paper's dense kernels, and statsmodels."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.interpolate import BSpline
from scipy.special import expit
from sklearn.linear_model import Lasso

from nonparsel import fit
from nonparsel._core.ridge import solve_ridge
from nonparsel._core.splines import bsplines, combine
from nonparsel._cosso.lin_zhang.garrote import garrote_path


def simulate(n=150, family="gaussian", seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.random((n, 4)), columns=list("abcd"))
    data["g"], data["w"] = rng.choice(list("pqr"), n), rng.uniform(0.5, 2, n)
    eta = np.sin(5 * data.a) + 1.5 * data.b * data.c + 0.7 * (data.g == "q")
    draw = {
        "gaussian": lambda: eta + rng.normal(0, 0.4, n),
        "binomial": lambda: rng.binomial(1, expit(2 * eta - 1)),
        "poisson": lambda: rng.poisson(np.exp(eta)),
        "gamma": lambda: rng.gamma(5, np.exp(eta) / 5),
    }
    return data.assign(y=draw[family]())


def sobolev_kernel(x):
    """The reproducing kernel of Lin and Zhang's section 2, on the range of x."""
    k1 = lambda t: t - 0.5  # noqa: E731
    t = (x - x.min()) / np.ptp(x)
    k2 = (k1(t) ** 2 - 1 / 12) / 2
    gap = k1(np.abs(t[:, None] - t))
    return (
        np.outer(k1(t), k1(t)) + np.outer(k2, k2) - (gap**4 - gap**2 / 2 + 7 / 240) / 24
    )


LOSSES = {
    "gaussian": lambda y, eta: cp.square(y - eta),
    "binomial": lambda y, eta: cp.logistic(eta) - cp.multiply(y, eta),
    "poisson": lambda y, eta: cp.exp(eta) - cp.multiply(y, eta),
    "gamma": lambda y, eta: eta + cp.multiply(y, cp.exp(-eta)),
}


@pytest.mark.parametrize("family", LOSSES)
@pytest.mark.parametrize("rows", [50, 150], ids=["wide", "tall"])
def test_exact_reaches_the_convex_solvers_objective(family, rows):
    data, penalty = simulate(rows, family), 0.004
    formula = "y ~ s(a) + s(b)*s(c) + d + g"
    result = fit(
        formula, data, estimator="exact", penalty=penalty, family=family, weights="w"
    )
    state = result._state
    x, blocks = state.basis.matrix(result._design.x), state.basis.layout
    level, beta = cp.Variable(), cp.Variable(x.shape[1])
    losses = LOSSES[family](data.y.to_numpy(), level + x @ beta)
    norms = sum(cp.norm(beta[blocks[j]]) for j in range(len(blocks)))
    objective = data.w.to_numpy() / data.w.sum() @ losses + penalty * norms
    best = cp.Problem(cp.Minimize(objective)).solve(solver="CLARABEL")
    level.value, beta.value = state.fit.intercept, state.fit.beta
    assert objective.value == pytest.approx(best, rel=1e-6, abs=1e-7)
    assert result.converged and result.selected


def test_exact_on_linear_terms_is_the_lasso():
    data, names = simulate(), list("abcd")
    x = (data[names] - data[names].mean()) / data[names].std(ddof=0)
    lasso = Lasso(alpha=0.1, tol=1e-14).fit(x, data.y)
    result = fit("y ~ a + b + c + d", data, estimator="exact", penalty=0.2)
    assert result.selected == [n for n, b in zip(names, lasso.coef_, strict=True) if b]
    assert 0 < len(result.selected) < 4
    assert_allclose(result.fittedvalues, lasso.predict(x), atol=1e-6)


def test_the_basis_reproduces_the_kernel():
    data = simulate()
    result = fit("y ~ s(a, k=40)", data, estimator="onestep")
    x = result._state.basis.matrix(result._design.x)
    assert_allclose(x @ x.T, sobolev_kernel(data.a.to_numpy()), atol=2e-6)


def test_onestep_is_section_six_on_dense_kernels():
    data, n, budget = simulate(80), 80, 1.6
    formula = "y ~ " + " + ".join(f"s({name}, k=50)" for name in "abcd")
    result = fit(formula, data, estimator="onestep", penalty=budget)
    kernels = [sobolev_kernel(data[name].to_numpy()) for name in "abcd"]
    y, ridge = data.y.to_numpy(), result._state.smoothing

    def spline(theta):
        r = np.tensordot(theta, kernels, 1)
        system = np.block([[r + ridge * np.eye(n), np.ones((n, 1))], [np.ones(n), 0]])
        solution = np.linalg.solve(system, np.append(y, 0))
        return solution[:n], solution[n], r @ solution[:n] + solution[n]

    c, b, _ = spline(np.ones(4))
    g, theta = np.column_stack([k @ c for k in kernels]), cp.Variable(4, nonneg=True)
    # The intercept is refitted with the multipliers, which centres the components.
    loss = cp.sum_squares(y - ridge / 2 * c - b - g @ theta - cp.Variable())
    cp.Problem(cp.Minimize(loss), [cp.sum(theta) <= budget]).solve(solver="CLARABEL")
    assert result.table["selected"].tolist() == (theta.value > 1e-6).tolist()
    assert_allclose(result.fittedvalues, spline(theta.value)[2], atol=2e-3)


@pytest.mark.parametrize("estimator", ["auto", "onestep", "exact", "relaxed"])
@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson", "gamma"])
def test_kept_lines_and_factors_are_a_glm(family, estimator):
    data = simulate(family=family)
    law = getattr(sm.families, family.title())
    law = law(sm.families.links.Log()) if family == "gamma" else law()
    expected = smf.glm(
        "y ~ a + g", data, family=law, offset=data.d, var_weights=data.w
    ).fit(tol=1e-12)
    result = fit(
        "y ~ a + g + offset(d)",
        data,
        family=family,
        weights="w",
        keep=["a", "g"],
        estimator=estimator,
    )
    assert_allclose(result.fittedvalues, expected.fittedvalues, rtol=1e-4, atol=1e-6)
    assert_allclose(result.edf, [1, 2], atol=1e-3)


@settings(derandomize=True, deadline=None, max_examples=25)
@given(seed=st.integers(0, 10**6), count=st.integers(1, 8), budget=st.floats(0.01, 5))
def test_the_garrote_solves_its_quadratic_programme(seed, count, budget):
    rng = np.random.default_rng(seed)
    g = rng.normal(size=(12, count)) + rng.normal(size=(12, 1))
    z = g @ rng.normal(0.5, 1, count)
    gram = g.T @ g
    path = garrote_path(gram.__getitem__, g.T @ z, np.ones(count, bool), count)
    theta = cp.Variable(count, nonneg=True)
    problem = cp.Problem(
        cp.Minimize(cp.sum_squares(z - g @ theta)), [cp.sum(theta) <= budget]
    )
    ours = path.at(budget)
    assert ours.min() >= 0 and ours.sum() <= budget + 1e-9
    assert np.sum((z - g @ ours) ** 2) == pytest.approx(
        problem.solve(solver="CLARABEL"), abs=1e-5
    )


@settings(derandomize=True, deadline=None, max_examples=25)
@given(seed=st.integers(0, 10**6), inner=st.integers(0, 30))
def test_compiled_splines_are_scipys(seed, inner):
    rng = np.random.default_rng(seed)
    knots = np.r_[np.zeros(4), np.sort(rng.random(inner)), np.ones(4)]
    u, coefficients = np.r_[0, 1, rng.random(50)], rng.normal(size=(inner + 4, 3))
    found = combine(*bsplines(u, knots), coefficients)
    assert_allclose(found, BSpline(knots, coefficients, 3)(u), atol=1e-9)


@pytest.mark.parametrize("size", [1, 7, 90])
def test_compiled_ridge_is_numpys(size):
    rng = np.random.default_rng(size)
    x, scale = rng.normal(size=(40, size)), rng.random(size)
    moment = x.T @ rng.normal(size=40)
    curvature = (x * scale).T @ (x * scale) + np.eye(size)
    u, logdet, root, shrinkage = solve_ridge(x.T @ x, moment, scale, True)
    assert_allclose(curvature @ u, scale * moment, atol=1e-9)
    assert logdet == pytest.approx(np.linalg.slogdet(curvature)[1])
    assert_allclose(root.T @ root, np.linalg.inv(curvature), atol=1e-10)
    assert_allclose(shrinkage, np.diag(np.linalg.inv(curvature)))
