"""What MEKRO's and IFBIS's results have in common."""

import pickle
from functools import partial

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

from nonparsel import DataError, fit


@pytest.fixture(params=["mekro", "ifbis"])
def run(request):
    yield partial(fit, "y ~ .", method=request.param)
    plt.close("all")


def test_prediction_needs_only_the_kept_columns(run, narrow):
    result = run(narrow)
    assert result.selected == ["x1", "x2", "g"]
    new = narrow.loc[[5, 3, 9], ["g", "x2", "x1"]]
    np.testing.assert_allclose(result.predict(new), result.fittedvalues[[5, 3, 9]])
    new.loc[3, "x2"], new.loc[9, "x1"] = np.nan, 1e6
    predicted = result.predict(new)
    assert predicted.isna().tolist() == [False, True, False]
    assert predicted[9] == pytest.approx(
        result.predict(new.assign(x1=narrow["x1"].max()))[9]
    )
    assert result.predict(new[:0]).empty
    with pytest.raises(DataError, match="'g' has the level 'new'"):
        result.predict(new.assign(g="new"))


def test_order_and_units_change_nothing(run, narrow):
    first = run(narrow)
    other = narrow.assign(
        y=narrow["y"] * 1e-9, x1=narrow["x1"] * 1e9, x2=narrow["x2"] + 1e9
    )
    second = run(other.sample(frac=1, random_state=0).iloc[:, ::-1])
    assert set(second.selected) == set(first.selected)
    fitted = second.fittedvalues.sort_index() * 1e9
    np.testing.assert_allclose(fitted, first.fittedvalues, atol=1e-4)


def test_zero_weight_is_leaving_the_row_out(run, narrow):
    weights = np.r_[np.zeros(40), np.linspace(0.5, 2, 160)]
    spoiled = narrow.assign(y=narrow["y"].mask(weights == 0, 1e3))
    pd.testing.assert_series_equal(
        run(spoiled, weights=weights).fittedvalues,
        run(narrow[40:], weights=7 * weights[40:]).fittedvalues,
        atol=1e-5,
    )


@pytest.mark.parametrize("spread", [0, 1])
def test_nothing_to_find(run, narrow, spread):
    data = narrow.assign(y=2 + spread * np.random.default_rng(1).normal(size=200))
    result = run(data)
    assert result.selected == []
    np.testing.assert_allclose(result.predict(data[[]]), data["y"].mean())
    assert "No variable was selected" in result.summary().as_text()
    assert all(result.plot(kind).axes for kind in ("effects", "path"))


def test_an_exact_function_keeps_only_its_variables(run, narrow):
    result = run(narrow.assign(y=narrow["x0"] - 2 * narrow["x3"]))
    assert result.selected == ["x0", "x3"]
    assert result.resid.abs().max() < 1e-3


def test_few_rows(run, narrow):
    assert np.isfinite(run(narrow[:8]).fittedvalues).all()
    with pytest.raises(DataError, match="at least 8 rows"):
        run(narrow[:7])


def test_summary_and_plots_name_the_kept_variables(run, narrow):
    result = run(narrow)
    lines = result.summary().as_text().splitlines()
    assert max(map(len, lines)) <= 80
    assert [line.split()[0] for line in lines if " yes " in line] == result.selected
    assert [ax.get_xlabel() for ax in result.plot().axes] == result.selected
    legend = result.plot("path").axes[0].get_legend()
    assert "x1" in [text.get_text() for text in legend.get_texts()]


def test_a_result_does_not_hold_the_callers_data(run, narrow):
    numbers = narrow.drop(columns="g")
    values = numbers.to_numpy(copy=True)
    result = run(pd.DataFrame(values, columns=numbers.columns, copy=False))
    before = pickle.dumps(result)
    values[:] = 0
    assert pickle.dumps(result) == before
