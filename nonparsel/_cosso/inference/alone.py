"""Each term's score given all of the others, whether or not it was selected.

A fit of all the other terms is taken out of the term's columns and out of the response.
The score is the product of what is left, so its bias is a product of two small errors.
This is close to the generalised covariance measure of Shah and Peters (2020).
"""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple, cast

import numpy as np

from ..._inference import pooled
from ..._penalized import Blocks
from ..._penalized.columns import Dense
from ..._penalized.covariance import DependentRows
from ..._penalized.leverage import MOST_LEVERAGE
from ..._penalized.sandwich import HIGH_LEVERAGE
from ..._penalized.unit_noise import noise_ratio
from ..._penalized.working import DividedRows, IndependentRows
from ..._runtime.arrays import Floats, Ints
from ..._runtime.parallel import blocks
from ..._smooths.candidates import Block, CandidateBlocks
from ..._smooths.tensor_products import Basis
from ..robust import row_spread
from .draws import matrix_of
from .posterior import Posterior

# A curve is tested on so many cosines of its ranks, which see up to four waves, and a
# surface on twice as many products. A factor has them for each level, up to a limit.
FUNCTIONS, MOST_FUNCTIONS = 8, 120
# Bias in another term's curve would pass for signal, so variances are multiplied by it.
# A surface's is not, since it would then stand in for its own variables' curves.
UNDERSMOOTHING = 3.0
# A term with less than this share of its squares left is a copy of other terms.
LEAST_LEFT = 1e-9
# Alone, a curve has the size that its scores suggest, and at least this one.
LEAST_SIZE = 5.0
# These only trade memory for speed.
BATCH_COLUMNS, CHUNK_CELLS = 600, 1 << 21


class Alone(NamedTuple):
    """The ``scores`` of a term's columns, their covariance and their information.

    ``basis`` has the term's line, and then any curve. ``squares`` are its columns' own.
    """

    term: int
    basis: Basis
    scores: Floats
    covariance: Floats
    information: Floats
    squares: Floats

    def is_left(self, weights: Floats) -> bool:
        """Whether the other terms leave anything of the columns with these weights."""
        left = weights @ self.information.diagonal()
        return bool(left > LEAST_LEFT * weights @ self.squares)

    def posterior(self, dispersion: float) -> tuple[Floats, Floats]:
        """The mean, and R such that R'R is the covariance. Only a curve is shrunk."""
        variances = np.empty(len(self.scores))
        for k in range(len(self.basis.components)):
            own = self.basis.layout[k]
            unit = 1 / (self.squares[own].sum() or 1.0)
            variances[own] = unit / LEAST_LEFT
            if self.basis.components[-1].is_smooth:
                excess = self.scores[own] @ self.scores[own]
                excess -= self.covariance[own, own].trace()
                spread = dispersion * np.sum(self.information[own, own] ** 2) + 1e-300
                variances[own] = np.clip(
                    excess / spread, LEAST_SIZE * unit, variances[own]
                )
        scale, unit_prior = np.sqrt(variances), np.eye(len(variances))
        bread = np.linalg.inv(self.information * scale * scale[:, None] + unit_prior)
        meat = self.covariance * scale * scale[:, None] + dispersion * unit_prior
        values, vectors = np.linalg.eigh(bread @ meat @ bread.T)
        root = vectors * np.sqrt(np.maximum(values, 0.0)) @ vectors.T
        return scale * (bread @ (scale * self.scores)), root * scale


def batches(candidates: CandidateBlocks, terms: Iterable[int]) -> Iterator[Basis]:
    """The columns on which terms are tested, a few terms at a time."""
    batch: list[Block] = []
    width = 0
    for j in terms:
        line, *curves = candidates.blocks_of(j)
        smooth = sum(candidates.formula.terms[j].smooth)
        count = FUNCTIONS * min(smooth, 2) * candidates.plain[line].size
        own = [
            line,
            *(b._replace(leading=min(count, MOST_FUNCTIONS)) for b in curves[-1:]),
        ]
        if width > BATCH_COLUMNS:
            yield candidates.basis(batch)
            batch, width = [], 0
        batch += own
        width += sum(candidates[block].size for block in own)
    if batch:
        yield candidates.basis(batch)


