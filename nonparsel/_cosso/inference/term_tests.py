"""A score test for each term, which does not ask whether the term was selected.

A fit of all the other terms is taken out of the term's columns and out of the response.
The score is the product of what is left, so its bias is a product of two small errors.
Its square is compared with a weighted chi-square from the sandwich covariance. This is
close to the generalised covariance measure of Shah and Peters (2020).
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import cast

import numpy as np
from scipy.special import ndtri_exp

from ..._families import Response
from ..._formula import Design
from ..._inference import pooled
from ..._inference.testing import log_combined, log_weighted_chi_square_tail
from ..._penalized import Blocks
from ..._penalized.covariance import Precision
from ..._penalized.covariance.sandwich import noise_ratio
from ..._rows import design_order, without_copies
from ..._runtime.arrays import Floats, Ints
from ..._runtime.parallel import Runner, blocks
from ..._smooths.candidates import Block, CandidateBlocks
from ..._smooths.tensor_products import Basis
from ..dependence.frailty import with_frailty
from ..problems import is_explainable
from ..responses import fit_response
from ..robust import as_least_squares
from ..state import COSSOSettings, COSSOState
from .adjustment import Adjustment, adjustment_of, columns_with_constant
from .draws import matrix_of
from .leverage import MOST_LEVERAGE

# A curve is tested on so many cosines of its ranks, which see up to four waves, and a
# surface on twice as many products. A factor has them for each level, up to a limit.
FUNCTIONS, MOST_FUNCTIONS = 8, 120
# No one weighting of them suits every shape, so tests are combined: of the plain line,
# and of the cosines with their variances raised to each of these powers.
POWERS = (0.7, 0.0)
# A term with less than this share of its squares left is a copy of other terms.
LEAST_LEFT = 1e-9
# Residuals are divided by the root of one less their leverage, and by the whole of it
# at this many times the mean leverage, since the fit hides such a row's noise.
HIGH_LEVERAGE = 3.0
# These only trade memory for speed.
BATCH_COLUMNS, CHUNK_CELLS = 600, 1 << 21


def score_tests(
    design: Design, settings: COSSOSettings, state: COSSOState, runner: Runner
) -> Floats:
    """Each term's statistic and p-value, or NaN where the data cannot test it."""
    found = np.full((len(design.formula.terms), 2), np.nan)
    if not len(found) or not is_explainable(design):
        return found
    default, given, design = settings.by_default(), design, with_frailty(design)
    if settings != default or not state.is_tabled or design is not given:
        settings, state = fit_response(design, default, runner)
    design, settings = as_least_squares(design, settings, state)
    order = design_order(design)
    if settings.family.has_dispersion:
        design, order = without_copies(design, order)
    candidates = CandidateBlocks(design.formula, design.x, order)
    adjustment = adjustment_of(design, settings.family, state, candidates, order)
    kind = Tester if adjustment.precision is None else UnitTester
    tester = kind(
        adjustment, design.x, settings.family.has_known_noise(Response.of(design))
    )
    parts = runner.map(
        partial(Tester.test, tester), list(_batches(candidates)), "Tests"
    )
    return np.concatenate(list(parts))


def _batches(candidates: CandidateBlocks) -> Iterator[Basis]:
    """The columns on which terms are tested, a few terms at a time."""
    batch: list[Block] = []
    width = 0
    for j, term in enumerate(candidates.formula.terms):
        line, *curves = candidates.blocks_of(j)
        count = FUNCTIONS * min(sum(term.smooth), 2) * candidates[line].size
        own = [
            line,
            *(b._replace(leading=min(count, MOST_FUNCTIONS)) for b in curves[-1:]),
        ]
        if batch and width > BATCH_COLUMNS:
            yield candidates.basis(batch)
            batch, width = [], 0
        batch += own
        width += sum(candidates[block].size for block in own)
    yield candidates.basis(batch)


