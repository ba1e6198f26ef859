import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

import nonparsel
from nonparsel import fit
from nonparsel._lagr.multiscale.equations import Linearised, Prior, Sites
from nonparsel._lagr.multiscale.zeros import linearised
from nonparsel._smooths.isotropic import IsotropicBasis

FORMULA = "y ~ flat + wave + null + ramp | u + v"


def multiscale(formula, data, **options):
    return fit(formula, data, bandwidth="multiscale", progress=False, **options)


def simulate(rows, seed=0):
    rng = np.random.default_rng(seed)
    u, v = rng.random((2, rows))
    truth = pd.DataFrame(
        {
            "flat": 1.5,
            "wave": np.sin(7 * u) * np.cos(7 * v),
            "null": 0.0,
            "ramp": 4 * np.maximum(u - 0.5, 0),
        }
    )
    data = pd.DataFrame(rng.normal(size=truth.shape), columns=truth.columns)
    y = 2 + u + v + (data * truth).sum(axis=1) + 0.4 * rng.normal(size=rows)
    return data.assign(u=u, v=v, y=y), truth


@pytest.fixture(scope="module")
def example():
    data, truth = simulate(300)
    return data, truth, multiscale(FORMULA, data)


def test_each_term_gets_its_own_verdict_scale_and_zeros(example):
    data, truth, result = example
    kinds = {"flat": "constant", "wave": "varying", "null": "absent", "ramp": "varying"}
    assert result.table["kind"].to_dict() == kinds
    params, scales = result.params, result.bandwidths
    assert params["flat"].nunique() == 1 and np.isinf(scales["flat"])
    assert result.selected == ["flat", "wave", "ramp"]
    assert 2 * scales["wave"] < scales["Intercept"] < np.inf
    assert (params["ramp"][data.u < 0.5] == 0).mean() > 0.7
    assert (params["ramp"][data.u > 0.6] > 0).all() and (params["wave"] != 0).all()
    single = fit(FORMULA, data)
    errors = [((r.params - truth) ** 2).mean().sum() for r in (result, single)]
    assert errors[0] < 0.7 * errors[1]
    assert 'Try bandwidth="multiscale"' in " ".join(single.summary().notes)


def test_one_bandwidth_that_suits_all_gets_no_advice(example):
    data = example[0].assign(y=lambda d: 1 + 2 * d.flat + d.null)
    assert "multiscale" not in str(fit("y ~ flat | u + v", data, bandwidth=0.9))


def test_the_solution_is_that_of_a_gaussian_process():
    rng = np.random.default_rng(1)
    points, x = rng.random((40, 2)), np.c_[np.ones(60), rng.normal(size=60)]
    places, y, w = np.arange(60) % 40, rng.normal(size=60), rng.uniform(1, 3, 60)
    basis = IsotropicBasis.of(points, 12, 60)
    sites = Sites(basis.at(points), places, basis.spectra)
    equations = sites.equations(Linearised(x, y, w, (0, np.inf)), np.array([12, 12]))

    def dense(variances):
        phi = sites.functions[1:, places].T
        fields = [(phi * (v @ basis.spectra)) @ phi.T for v in variances]
        total = np.diag(1 / w) + sum(
            map(
                np.multiply, fields, map(np.outer, x.T, x.T, strict=False), strict=False
            )
        )
        inverse = np.linalg.inv(total)
        constants = np.linalg.solve(x.T @ inverse @ x, x.T @ inverse @ y)
        dual = inverse @ (y - x @ constants)
        logdet = np.linalg.slogdet(total)[1] + np.linalg.slogdet(x.T @ inverse @ x)[1]
        varying = np.array([f @ (c * dual) for f, c in zip(fields, x.T, strict=True)])
        return constants + varying.T, -(58 * np.log(y @ dual) + logdet) / 2

    gaps = []
    for variances in rng.uniform(0.2, 2, (2, 2, len(basis.lengths))):
        solution = equations.solve(Prior(np.ones(2, dtype=bool), variances))
        values, likelihood = dense(variances)
        np.testing.assert_allclose(sites.values(solution.surfaces()), values, atol=1e-6)
        gaps.append(solution.likelihood - likelihood)
    assert gaps[0] == pytest.approx(gaps[1], abs=1e-6)


