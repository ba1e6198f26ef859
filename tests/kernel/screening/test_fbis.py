import numpy as np
import pandas as pd
import pytest

from nonparsel import DataError, screen


def noise(seed, n=100, p=200):
    values = np.random.default_rng(seed).normal(size=(n, p + 1))
    return pd.DataFrame(values, columns=["y", *(f"x{j}" for j in range(p))])


def test_keeps_what_acts_alone(wide):
    result = screen("y ~ .", wide)
    assert result.selected == result.selected_variables == ["x1", "g"]
    importance = result.importance
    assert importance.is_monotonic_decreasing
    assert list(importance.index[importance >= result.threshold]) == result.selected
    assert not hasattr(result, "predict")


def test_top(wide):
    result = screen("y ~ .", wide, top=7)
    assert result.selected == list(result.importance.index[:7])
    assert len(screen("y ~ .", wide, top=1000).selected) == 61


def test_a_quantile_of_the_null_passes_the_matching_share_of_noise():
    kept = screen("y ~ .", noise(0, p=2000), quantile=0.9).selected
    assert len(kept) / 2000 == pytest.approx(0.1, abs=0.03)


@pytest.mark.parametrize("p", [4, 200])
def test_the_default_threshold_seldom_passes_noise(p):
    passed = [bool(screen("y ~ .", noise(seed, p=p)).selected) for seed in range(50)]
    assert np.mean(passed) <= 0.16


def test_awkward_columns_rank_sensibly():
    data, rng = noise(1, n=300), np.random.default_rng(2)
    signal = rng.normal(size=(3, 300))
    data["y"] += signal.sum(axis=0)
    data["skewed"], data["binary"] = np.exp(8 * signal[0]), 1.0 * (signal[1] > 0)
    data["level"] = pd.cut(signal[2], 4).astype(str)
    data["many"] = pd.Categorical(rng.integers(100, size=300))
    data["constant"] = 3.0
    data["rare"] = np.r_[data["y"][:2], np.full(298, np.nan)]
    result = screen("y ~ .", data)
    assert set(result.selected) == {"skewed", "binary", "level"}
    assert result.importance["constant"] == 0
    assert "Constant, so never selected: constant." in result.summary().notes
    assert "constant" not in screen("y ~ .", data, top=1000).selected


def test_each_column_is_screened_on_the_rows_that_it_has(wide):
    holes = np.random.default_rng(3).random(wide.shape) < 0.1
    holes[:, -1] = False
    data = wide.mask(holes)
    assert len(data.dropna()) < 5
    result = screen("y ~ .", data)
    assert result.selected == ["x1", "g"]
    assert result.table["rows"].to_dict() == data.drop(columns="y").count().to_dict()
    assert "screened on the rows that it has" in result.summary().notes[0]
    with pytest.raises(DataError, match="is missing in row"):
        screen("y ~ .", data, missing="raise")


@pytest.mark.parametrize("binary", [False, True])
def test_order_units_and_threads_change_nothing(binary):
    data = noise(4, n=150, p=900)
    data["y"] += data["x5"]
    if binary:
        data["y"] = 1.0 * (data["y"] > 0)
    first = screen("y ~ .", data, quantile=0.97, n_jobs=1)
    other = (data * 1e9 + 5).sample(frac=1, random_state=0).iloc[:, ::-1]
    second = screen("y ~ .", other, quantile=0.97, n_jobs=2)
    assert second.selected == first.selected
    assert second.threshold == pytest.approx(first.threshold, rel=1e-8)
    assert screen("y ~ .", data, quantile=0.97, rng=1).threshold != first.threshold


def test_the_summary_stays_short_and_the_plot_names_the_leaders():
    data = noise(5, n=40, p=20_000)
    data["y"] = data["x77"]
    result = screen("y ~ .", data, quantile=0.5)
    lines = result.summary().as_text().splitlines()
    assert len(lines) < 55 and max(map(len, lines)) <= 80
    assert result.plot().axes[0].get_yticklabels()[0].get_text() == "x77"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"top": 3, "tau": 1}, "top and tau"),
        ({"top": 0}, "top must"),
        ({"quantile": 1.5}, "quantile must"),
        ({"bandwidth": 0}, "bandwidth must"),
        ({"transform": "log"}, "transform must"),
        ({"penalty": 3}, "no option 'penalty'"),
    ],
)
def test_bad_options_are_named(narrow, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        screen("y ~ .", narrow, **options)


@pytest.mark.parametrize(
    ("value", "cause"), [(np.nan, "every row"), (np.inf, "infinite")]
)
def test_unusable_columns_are_named(narrow, value, cause):
    with pytest.raises(DataError, match=cause) as error:
        screen("y ~ . + bad", narrow.assign(bad=value))
    assert "'bad'" in str(error.value)
