"""The local fits against the dissertation's equations and other software."""

import warnings

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import brentq
from sklearn.metrics.pairwise import haversine_distances

from nonparsel import fit
from nonparsel._core.descent import group_lasso_path

FORMULA = "y ~ a + b + c | u + v"
KERNELS = {
    "epanechnikov": lambda t: np.maximum(1 - t**2, 0),
    "bisquare": lambda t: np.maximum(1 - t**2, 0) ** 2,
    "gaussian": lambda t: np.exp(-(t**2) / 2),
}
links = sm.families.links


def kernel_weights(distances, bandwidth, kind="share", kernel="epanechnikov"):
    shape, radius = KERNELS[kernel], bandwidth
    if kind == "neighbors":
        radius = np.sort(distances)[bandwidth - 1]
    elif kind == "share":
        radius = brentq(
            lambda h: shape(distances / h).mean() - bandwidth, 1e-9, 1e6, xtol=1e-14
        )
    return shape(distances / radius), radius


def window(data, row, *bandwidth, modifiers=("u", "v"), standardize=False):
    """Section 2.2.1's design, with each covariate's columns together, and weights."""
    points = data[list(modifiers)].to_numpy()
    offsets = points - points[row]
    weights, radius = kernel_weights(np.linalg.norm(offsets, axis=1), *bandwidth)
    x = data[["a", "b", "c"]].to_numpy()
    if standardize:
        x, offsets = (x - x.mean(axis=0)) / x.std(axis=0), offsets / radius
    x, basis = (np.c_[np.ones(len(data)), part] for part in (x, offsets))
    return (x[:, :, None] * basis[:, None, :]).reshape(len(data), -1), weights


def least_squares(z, y, weights):
    root = np.sqrt(weights)
    return np.linalg.lstsq(z * root[:, None], y * root, rcond=None)[0]


def chosen_penalty(result, row):
    return result._state.fits.penalty[result._state.places[row]]


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize(
    ("bandwidth", "kind"), [(0.02, "share"), (60, "neighbors"), (0.12, "distance")]
)
def test_unpenalised_fit_is_weighted_least_squares(simulate, kernel, bandwidth, kind):
    data = simulate(2000)  # enough rows for the tree to be used
    if (kind, kernel) == ("distance", "gaussian"):
        bandwidth /= 3
    options = {"bandwidth": bandwidth, "bandwidth_type": kind, "kernel": kernel}
    params = fit(FORMULA, data, select=False, weights="w", n_jobs=1, **options).params
    for row in range(0, 2000, 97):
        z, weights = window(data, row, bandwidth, kind, kernel)
        expected = least_squares(z, data.y, weights * data.w.to_numpy())[::3]
        np.testing.assert_allclose(params.iloc[row], expected, atol=1e-8)


@pytest.mark.parametrize("modifiers", [("u",), ("u", "v", "exposure")])
def test_any_number_of_modifiers(data, modifiers):
    formula = "y ~ a + b + c | " + " + ".join(modifiers)
    params = fit(formula, data, bandwidth=0.3, select=False).params
    for row in range(5):
        z, weights = window(data, row, 0.3, modifiers=modifiers)
        expected = least_squares(z, data.y, weights)[:: len(modifiers) + 1]
        np.testing.assert_allclose(params.iloc[row], expected, atol=1e-9)


