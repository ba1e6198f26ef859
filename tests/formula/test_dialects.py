"""What users of mgcv and statsmodels type."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose, assert_array_equal

from nonparsel import COSSO, LAGR, DataError, FormulaError, fit

pytestmark = pytest.mark.filterwarnings("error::nonparsel.DataWarning")


def design(terms, data):
    return COSSO(f"y ~ {terms}", data)._design


@pytest.mark.parametrize(
    ("theirs", "ours"),
    [
        *((f"s(x, bs='{bs}')", "s(x)") for bs in ("tp", "ts", "cr", "cs", "ps")),
        ("s(x, k=-1, m=2, fx=FALSE)", "s(x)"),
        ("te(x, z, k=c(5, 7), bs=c('cr', 'tp'))", "s(x, k=5) * s(z, k=7)"),
        ("s(x, k=9) + ti(x, z, k=5)", "s(x, k=9) + s(x):s(z, k=5)"),
        ("g + s(x, by=g)", "g + s(x):g"),
        ("s(x, by=z)", "z + s(x):z"),
        ("factor(g) + as.factor(round(z))", "C(g) + C(round(z))"),
        ("I(2*x^2 - z^3)", "I(2 * x**2 - z**3)"),
        ("I((x > 5) ^ (z > 0))", "I((x > 5) != (z > 0))"),
        ("ifelse(x > 5, pmin(x, 7), pi)", "np.where(x > 5, x.clip(upper=7), np.pi)"),
        ("poly(x, 2, raw=TRUE)", "x + I(x**2)"),
    ],
)
def test_synonyms(data, theirs, ours):
    found, expected = design(theirs, data), design(ours, data)
    assert_array_equal(found.x, expected.x)
    for a, b in zip(found.formula.terms, expected.formula.terms, strict=True):
        assert (a.variables, a.smooth) == (b.variables, b.smooth)
    assert [v.k for v in found.formula.variables] == [
        v.k for v in expected.formula.variables
    ]


def test_a_cyclic_curve_joins_the_ends_of_the_fitted_range(data):
    data.loc[data.x.idxmax(), "y"] = np.nan
    result, x = fit("y ~ s(x, bs='cc')", data, keep=True), data.dropna().x
    expected = fit(f"y ~ s(x, periodic=({x.min()}, {x.max()}))", data, keep=True)
    assert_allclose(result.fittedvalues, expected.fittedvalues)
    assert_allclose(*result.predict({"x": [x.min(), x.max()]}))


def test_a_coefficient_that_varies(data):
    truth = data.z * (3 + np.sin(data.x))
    result = fit("y ~ s(x, by=z)", data.assign(y=truth + (data.y - data.x) / 3))
    assert np.std(result.fittedvalues - truth) < 0.1


def test_poly_is_rs():
    table = pd.DataFrame({"x": [1, 2, 4, 7, 11], "y": [1, 3, 2, 5, 4]})
    fitted = design("poly(x, 2)", table)
    assert fitted.formula.labels == ["poly(x, 2)1", "poly(x, 2)2"]
    in_r = [
        [-0.49236596, -0.36927447, -0.12309149, 0.24618298, 0.73854895],
        [0.4759973, 0.07933288, -0.449553, -0.58177447, 0.4759973],
    ]
    assert_allclose(fitted.x.T, in_r, atol=1e-7)


def test_poly_predicts_as_least_squares(data):
    result = fit("y ~ poly(x, 3)", data, keep=["poly(x, 3)"])
    expected = np.polyval(np.polyfit(data.x, data.y, 3), [0, 4.5])
    assert_allclose(result.predict({"x": [0, 4.5]}), expected, atol=1e-5)
    assert len(design("(poly(x, 2) + z)^2", data).formula.terms) == 5


@pytest.mark.parametrize("bar", ["", " | z"])
def test_successes_and_failures(data, bar):
    rng = np.random.default_rng(0)
    data["n"] = rng.integers(0, 12, 60)
    data["k"] = rng.binomial(data.n, data.x / 10)
    options = {"family": "binomial", "keep": True}
    if bar:
        options |= {"bandwidth": 1e6, "bandwidth_type": "distance", "degree": 0}
    result = fit(f"cbind(k, n - k) ~ x{bar}", data, **options)
    used = data[data.n > 0]
    counts = np.column_stack([used.k, used.n - used.k])
    expected = sm.GLM(counts, sm.add_constant(used.x), sm.families.Binomial()).fit()
    assert_allclose(result.fittedvalues, expected.fittedvalues, atol=1e-5)
    with pytest.raises(DataError, match="negative count"):
        fit(f"cbind(k, k - n) ~ x{bar}", data, **options)
    with pytest.raises(FormulaError, match='family="binomial"'):
        fit(f"cbind(k, n) ~ x{bar}", data)


@pytest.mark.parametrize(
    "term",
    [
        "C(g, Treatment('b'))",
        "C(g, Treatment(reference=1))",
        "C(g, levels=['b', 'a', 'c'])",
        "relevel(factor(g), ref='b')",
    ],
)
def test_the_reference_level(data, term):
    wide = {"bandwidth": 1e6, "bandwidth_type": "distance", "degree": 0}
    params = LAGR(f"y ~ {term} | z", data, keep=True, **wide).fit().params
    expected = smf.ols("y ~ C(g, Treatment('b'))", data).fit().params
    assert [name[-5:] for name in params] == [name[-5:] for name in expected.index]
    assert_allclose(params.iloc[0], expected, atol=1e-6)


@pytest.mark.parametrize(
    ("keep", "kept"),
    [(True, (0, 1, 2, 3)), (False, ()), (["x"], (0,)), ("z", (1,)), ("g", (2,))],
)
def test_keep(data, keep, kept):
    model = COSSO("y ~ s(x) + I(z^2) + C(g) + s(x):C(g)", data, keep=keep)
    assert model._settings.keep == kept


@pytest.mark.parametrize(
    ("formula", "options", "feature"),
    [
        ("Surv(x, y, z, type='interval') ~ g", {}, "Interval censoring"),
        ("y ~ s(x, g, bs='fs')", {}, "by=g"),
        ("y ~ te(x, z, fx=TRUE)", {}, "one variable"),
        ("y ~ rcs(x, 3)", {}, r"spline.*s\(x\)"),
        ("y ~ C(g, Sum)", {}, "coding Sum"),
        ("y ~ C(g, Treatment('q'))", {}, "no level 'q'"),
        ("y ~ I(x %*% z)", {}, "Matrix products"),
        ("y ~ x", {"family": "mvn"}, "one response"),
        ("y ~ x", {"cluster": "g"}, "Pass groups"),
        ("y ~ x", {"method": "ifbis", "family": "binomial"}, "Gaussian.*cosso"),
    ],
)
def test_what_we_lack_is_named(data, formula, options, feature):
    with pytest.raises((ValueError, TypeError), match=feature):
        fit(formula, data, **options)
