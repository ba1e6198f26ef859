"""A set of blocks, fitted with a variance for each."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._penalized import Columns, Fit, LeastSquares, Likelihood, VarianceBounds
from ..._penalized.bounds import dispersion_range, variance_bounds
from ..._penalized.elimination import Elimination
from ..._penalized.gram import Tall
from ..._penalized.reml import ROUGH, REMLFit, at_variances, reml
from ..._runtime.arrays import Floats, Ints
from ..._smooths.candidates import Block, CandidateBlocks
from ..._smooths.discretised import DiscretisedRows, total_over

# While a model grows, its variances are tuned only to this much log-likelihood.
GROWING = 1.0
# Other families alternate between the fit and its variances at most so many times, and
# until the variances gain less than this in log-likelihood.
MOST_ALTERNATIONS, SETTLED = 4, 0.5
# Each alternation ends with a Newton step, so its Fisher scoring may stop early.
NEAR_ENOUGH = 0.03
# Where classes separate, no variance is large enough. A block's is held to one for so
# many rows: a standard deviation of 2.5 logits at 50 rows, and no limit at many.
ROWS_A_UNIT_VARIANCE = 8


@dataclass(frozen=True, eq=False)
class BlockModel:
    """``quadratic`` is least squares of the working ``response``, with ``weights``."""

    blocks: tuple[Block, ...]
    columns: Columns
    response: Floats
    weights: Floats
    quadratic: LeastSquares
    bounds: VarianceBounds
    reml: REMLFit

    @property
    def fit(self) -> Fit:
        return self.reml.fit

    @cached_property
    def variances(self) -> dict[Block, float]:
        return dict(zip(self.blocks, self.fit.theta.tolist(), strict=True))

    @cached_property
    def edf(self) -> dict[Block, float]:
        edf = self.columns.blocks.sums(1 - self.reml.laplace.variances)
        return dict(zip(self.blocks, edf.tolist(), strict=True))

    @cached_property
    def terms(self) -> set[int]:
        """Those with a variance of their own."""
        return {block.term for block in self.blocks if not block.pool}

    @cached_property
    def is_pooled(self) -> bool:
        return any(block.pool for block in self.blocks)

    @cached_property
    def gradient(self) -> Floats:
        """Of the log-likelihood in each linear predictor, times the dispersion."""
        fitted = self.fit.intercept + self.columns.times(self.fit.beta)
        return self.weights * (self.response - fitted)

    def columns_of(self, blocks: Sequence[Block]) -> Ints:
        return np.concatenate(
            [np.empty(0, np.intp), *map(self._columns.__getitem__, blocks)]
        )

    def elimination(self) -> Elimination:
        rows = self.quadratic.rows - self.quadratic.has_intercept
        return Elimination(self.columns.blocks, self.reml, rows, self.bounds.dispersion)

    @cached_property
    def _columns(self) -> dict[Block, Ints]:
        layout = self.columns.blocks
        each = np.arange(layout.width)
        return {block: each[layout[k]] for k, block in enumerate(self.blocks)}


class Fitter:
    """Fits any blocks of the candidates. Those that are ``held`` never reach zero."""

    def __init__(
        self,
        candidates: CandidateBlocks,
        rows: DiscretisedRows,
        whole: Likelihood,
        held: set[Block],
    ) -> None:
        self.candidates, self.rows, self.held = candidates, rows, held
        self.held_terms = {block.term for block in held}
        self.whole = dataclasses.replace(
            whole, columns=rows.columns(candidates.basis([]))
        )
        null = self.whole.ridge(np.empty(0))
        self.null_intercept, self.working = null.intercept, self.whole.working(null)
        deviance = self.whole.deviance(null)
        self.dispersion = dispersion_range(whole.family, whole.response, deviance)
        #: Whether every search for variances did.
        self.converged = True
        self.highest = np.inf
        if whole.family.can_separate(whole.response):
            self.highest = whole.weights.sum() / ROWS_A_UNIT_VARIANCE

    def fit(
        self,
        variances: Mapping[Block, float],
        near: BlockModel | None = None,
        tolerance: float | None = ROUGH,
    ) -> BlockModel:
        """By REML from these variances, or at them if ``tolerance`` is None."""
        blocks = tuple(sorted(variances))
        theta = np.array([variances[block] for block in blocks])
        working = self.working if near is None else (near.response, near.weights)
        if near is not None and variances.keys() <= near.variances.keys():
            places = np.flatnonzero([block in variances for block in near.blocks])
            columns = near.columns.take_terms(places)
            quadratic: LeastSquares = near.quadratic.restrict(places)
        else:
            columns = self.rows.columns(self.candidates.basis(blocks))
            quadratic = self._widened(near, blocks, columns, working)
        model = self._tuned(blocks, columns, working, quadratic, theta, tolerance)
        for _ in range(0 if self.whole.family.is_least_squares else MOST_ALTERNATIONS):
            problem = dataclasses.replace(self.problem(model), tolerance=NEAR_ENOUGH)
            theta = model.fit.theta
            working = problem.working(problem.ridge(theta, self._start(model, near)))
            quadratic, near = self._tall(model.columns, working), model
            model = self._tuned(
                near.blocks, near.columns, working, quadratic, theta, tolerance
            )
            before = at_variances(quadratic, near.bounds, theta).likelihood
            if model.reml.likelihood < before + SETTLED:
                break
        return model

    def problem(self, model: BlockModel) -> Likelihood:
        return dataclasses.replace(self.whole, columns=model.columns)

    def gain(self, model: BlockModel, over: BlockModel) -> float:
        """In restricted log-likelihood, exactly or by Laplace's approximation."""
        if self.whole.family.is_least_squares:
            return model.reml.likelihood - over.reml.likelihood
        ours, theirs = (
            self._objective(m, m.fit) / over.reml.dispersion
            + m.reml.laplace.logdet
            + m.quadratic.has_intercept * np.log(m.quadratic.totals.weight)
            for m in (model, over)
        )
        return float(theirs - ours) / 2

    def _tall(self, columns: Columns, working: tuple[Floats, Floats]) -> LeastSquares:
        quadratic = columns.least_squares(*working, self.whole.has_intercept)
        return quadratic.tall()

    def _widened(
        self,
        near: BlockModel | None,
        blocks: tuple[Block, ...],
        columns: Columns,
        working: tuple[Floats, Floats],
    ) -> LeastSquares:
        """Least squares on the blocks, with the products that ``near`` has already."""
        shared = [block for block in blocks if near and block in near.variances]
        # Curves alone are summed at their nodes, which is quicker still.
        if near is None or not any(self.candidates[b].margins[1:] for b in shared):
            return self._tall(columns, working)
        fresh = np.flatnonzero([block not in near.variances for block in blocks])
        new, known = columns.blocks.take(fresh)[1], near.columns_of(shared)
        old = np.delete(np.arange(columns.blocks.width), new)
        (y, weights), totals = working, near.quadratic.totals
        gram, (xwy, means) = (
            np.empty((len(old) + len(new),) * 2),
            np.zeros((2, len(old) + len(new))),
        )
        gram[np.ix_(old, old)] = near.quadratic.cross(known, known)
        xwy[old], means[old] = near.quadratic.xwy[known], totals.x_mean[known]

        def sums(rows: slice, matrix: Floats) -> Floats:
            weighted, centred = matrix[new] * weights[rows], y[rows] - totals.y_mean
            return np.column_stack(
                [weighted @ matrix.T, weighted @ centred, weighted.sum(axis=1)]
            )

        found = total_over(columns, sums)
        products, xwy[new] = found[:, :-2], found[:, -2]
        means[new] = found[:, -1] * totals.intercept / totals.weight
        gram[new] = products - totals.weight * np.outer(means[new], means)
        gram[:, new] = gram[new].T
        return Tall(columns.blocks, totals._replace(x_mean=means), xwy, gram)

    def _tuned(
        self,
        blocks: tuple[Block, ...],
        columns: Columns,
        working: tuple[Floats, Floats],
        quadratic: LeastSquares,
        theta: Floats,
        tolerance: float | None,
    ) -> BlockModel:
        """The model of those blocks that keep some variance."""
        bounds = self._bounds(blocks, quadratic)
        if tolerance is None:
            found = at_variances(quadratic, bounds, theta)
        else:
            numbers: dict[object, int] = {}
            ties = [numbers.setdefault(b.pool or b, len(numbers)) for b in blocks]
            found = reml(quadratic, bounds, theta, None, tolerance, np.array(ties))
            self.converged &= found.fit.converged
        if len(terms := found.terms) < len(blocks):
            blocks = tuple(blocks[k] for k in terms)
            columns, quadratic = columns.take_terms(terms), quadratic.restrict(terms)
            fit = found.laplace.fit._replace(converged=found.fit.converged)
            found = found._replace(terms=np.arange(len(terms)), fit=fit)
            bounds = self._bounds(blocks, quadratic)
        return BlockModel(blocks, columns, *working, quadratic, bounds, found)

    def _bounds(
        self, blocks: tuple[Block, ...], quadratic: LeastSquares
    ) -> VarianceBounds:
        terms = self.candidates.formula.terms
        held = np.array([block in self.held for block in blocks], dtype=bool)
        smooth = np.array([any(terms[b.term].smooth) for b in blocks], dtype=bool)
        bounds = variance_bounds(quadratic.traces, held, smooth, self.dispersion)
        highest = np.maximum(np.minimum(bounds.highest, self.highest), bounds.lowest)
        return dataclasses.replace(bounds, highest=highest)

    def _start(self, model: BlockModel, near: BlockModel | None) -> Fit | None:
        """The last Newton step, shortened if it overshot."""
        fit, before = model.fit, np.zeros_like(model.fit.beta)
        level = self.null_intercept if near is None else near.fit.intercept
        if near is not None and (
            both := [b for b in model.blocks if b in near.variances]
        ):
            before[model.columns_of(both)] = near.fit.beta[near.columns_of(both)]
        trials = [
            fit._replace(
                intercept=level + share * (fit.intercept - level),
                beta=before + share * (fit.beta - before),
            )
            for share in (1.0, 0.5, 0.0)
        ]
        # The objective is convex along the step, so the first rise ends the search.
        best, least = trials[0], self._objective(model, trials[0])
        for trial in trials[1:]:
            if (objective := self._objective(model, trial)) >= least and least < np.inf:
                break
            best, least = trial, objective
        return best

    def _objective(self, model: BlockModel, fit: Fit) -> float:
        penalty = model.columns.blocks.sums(fit.beta**2) @ (1 / fit.theta)
        with np.errstate(all="ignore"):
            total = self.problem(model).deviance(fit) + penalty
        return float(total) if np.isfinite(total) else np.inf
