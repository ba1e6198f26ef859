"""A table that would not fit in memory is refused before it is made."""

import numpy as np
import pytest

from nonparsel import fit
from nonparsel._runtime import memory
from nonparsel.exceptions import DataError


def test_survival_at_every_time_of_many_rows():
    rng = np.random.default_rng(0)
    x = rng.random(40_000)
    result = fit("Surv(t) ~ x", {"t": rng.exponential(np.exp(x)), "x": x}, keep=True)
    with pytest.raises(DataError, match=r"40,000 rows by .* GB.*times="):
        result.predict_survival()
    chances = result.predict_survival(times=1)[1.0]
    np.testing.assert_allclose(chances, np.exp(-np.exp(-x)), atol=0.02)


def test_too_many_points_or_draws(fitter):
    with pytest.raises(DataError, match="fewer points="):
        fitter.usual().effects(points=10**9)
    with pytest.raises(DataError, match="fewer draws"):
        fitter.usual().bootstrap(10**9)


def test_a_surface_counts_both_of_its_sides(table):
    result = fit("y ~ te(a, b)", table, keep=True)
    with pytest.raises(DataError, match="2,500,000,000 rows"):
        result.effects("s(a):s(b)", points=100_000)


def test_tables_of_rows_by_terms_or_draws(table, monkeypatch):
    result = fit("y ~ s(a) + s(b) + s(c)", table)
    bootstrap = result.bootstrap(20)
    monkeypatch.setattr(memory, "MOST_BYTES", 4000)
    for call, way_out in [
        (lambda at: result.predict(at, "terms"), "fewer rows"),
        (lambda at: bootstrap.conf_int(at=at), "terms="),
        (lambda at: bootstrap.draws("s(a)", at), "at="),
    ]:
        with pytest.raises(DataError, match=f"too large for memory.*{way_out}"):
            call(table)
        assert len(call(table[:5])) in (5, 15)
