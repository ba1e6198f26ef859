"""A score test for each term, which does not ask whether the term was selected.

A fit of all the other terms is taken out of the term's columns and out of the response.
The score is the product of what is left, so its bias is a product of two small errors.
Its square is compared with a weighted chi-square from the sandwich covariance. This is
close to the generalised covariance measure of Shah and Peters (2020).
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from .._formula import Design
from .._inference.testing import weighted_chi_square_tail
from .._penalized import Blocks
from .._rows import design_order, without_copies
from .._runtime.arrays import Floats, Ints
from .._runtime.parallel import Runner, blocks
from .adjustment import Adjustment, adjustment_of, columns_with_constant
from .basis.blocks import Block, Catalogue
from .basis.terms import Basis
from .calibration import MOST_LEVERAGE
from .curves import matrix_of
from .estimator import fit_cosso
from .problems import is_explainable
from .state import COSSOSettings, COSSOState

# A curve is tested on so many cosines of its ranks, which see up to four waves, and a
# surface on twice as many products. A factor has them for each level, up to a limit.
FUNCTIONS, MOST_FUNCTIONS = 8, 120
# Beside them is the plain line, with this share of their variance.
LINE_SHARE = 0.3
# A term with less than this share of its squares left is a copy of other terms.
LEAST_LEFT = 1e-9
# These only trade memory for speed.
BATCH_COLUMNS, CHUNK_CELLS = 600, 1 << 21


def score_tests(
    design: Design, settings: COSSOSettings, state: COSSOState, runner: Runner
) -> Floats:
    """Each term's statistic and p-value, or NaN where the data cannot test it."""
    found = np.full((len(design.formula.terms), 2), np.nan)
    if not len(found) or not is_explainable(design):
        return found
    default = dataclasses.replace(settings, estimator="auto", penalty=None, keep=())
    if settings != default or state.pooled is None:
        state = fit_cosso(design, default, runner)
    order = design_order(design)
    if settings.family.has_dispersion:
        design, order = without_copies(design, order)
    catalogue = Catalogue(design.formula, design.x, order)
    adjustment = adjustment_of(design, settings.family, state, catalogue, order)
    tester = Tester(adjustment, design.x, settings.family.is_binary(design.y))
    parts = runner.map(partial(Tester.test, tester), list(_batches(catalogue)), "Tests")
    return np.concatenate(list(parts))


def _batches(catalogue: Catalogue) -> Iterator[Basis]:
    """The columns on which terms are tested, a few terms at a time."""
    batch: list[Block] = []
    width = 0
    for j, term in enumerate(catalogue.formula.terms):
        line, *curves = catalogue.blocks_of(j)
        count = FUNCTIONS * min(sum(term.smooth), 2) * catalogue[line].size
        own = [line, *(b._replace(leading=min(count, MOST_FUNCTIONS)) for b in curves[-1:])]
        if batch and width > BATCH_COLUMNS:
            yield catalogue.basis(batch)
            batch, width = [], 0
        batch += own
        width += sum(catalogue[block].size for block in own)
    yield catalogue.basis(batch)


