"""A Dask table gives the model that the same rows give in memory."""

import os
import pickle
from functools import cache

import dask
import dask.dataframe as dd
import duckdb
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose
from pyarrow.parquet import read_metadata
from scipy.special import expit

from nonparsel import DataError, DataWarning, fit, load, screen
from nonparsel._base.partitions.first_look import SAMPLE_ROWS

ROWS = SAMPLE_ROWS + 4000
CURVES = "s(a) + s(b) + s(skewed) + s(idle) + g"


@cache
def table(rows=ROWS, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.random((rows, 4)), columns=["a", "b", "idle", "w"])
    data["skewed"], data["w"] = rng.lognormal(size=rows), data["w"] + 0.5
    data["g"] = rng.choice(list("pqrs"), rows, p=[0.5, 0.3, 0.198, 0.002])
    data["unit"] = unit = np.arange(rows) // 20
    data["trait"], level = rng.normal(size=(2, rows // 20))[:, unit]
    eta = np.sin(5 * data.a) + data.b + np.log(data.skewed) / 4 + (data.g == "q") / 3
    y = eta + rng.normal(size=rows) * (0.5 + data.b)
    return data.assign(
        y=y,
        paired=y + 2 * data.a * data.b,
        grouped=y + level,
        event=rng.random(rows) < expit(eta - 2),
        count=rng.poisson(np.exp(eta / 2) * data.w),
        cost=rng.gamma(3, np.exp(eta / 2)),
    )


def spread(data, by="g"):
    """Sorted, so that a level is in one partition only; and one partition is empty."""
    data = data.sort_values(by, kind="stable")
    cuts, reads = np.array([0, 0.3, 0.3, 0.6, 0.995, 1]) * len(data), []

    def part(k):
        reads.append(k)
        return data[int(cuts[k]) // 20 * 20 : int(cuts[k + 1]) // 20 * 20]

    parts = [dask.delayed(part, pure=False)(k) for k in range(5)]
    return dd.from_delayed(parts, data[:0], verify_meta=False), reads


def assert_same_model(found, expected, within=0.1):
    new = table(400, 1)
    own, usual = (result.predict_interval(new) for result in (found, expected))
    errors = (usual["upper"] - usual["lower"]) / 3.92
    assert found.selected == expected.selected
    assert (abs(own["estimate"] - usual["estimate"]) < within * errors).all()
    assert_allclose((own["upper"] - own["lower"]) / 3.92, errors, rtol=1.5 * within)
    assert found.nobs == expected.nobs
    for name in ("deviance", "rsquared", "scale", "aic"):
        assert_allclose(getattr(found, name), getattr(expected, name), rtol=1e-3)


@pytest.mark.parametrize(
    ("formula", "options", "passes"),
    [
        (f"y ~ {CURVES}", {"weights": "w", "weight_type": "sampling", "keep": "g"}, 4),
        (f"event ~ {CURVES}", {"family": "binomial"}, 12),
        (f"count ~ {CURVES} + offset(log(w))", {"family": "poisson"}, 12),
        pytest.param(
            f"cost ~ {CURVES}",
            {"family": "gamma", "weights": "w"},
            12,
            marks=pytest.mark.xfail(reason="0.37 standard errors at the worst row."),
        ),
        ("paired ~ (s(a) + s(b) + g)**2", {}, 30),
    ],
)
def test_it_is_the_model_of_the_whole_table(formula, options, passes):
    data, reads = spread(table())
    found, expected = fit(formula, data, **options), fit(formula, table(), **options)
    assert_same_model(found, expected)
    tests, usual = found.term_tests(), expected.term_tests()
    assert tests["discovery"].equals(usual["discovery"])
    assert f"{ROWS:,}" in str(found.summary())
    assert len(reads) <= 5 * passes
    assert len(pickle.dumps(found)) < 3e6
    with pytest.raises(DataError, match="resid needs the fitted rows"):
        _ = found.resid


@pytest.mark.parametrize(("cov_type", "kind"), [("nonrobust",) * 2, ("robust", "HC0")])
def test_kept_lines_are_those_of_a_glm(cov_type, kind):
    formula, data = "count ~ a + log(skewed) + g", table()
    options = {"family": "poisson", "keep": True, "cov_type": cov_type}
    found = fit(formula, spread(data)[0], **options).coefficient_table()
    model = smf.glm(
        formula.replace("log", "np.log"), data, family=sm.families.Poisson()
    )
    glm = model.fit(cov_type=kind)
    estimates, errors = (
        own.rename(lambda name: name.replace("np.", ""))[found.index]
        for own in (glm.params, glm.bse)
    )
    assert (abs(found["estimate"] - estimates) < 0.01 * errors).all()
    assert_allclose(found["se"], errors, rtol=0.03)


@pytest.mark.parametrize(
    ("response", "family"),
    [
        ("I(cost**2)", sm.families.Gamma(sm.families.links.Log())),
        ("I(1 * (y > 4))", sm.families.Binomial()),
    ],
)
def test_scoring_converges_with_heavy_tails_and_rare_events(response, family):
    formula, options = f"{response} ~ a + b", {"keep": True, "cov_type": "nonrobust"}
    found = fit(formula, spread(table())[0], family=family, **options)
    found, glm = (
        found.coefficient_table(),
        smf.glm(formula, table(), family=family).fit(),
    )
    assert (abs(found["estimate"] - glm.params) < 0.05 * glm.bse).all()
    assert_allclose(found["se"], glm.bse, rtol=0.005)


def test_tied_predictors_give_one_fit_in_any_order():
    data = table().assign(a=table().a.round(2), skewed=table().skewed.round(1))
    tables = data, spread(data, "y")[0]
    usual, found = (fit("y ~ s(a) + s(skewed)", own).predict(data) for own in tables)
    assert_allclose(found, usual, atol=1e-6)


def test_a_strong_column_does_not_raise_the_threshold():
    data = table().assign(rare=table().skewed > 8)
    tables = data, spread(data)[0]
    usual, found = (screen("rare ~ skewed + a + b", own).threshold for own in tables)
    assert found == pytest.approx(usual, rel=0.3)


def test_groups_are_the_units():
    formula, data = "grouped ~ s(a) + b + s(trait)", spread(table(), "unit")[0]
    found = fit(formula, data, groups="unit")
    assert_same_model(found, fit(formula, table(), groups="unit"), within=0.3)
    assert found.selected == ["s(a)", "b"]
    with pytest.raises(DataError, match="more than one partition"):
        fit(formula, spread(table())[0], groups="unit")


def test_gaps_and_weightless_rows_are_counted():
    data = table().copy()
    data.loc[data.index % 7 == 0, "a"] = data.loc[data.g == "s", "y"] = np.nan
    data.loc[data.index % 100 == 1, "w"] = 0.0
    with pytest.warns(DataWarning, match="were dropped") as caught:
        found, expected = (
            fit("y ~ s(a) + g", own, weights="w") for own in (spread(data)[0], data)
        )
    first, second = (str(warning.message)[:30] for warning in caught)
    assert first == second
    assert found.summary().facts[:3] == expected.summary().facts[:3]
    assert_allclose(found.params, expected.params, atol=1e-4)
    with pytest.raises(DataError, match="is missing"):
        fit("y ~ s(a) + g", spread(data)[0], missing="raise")


def test_a_partition_with_no_response_is_lost_by_the_same_rules():
    data = table()[["y", "a", "count"]].copy()
    data.loc[ROWS - 500 :, "y"] = data.loc[::50, "a"] = np.nan
    parts = dd.concat([dd.from_pandas(own, 1) for own in (data[:-500], data[-500:])])
    result = fit("y ~ a", parts, weights="count", weight_type="frequency")
    y, a = data["count"][-500:].sum(), data["count"][:-500:50].sum()
    notes = " ".join(result.summary().notes)
    assert f"{y + a:,} of {data['count'].sum():,} rows were dropped" in notes
    assert f"y ({y:,})" in notes and f"a ({a:,})" in notes
    assert f"{(data['count'] == 0).sum():,} rows were dropped for zero weight" in notes


def test_a_small_table_is_fitted_exactly_and_keeps_no_rows(tmp_path):
    data = table(400)
    found = fit(f"event ~ {CURVES}", spread(data)[0], family="binomial")
    found.save(tmp_path / "model.nps")
    expected = fit(f"event ~ {CURVES}", data, family="binomial")
    assert load(tmp_path / "model.nps").summary().as_text() == str(expected.summary())
    with pytest.raises(DataError, match="needs the fitted rows"):
        found.predict()


def test_only_the_needed_columns_are_read_from_parquet(tmp_path):
    path = tmp_path / "rows.parquet"
    table(400)[["idle", "y", "a"]].to_parquet(path)
    size = read_metadata(path).row_group(0).column(0).total_compressed_size
    content = path.read_bytes()
    path.write_bytes(content[:4] + bytes(size) + content[4 + size :])
    with pytest.raises(OSError):
        pd.read_parquet(path)
    assert fit("y ~ s(a)", dd.read_parquet(path)).selected == ["s(a)"]


def test_the_result_can_be_exported():
    result, new = fit("y ~ s(a) + g", spread(table())[0]), table(400, 1)
    with duckdb.connect() as database:
        database.register("new", new)
        found = database.sql(result.to_sql("new", dialect="duckdb")).df()
    assert_allclose(found["prediction"], result.predict(found), atol=1e-9)


def test_predictions_are_lazy():
    result, (data, reads) = fit("y ~ s(a) + g", table(400)), spread(table(400))
    means, limits = result.predict(data), result.predict_interval(data)
    assert not reads
    pd.testing.assert_series_equal(
        means.compute().sort_index(), result.predict(table(400)), check_index_type=False
    )
    assert_allclose(limits.compute().sort_index(), result.predict_interval(table(400)))


def test_intervals_for_classes_are_lazy_too():
    data = table(400).sort_values("g", kind="stable")
    result = fit("g ~ a", data, family="multinomial")
    found = result.predict_interval(spread(data)[0]).compute()
    assert_allclose(found, result.predict_interval(data))


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        ("y ~ a", {"time": "b"}, "time="),
        ("Surv(cost, event) ~ a", {}, "Cox"),
        ("y ~ a", {"family": "quantile"}, "quantile"),
        ("count ~ a", {"family": "nb"}, "negative"),
        ("y ~ a", {"estimator": "onestep"}, "onestep"),
        ("y ~ a", {"missing": "impute"}, "impute"),
        ("y ~ a", {"weights": np.ones(3)}, "weights must name"),
        ("y ~ a", {"method": "rodeo"}, "rodeo"),
        ("y ~ a | b", {}, "lagr"),
    ],
)
def test_what_needs_all_rows_is_refused_unread(formula, options, words):
    data, reads = spread(table(400))
    with pytest.raises((ValueError, TypeError), match=words):
        fit(formula, data, **options)
    assert not reads


@pytest.mark.parametrize(
    "term",
    [
        "I(a - a.mean())",
        "poly(a, 2)",
        "a.shift(1)",
        "ns(a, 3)",
        "(1 | g)",
        "offset(w / sum(w))",
    ],
)
def test_a_term_that_needs_all_rows_is_refused(term):
    with pytest.raises(ValueError, match="Dask table"):
        fit(f"y ~ b + {term}", spread(table())[0])


@pytest.mark.parametrize(
    ("response", "options"),
    [("y", {}), ("y", {"transform": "minmax", "weights": "w"}), ("g", {})],
)
def test_screening_ranks_as_in_memory(response, options):
    data = table().assign(gappy=table().a.mask(table().b < 0.3))
    formula = f"{response} ~ a + b + idle + skewed + gappy + g + count - {response}"
    (parts, reads), expected = spread(data, "y"), screen(formula, data, **options)
    found = screen(formula, parts, **options)
    assert len(reads) == 2 * 5
    assert set(found.selected) == set(expected.selected)
    assert_allclose(
        found.table.loc[expected.table.index, "rows"], expected.table["rows"]
    )
    assert_allclose(
        found.importance[expected.selected],
        expected.importance[expected.selected],
        rtol=0.01,
    )
    assert f"{ROWS:,}" in str(found.summary())
    assert len(pickle.dumps(found)) < 50_000


def test_a_cluster_outlives_a_worker(tmp_path, capsys):
    parts = dd.from_pandas(table(), npartitions=4)
    parts.to_parquet(tmp_path / "rows")
    data, formula = dd.read_parquet(tmp_path / "rows"), "y ~ s(a) + b + g"
    expected, mark = fit(formula, data), tmp_path / "killed"

    def mortal(part):
        if part.index[0] > ROWS / 2 and not mark.exists():
            mark.touch()
            os._exit(1)
        return part

    options = {"threads_per_worker": 1, "dashboard_address": None, "host": "127.0.0.1"}
    with (
        LocalCluster(n_workers=2, **options) as cluster,
        Client(cluster) as client,
        dask.config.set(scheduler=client),
    ):
        found = fit(
            formula, data.map_partitions(mortal, meta=data._meta), progress=True
        )
    assert mark.exists()
    assert found.summary().as_text() == expected.summary().as_text()
    assert "Sums" in capsys.readouterr().err