def test_no_intercept(data):
    params = fit("y ~ a + b + c - 1 | u + v", data, bandwidth=0.3, select=False).params
    z, weights = window(data, 0, 0.3)
    expected = least_squares(z[:, 3:], data.y, weights)[::3]
    np.testing.assert_allclose(params.iloc[0], expected, atol=1e-9)


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.DomainWarning")
@pytest.mark.parametrize(
    ("name", "family", "link"),
    [
        ("binomial", "Binomial", "Logit"),
        ("binomial", "Binomial", "Probit"),
        ("binomial", "Binomial", "CLogLog"),
        ("poisson", "Poisson", "Log"),
        ("poisson", "Poisson", "Sqrt"),
        ("gamma", "Gamma", "Log"),
        ("gamma", "Gamma", "InversePower"),
        ("gamma", "Gaussian", "Log"),
    ],
)
def test_local_glm_matches_statsmodels(simulate, name, family, link):
    data = simulate(250, name)
    family = getattr(sm.families, family)(getattr(links, link)())
    data["shift"] = 0.1 * np.log(data.exposure)
    formula = "y ~ a + b + c + offset(shift) | u + v"
    result = fit(formula, data, family=family, bandwidth=0.5, select=False, weights="w")
    assert result.converged
    method = "newton" if link == "Sqrt" else "IRLS"  # There, statsmodels' IRLS cycles.
    for row in range(3):
        z, weights = window(data, row, 0.5)
        inside = data[weights > 0]
        expected = sm.GLM(
            inside.y,
            z[weights > 0],
            family,
            offset=inside["shift"],
            var_weights=weights[weights > 0] * inside.w,
        ).fit(tol=1e-14, maxiter=300, method=method)
        np.testing.assert_allclose(
            result.params.iloc[row], expected.params.iloc[::3], atol=2e-6
        )
        assert result.fittedvalues[row] == pytest.approx(
            expected.fittedvalues[row], rel=1e-5
        )


@pytest.mark.parametrize("name", ["gaussian", "poisson", "binomial"])
@pytest.mark.parametrize(
    ("kernel", "kind", "bandwidth"),
    [("bisquare", "neighbors", 110), ("gaussian", "distance", 0.35)],
)
def test_degree_zero_without_selection_is_mgwr(simulate, name, kernel, kind, bandwidth):
    data = simulate(130, name)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        from mgwr.gwr import GWR
        from spglm import family

        theirs = GWR(
            data[["u", "v"]].to_numpy(),
            data[["y"]].to_numpy(),
            data[["a", "b", "c"]].to_numpy(),
            bandwidth,
            family=getattr(family, name.title())(),
            kernel=kernel,
            fixed=kind == "distance",
            n_jobs=1,
        ).fit(tol=1e-10)
    options = {"bandwidth": bandwidth, "bandwidth_type": kind, "kernel": kernel}
    ours = fit(FORMULA, data, family=name, degree=0, select=False, **options)
    np.testing.assert_allclose(ours.params, theirs.params, atol=2e-6)
    assert ours.edf == pytest.approx(theirs.tr_S, rel=1e-5)
    if name == "gaussian":
        aicc = dict(ours.summary().facts)["AICc"]
        assert aicc == pytest.approx(theirs.aicc, abs=1e-3)


@pytest.mark.parametrize("name", ["gaussian", "poisson", "binomial"])
def test_printed_penalty_matches_a_convex_solver(simulate, name):
    data = simulate(200, name)
    result = fit(FORMULA, data, family=name, bandwidth=0.4, standardize=False)
    assert 0 < (result.params.to_numpy()[:4] == 0).sum() < 12
    for row in range(4):
        z, weights = window(data, row, 0.4)
        z, y, weights = z[weights > 0], data.y[weights > 0].values, weights[weights > 0]
        family = getattr(sm.families, name.title())()
        pilot = sm.GLM(y, z, family, var_weights=weights).fit(tol=1e-13).params
        phi = chosen_penalty(result, row) / (pilot.reshape(4, 3) ** 2).sum(axis=1)
        zeta = cp.Variable(12)
        eta = z @ zeta
        cumulant = {"gaussian": eta**2 / 2, "poisson": cp.exp(eta)}
        loss = weights @ (cumulant.get(name, cp.logistic(eta)) - cp.multiply(y, eta))
        penalty = sum(phi[j] * cp.norm(zeta[3 * j : 3 * j + 3]) for j in (1, 2, 3))
        best = cp.Problem(cp.Minimize(loss + penalty)).solve(solver=cp.CLARABEL)
        np.testing.assert_allclose(result.params.iloc[row], zeta.value[::3], atol=1e-3)
        zeta.value = result._state.fits.coefficients[result._state.places[row]].ravel()
        shift = data[["a", "b", "c"]].mean().to_numpy() @ zeta.value.reshape(4, 3)[1:]
        zeta.value = zeta.value - np.r_[shift, np.zeros(9)]
        assert (loss + penalty).value <= best + 1e-6 * abs(best)


