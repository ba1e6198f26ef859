"""The formula language, against patsy where the two overlap."""

import numpy as np
import pandas as pd
import patsy
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from nonparsel import COSSO, FormulaError, fit

DATA = pd.DataFrame(np.random.default_rng(0).random((40, 4)) + 1, columns=list("abcy"))
DATA["g"] = list("pq") * 20


def labels(terms, data=DATA):
    return COSSO(f"y ~ {terms}", data)._design.formula.labels


@pytest.mark.parametrize(
    ("terms", "expected"),
    [
        ("s( a )+b", "s(a) b"),
        ("s(a, k=20)", "s(a)"),
        ("ti(a, b)", "s(a):s(b)"),
        ("s(a)*s(b)", "s(a) s(b) s(a):s(b)"),
        ("s(a, b)", "s(a) s(b) s(a):s(b)"),
        ("te(a, b)", "s(a) s(b) s(a):s(b)"),
        ("s(a):s(b) + s(b):s(a)", "s(a):s(b)"),
        ("s(a):g", "s(a):g"),
        ("(s(a) + s(b) + c)^2", "s(a) s(b) c s(a):s(b) s(a):c s(b):c"),
        (".", "a b c g"),
        (". - b", "a c g"),
        ("s(.) - s(b)", "s(a) s(c) g"),
        ("s(a) + .", "s(a) b c g"),
        (". + offset(log(c))", "a b g"),
        ("log(a) + np.sqrt(b) + C(g)", "log(a) np.sqrt(b) C(g)"),
    ],
)
def test_labels(terms, expected):
    assert labels(terms) == expected.split()


def test_three_ways_to_write_an_awkward_name():
    data = DATA.rename(columns={"a": "my col", "b": "Solar.R"})
    assert labels("s(`my col`) + Solar.R", data) == labels(
        's(Q("my col")) + `Solar.R`', data
    )


SUMS = st.recursive(
    st.sampled_from("abc"),
    lambda inner: st.one_of(
        st.tuples(inner, st.sampled_from("+*:-"), inner).map(
            "({0[0]} {0[1]} {0[2]})".format
        ),
        inner.map("({} + c)**2".format),
    ),
    max_leaves=6,
)


@settings(derandomize=True, deadline=None, max_examples=50)
@given(SUMS)
def test_the_algebra_is_patsys(terms):
    theirs = patsy.ModelDesc.from_formula(f"y ~ {terms}").rhs_termlist
    expected = {frozenset(f.name() for f in term.factors) for term in theirs[1:]}
    assert {frozenset(label.split(":")) for label in labels(terms)} == expected


@pytest.mark.parametrize(
    "term",
    [
        "log(a)",
        "I(a**2)",
        "center(a)",
        "standardize(a)",
        "I(a - a.mean())",
        "double(a)",
    ],
)
def test_a_new_row_is_transformed_as_the_old_were(term):
    def double(x):
        return 2 * x

    result = fit(f"y ~ {term}", DATA, keep=[term])
    x = patsy.dmatrix(term.replace("log", "np.log"), DATA)
    expected = x @ np.linalg.lstsq(x, DATA.y, rcond=None)[0]
    assert_allclose(result.predict(DATA.iloc[[3]]), expected[3], atol=1e-7)


def test_a_column_name_is_never_run(tmp_path):
    name = f"open({str(tmp_path / 'made')!r}, 'w')"
    assert len(labels("s(.)", DATA.rename(columns={"a": name}))) == 4
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ s(a, knots=3)", "knots"),
        ("y ~ s(a, k=0)", "k"),
        ("y ~ s(a, periodic=(2, 1))", "periodic"),
        ("y ~ s(a) - 1", "intercept"),
        ("y ~ s()", r"s\("),
        ("y + a ~ b", "response"),
    ],
)
def test_mistakes_are_named(formula, message):
    with pytest.raises(FormulaError, match=message):
        fit(formula, DATA)