def prior_scales(basis: Basis, theta: Floats) -> Floats:
    """Each column's prior standard deviation while another term is tested."""
    sizes = (sum(m.variable >= 0 for m in own.margins) for own in basis.components)
    room = [1 if size > 1 else UNDERSMOOTHING for size in sizes]
    return basis.layout.spread(np.sqrt(room * theta))


class Tester:
    """Columns are weighted, and scaled to a prior variance of one.

    ``inverse`` is that of the curvature with all terms in, and is updated to drop one.
    ``noise`` has the size of each row's error. A residual is divided by the root of
    one less its leverage, and by the whole of it at high leverage.
    """

    def __init__(self, posterior: Posterior, used: Ints, response: Floats) -> None:
        basis = self.basis = posterior.basis.take(used)
        self.model, self.x = posterior.model, posterior.source.design.x
        self.dispersion, self.weights = posterior.dispersion, self._weights(posterior)
        self.response = response - np.average(response, weights=self.weights)
        sizes = prior_scales(basis, posterior.fit.theta[used])
        self.scale = np.append(1 / math.sqrt(self.weights.sum()), sizes)
        self.owners = np.append(-1, basis.layout.spread(basis.owners))
        self.prior = (self.owners >= 0).astype(float)
        self._whole: Floats | None = None
        curvature, xy = np.zeros((len(self.scale),) * 2), np.zeros(len(self.scale))
        for _, y, columns, _ in self._chunks():
            curvature += columns @ columns.T
            xy += columns @ y
        self._invert(curvature)
        self.noise = self._noise(posterior, self.inverse @ xy)

    @staticmethod
    def of(posterior: Posterior, used: Ints) -> Tester:
        """Beside these of its components."""
        if isinstance(model := posterior.model, DependentRows):
            return UnitTester(posterior, used, model.response)
        kind = RiskSetTester if isinstance(model, DividedRows) else Tester
        return kind(posterior, used, cast(IndependentRows, model).linearised[0])

    def scores(self, tested: Basis) -> list[Alone]:
        terms, starts = np.unique(tested.owners, return_index=True)
        layout = Blocks(np.add.reduceat(tested.layout.sizes, starts))
        cross, chunks = np.zeros((len(self.scale), layout.width)), self._chunks(tested)
        grams = [np.zeros((size, size)) for size in layout.sizes]
        if is_small := len(self.x) * (len(cross) + layout.width) < CHUNK_CELLS:
            chunks = list(chunks)
        for _, _, others, own in chunks:
            cross += others @ own.T
            _add_squares(grams, own, layout)
        # Twice over, once for the columns and once for the response: the score is then
        # exactly the product of y with the columns less ``explained`` of the others.
        owners = layout.spread(terms)
        once = self._solve(cross, owners)
        twice = self._solve(once * self.prior[:, None], owners)
        explained = once + twice
        scores = np.zeros(layout.width)

        def remainders() -> Iterator[tuple[slice, Floats]]:
            for rows, y, others, own in chunks if is_small else self._chunks(tested):
                own -= explained.T @ others
                scores[:] += own @ y
                yield rows, own

        covariances = self._covariances(remainders(), layout)
        # What the penalty leaves of the other terms adds to the score's variance.
        missed = twice * self.prior[:, None] * math.sqrt(self.dispersion)
        ends, found = [*starts.tolist(), len(tested.owners)], []
        for t, j in enumerate(terms.tolist()):
            own_columns = layout[t]
            found.append(
                Alone(
                    j,
                    tested.take(np.arange(ends[t], ends[t + 1])),
                    scores[own_columns],
                    covariances[t] + missed[:, own_columns].T @ missed[:, own_columns],
                    grams[t] - explained[:, own_columns].T @ cross[:, own_columns],
                    grams[t].diagonal(),
                )
            )
        return found

    def _chunks(
        self, tested: Basis | None = None
    ) -> Iterable[tuple[slice, Floats, Floats, Floats]]:
        """Rows, and at them the response, the others' columns and the tested ones."""

        def source(rows: Ints | slice) -> Floats:
            x = self.x[rows]
            own = [matrix_of(tested, x)] if tested else []
            return np.vstack([self.response[rows], self._others(rows), *own])

        last = 1 + len(self.scale)
        for rows, xt in self._weighted(source):
            yield rows, xt[0], xt[1:last], xt[last:]

    def _others(self, rows: Ints | slice) -> Floats:
        """A small table's are kept."""

        def at(x: Floats) -> Floats:
            columns = np.vstack([np.ones(len(x)), matrix_of(self.basis, x)])
            return columns * self.scale[:, None]

        if len(self.x) * len(self.scale) > CHUNK_CELLS:
            return at(self.x[rows])
        if self._whole is None:
            self._whole = at(self.x)
        return self._whole[:, rows]

    def _weighted(
        self, source: Callable[[Ints | slice], Floats]
    ) -> Iterator[tuple[slice, Floats]]:
        size = max(CHUNK_CELLS // (len(self.scale) + BATCH_COLUMNS), 256)
        for rows in blocks(len(self.x), size):
            xt = source(rows)
            xt *= np.sqrt(self.weights[rows])
            yield rows, xt

    def _weights(self, posterior: Posterior) -> Floats:
        """Where the family leaves the noise's size open, they follow it, for power."""
        source, weights, fit = posterior.source, self.model.weights, posterior.fit
        design = source.design
        is_open = source.settings.family.is_least_squares and posterior.is_robust
        if not is_open or source.state.mixed or source.state.spread is not None:
            return weights
        fitted = fit.intercept + posterior.columns.times(fit.beta) + design.offset
        squares = weights * (design.y - fitted) ** 2
        if not squares.any():
            return weights
        ratios = row_spread(design, fitted) ** -2
        return weights * ratios * squares.sum() / (squares @ ratios)

    def _noise(self, posterior: Posterior, beta: Floats) -> Floats:
        data, noise = self.model.data, np.full(len(self.x), self.dispersion**0.5)
        if data.family.has_known_noise(data.response) or not posterior.is_robust:
            return noise
        typical = (1 - self.prior * self.inverse.diagonal()).sum() / len(noise)
        for rows, y, columns, _ in self._chunks():
            leverages = (self.inverse @ columns * columns).sum(axis=0)
            power = np.clip(leverages / (HIGH_LEVERAGE * typical), 0.5, 1.0)
            left = 1 - np.minimum(leverages, MOST_LEVERAGE)
            noise[rows] = pooled((y - beta @ columns) / left**power, self.dispersion)
        return noise

    def _covariances(
        self, columns: Iterable[tuple[slice, Floats]], layout: Blocks
    ) -> list[Floats]:
        """Of each term's scores."""
        covariances = [np.zeros((size, size)) for size in layout.sizes]
        for rows, own in columns:
            own *= self.noise[rows]
            _add_squares(covariances, own, layout)
        return covariances

    def _invert(self, gram: Floats) -> None:
        curvature = gram + np.diag(self.prior)
        units = np.outer(*[curvature.diagonal() ** -0.5] * 2)
        self.inverse = np.linalg.inv(curvature * units) * units

    def _from_sums(
        self,
        tested: Basis,
        gram: Floats,
        scores: Floats,
        covariance: Callable[[Floats, int], Floats],
    ) -> list[Alone]:
        """`scores`, from the sums of the tested columns and then the others, unscaled.

        ``covariance`` is that of a term's scores, given the combinations that they are.
        """
        owners, width = tested.layout.spread(tested.owners), tested.layout.width
        once = self._solve(gram[width:, :width] * self.scale[:, None], owners)
        twice = self._solve(once * self.prior[:, None], owners)
        left = np.vstack([np.eye(width), -(once + twice) * self.scale[:, None]])
        missed, found = twice * self.prior[:, None] * math.sqrt(self.dispersion), []
        for j in np.unique(owners).tolist():
            own = tested.columns_of(j)
            found.append(
                Alone(
                    j,
                    tested.take(np.flatnonzero(tested.owners == j)),
                    scores @ left[:, own],
                    covariance(left[:, own], j) + missed[:, own].T @ missed[:, own],
                    gram[own] @ left[:, own],
                    gram.diagonal()[own],
                )
            )
        return found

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
        return cast(DependentRows, self.model).precision.decorrelated(source)

    def _noise(self, posterior: Posterior, beta: Floats) -> Floats:
        return np.concatenate([y - beta @ xt for _, y, xt, _ in self._chunks()])

    def _covariances(
        self, columns: Iterable[tuple[slice, Floats]], layout: Blocks
    ) -> list[Floats]:
        structure = cast(DependentRows, self.model).precision.structure
        covariances = [np.zeros((size, size)) for size in layout.sizes]
        count = structure.dependence.count if structure.is_nested else 0
        scores, information = np.zeros((2, count, layout.width))
        for rows, own in columns:
            _add_squares(covariances, own, layout)
            if count:
                structure.add_by_unit(scores, rows, own * self.noise[rows])
                structure.add_by_unit(information, rows, own**2)
        pairs = zip(scores.T, information.T, strict=True)
        sizes = np.sqrt([noise_ratio(*pair, self.dispersion) for pair in pairs])
        return [
            self.dispersion * covariance * np.outer(sizes[layout[t]], sizes[layout[t]])
            for t, covariance in enumerate(covariances)
        ]


class RiskSetTester(Tester):
    """For strata and late entry, where no weighting of rows gives the curvature.

    The same scores are worked out from the model's sums. Under groups, a term's
    covariance is enlarged by the mean disagreement about its columns.
    """

    def __init__(self, posterior: Posterior, used: Ints, response: Floats) -> None:
        super().__init__(posterior, used, response)
        curvature = self._sums(self._others(slice(None)))[0]
        curvature[0, 0] = 1.0  # The baseline has taken the constant's place.
        self._invert(curvature)

    def scores(self, tested: Basis) -> list[Alone]:
        others, own = self._others(slice(None)), matrix_of(tested, self.x)
        xt, data = np.vstack([own, others / self.scale[:, None]]), self.model.data
        gram, xy = self._sums(xt)

        def covariance(left: Floats, j: int) -> Floats:
            # The term's own fit would hide the noise in just these columns.
            beta = self._solve((xy[len(own) :] * self.scale)[:, None], np.array([j]))
            null = cast(DividedRows, data.at(beta[:, 0] @ others + data.offset))
            found, ratios = left.T @ gram @ left, [*map(null.unit_noise, left.T @ xt)]
            return found * np.average(ratios, weights=abs(found.diagonal()) + 1e-300)

        # A column may vary only between risk sets, and is then a copy of the baselines.
        squares = own**2 @ self.weights
        found = self._from_sums(tested, gram, xy, covariance)
        return [a._replace(squares=squares[tested.columns_of(a.term)]) for a in found]

    def _sums(self, xt: Floats) -> tuple[Floats, Floats]:
        sums = self.model.sums(Dense(Blocks([len(xt)]), xt)).tall()
        return sums.gram, sums.xwy


def _add_squares(totals: list[Floats], columns: Floats, layout: Blocks) -> None:
    for t, total in enumerate(totals):
        total += (own := columns[layout[t]]) @ own.T