@pytest.mark.parametrize("criterion", ["aic", "aicc", "bic"])
def test_chosen_penalty_minimises_the_local_criterion(data, criterion):
    result = fit(FORMULA, data, bandwidth=0.25, criterion=criterion)
    y = data.y.to_numpy()
    for row in range(25):
        z, w = window(data, row, 0.25, standardize=True)
        gram, pilot = z.T * w @ z, least_squares(z, y, w)
        spent = np.trace(np.linalg.solve(gram, z.T * w**2 @ z))
        variance = w @ (y - z @ pilot) ** 2 / (w.sum() - spent)
        norms = np.linalg.norm(pilot.reshape(4, 3), axis=1)[1:]
        parts = (z * pilot).reshape(-1, 4, 3).sum(axis=2)[:, 1:]
        sizes = [
            np.sqrt(w @ (p - z[:, :3] @ least_squares(z[:, :3], p, w)) ** 2)
            for p in parts.T
        ]
        penalties = np.r_[chosen_penalty(result, row), np.geomspace(1e4, 1e-3, 400)]
        path = group_lasso_path(
            gram, z.T * w @ y, w @ y**2, [0, 3, 6, 9, 12],
            np.r_[0, 1 / (norms * sizes)], penalties * (1 + 1e-9), tol=1e-13,
        ).coefficients  # fmt: skip
        ratios = np.linalg.norm(path.reshape(-1, 4, 3), axis=2)[:, 1:] / norms
        df = 3 + ((ratios > 0) + 2 * np.minimum(ratios, 1)).sum(axis=1)
        cost = {
            "aic": 2 * df,
            "aicc": 2 * df + 2 * df * (df + 1) / (w.sum() ** 2 / (w @ w) - df - 1),
            "bic": np.log(w.sum()) * df,
        }[criterion]
        score = (y - path @ z.T) ** 2 @ w / variance + cost
        np.testing.assert_allclose(
            result.params.iloc[row, 1:] * data[["a", "b", "c"]].std(ddof=0),
            path[0, 3::3],
            atol=1e-6,
        )
        assert score[0] <= score.min() + 0.75  # the grid's step, and the search's slack


def test_selection_finds_where_each_term_matters(simulate):
    data = simulate(1200)
    params = fit(FORMULA, data, bandwidth=0.06).params
    assert np.sqrt(np.mean((params.a - 1 - data.v) ** 2)) < 0.06
    assert (params.b[data.u > 0.65] > 0).all()
    assert (params.b[data.u < 0.25] == 0).mean() > 0.85
    assert (params.c == 0).mean() > 0.85


def test_a_factor_enters_and_leaves_whole(simulate):
    data = simulate(600)
    data["g"] = np.resize(["p", "q", "r"], 600)
    data["y"] += (data.g == "q") * 6 * np.maximum(data.v - 0.6, 0)
    params = fit("y ~ a + b + g | u + v", data, bandwidth=0.12).params
    zero = params[["g[T.q]", "g[T.r]"]] == 0
    assert zero.iloc[:, 0].equals(zero.iloc[:, 1])
    assert zero[data.v < 0.3].mean(axis=None) > 0.7
    assert not zero[data.v > 0.8].any(axis=None)


def test_keep_is_never_penalised(data):
    assert (fit(FORMULA, data, bandwidth=0.3, keep="c").params.c != 0).all()
    kept = fit(FORMULA, data, bandwidth=0.3, keep=["a", "b", "c"])
    plain = fit(FORMULA, data, bandwidth=0.3, select=False)
    pd.testing.assert_frame_equal(kept.params, plain.params)