def test_a_scale_is_a_gaussian_correlation():
    points = np.linspace(0, 1, 60)[:, None]
    basis = IsotropicBasis.of(points, 59, 60)
    phi, centring = basis.at(points)[1:], np.eye(60) - 1 / 60
    exact = centring @ np.exp(-((cdist(points, points) / 0.125) ** 2) / 2) @ centring
    ours = (phi.T * basis.spectra[basis.lengths == 0.125]) @ phi
    assert np.corrcoef(ours.ravel(), exact.ravel())[0, 1] > 0.95


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.floats(-3, 3), st.floats(0.1, 2), st.sampled_from([-np.inf, -1.0]))
def test_a_zone_is_linearised_by_regression(mean, error, low):
    latent = mean + error * np.linspace(-7, 7, 4001)
    weights = np.exp(-(np.linspace(-7, 7, 4001) ** 2) / 4)
    line = np.polyfit(latent, latent - np.clip(latent, low, 0.5), 1, w=weights)
    ours = linearised(np.array([mean]), np.array([error]), np.array([low, 0.5]))
    np.testing.assert_allclose(np.ravel(ours), line[::-1], atol=1e-4)


def test_a_coefficient_can_be_zero_between_its_signs():
    rng = np.random.default_rng(2)
    t, x = rng.uniform(-1, 1, 500), rng.normal(size=500)
    truth = 4 * (t - np.clip(t, -0.5, 0.5))
    data = pd.DataFrame({"t": t, "x": x, "y": rng.normal(truth * x, 0.3)})
    found = multiscale("y ~ x | t", data).params["x"]
    assert (found[truth == 0] == 0).mean() > 0.8
    np.testing.assert_allclose(found, truth, atol=0.2)
    for options in ({"select": False}, {"keep": "x"}):
        assert multiscale("y ~ x | t", data, **options).params["x"].all()


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson", "nb"])
def test_constant_coefficients_are_those_of_statsmodels(family):
    rng = np.random.default_rng(5)
    data = pd.DataFrame(rng.random((240, 4)), columns=["x", "u", "v", "o"])
    data["w"], data["g"] = rng.integers(1, 4, 240), np.resize(["p", "q"], 240)
    eta = data.x + data.o - (data.g == "q")
    data["y"] = {
        "gaussian": rng.normal(eta, data.w**-0.5),
        "binomial": rng.binomial(data.w, 1 / (1 + np.exp(-eta))) / data.w,
        "poisson": rng.poisson(data.w * np.exp(eta)) / data.w,
        "nb": rng.poisson(np.exp(1 + eta) * rng.gamma(2, 0.5, 240)),
    }[family]
    weights = None if family == "nb" else "w"
    ours = multiscale(
        "y ~ g + x + offset(o) | u + v", data, family=family, weights=weights, keep=True
    )
    if family == "nb":
        theirs = smf.negativebinomial("y ~ g + x", data, offset=data.o).fit(disp=0)
        assert ours.shape["alpha"] == pytest.approx(theirs.params["alpha"], rel=1e-3)
    else:
        law = getattr(sm.families, family.title())()
        theirs = smf.glm(
            "y ~ g + x", data, family=law, offset=data.o, var_weights=data.w
        )
        theirs = theirs.fit()
    assert np.isinf(ours.bandwidths).all()
    np.testing.assert_allclose(ours.params.iloc[0], theirs.params[:3], atol=1e-4)
    errors = ours.conf_int(at=data[:1]).eval("upper - lower") / 3.92
    # They also allow for variation that is too weak to be selected, and for the
    # estimate's distance from a fit that has it.
    assert (errors.to_numpy() / theirs.bse[:3]).between(0.8, 2.3).all()


def test_units_and_the_order_of_rows_change_nothing(example):
    data, _, result = example
    moved = data.assign(
        u=5e6 + 1000 * data.u, v=1000 * data.v, wave=50 + data.wave / 10, y=3 * data.y
    )
    other = multiscale(FORMULA, moved[::-1])
    np.testing.assert_allclose(
        other.fittedvalues[::-1], 3 * result.predict(), atol=1e-4
    )
    np.testing.assert_allclose(other.bandwidths[1:], 1000 * result.bandwidths[1:], 1e-4)


