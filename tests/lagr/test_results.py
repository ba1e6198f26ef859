import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

from nonparsel import fit

KINDS = ["coefficients", "selection", "bandwidth", "path", "diagnostics"]


@pytest.fixture(scope="module")
def rows(simulate):
    data = simulate(200).set_axis(np.arange(200) // 2)
    return data.assign(g=np.resize(["p", "$q_", "<r>"], 200))


@pytest.fixture(scope="module")
def result(rows):
    return fit("y ~ a + b + c + g + offset(exposure) | u + v", rows, bandwidth=0.25)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_predictions_are_covariates_times_coefficients(result, rows):
    new = rows.assign(u=rows.v, v=rows.u).iloc[:30]
    beta = result.coefficients(new[["u", "v"]])
    expected = beta.Intercept + beta.a * new.a + beta.b * new.b + beta.c * new.c
    expected += beta["g[T.p]"] * (new.g == "p") + beta["g[T.<r>]"] * (new.g == "<r>")
    np.testing.assert_allclose(result.predict(new), expected + new.exposure)
    np.testing.assert_allclose(result.predict(new, "terms").sum(axis=1), expected)


def test_new_rows_at_fitted_locations_repeat_the_fit(result, rows):
    pd.testing.assert_frame_equal(result.coefficients(rows), result.params, atol=1e-7)
    pd.testing.assert_series_equal(result.predict(rows), result.fittedvalues)
    assert result.predict(rows.iloc[[7]]).item() == pytest.approx(
        result.predict().iloc[7]
    )
    assert result.predict(rows.iloc[:0]).empty
    assert result.coefficients(rows.iloc[:0]).shape == (0, 6)


def test_a_missing_location_gives_nan_in_that_row(result, rows):
    new = rows.iloc[:3].assign(u=[0.5, np.nan, 0.2])
    assert result.coefficients(new).isna().all(axis=1).tolist() == [False, True, False]
    assert result.predict(new).isna().tolist() == [False, True, False]


def test_a_term_dropped_at_every_row_is_dropped_between_them():
    # Alone, each site has no evidence for c; a window over both has enough.
    rng = np.random.default_rng(0)
    c, noise = np.linalg.qr(np.c_[np.ones(100), rng.normal(size=(100, 2))])[0].T[1:]
    site = pd.DataFrame({"c": c, "y": 0.13 * c + noise})
    data = pd.concat([site.assign(u=0.0), site.assign(u=1.0)])
    options = {"bandwidth": 50, "bandwidth_type": "neighbors", "degree": 0}
    assert fit(
        "y ~ c | u", data, **options | {"bandwidth": 0.9, "bandwidth_type": "share"}
    ).selected == ["c"]
    result = fit("y ~ c | u", data, **options)
    assert result.selected == []
    assert result.coefficients({"u": [0.5]}).c.item() == 0
    assert result.predict({"u": [0.5]}).item() == pytest.approx(0, abs=1e-12)


def test_table_and_summary(result):
    table, params = result.table, result.params
    assert table.index.tolist() == ["a", "b", "c", "g"]
    assert table.loc["b", "zero_share"] == np.mean(params.b == 0)
    assert table.loc["g", "zero_share"] == np.mean(params["g[T.p]"] == 0)
    assert table.loc["a", "sd"] == pytest.approx(params.a.std())
    summary = result.summary()
    models = summary.tables["Commonest local models"]
    both = (params[["a", "b", "c", "g[T.p]"]] != 0).eq([True, True, False, False])
    assert models.rows["a + b"] == both.all(axis=1).sum()
    assert models.rows.sum() == 200
    assert "0.25 (share of rows)" in summary.as_text()
    assert max(map(len, summary.as_text().splitlines())) <= 80
    assert "<r>" not in summary.as_html()


def test_maps_are_centred_true_to_scale_and_mark_zeros(result):
    (ax,) = result.plot(terms=["b"]).axes
    zeros, _, dots = ax.collections
    assert len(zeros.get_offsets()) == (result.params.b == 0).sum()
    assert len(dots.get_offsets()) == (result.params.b != 0).sum()
    assert dots.norm.vmin == -dots.norm.vmax
    assert ax.get_aspect() == 1


def test_a_map_across_the_date_line_is_in_one_piece(rows):
    data = rows.assign(lon=(350 + 20 * rows.u) % 360 - 180, lat=55 + 10 * rows.v)
    result = fit("y ~ a | lon + lat", data, bandwidth=0.3, metric="haversine")
    ax = result.plot().axes[0]
    assert np.ptp(ax.get_xlim()) < 25
    assert ax.get_aspect() == pytest.approx(2, rel=0.02)


def test_one_modifier_gives_curves(rows):
    result = fit("y ~ a + b | u", rows, bandwidth=0.2)
    x, y = result.plot(terms="b").axes[0].lines[1].get_data()
    np.testing.assert_array_equal(x, np.sort(rows.u))
    np.testing.assert_array_equal(y, result.params.b.iloc[np.argsort(rows.u.values)])


def test_over_picks_the_axes_among_three_modifiers(rows):
    result = fit("y ~ a | u + v + exposure", rows, bandwidth=0.3)
    assert result.plot(over=["exposure", "u"]).axes[0].get_xlabel() == "exposure"
    with pytest.raises(ValueError, match="over must name"):
        result.plot(over=["a"])


@pytest.mark.parametrize(
    "formula", ["y ~ a + g | u + v", "I(0 * y) ~ a | u", "y ~ 1 | u"]
)
def test_every_plot_draws(rows, formula):
    result = fit(formula, rows, degree=0)
    for kind in KINDS:
        figure = result.plot(kind)
        figure.draw_without_rendering()
        assert all(ax.has_data() or ax.texts for ax in figure.axes)
    assert "Bandwidth" in repr(result)


def test_pickled_result_predicts_the_same(result, rows):
    copy = pickle.loads(pickle.dumps(result))
    pd.testing.assert_series_equal(copy.predict(rows), result.predict(rows))
