"""Prediction and intervals at awkward new rows, for every method that predicts."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from nonparsel import DataError, fit


@pytest.fixture
def result(fitter, table):
    table["y"] += 2 * (table["g"] == "mid")
    table["c"] = np.random.default_rng(3).permutation(table["c"])
    return fitter(table, "a b g")


@pytest.mark.parametrize("rows", [[7], [], [*range(120)] * 3], ids=len)
def test_any_number_of_rows(result, table, rows):
    new = table.iloc[rows, ::-1].drop(columns="y")
    predicted = result.predict(new)
    assert predicted.index.equals(new.index)
    assert_allclose(predicted, result.fittedvalues.iloc[rows], atol=1e-8)
    assert_array_equal(result.predict(new), predicted)
    limits = result.predict_interval(new, kind="prediction")
    assert limits.index.equals(new.index)
    assert_allclose(limits["estimate"], predicted, atol=1e-8)
    assert list(result.conf_int(at=new)) == ["term", "estimate", "lower", "upper"]
    assert len(result.predict(new, "terms")) == len(new)


def test_missing_value_spoils_only_its_row(result, table):
    new = table.head(4).copy()
    new.loc[1, "a"], new.loc[2, "g"] = np.nan, None
    for found, whole in [
        (result.predict(new), result.predict(table.head(4))),
        (result.predict_interval(new), result.predict_interval(table.head(4))),
    ]:
        assert pd.DataFrame(found).loc[[1, 2]].isna().all(axis=None)
        assert_allclose(found.loc[[0, 3]], whole.loc[[0, 3]], atol=1e-6)


def test_dropped_variable_is_not_needed(fitter, table):
    result = fitter(table.assign(c=1.0))
    assert "c" not in result.selected_variables
    new = table.drop(columns="c")
    assert_allclose(result.predict(new), result.fittedvalues, atol=1e-8)
    assert np.isfinite(result.predict_interval(new)).all(axis=None)


def test_kept_variable_is_needed(result, table):
    with pytest.raises(ValueError, match="'a'"):
        result.predict(table.drop(columns="a"))


@pytest.mark.parametrize("far", [-1e6, 1.5, 1e12])
def test_outside_the_range(result, table, far):
    new = table.head(3).assign(a=far, u=far)
    assert np.isfinite(result.predict(new)).all()
    assert np.isfinite(result.predict_interval(new)).all(axis=None)


def test_unseen_level(result, table):
    with pytest.raises(DataError, match=r"(?s)'g'.*'novel'|'novel'.*'g'"):
        result.predict(table.head(3).assign(g="novel"))


def test_unseen_levels_on_request(result, table):
    new = table.head(3).assign(g=["novel", "mid", None])
    with pytest.raises(DataError, match='unseen="average"'):
        result.predict(new)
    shares = table.g.value_counts(normalize=True)
    mean = sum(p * result.predict(new.assign(g=g))[0] for g, p in shares.items())
    known = result.predict(new[1:2])[1]
    assert_allclose(result.predict(new, unseen="average"), [mean, known, np.nan])
    assert_allclose(result.predict(new, unseen="nan"), [np.nan, known, np.nan])
    assert result.predict(new, "terms", unseen="average").loc[0].sum() == pytest.approx(
        mean
    )


def test_unseen_levels_inside_expressions_and_intervals(table):
    result = fit("y ~ a + g.map({'low': 1, 'mid': 2, 'high': 4})", table, keep=True)
    new = table.head(2).assign(g=["novel", "mid"])
    with pytest.raises(DataError, match=r"'g' has the level 'novel'.*unseen="):
        result.predict(new)
    mean = result.predict(table.assign(a=new.a[0])).mean()
    assert result.predict(new, unseen="average")[0] == pytest.approx(mean)
    limits = result.bootstrap(8).predict_interval(new, unseen="nan")
    assert limits.isna().all(axis=1).tolist() == [True, False]