def test_an_intercept_that_is_constant_at_zero_is_found_constant(example):
    data, truth, _ = example
    x = data.wave + 3
    data = data.assign(x=x, y=1 + x * truth.wave + 0.3 * data.null)
    result = multiscale("y ~ x | u + v", data)
    assert np.isinf(result.bandwidths["Intercept"])
    assert result.params["Intercept"].unique() == pytest.approx([1], abs=0.15)


def test_new_places_get_the_surfaces(example):
    data, _, result = example
    pd.testing.assert_frame_equal(result.coefficients(data), result.params, atol=1e-9)
    new, truth = simulate(200, seed=1)
    found = result.coefficients(new[["u", "v"]])
    assert ((found - truth) ** 2).mean().max() < 0.03
    expected = found.Intercept + (found * new)[truth.columns].sum(axis=1)
    np.testing.assert_allclose(result.predict(new.drop(columns="null")), expected)
    limits = result.conf_int(0.1, new, terms=["wave"])
    assert 0.8 < truth.wave.between(limits.lower, limits.upper).mean() < 1
    limits = result.predict_interval(new, 0.1, "prediction")
    assert 0.84 < new.y.between(limits.lower, limits.upper).mean() < 0.96


@pytest.mark.parametrize("scheme", ["calibrated", "dirichlet", "clustered"])
def test_a_bootstrap_saves_loads_and_finds_the_region(example, scheme, tmp_path):
    data, _, result = example
    bootstrap = result.bootstrap(12, scheme=scheme, progress=False)
    shares = bootstrap.local_inclusion["ramp"]
    assert shares[data.u < 0.3].mean() < 0.3 and shares[data.u > 0.7].min() == 1
    bootstrap.save(tmp_path / "draws.nps")
    expected = bootstrap.conf_int(at=data[:5])
    for copy in (
        nonparsel.load(tmp_path / "draws.nps"),
        pickle.loads(pickle.dumps(bootstrap)),
    ):
        pd.testing.assert_frame_equal(copy.conf_int(at=data[:5]), expected)
    widths = (expected.upper - expected.lower)[expected.term == "flat"]
    assert widths.between(0.03, 0.28).all()  # Least squares would give 0.09.


@pytest.mark.parametrize(
    "option",
    [
        {"bandwidth_type": "neighbors"},
        {"kernel": "bisquare"},
        {"degree": 0},
        {"gamma": 1},
        {"criterion": "bic"},
        {"standardize": False},
    ],
)
def test_options_of_windows_are_refused(example, option):
    with pytest.raises(ValueError, match=f"{next(iter(option))}=.* has no meaning"):
        multiscale(FORMULA, example[0], **option)


def test_what_belongs_to_one_bandwidth_is_refused(example):
    with pytest.raises(ValueError, match="no meaning"):
        example[2].bootstrap(bandwidth="marginal")
    with pytest.raises(AttributeError, match="see bandwidths"):
        _ = example[2].bandwidth_profile


def test_a_level_with_no_events_is_kept_and_finite():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        {"t": rng.random(200), "g": np.where(np.arange(200) < 30, "z", "a")}
    )
    data["y"] = (rng.random(200) < 0.3) & (data.g == "a")
    result = multiscale("y ~ g | t", data, family="binomial")
    assert result.fittedvalues[:30].mean() == pytest.approx(0.5 / 31, rel=0.1)
    assert "held finite" in " ".join(result.summary().notes)


def test_one_bandwidth_estimates_the_negative_binomials_alpha():
    rng = np.random.default_rng(3)
    data = pd.DataFrame(rng.random((400, 2)), columns=["x", "t"])
    data["y"] = rng.poisson(np.exp(1 + 2 * data.x * data.t) * rng.gamma(2, 0.5, 400))
    options = {"bandwidth": 1e4, "bandwidth_type": "distance", "select": False}
    wide = fit("y ~ x | t", data, family="nb", **options)
    law = sm.families.NegativeBinomial(alpha=wide.shape["alpha"])
    theirs = smf.glm("y ~ x * t", data, family=law).fit(tol=1e-12)
    np.testing.assert_allclose(wide.fittedvalues, theirs.fittedvalues, rtol=1e-5)
    assert fit("y ~ x | t", data[:200], family="nb").shape["alpha"] == pytest.approx(
        0.5, 0.2
    )