class Tester:
    """Columns are weighted, and scaled to a prior variance of one.

    ``inverse`` is that of the curvature with all terms in, and is updated to drop one.
    ``noise`` has the size of each row's error.
    """

    def __init__(self, adjustment: Adjustment, x: Floats, is_binary: bool) -> None:
        basis = self.basis = adjustment.basis
        self.adjustment, self.x, self.dispersion = adjustment, x, adjustment.dispersion
        level = 1 / math.sqrt(adjustment.weights.sum())
        self.scale = np.append(level, basis.layout.spread(np.sqrt(adjustment.theta)))
        self.owners = np.append(-1, basis.layout.spread(basis.owners))
        self.prior = (self.owners >= 0).astype(float)
        curvature, xy = np.diag(self.prior), np.zeros(len(self.scale))
        for _, y, columns, _ in self._chunks():
            curvature += columns @ columns.T
            xy += columns @ y
        self.inverse = np.linalg.inv(curvature)
        self.noise = self._noise(self.inverse @ xy, is_binary)

    def test(self, tested: Basis) -> Floats:
        terms, starts = np.unique(tested.owners, return_index=True)
        layout = Blocks(np.add.reduceat(tested.layout.sizes, starts))
        cross = np.zeros((len(self.scale), layout.width))
        squares, chunks = np.zeros(layout.width), self._chunks(tested)
        if is_small := len(self.x) * (len(cross) + layout.width) < CHUNK_CELLS:
            chunks = list(chunks)
        for _, _, others, own in chunks:
            cross += others @ own.T
            squares += np.einsum("ij,ij->i", own, own)
        # Twice over, once for the columns and once for the response: the score is then
        # exactly the product of y with the columns less ``explained`` of the others.
        owners = layout.spread(terms)
        once = self._solve(cross, owners)
        twice = self._solve(once * self.prior[:, None], owners)
        explained = once + twice
        scores, left = np.zeros((2, layout.width))

        def remainders() -> Iterator[tuple[slice, Floats]]:
            for rows, y, others, own in chunks if is_small else self._chunks(tested):
                own -= explained.T @ others
                scores[:] += own @ y
                left[:] += np.einsum("ij,ij->i", own, own)
                yield rows, own

        covariances = self._covariances(remainders(), layout)
        # What the penalty leaves of the other terms adds to the score's variance.
        missed = twice * self.prior[:, None] * math.sqrt(self.dispersion)
        found = np.full((len(terms), 2), np.nan)
        for t, j in enumerate(terms.tolist()):
            place = layout[t]
            weightings = [
                weights
                for weights in _weightings(tested, j)
                if weights @ left[place] > LEAST_LEFT * weights @ squares[place]
            ]
            covariance = covariances[t] + missed[:, place].T @ missed[:, place]
            found[t] = _statistic_and_pvalue(scores[place], covariance, weightings)
        return found

    def _chunks(
        self, tested: Basis | None = None
    ) -> Iterable[tuple[slice, Floats, Floats, Floats]]:
        """Rows, and at them the response, the others' columns and the tested ones."""

        def source(rows: Ints | slice) -> Floats:
            x, y = self.x[rows], self.adjustment.response[rows]
            others = columns_with_constant(self.basis, x) * self.scale[:, None]
            return np.vstack([y, others, *([matrix_of(tested, x)] if tested else [])])

        last = 1 + len(self.scale)
        for rows, xt in self._weighted(source):
            yield rows, xt[0], xt[1:last], xt[last:]

    def _weighted(
        self, source: Callable[[Ints | slice], Floats]
    ) -> Iterator[tuple[slice, Floats]]:
        size = max(CHUNK_CELLS // (len(self.scale) + BATCH_COLUMNS), 256)
        for rows in blocks(len(self.x), size):
            xt = source(rows)
            xt *= np.sqrt(self.adjustment.weights[rows])
            yield rows, xt

    def _noise(self, beta: Floats, is_binary: bool) -> Floats:
        noise = np.ones(len(self.x))
        typical = (1 - self.prior * self.inverse.diagonal()).sum() / len(noise)
        for rows, y, columns, _ in () if is_binary else self._chunks():
            leverages = (self.inverse @ columns * columns).sum(axis=0)
            power = np.clip(leverages / (HIGH_LEVERAGE * typical), 0.5, 1.0)
            errors = (y - beta @ columns) / (
                1 - np.minimum(leverages, MOST_LEVERAGE)
            ) ** power
            noise[rows] = pooled(errors, self.dispersion)
        return noise

    def _covariances(
        self, columns: Iterable[tuple[slice, Floats]], layout: Blocks
    ) -> list[Floats]:
        """Of each term's scores."""
        covariances = [np.zeros((size, size)) for size in layout.sizes]
        for rows, own in columns:
            own *= self.noise[rows]
            for t, covariance in enumerate(covariances):
                covariance += own[layout[t]] @ own[layout[t]].T
        return covariances

    def _solve(self, sides: Floats, without: Ints) -> Floats:
        """Each column's ridge coefficients, with its term in ``without`` left out."""
        found = self.inverse @ sides
        for j in np.intersect1d(without, self.owners).tolist():
            own, columns = np.flatnonzero(self.owners == j), without == j
            part = found[:, columns]
            block = self.inverse[np.ix_(own, own)]
            part -= self.inverse[:, own] @ np.linalg.solve(block, part[own])
            part[own] = 0.0
            found[:, columns] = part
        return found


class UnitTester(Tester):
    """For dependent rows, whose ``noise`` is the residuals once decorrelated.

    The scores have the covariance that the model gives them, enlarged for each column
    about which the units disagree more than that.
    """

    def _weighted(
        self, source: Callable[[Ints | slice], Floats]
    ) -> Iterator[tuple[slice, Floats]]:
        return cast(Precision, self.adjustment.precision).decorrelated(source)

    def _noise(self, beta: Floats, is_binary: bool) -> Floats:
        return np.concatenate([y - beta @ xt for _, y, xt, _ in self._chunks()])

    def _covariances(
        self, columns: Iterable[tuple[slice, Floats]], layout: Blocks
    ) -> list[Floats]:
        structure = cast(Precision, self.adjustment.precision).structure
        covariances = [np.zeros((size, size)) for size in layout.sizes]
        count = structure.dependence.count if structure.is_nested else 0
        scores, information = np.zeros((2, count, layout.width))
        for rows, own in columns:
            for t, covariance in enumerate(covariances):
                covariance += self.dispersion * own[layout[t]] @ own[layout[t]].T
            if count:
                structure.add_by_unit(scores, rows, own * self.noise[rows])
                structure.add_by_unit(information, rows, own**2)
        pairs = zip(scores.T, information.T, strict=True)
        sizes = np.sqrt([noise_ratio(*pair, self.dispersion) for pair in pairs])
        return [
            covariance * np.outer(sizes[layout[t]], sizes[layout[t]])
            for t, covariance in enumerate(covariances)
        ]


def _weightings(tested: Basis, j: int) -> list[Floats]:
    """For each test of term j, the weights of its columns' squared scores."""
    line, *curves = (tested.components[k] for k in np.flatnonzero(tested.owners == j))
    found = [np.pad(np.ones(line.size), (0, sum(c.size for c in curves)))]
    for curve in curves:
        variances = np.maximum(curve.variances, 1e-12)
        found += [np.pad(variances ** (p - 1), (line.size, 0)) for p in POWERS]
    return found


def _statistic_and_pvalue(
    scores: Floats, covariance: Floats, weightings: list[Floats]
) -> tuple[float, float]:
    """The statistic is the chi-square on one degree of freedom with that p-value."""
    logs = []
    for weights in weightings:
        used = np.flatnonzero(weights)
        roots = np.sqrt(weights[used])
        scaled = covariance[np.ix_(used, used)] * roots * roots[:, None]
        if (values := np.maximum(np.linalg.eigvalsh(scaled), 0.0)).any():
            logs.append(
                log_weighted_chi_square_tail(float(weights @ scores**2), values)
            )
    if not logs:
        return math.nan, math.nan
    log = log_combined(np.array(logs))
    return float(ndtri_exp(log - math.log(2)) ** 2), math.exp(log)