@pytest.mark.parametrize(("bandwidth", "kind"), [(900, "distance"), (50, "neighbors")])
def test_haversine_across_the_date_line(simulate, bandwidth, kind):
    data = simulate(1200)
    data["lon"], data["lat"] = (160 + 40 * data.u + 180) % 360 - 180, 40 + 30 * data.v
    options = {"bandwidth": bandwidth, "bandwidth_type": kind, "metric": "haversine"}
    params = fit("y ~ a | lon + lat", data, select=False, **options).params
    lat, lon = np.radians(data[["lat", "lon"]].to_numpy().T)
    for row in np.argsort(np.abs(data.u.to_numpy() - 0.5))[:5]:
        km = 6371.0088 * haversine_distances(np.c_[lat, lon], [[lat[row], lon[row]]])
        turn = lon - lon[row]
        bearing = np.arctan2(
            np.sin(turn) * np.cos(lat),
            np.cos(lat[row]) * np.sin(lat)
            - np.sin(lat[row]) * np.cos(lat) * np.cos(turn),
        )
        basis = np.c_[np.ones(1200), km * np.c_[np.sin(bearing), np.cos(bearing)]]
        weights, _ = kernel_weights(km[:, 0], bandwidth, kind)
        expected = least_squares(
            np.c_[basis, basis * data[["a"]].values], data.y, weights
        )
        np.testing.assert_allclose(params.iloc[row], expected[::3], atol=1e-8)


@settings(derandomize=True, deadline=None, max_examples=25)
@given(
    seed=st.integers(0, 1000),
    family=st.sampled_from(["gaussian", "gaussian", "poisson", "gamma"]),
    units=st.tuples(*[st.sampled_from([1e-9, 1, 37.5, 1e9])] * 3),
    origin=st.sampled_from([0, 1e4]),
    angle=st.floats(0, 6),
)
def test_units_and_order_change_nothing(simulate, seed, family, units, origin, angle):
    data = simulate(80, family, seed)
    before = fit(FORMULA, data, family=family, bandwidth=0.4)
    response = 1 if family == "poisson" else units[2]
    turned = (data.u + 1j * data.v).to_numpy() * np.exp(1j * angle) + origin
    changed = data.assign(
        b=(data.b + origin) * units[0],
        u=turned.real * units[1],
        v=turned.imag * units[1],
        y=data.y * response,
    ).iloc[::-1]
    after = fit("y ~ c + b + a | v + u", changed, family=family, bandwidth=0.4)
    zeros = after.params.loc[data.index, ["a", "b", "c"]] == 0
    pd.testing.assert_frame_equal(zeros, before.params[["a", "b", "c"]] == 0)
    np.testing.assert_allclose(
        after.fittedvalues[data.index] / response, before.fittedvalues, atol=1e-5
    )


def test_scaled_metric_ignores_each_modifiers_unit(data):
    before = fit(FORMULA, data, bandwidth=0.3, metric="scaled")
    after = fit(FORMULA, data.assign(v=1e3 * data.v), bandwidth=0.3, metric="scaled")
    np.testing.assert_allclose(after.params, before.params, atol=1e-8)
    unscaled = fit(FORMULA, data.assign(v=1e3 * data.v), bandwidth=0.3)
    assert 'metric="scaled"' in unscaled.summary().notes[-1]


def test_threads_give_the_same_numbers(simulate):
    data = simulate(3000)
    one, two = (fit(FORMULA, data, bandwidth=0.03, n_jobs=n).params for n in (1, 2))
    pd.testing.assert_frame_equal(one, two, check_exact=True)


def test_the_aicc_of_georgia_is_mgwrs():
    from libpysal import examples

    data = pd.read_csv(examples.get_path("GData_utm.csv"))
    formula = "PctBach ~ PctFB + PctBlack + PctRural | X + Y"
    gwr = {"degree": 0, "select": False, "kernel": "bisquare"}
    result = fit(formula, data, bandwidth=117, bandwidth_type="neighbors", **gwr)
    assert dict(result.summary().facts)["AICc"] == pytest.approx(851.35, abs=0.01)