class Tester:
    """Columns are weighted, and scaled to a prior variance of one.

    ``inverse`` is that of the curvature with all terms in. Leaving one out is an update.
    """

    def __init__(self, adjustment: Adjustment, x: Floats, is_binary: bool) -> None:
        basis = self.basis = adjustment.basis
        self.x, self.is_binary, self.dispersion = x, is_binary, adjustment.dispersion
        self.roots = np.sqrt(adjustment.weights)
        self.y = adjustment.response * self.roots
        level = 1 / np.linalg.norm(self.roots)
        self.scale = np.append(level, basis.layout.spread(np.sqrt(adjustment.theta)))
        self.owners = np.append(-1, basis.layout.spread(basis.owners))
        self.chunks = blocks(len(x), max(CHUNK_CELLS // (len(self.scale) + BATCH_COLUMNS), 256))
        self.prior = (self.owners >= 0).astype(float)
        curvature, self.xy = np.diag(self.prior), np.zeros(len(self.scale))
        for rows in self.chunks:
            columns = self._others(rows)
            curvature += columns @ columns.T
            self.xy += columns @ self.y[rows]
        self.inverse = np.linalg.inv(curvature)
        self.leverages = np.concatenate(
            [(self.inverse @ c * c).sum(axis=0) for c in map(self._others, self.chunks)]
        )

    def test(self, tested: Basis) -> Floats:
        terms, starts = np.unique(tested.owners, return_index=True)
        layout = Blocks(np.add.reduceat(tested.layout.sizes, starts))
        # A line that has a curve after it counts for less.
        is_line = np.append(np.diff(tested.owners) == 0, False)
        scale = tested.layout.spread(np.where(is_line, math.sqrt(LINE_SHARE), 1.0))

        def columns_at(rows: slice) -> tuple[Floats, Floats]:
            own = matrix_of(tested, self.x[rows]) * self.roots[rows]
            return self._others(rows), own * scale[:, None]

        cross, squares = np.zeros((len(self.scale), layout.width)), np.zeros(layout.width)
        for rows in self.chunks:
            others, own = columns_at(rows)
            cross += others @ own.T
            squares += np.einsum("ij,ij->i", own, own)
        # Twice over, once for the columns and once for the response: the score is then
        # exactly the product of y with the columns less ``explained`` of the others.
        owners = layout.spread(terms)
        once = self._solve(cross, owners)
        twice = self._solve(once * self.prior[:, None], owners)
        explained = once + twice
        nulls = self._solve(np.tile(self.xy[:, None], len(terms)), terms)
        scores, left = np.zeros((2, layout.width))
        # What the penalty leaves of the other terms adds to the score's variance.
        missed = twice * self.prior[:, None] * math.sqrt(self.dispersion)
        covariances = [missed[:, layout[t]].T @ missed[:, layout[t]] for t in range(len(terms))]
        for rows in self.chunks:
            others, own = (others, own) if len(self.chunks) == 1 else columns_at(rows)
            own -= explained.T @ others
            scores += own @ self.y[rows]
            left += np.einsum("ij,ij->i", own, own)
            noise = self._noise(self.y[rows] - nulls.T @ others, rows)
            for t, covariance in enumerate(covariances):
                covariance += own[layout[t]] * noise[t] @ own[layout[t]].T
        testable = layout.sums(left) > LEAST_LEFT * layout.sums(squares)
        found = np.full((len(terms), 2), np.nan)
        for t in np.flatnonzero(testable).tolist():
            found[t] = _statistic_and_pvalue(scores[layout[t]], covariances[t])
        return found

    def _others(self, rows: slice) -> Floats:
        columns = columns_with_constant(self.basis, self.x[rows])
        return columns * self.scale[:, None] * self.roots[rows]

    def _solve(self, sides: Floats, without: Ints) -> Floats:
        """Each column's ridge coefficients, with its own term of ``without`` left out."""
        found = self.inverse @ sides
        for j in np.intersect1d(without, self.owners).tolist():
            own, columns = np.flatnonzero(self.owners == j), without == j
            part = found[:, columns]
            block = self.inverse[np.ix_(own, own)]
            part -= self.inverse[:, own] @ np.linalg.solve(block, part[own])
            part[own] = 0.0
            found[:, columns] = part
        return found

    def _noise(self, residuals: Floats, rows: slice) -> Floats:
        """Each row's variance, by term: half from its residual and half as modelled."""
        if self.is_binary:
            return np.ones_like(residuals)
        room = 1 - np.minimum(self.leverages[rows], MOST_LEVERAGE)
        return (residuals**2 / room + self.dispersion) / 2


def _statistic_and_pvalue(scores: Floats, covariance: Floats) -> tuple[float, float]:
    weights = np.maximum(np.linalg.eigvalsh(covariance), 0.0)
    if not weights.any():
        return math.nan, math.nan
    value = float(scores @ scores)
    return value / weights.sum(), weighted_chi_square_tail(value, weights)
