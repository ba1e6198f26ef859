"""The evidence for blocks that are not in a model, with its variances held fixed."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._core.ridge import solve_ridge
from ..._core.tables import shift_and_scale
from ..._penalized import Blocks
from ..._rows import subsample
from ..._runtime.arrays import Floats, Ints
from ..._smooths.candidates import Block
from ..._smooths.discretised import FEW_ROWS, tables_of
from ..._smooths.tensor_products import Component
from .models import BlockModel, Fitter

# Ratios of signal to noise at which a block is tried. REML then refines the best.
RATIOS = np.geomspace(0.1, 1e9, 24)
# A sample may lack the few rows at which a block varies. So its information is taken to
# be at least this share of a typical column's, in every direction.
LEAST_INFORMATION = 1e-9
# A direction counts as seen if all rows have at most this multiple of its information.
SEEN = 1.5
# A column of the model that spends less than this degree of freedom explains too little
# of any candidate to be worth its cost.
LEAST_EDF = 0.1
# A candidate's information is found again once the model's degrees of freedom have
# changed by this factor.
STALE = 1.5
# A row that the fit all but interpolates would have a held-out error without bound.
MOST_LEVERAGE = 0.95
# Of a batch of candidates. It changes only speed: a round should have several to share.
MOST_CELLS = 1 << 19


class Proposal(NamedTuple):
    """A log Bayes factor, and the variance that gives it."""

    block: Block
    evidence: float
    variance: float


class Information(NamedTuple):
    """The eigenvalues and vectors of what a model leaves of a block's Gram matrix.

    ``noise`` is as in `Proposer.noise_ratios`, but rough, and only for interactions.
    """

    values: Floats
    vectors: Floats
    trace: float
    noise: float
    model_edf: float


class SampledModel(NamedTuple):
    """A model at the sample, in its ``used`` columns, which have the inverse Cholesky
    ``factor``. ``whitened`` is E such that E'E is the smoother matrix.
    """

    model: BlockModel
    weights: Floats
    used: Ints
    factor: Floats
    whitened: Floats


class Proposer:
    """Gradients come from all rows. With many, the information comes from a sample."""

    def __init__(self, fitter: Fitter, order: Ints) -> None:
        self.fitter, self.candidates, self.rows = fitter, fitter.candidates, fitter.rows
        self.runner = fitter.rows.runner
        self.sample: Ints | slice = slice(None)
        if len(order) > FEW_ROWS:
            self.sample = subsample(order, FEW_ROWS)
            self.rows = fitter.rows.take(self.sample)
        self.is_binary = fitter.whole.family.has_known_noise(fitter.whole.response)
        self._known: dict[Block, Information] = {}
        self._smoother: SampledModel | None = None

    def propose(
        self,
        model: BlockModel,
        blocks: Sequence[Block],
        promising: Callable[[Proposal], bool],
    ) -> list[Proposal]:
        """Information from a like model is reused, unless the result is promising."""
        components = [self.candidates[block] for block in blocks]
        layout = Blocks([component.size for component in components])
        gradient = self.fitter.rows.sums(components, model.gradient)
        gradients = {block: gradient[layout[k]] for k, block in enumerate(blocks)}
        edf = 1 + sum(model.edf.values())
        known = [
            block
            for block in blocks
            if block in self._known
            and 1 / STALE < self._known[block].model_edf / edf < STALE
        ]
        found = {p.block: p for p in self._tried(model, known, gradients)}
        fresh = [b for b in blocks if b not in found or promising(found[b])]
        if fresh:
            self._smoother_of(model)  # The threads share it.
        inform = partial(self._inform, model, edf=edf)
        list(self.runner.share(inform, list(self._batches(fresh))))
        found |= {p.block: p for p in self._tried(model, fresh, gradients)}
        return [found[block] for block in blocks]

    def noise_ratios(self, model: BlockModel) -> dict[int, float]:
        """For each term, the noise at the rows that it rests on, over the usual noise.

        The noise is read from leave-one-out residuals, so a term that has only fitted
        an outlier or two gets a large ratio. No ratio is below one.
        """
        if self.is_binary:
            return {}
        smoother, weights = self._smoother_of(model), model.weights[self.sample]
        leverages = np.minimum((smoother.whitened**2).sum(axis=0), MOST_LEVERAGE)
        leverages *= len(weights) / len(model.weights)
        squares = model.gradient[self.sample] ** 2 / weights / (1 - leverages) ** 2
        influence = self.runner.product(smoother.factor.T, smoother.whitened) ** 2
        terms = np.array([block.term for block in model.blocks], dtype=np.intp)
        owners = model.columns.blocks.spread(terms)[smoother.used]
        noise, total = (
            np.bincount(owners, v) for v in (influence @ squares, influence.sum(axis=1))
        )
        usual = model.reml.dispersion / (1 - leverages.mean())
        return {j: max(noise[j] / total[j] / usual, 1.0) for j in set(owners.tolist())}

    def _tried(
        self, model: BlockModel, blocks: Sequence[Block], gradients: dict[Block, Floats]
    ) -> Iterator[Proposal]:
        if not blocks:
            return
        known = [self._known[block] for block in blocks]
        layout = Blocks([len(own.values) for own in known])
        scores = [
            gradients[b] @ own.vectors for b, own in zip(blocks, known, strict=True)
        ]
        noise = model.reml.dispersion * np.array([own.noise for own in known])
        squares = np.concatenate(scores) ** 2 / layout.spread(noise)
        trials = RATIOS[:, None] / np.array([own.trace for own in known])
        trials = np.minimum(trials, self.fitter.highest)
        each = trials.repeat(layout.sizes, axis=1)
        spread = 1 + each * np.concatenate([own.values for own in known])
        factors = layout.sums(each * squares / spread - np.log(spread)) / 2
        best = factors.argmax(axis=0), np.arange(len(blocks))
        yield from map(Proposal, blocks, factors[best].tolist(), trials[best].tolist())

    def _batches(self, blocks: Sequence[Block]) -> Iterator[Sequence[Block]]:
        start = width = 0
        for end, block in enumerate(blocks, 1):
            width += self.candidates[block].size
            if width * len(self.rows) > MOST_CELLS or end == len(blocks):
                yield blocks[start:end]
                start, width = end, 0

    def _inform(self, model: BlockModel, blocks: Sequence[Block], edf: float) -> None:
        smoother = self._smoother_of(model)
        weights, factor = smoother.weights, smoother.whitened
        components = [self.candidates[block] for block in blocks]
        layout = Blocks([component.size for component in components])
        columns = self._weighted(self.rows.matrix(components), model, weights)
        shared, least = columns @ factor.T, LEAST_INFORMATION * weights.sum()
        noise = self._noise(smoother, columns, components)
        for places, _ in layout.by_size():
            slices = [layout[k] for k in places]
            alone = np.array([columns[s] @ columns[s].T for s in slices])
            left = alone - np.array([shared[s] @ shared[s].T for s in slices])
            traces = np.maximum(np.trace(alone, axis1=1, axis2=2), least)
            for place, k in enumerate(
                places if self.rows is not self.fitter.rows else ()
            ):
                left[place] += traces[place] * self._unseen(model, components[k])
            for k, values, vectors, trace in zip(
                places, *np.linalg.eigh(left), traces, strict=True
            ):
                values = np.maximum(values, least / len(values))
                self._known[blocks[k]] = Information(
                    values, vectors, trace, noise[k], edf
                )

    def _unseen(self, model: BlockModel, component: Component) -> Floats | float:
        """A curve's information in the tails that the sample lacks, over its trace."""
        if len(component.margins) > 1:
            return 0.0
        (table,), weights = tables_of(component), model.weights
        values, grids = table.values[component.picks[0]], (table.grid, table.grid)
        whole, sampled = (
            values @ products @ values.T / products.sum()
            for products in (
                self.fitter.rows.products(weights, grids),
                self.rows.at_nodes(grids, weights[self.sample]),
            )
        )
        sizes, vectors = np.linalg.eigh(whole - SEEN * sampled)
        return (vectors * np.maximum(sizes, 0.0)) @ vectors.T / (whole.trace() + 1e-300)

    def _noise(
        self,
        smoother: SampledModel,
        columns: Floats,
        components: Sequence[Component],
    ) -> Floats:
        """As in `Information`."""
        pairs = [len(component.margins) > 1 for component in components]
        if self.is_binary or not any(pairs):
            return np.ones(len(components))
        layout, weights = Blocks([c.size for c in components]), smoother.weights
        squares = smoother.model.gradient[self.sample] ** 2 / weights + 1e-300
        both = np.column_stack([squares / squares.mean(), np.ones(len(squares))])
        local, total = layout.sums(np.square(columns) @ both, axis=0).T
        least = LEAST_INFORMATION * weights.sum()
        return np.maximum(local / (total + least) * pairs, 1.0)

    def _weighted(self, columns: Floats, model: BlockModel, weights: Floats) -> Floats:
        means = columns @ weights * (self.fitter.whole.has_intercept / weights.sum())
        shift_and_scale(columns, means, np.sqrt(weights))
        return columns

    def _smoother_of(self, model: BlockModel) -> SampledModel:
        if self._smoother is None or self._smoother.model is not model:
            weights = model.weights[self.sample]
            weights = weights * (model.quadratic.totals.weight / weights.sum())
            used = np.flatnonzero(model.reml.laplace.variances < 1 - LEAST_EDF)
            scale = model.columns.blocks.spread(np.sqrt(model.fit.theta))[used]
            columns = self.rows.matrix([self.candidates[b] for b in model.blocks])
            columns = self._weighted(columns[used], model, weights)
            if self.rows is self.fitter.rows:
                gram = model.quadratic.cross(used, used)
            else:
                gram = columns @ columns.T
            factor = solve_ridge(gram, scale, scale, True)[2]
            self._smoother = SampledModel(
                model,
                weights,
                used,
                factor,
                self.runner.product(factor * scale, columns),
            )
        return self._smoother
