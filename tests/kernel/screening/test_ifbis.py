import numpy as np
import pandas as pd
import pytest

from nonparsel import fit
from nonparsel._kernel.screening.ifbis import Round, stopping
from nonparsel._kernel.screening.mekro import BudgetPath, Solution

TRUE = ["x1", "x2", "g"]


def ifbis(data, **options):
    return fit("y ~ .", data, method="ifbis", n_jobs=1, **options)


def test_the_conditional_screen_finds_what_acts_only_jointly(wide):
    data = wide.assign(y=wide["y"] - 1.5 * (wide["g"] == "b"))
    result = ifbis(data, refine=False, quantile=1, transform="minmax")
    history = result.history
    assert history["step"].tolist() == ["marginal", "conditional", "conditional"]
    assert history["selected"].tolist() == [["x1"], ["x1", "x2"], ["x1", "x2"]]
    assert result.selected == ["x1", "x2"]
    assert np.isinf(result.bandwidths.drop(result.selected)).all()


def test_refinement_finds_a_weak_variable_and_predicts_better():
    rng = np.random.default_rng(0)
    x = rng.random((1200, 40))
    truth = 10 * np.sin(np.pi * x[:, 0] * x[:, 1]) + 10 * x[:, 2] + 2 * x[:, 3]
    data = pd.DataFrame(x).add_prefix("x").assign(y=truth + rng.normal(0, 0.5, 1200))
    plain, refined = (ifbis(data[:200], refine=refine) for refine in (False, True))
    assert refined.selected == ["x0", "x1", "x2", "x3"] != plain.selected
    before, after = (
        np.mean((r.predict(data[200:]) - truth[200:]) ** 2) for r in (plain, refined)
    )
    assert after < before / 2


def test_refinement_finds_the_partner_of_a_variable_that_looks_linear():
    rng = np.random.default_rng(0)
    x = rng.random((200, 40))
    wave = np.cos(2 * np.pi * x[:, 0]) * np.cos(2 * np.pi * x[:, 1])
    y = 5 * x[:, 0] + 20 * x[:, 2] + 2 * wave + rng.normal(0, 0.5, 200)
    data = pd.DataFrame(x).add_prefix("x").assign(y=y)
    assert ifbis(data).selected == ["x0", "x1", "x2"]


def test_a_skewed_variable_is_smoothed_by_rank(wide):
    data = wide.assign(x1=np.exp(15 * wide["x1"]))
    result = ifbis(data)
    assert result.table.loc[TRUE, "scale"].tolist() == ["rank", "range", "factor"]
    np.testing.assert_allclose(result.predict(data), ifbis(wide).fittedvalues, atol=0.7)


def test_max_variables_stops_the_search(wide):
    result = ifbis(wide, max_variables=1)
    assert result.selected == ["x1"]
    assert ("Stopped", "max_variables reached") in result.summary().facts


def test_top_sets_how_many_each_round_screens_in(wide):
    history = ifbis(wide, top=4, refine=False).history
    assert len(history) > 1 and (history["screened"].map(len) == 4).all()


def test_a_cycle_ends_at_its_best_round():
    def keeping(columns, criterion):
        solution = Solution(1.0, np.ones(len(columns)), 1.0, 1.0, criterion)
        return Round(columns, columns, BudgetPath((solution,), solution))

    rounds = [keeping((0, 1), -5.0), keeping((0, 2), -9.0), keeping((0, 1), -5.0)]
    assert stopping(rounds[:2], 10) is None
    assert stopping(rounds, 10) == (1, "cycle")


def test_scattered_gaps_cost_only_the_rows_that_lack_a_kept_variable(wide):
    data = wide.mask(np.random.default_rng(1).random(wide.shape) < 0.04)
    result = ifbis(data)
    assert result.selected == TRUE
    assert result.fittedvalues.index.equals(data[[*TRUE, "y"]].dropna().index)


def test_pure_noise_mostly_keeps_nothing():
    tables = np.random.default_rng(2).normal(size=(20, 100, 200))
    kept = [ifbis(pd.DataFrame(t).rename(columns={0: "y"})).selected for t in tables]
    assert sum(map(bool, kept)) <= 4


def test_top_is_held_to_what_mekro_takes():
    data = pd.DataFrame(np.eye(300)).rename(columns={0: "y"})
    with pytest.raises(ValueError, match="top must be at most 200"):
        ifbis(data, top=250)
