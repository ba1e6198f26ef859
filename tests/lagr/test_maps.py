import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely

import nonparsel
from nonparsel import fit
from nonparsel.exceptions import DataError, DataWarning


@pytest.fixture(scope="module")
def counties():
    """Squares of 10 km in UTM zone 16. The first has a hole, and the second an isle."""
    rng = np.random.default_rng(0)
    u, v = np.indices((10, 10)).reshape(2, -1)
    west, south = 6e5 + 1e4 * u, 3.5e6 + 1e4 * v
    shapes = shapely.box(west, south, west + 1e4, south + 1e4)
    shapes[0] -= shapes[0].centroid.buffer(2000)
    shapes[1] |= shapely.box(5.98e5, 3.512e6, 5.99e5, 3.513e6)
    x = rng.normal(size=100)
    y = 13 + v / 4 + np.maximum(u - 4, 0) * x + 0.2 * rng.normal(size=100)
    table = pd.DataFrame({"x": x, "y": y}, index=np.arange(100) // 2)
    return geopandas.GeoDataFrame(table, geometry=shapes, crs=26916)


@pytest.mark.parametrize(
    ("crs", "metric"), [(26916, "euclidean"), (4326, "haversine"), (None, "euclidean")]
)
def test_geometry_means_centroids_in_the_metric_of_its_system(counties, crs, metric):
    data = counties.to_crs(crs) if crs else counties.set_crs(None, allow_override=True)
    centres = shapely.get_coordinates(shapely.centroid(data.geometry.values))
    plain = pd.DataFrame(data[["x", "y"]]).assign(lon=centres[:, 0], lat=centres[:, 1])
    expected = fit("y ~ x | lon + lat", plain, bandwidth=0.2, metric=metric)
    result = fit("y ~ . | geometry", data, bandwidth=0.2)
    pd.testing.assert_frame_equal(result.params, expected.params)
    assert "y ~ . | geometry" in str(result) and list(data) == ["x", "y", "geometry"]


def test_new_shapes_are_brought_into_the_fits_system(counties, tmp_path):
    fit("y ~ x | geometry", counties, bandwidth="multiscale").save(tmp_path / "a.nps")
    result = nonparsel.load(tmp_path / "a.nps")
    new = counties.to_crs(4326).rename_geometry("shape")
    np.testing.assert_allclose(result.predict(new), result.fittedvalues, atol=1e-6)
    np.testing.assert_allclose(
        result.coefficients(new["shape"]), result.params, atol=1e-6
    )
    assert "in metres" in " ".join(result.summary().notes)
    with pytest.raises(DataError, match="no column named 'geometry'"):
        result.predict({"x": [1.0]})


@pytest.mark.parametrize("modifiers", ["geometry", "east + north"])
def test_each_polygon_has_its_own_rows_colour(counties, modifiers):
    data = counties.assign(
        east=counties.centroid.x.values, north=counties.centroid.y.values
    )
    data.iloc[5, 0] = np.nan
    result = fit(f"y ~ x | {modifiers}", data, bandwidth=0.2)
    figure = result.plot()
    figure.canvas.draw()
    slope, intercept = figure.axes[:2]
    (drawn,) = intercept.collections
    kept, params = data.dropna(), result.params
    typical = kept["x"].quantile(0.5, "lower")
    levels = (params["Intercept"] + typical * params["x"]).to_numpy()
    for path, value in zip(drawn.get_paths(), drawn.get_array(), strict=True):
        (row,) = np.flatnonzero(np.abs(levels - value) < 1e-12)
        assert tuple(path.get_extents().extents) == kept.geometry.iloc[row].bounds
    assert 12.7 < drawn.norm.vmin < 13.2 and 15 < drawn.norm.vmax < 15.5
    assert len(slope.collections[0].get_paths()) == (result.params["x"] == 0).sum() > 10
    assert slope.get_title("left").endswith("% of locations")
    assert "3550" in [label.get_text() for label in slope.get_yticklabels()]


def test_a_scale_is_symmetric_only_for_both_signs(data):
    far = data.assign(u=3e6 + 1e5 * data.u, v=1e5 * data.v, y=data.y - 1.5 * data.a)
    figure = fit("y ~ a | u + v", far, bandwidth=0.3, select=False).plot(terms="a")
    figure.canvas.draw()
    ax = figure.axes[0]
    assert ax.collections[0].norm.vmin == -ax.collections[0].norm.vmax
    assert not ax.xaxis.get_offset_text().get_text()
    assert "3,000,000" in [label.get_text() for label in ax.get_xticklabels()]


def test_a_missing_shape_is_a_missing_value(counties):
    shapes = counties.geometry.values.copy()
    shapes[[3, 4]] = [None, shapely.Polygon()]
    result = fit("y ~ x | geometry", counties.set_geometry(shapes), bandwidth=0.3)
    assert result.nobs == 98


@pytest.mark.filterwarnings("ignore:Fitted as a factor")
def test_a_bar_meant_as_a_random_intercept_gets_a_warning(data):
    with pytest.warns(DataWarning, match=r"\(1 \| id\)"):
        fit("y ~ a + 1 | id", data.assign(id=np.arange(150) // 10), bandwidth=0.5)
    with pytest.raises(DataError, match=r"\(1 \| id\)"):
        fit("y ~ a + 1 | id", data.assign(id=np.resize(["p", "q"], 150)))
