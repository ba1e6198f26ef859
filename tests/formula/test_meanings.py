"""Where R and Python, or R and the dot, could be read in two ways."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from nonparsel import COSSO, DataError, DataWarning, datasets, fit

pytestmark = pytest.mark.filterwarnings("error::nonparsel.DataWarning")


@pytest.fixture
def data(data):
    rng = np.random.default_rng(1)
    counts = {"k": rng.integers(0, 8, 60), "m": rng.integers(0, 2, 60)}
    return data.drop(columns="t").assign(**counts)


def design(terms, data):
    return COSSO(f"y ~ {terms}", data)._design


def notes(result):
    return " ".join(str(result.summary()).split())


@pytest.mark.parametrize(
    ("terms", "expected"),
    [
        ("s(.) + ti(x, z)", "s(x) s(z) g s(x):s(z)"),
        ("s(.) + s(x, by=g)", "s(x) s(z) g s(x):g"),
        ("s(.) + I(x^2)", "s(x) s(z) g I(x**2)"),
        (". + np.square(x) + I(x/z)", "x z g np.square(x) I(x/z)"),
        ("x + s(.)", "x s(z) g"),
        ("s(log(x)) + s(.)", "s(log(x)) s(z) g"),
        ("s(.) + s(.):z", "s(x) s(z) g s(x):z g:z"),
        (". + (1 + x | g)", "x z"),
        (". + s(g, by=x, bs='re')", "x z"),
    ],
)
def test_what_the_dot_stands_for(data, terms, expected):
    labels = design(terms, data[["y", "x", "z", "g"]]).formula.labels
    assert [label.replace(" ", "") for label in labels] == expected.split()


def test_the_summary_names_what_the_dot_left_out(method, table):
    result = method(table.assign(w=2.0), ["log(a + 1)", "."], groups="g")
    assert "Left out of the dot, being named elsewhere: a, " in notes(result)


def test_a_column_that_cannot_predict_does_not_stop_the_dot(method, table):
    odd = table.assign(empty=np.nan, none=None, lists=[[1]] * 120, roots=1j)
    with pytest.warns(DataWarning, match="every row: empty, none.*: lists, roots"):
        found = method(odd, ".")
    assert_allclose(method.numbers(found), method.numbers(method(table, ".")))
    with pytest.raises(DataError, match="every row"):
        fit("y ~ a + empty", odd)


@pytest.mark.parametrize(
    "levels", [["9", "10", "other"], ["01", "23", "7p"], [*"23456789", "10", *"JQ"]]
)
def test_a_few_codes_beside_a_word_are_a_factor(data, levels):
    data["g"] = np.resize(levels, 60)
    (variable,) = design(".", data[["y", "g"]]).formula.variables
    assert variable.levels == tuple(sorted(levels))


@pytest.mark.parametrize("gap", ["n/a", ".", "?", "NULL"])
def test_a_stray_gap_among_a_few_numbers_is_no_level(data, gap):
    with pytest.raises(DataError, match="numbers as text"):
        design(".", data.assign(g=np.resize(["1", "2", "3", gap], 60)))


def test_every_method_counts_conditions(method, table):
    table["score"] = (table.a > 0.5) * 1.0 + (table.b > 0.5)
    found = method(table, ["I((a > 0.5) + (b > 0.5))", "c"])
    expected = method(table, ["score", "c"])
    assert_allclose(method.numbers(found), method.numbers(expected), atol=1e-6)


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("I(k & 4)", lambda d: d.k & 4),
        ("I(k & 4 == 4)", lambda d: d.k & 4 == 4),
        ("I((k | m) & 1)", lambda d: (d.k | d.m) & 1),
        ("I(k & 2 > 0 | x > 5)", lambda d: (d.k & 2 > 0) | (d.x > 5)),
        ("I(x > 5 and not m)", lambda d: (d.x > 5) & (d.m == 0)),
        ("I(sum([x, z]))", lambda d: d.x + d.z),
        ("x.apply(lambda v: max(v, 3))", lambda d: d.x.clip(lower=3)),
        ("round(x, ndigits=1)", lambda d: d.x.round(1)),
        ("np.log(x, 2)", lambda d: np.log2(d.x)),
        ("np.exp(x > 5)", lambda d: np.where(d.x > 5, np.e, 1)),
    ],
)
def test_what_only_python_can_mean_keeps_its_meaning(data, term, expected):
    assert_allclose(design(term, data).x[:, 0], expected(data), 1e-14)


@pytest.mark.parametrize(
    "term", ["I((m | (x > 5)) == 0)", "I(k & 4 == 4)", "I(!m & x > 5)"]
)
def test_a_label_names_the_same_term_again(data, term):
    first = design(term, data)
    assert_array_equal(design(first.formula.labels[0], data).x, first.x)


def test_columns_named_like_keywords_leave_the_syntax_alone(data):
    odd = data.assign(**{"in": data.z, "lambda": data.z, "if": data.z})
    terms = "I(k %in% 4) + x.apply(lambda v: v if v > 3 else 0) + I(2 * lambda + in)"
    expected = [data.k == 4, data.x.where(data.x > 3, 0), 3 * data.z]
    assert_allclose(design(terms, odd).x.T, expected)


def test_numpys_log_takes_a_base_too(data):
    from numpy import log  # noqa: F401

    found = COSSO("y ~ log(x, e)", data.assign(e=data.k + 2))._design
    assert_allclose(found.x[:, 0], np.log(data.x) / np.log(data.k + 2))


@pytest.mark.parametrize(
    ("term", "expected", "doubt"),
    [
        (
            "I(m | (x > 5) == 0)",
            lambda d: (d.m == 1) | (d.x <= 5),
            r"R reads it, m \| \(\(x > 5\) == 0\).*would read \(m \| \(x > 5\)\)",
        ),
        ("I(k & floor(x))", lambda d: d.k > 0, "bitwise_and"),
        ("x - offset(z)", lambda d: d.x, r"offset\(-x\)"),
        ("I(x - x[1])", lambda d: d.x - d.x[1], "counts from 0"),
        ("relevel(factor(k %% 2), ref=1)", lambda d: d.k % 2, "reference is '0'"),
    ],
)
def test_two_sensible_readings_are_warned_of(data, term, expected, doubt):
    with pytest.warns(DataWarning, match=doubt):
        assert_allclose(design(term, data).x[:, 0], expected(data))


def test_the_reference_of_relevel_is_a_position(data):
    data["k"] = np.resize([4, 6, 8], 60)
    for ref, first in [("2", "6"), ("3", "8"), ("'8'", "8"), ("8", "8")]:
        (variable,) = design(f"relevel(factor(k), ref={ref})", data).formula.variables
        assert variable.levels[0] == first


def test_labels_follow_their_levels(data):
    term = "factor(m, labels=c(2, 3))"
    result = fit(f"y ~ {term}", data, keep=term)
    means = data.groupby("m").y.mean()
    assert_allclose(result.predict({"m": [1, 0]}), means[[1, 0]], 1e-4)
    found = result.contrast({"m": 1}, {"m": 0})["estimate"]
    assert_allclose(np.abs(found), abs(means[1] - means[0]), 1e-3)
    with pytest.raises(DataError, match="did not see"):
        result.predict({"m": [2]})
    with pytest.warns(DataWarning, match="capitals first"):
        design("factor(g, labels=1:3)", data.replace({"g": {"b": "B"}}))


def test_a_gap_in_the_branch_not_taken_loses_no_row(fitter, table):
    table.loc[:9, ["c", "u2"]] = np.nan, 0.0
    table["filled"] = table.c.where(table.index > 9, 0.0)
    table["late"] = table.index > 9
    found = fitter(table, ["a", "ifelse(late, c, 0)"])
    assert_allclose(found.fittedvalues, fitter(table, "a filled").fittedvalues, 1e-6)


def test_keep_takes_a_term_as_it_was_written(data):
    terms = ["I(k %% 2)", "I(x > 5 & !m)", "I(g %in% c('a'))"]
    model = COSSO(f"y ~ {' + '.join(terms)}", data, keep=terms)
    assert model._settings.keep == (0, 1, 2)


def test_a_whole_number_may_be_written_as_a_float(data):
    formula = design("s(x, k=5.0) + s(z, k=6L) + poly(k, 2.0)", data).formula
    assert [v.k for v in formula.variables] == [5, 6, None, None]


@pytest.mark.parametrize(
    ("terms", "options", "advice"),
    [
        ("s(x, g, bs='fs', m=1)", {}, r"s\(x, by=g\).*\(1 \+ x \| g\)"),
        ("x", {"family": "gaulss"}, "uneven noise"),
        ("I(x > 1 && z > 1)", {}, "write &"),
        ("poly(x, z, degree=2)", {}, "one variable.*surface"),
        ("!m", {}, r"I\(!b\)"),
        ("g %in% c('a')", {}, r"I\(g %in%"),
        ("np.sqrt(x, z)", {}, "too many arguments"),
        ("mean(x, trim=0.1)", {}, r"mean\(\) takes these arguments: x, na.rm"),
        ("factor(g, labels=c(1, 2))", {}, "one label for each"),
    ],
)
def test_a_refusal_says_what_to_write(data, terms, options, advice):
    with pytest.raises(ValueError, match=advice):
        fit(f"y ~ {terms}", data, **options)


@pytest.mark.parametrize(
    ("rows", "bar", "method"),
    [(45_000, "", None), (3600, "| x", None), (900, "", "rodeo")],
)
def test_too_many_levels_point_to_a_random_effect(rows, bar, method):
    x = np.random.default_rng(0).random(rows)
    table = {"y": x, "x": x, "g": np.arange(rows) // 3}
    with pytest.raises(DataError, match=r"\(1 \| g\)"):
        fit(f"y ~ C(g) {bar}", table, method=method)


def test_a_lone_bar_in_brackets_is_a_random_effect():
    sleep = datasets.load_sleep()
    found = fit("reaction ~ (days | subject)", sleep).variance_components
    assert_allclose(found, [25.53, 11.93, -0.18, 25.59], atol=0.02)  # lme4
    local = fit("reaction ~ (days | subject)", sleep, bandwidth=0.5)
    assert "read as LAGR's" in notes(local)


def test_brackets_round_a_map_are_still_lagr(data):
    for modifiers in ("z", "z + k"):
        expected = fit(f"y ~ x | {modifiers}", data).params
        assert_array_equal(fit(f"y ~ (x | {modifiers})", data).params, expected)


def test_a_double_bar_makes_a_factors_levels_uncorrelated():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"id": np.arange(180) // 9, "g": list("abc") * 60})
    table["y"] = rng.normal(size=(20, 3)).ravel()[table.id * 3 + table.index % 3]
    table["y"] += rng.normal(size=20)[table.id] + rng.normal(0, 0.5, 180)
    table["b"], table["c"] = (table.g == "b") * 1.0, (table.g == "c") * 1.0
    found = fit("y ~ g + (1 + g || id)", table, keep=True)
    expected = fit("y ~ g + (1 + b + c || id)", table, keep=True)
    assert_allclose(found.variance_components, expected.variance_components, 1e-6)
    assert list(found.random_effects) == ["Intercept", "g[b]", "g[c]"]
    table.loc[table.g == "c", "y"] = np.nan
    with pytest.warns(DataWarning, match="dropped"):
        fewer = fit("y ~ g + (1 + g || id)", table)
    assert list(fewer.random_effects) == ["Intercept", "g[b]"]


@pytest.mark.parametrize(
    ("values", "period"),
    [
        (range(1, 13), (1, 13)),
        (range(0, 360, 10), (0, 360)),
        (np.arange(48) / 2, (0, 24)),
    ],
)
def test_a_cycle_that_counts_in_steps_keeps_its_ends_apart(values, period):
    x = np.resize(values, 144)
    noise = np.random.default_rng(0).normal(0, 0.05, 144)
    table = {"x": x, "y": np.sin(2 * np.pi * x / np.ptp(period)) + noise}
    with pytest.warns(DataWarning, match=r"periodic=\({}, {}\)".format(*period)):
        found = fit("y ~ s(x, bs='cc')", table)
    expected = fit(f"y ~ s(x, periodic={period})", table)
    assert_allclose(found.fittedvalues, expected.fittedvalues)
    merged = fit(f"y ~ s(x, periodic=({x.min()}, {x.max()}))", table)
    assert "are one point of the cycle" in notes(merged)
