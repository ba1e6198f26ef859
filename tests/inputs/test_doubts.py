"""Whatever can change the conclusion is a warning at the fit, and a note after it."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from nonparsel import COSSO, LAGR, DataWarning, datasets, fit

pytestmark = pytest.mark.filterwarnings("error::nonparsel.DataWarning")


def notes(result):
    return " ".join(result.summary().notes)


def test_copied_rows(method, table):
    with pytest.warns(DataWarning, match="60 of 120 rows are exact copies"):
        result = method(pd.concat([table[:60]] * 2))
    assert "exact copies" in notes(result)


def test_copies_among_few_values(table):
    coarse = table.assign(y=table.y > 2)
    COSSO("y ~ g", coarse)
    COSSO("y ~ g", coarse[["y", "g"]])
    COSSO("y ~ poly(a, 3)", coarse.assign(a=(coarse.a * 40).round())[["y", "a"]])
    with pytest.warns(DataWarning, match="exact copies"):
        COSSO("y ~ g", coarse.sample(120, replace=True, random_state=0))
    bits = pd.DataFrame(np.random.default_rng(0).random((99, 20)) < 0.5).add_prefix("b")
    with pytest.warns(DataWarning, match="exact copies"):
        COSSO("b0 ~ .", pd.concat([bits, bits]))


def test_related_answers_are_not_copies():
    rng = np.random.default_rng(0)
    opinion = rng.normal(size=(2000, 1)) + rng.normal(0, 0.4, (2000, 12))
    COSSO("q0 ~ .", pd.DataFrame(opinion.round().clip(-2, 2)).add_prefix("q"))
    # Short messages have none of the words, and tie in their length.
    length = np.ceil(rng.lognormal(4, 2, (600, 1)))
    words = rng.random((600, 5)) * (length > 30)
    COSSO("w0 ~ .", pd.DataFrame(np.hstack([words, length])).add_prefix("w"))


@pytest.mark.parametrize("name", ["boston", "diabetes", "ozone", "pima", "tecator"])
def test_clean_data_is_quiet(name):
    data = getattr(datasets, f"load_{name}")().dropna()
    COSSO(f"`{data.select_dtypes('number').columns[-1]}` ~ s(.)", data)


def test_lost_rows(method, table):
    column = "y" if method.name == "fbis" else "a"
    table.loc[:3, column] = np.nan
    assert f"4 of 120 rows were dropped for missing values in {column} (4)" in notes(
        method(table)
    )
    table.loc[:12, column] = np.nan
    with pytest.warns(DataWarning, match=rf"13 of 120.*{column} \(13\)") as caught:
        method(table)
    assert len(caught) == 1


@pytest.fixture
def survey(table):
    rng = np.random.default_rng(0)
    yes = rng.logistic(size=120) < 3 * (table.y - 2)
    return table.assign(y=yes, w=rng.uniform(0.5, 1.5, 120))


@pytest.mark.parametrize("model", [COSSO, LAGR])
@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_weights_on_another_scale(survey, model, family):
    formula = "y ~ a + b" + " | u" * (model is LAGR)
    for weights in (survey.w / survey.w.sum(), (survey.w * 1000).round()):
        with pytest.warns(DataWarning, match='weight_type="sampling"'):
            model(formula, survey, family=family, weights=weights)
        model(formula, survey, family=family, weights=weights, weight_type="precision")
    model(formula, survey, family=family, weights="w")
    trials = survey.assign(y=np.arange(120) / 500, w=500)
    model(formula, trials, family=family, weights="w")


def test_the_scale_of_sampling_weights_does_not_matter(method, survey):
    options = {"weight_type": "sampling"}
    if method.name in ("cosso", "lagr"):
        options["family"] = "binomial"
    if method.name == "lagr":
        options["bandwidth"] = 0.5
    small, large = (
        method(survey, "a b", weights=survey.w * scale, **options)
        for scale in (2.0**-7, 2.0**10)
    )
    assert small.selected
    assert_allclose(method.numbers(small), method.numbers(large), atol=1e-9)


def test_equal_sampling_weights_are_no_weights(survey):
    options = {"family": "binomial", "estimator": "relaxed"}
    weighted = fit(
        "y ~ a + c",
        survey.assign(w=900),
        weights="w",
        weight_type="sampling",
        **options,
    )
    assert_allclose(
        weighted.fittedvalues, fit("y ~ a + c", survey, **options).fittedvalues
    )


@pytest.mark.parametrize(
    ("names", "lon", "lat"),
    [(("lon", "lat"), 10, 45), (("X", "Y"), 10, 45), (("u", "v"), -83, 33)],
)
def test_latitude_before_longitude(table, names, lon, lat):
    data = table.assign(**{names[0]: lon + table.c, names[1]: lat + table.u})
    LAGR("y ~ a | {} + {}".format(*names), data, metric="haversine")
    with pytest.warns(DataWarning, match="look swapped"):
        LAGR("y ~ a | {1} + {0}".format(*names), data, metric="haversine")
