"""Screening against several classes, and with gaps."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import chi2_contingency

from nonparsel import DataError, fit, load, screen


def table(seed=0, rows=240, columns=30):
    """``x1`` tells the outer classes apart, and ``x2`` marks the middle one."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.random((rows, columns))).add_prefix("x")
    outer = np.where(data.x1 + rng.normal(0, 0.2, rows) > 0.5, "a", "c")
    return data.assign(y=np.where(data.x2 > 0.7, "b", outer))


def test_a_column_that_marks_only_the_middle_class_is_found(tmp_path):
    data = table()
    result = screen("y ~ .", data)
    assert sorted(result.selected) == ["x1", "x2"]
    assert "3 classes" in str(result)
    codes = data.assign(y=pd.factorize(data.y, sort=True)[0])
    assert screen("y ~ .", codes).selected == ["x1"]
    assert screen("C(y) ~ .", codes).table.equals(result.table)
    result.save(tmp_path / "screen.nps")
    assert str(load(tmp_path / "screen.nps")) == str(result)


def test_the_importance_of_a_factor_follows_pearsons_chi_square():
    data = table()
    factors = {k: pd.qcut(data[k], 4, labels=list("pqrs")) for k in ("x1", "x2", "x3")}
    found = screen("y ~ .", pd.DataFrame(factors).assign(y=data.y)).importance
    chi = [chi2_contingency(pd.crosstab(factors[k], data.y))[0] for k in found.index]
    ratios = found / -np.log1p(-np.array(chi) / (2 * len(data)))
    np.testing.assert_allclose(ratios, ratios.iloc[0])


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.integers(0, 99), st.permutations("abcd"))
def test_names_and_orders_of_classes_and_rows_change_nothing(seed, names):
    data = table(seed, 60, 12).drop(columns="y")
    codes = np.argsort(np.argsort(data.x1)) // 15  # Classes of one size.
    one = screen("y ~ .", data.assign(y=np.array(list("abcd"))[codes]))
    renamed = pd.Categorical(np.array(names)[codes], list("dacb"))
    other = screen("y ~ .", data.assign(y=renamed).sample(frac=1, random_state=seed))
    pd.testing.assert_frame_equal(one.table, other.table)
    assert one.threshold == pytest.approx(other.threshold)


def test_noise_seldom_passes_even_with_a_class_of_one_row():
    rng, passed = np.random.default_rng(0), 0
    for seed in range(30):
        y = ["lone", *rng.choice(list("abcd"), 99, p=[0.6, 0.2, 0.15, 0.05])]
        passed += bool(screen("y ~ .", table(seed, 100, 400).assign(y=y)).selected)
    assert passed <= 4


def test_a_class_with_no_weight_is_as_if_left_out():
    data = table()
    kept = screen("y ~ .", data[data.y != "b"]).importance
    weighted = screen("y ~ .", data, weights=1.0 * (data.y != "b")).importance
    pd.testing.assert_series_equal(weighted, kept)


def test_too_many_classes_and_the_fitters_refuse():
    data = table(columns=3)
    screen("y ~ .", data.assign(y=[f"c{k % 50}" for k in range(240)]), top=1)
    with pytest.raises(DataError, match=r"51 classes.*limit is 50"):
        screen("y ~ .", data.assign(y=[f"c{k % 51}" for k in range(240)]))
    with pytest.raises(DataError, match="3 levels"):
        fit("y ~ .", data, method="ifbis")


@pytest.mark.parametrize("response", ["y", "x0"])
def test_impute_scores_each_column_on_its_own_rows(response):
    data = table(columns=6)
    gapped = data.assign(x1=data.x1.mask(data.x3 > 0.5), x4=data.x4.mask(data.x3 < 0.5))
    whole, found, dropped = (
        screen(f"{response} ~ .", rows, missing=missing).table
        for rows, missing in [(data, "raise"), (gapped, "impute"), (gapped, "drop")]
    )
    assert found.equals(dropped)
    assert found["rows"].to_dict() == gapped.drop(columns=response).count().to_dict()
    assert found.importance["x2"] == pytest.approx(whole.importance["x2"])
