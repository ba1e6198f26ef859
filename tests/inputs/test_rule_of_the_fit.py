"""New data is read as the fit's was, or else the user hears of it."""

import geopandas as gpd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset
import pytest
from numpy.testing import assert_allclose

from nonparsel import fit
from nonparsel.exceptions import DataError, DataWarning
from nonparsel.sklearn import LAGRRegressor

pytestmark = pytest.mark.filterwarnings("error::nonparsel.exceptions.DataWarning")

NOISE = np.random.default_rng(0).normal(0, 0.01, 120)
GROUP = pd.Series(np.arange(120) % 12)
DAYS = pd.Series(pd.date_range("2021-03-01", periods=12, freq="5D")[GROUP])
PADDED = GROUP.map("{:03d}".format)


def days_since_new_year(form):
    dates = pd.date_range("2021-01-01", periods=120).strftime(form)
    return fit("y ~ s(t)", {"t": dates, "y": np.arange(120) + NOISE})


@pytest.mark.parametrize(("form", "day"), [("%d/%m/%Y", 60), ("%m/%d/%Y", 33)])
def test_text_dates_keep_the_order_of_day_and_month(form, day):
    result = days_since_new_year(form)
    for text in ("02/03/2021", "02-03-2021", "02.03.2021", "2/3/2021 00:00"):
        assert_allclose(result.predict({"t": text}), day, atol=0.1)
    for text in ("2021-03-02", "March 2, 2021"):
        assert_allclose(result.predict({"t": text}), 60, atol=0.1)


def test_text_dates_in_the_other_order():
    result = days_since_new_year("%d/%m/%Y")
    with pytest.raises(DataError, match=r"day first in the fit.*'02/03/2021' could be"):
        result.predict({"t": ["02/03/2021", "02/13/2021"]})
    with pytest.warns(DataWarning, match="has the month first"):
        assert_allclose(result.predict({"t": "02/13/2021"}), 43, atol=0.1)


def by_group(term, labels):
    return fit(f"y ~ {term}", {"g": labels, "y": GROUP + NOISE})


@pytest.mark.parametrize(
    ("term", "labels", "third"),
    [
        *((term, PADDED, 3) for term in ("(1 | g)", "g", "C(g)", "(1 | C(g))")),
        ("(1 | g)", PADDED.astype("category"), 3.0),
        ("(1 | g)", GROUP, "003"),
        ("(1 | g)", GROUP * 0.1, 0.3),
        ("(1 | g)", DAYS, "2021-03-16"),
        ("(1 | g)", DAYS.dt.strftime("%d/%m/%Y"), DAYS[3]),
        ("(1 | g)", DAYS.dt.tz_localize("Asia/Tokyo"), "2021-03-16"),
    ],
)
def test_a_label_in_another_type_is_the_same_group(term, labels, third):
    assert_allclose(by_group(term, labels).predict({"g": [third]}), 3, atol=0.05)


def test_a_new_group_beside_a_known_one():
    result = by_group("(1 | g)", PADDED)
    assert_allclose(result.predict({"g": [3, 99]}), [3, 5.5], atol=0.05)
    assert_allclose(result.contrast({"g": 7}, {"g": 3})["estimate"], 4, atol=0.05)


@pytest.mark.parametrize(
    ("labels", "new"),
    [
        (PADDED, {"g": "3"}),
        (PADDED, {"G": "003"}),
        (PADDED.replace("004", "03"), {"g": 3}),
        (GROUP.map("Site {}".format), {"g": "site 3 "}),
    ],
)
def test_a_doubtful_label_is_a_new_group_with_a_warning(labels, new):
    result = by_group("(1 | g)", labels)
    with pytest.warns(DataWarning, match="If they are the same"):
        assert_allclose(result.predict(new), 5.5, atol=0.05)


def on_a_map(table, crs, corner):
    points = gpd.points_from_xy(corner + 1e5 * table.u, corner + 1e5 * table.c)
    return gpd.GeoDataFrame(table[["a", "b", "y"]], geometry=points, crs=crs)


@pytest.mark.parametrize("bandwidth", [0.5, "multiscale"])
def test_a_row_that_lost_its_reference_system(table, bandwidth):
    metres = on_a_map(table, 26986, 5e5)
    result = fit("y ~ a + b | geometry", metres, bandwidth=bandwidth)
    degrees, expected = metres.to_crs(4326), result.fittedvalues[0]
    for row in (degrees.iloc[[0]], metres.iloc[0]):
        assert_allclose(result.predict(row), expected, rtol=1e-6)
    for call in (
        result.predict,
        result.coefficients,
        result.predict_interval,
        lambda row: result.contrast({"a": 1}, {"a": 0}, at=row),
        lambda row: result.slopes("a", at=row),
    ):
        with pytest.warns(DataWarning, match=r"far outside the fitted map.*iloc"):
            call(degrees.iloc[0])


def test_degrees_on_a_map_that_holds_its_origin(table):
    metres = on_a_map(table, 5070, -5e4)
    result = fit("y ~ a + b | geometry", metres, bandwidth=0.5)
    with pytest.warns(DataWarning, match="look like degrees"):
        result.predict(metres.to_crs(4326).iloc[0])


def test_only_a_far_point_is_remarked_on(table):
    result = fit("y ~ a + b | u + c", table, bandwidth=0.5)
    assert np.isfinite(result.predict(table[:3].assign(u=1.5))).all()
    with pytest.warns(DataWarning, match="1 of 3 new rows lie far outside"):
        result.predict(table[:3].assign(u=[0.5, 1.5, 40]))


@pytest.mark.parametrize(
    "options", [{"modifiers": "geometry"}, {"modifiers": 2}, {"terms": ". | geometry"}]
)
def test_geometry_in_scikit_learn(table, options):
    metres = on_a_map(table, 26986, 5e5)
    X, plain = metres.drop(columns="y"), table.assign(u=1e5 * table.u, c=1e5 * table.c)
    model = LAGRRegressor(bandwidth=0.5, **options).fit(X, table.y)
    expected = fit("y ~ a + b | u + c", plain, bandwidth=0.5).fittedvalues
    assert_allclose(model.predict(X.to_crs(4326)), expected, atol=1e-5)


@pytest.mark.parametrize(
    "source",
    [
        lambda table: pa.table(table).to_reader(50),
        lambda table: pyarrow.dataset.dataset(pa.table(table)),
        lambda table: pl.from_pandas(table).lazy(),
    ],
)
def test_streams_and_lazy_tables(table, source):
    x = np.column_stack([np.ones(120), table.a, table.b])
    expected = x @ np.linalg.lstsq(x, table.y)[0]
    data, X = source(table), source(table[["u", "a", "b"]])
    assert_allclose(fit("y ~ a + b", data, keep=True).predict(data), expected, 1e-5)
    model = LAGRRegressor(bandwidth=0.5)
    expected = model.fit(table[["u", "a", "b"]], table.y).result_.fittedvalues
    assert_allclose(model.fit(X, table.y).predict(X), expected)
