"""Functions held at nodes, against plain NumPy."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from nonparsel import COSSO
from nonparsel._core.tables import interpolate, locate, node_products, node_sums
from nonparsel._smooths import discretised
from nonparsel._smooths.candidates import CandidateBlocks
from nonparsel._smooths.scales import scales_of


def hats(u, nodes):
    return np.array([np.interp(u, nodes, one) for one in np.eye(len(nodes))])


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.integers(2, 40), st.integers(0, 600))
def test_the_compiled_loops(seed, count, rows):
    rng = np.random.default_rng(seed)
    nodes, table = np.sort(rng.normal(size=count)), rng.normal(size=(3, count))
    u, v = rng.uniform(nodes[0], nodes[-1], (2, rows))
    a, b, w = locate(u, nodes), locate(v, nodes), rng.normal(size=rows)
    assert_allclose(interpolate(a, table), table @ hats(u, nodes), atol=1e-9)
    assert_allclose(node_sums(a, count, w), hats(u, nodes) @ w, atol=1e-9)
    expected = hats(u, nodes) * w @ hats(v, nodes).T
    assert_allclose(node_products(a, count, b, count, w), expected, atol=1e-9)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.integers(2, 300), st.floats(0.1, 6))
def test_rows_are_located_among_crowded_nodes_and_beyond_them(seed, count, skew):
    rng = np.random.default_rng(seed)
    nodes = np.sort(rng.lognormal(0, skew, count))
    u = np.concatenate([nodes, rng.lognormal(0, 1.5 * skew, 300), [-1.0]])
    left = np.clip(nodes.searchsorted(u, "right") - 1, 0, count - 2)
    assert_allclose(locate(u, nodes), left + (u - nodes[left]) / np.diff(nodes)[left])


@settings(max_examples=150, deadline=None, derandomize=True)
@given(st.lists(st.floats(0, 1) | st.sampled_from([0.0, 0.5]), max_size=300))
def test_every_scale_rises_from_zero_to_one(values):
    for scale in scales_of(np.sort([0.0, 0.3, 1.0, *values])):
        assert_allclose(scale[[0, -1]], [0, 1], atol=1e-12)
        assert (np.diff(scale) >= 0).all()


@pytest.mark.parametrize("formula", ["y ~ s(a) + s(b) + g", "y ~ (s(a) + s(b) + g)**3"])
def test_sums_at_nodes_are_those_of_the_matrix(formula, monkeypatch):
    monkeypatch.setattr(discretised, "FEW_ROWS", 50)
    monkeypatch.setattr(discretised, "SUMMED_ROWS", 64)
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.lognormal(size=(200, 4)), columns=list("abwy"))
    data["g"] = rng.choice(list("pqr"), 200)
    design = COSSO(formula, data, weights="w")._design
    candidates = CandidateBlocks(design, np.arange(200))
    terms = range(len(design.formula.terms))
    basis = candidates.basis(
        [block for j in terms for block in candidates.blocks_of(j)]
    )
    rows, x, w, y = (
        discretised.DiscretisedRows(design.x),
        basis.matrix(design.x),
        design.weights,
        design.y,
    )
    columns, beta = rows.columns(basis), rng.normal(size=x.shape[1])
    assert_allclose(columns.times(beta), x @ beta, atol=1e-9)
    assert_allclose(rows.sums(basis.components, y), y @ x, atol=1e-9)
    centred, found = x - np.average(x, 0, w), columns.least_squares(y, w)
    assert_allclose(found.gram, centred.T * w @ centred, atol=1e-8)
    assert_allclose(found.xwy, centred.T * w @ y, atol=1e-8)
