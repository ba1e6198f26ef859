"""A bootstrap's draws, and the bands that they give, on arrays."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from .._families import Family
from .._formula import Design
from .._formula.gaps import NewGaps
from .._rows import subsample
from .._runtime.arrays import Floats, Ints
from .._runtime.parallel import Runner, blocks, single_threaded_blas
from ..exceptions import DataError
from .comparisons import Comparison, compare
from .intervals import BLOCK_POINTS, Band, averaged, band_over, stretched
from .prediction import HeldOut, Predictive
from .resampler import PointDraws, Refits, Resampler

# Enough rows to know a mean width or variance to within a few percent.
SAMPLE_ROWS = 300
# Gauss-Hermite quadrature, to average over the normal effects of a new group.
NODES, CHANCES = np.polynomial.hermite_e.hermegauss(15)
CHANCES = CHANCES / CHANCES.sum()
# The links stop about so far short of 0 and 1, so a limit that is there has no bound.
NEAREST_CERTAINTY = 1e-13
# Any key but the draws' own gives independent normals.
DOUBT_KEY = 1
# From fewer rows, the spread of errors in a variable's gaps is unsure by over a tenth.
FEW_GAPS = 50


@dataclass(frozen=True, eq=False)
class Draws:
    """Each ``x`` has complete rows of the design's variables."""

    resampler: Resampler
    refits: Refits
    design: Design
    family: Family
    runner: Runner
    fitted_linear: Callable[[], Floats]

    @cached_property
    def sample(self) -> Ints:
        """Rows spread over the response, to stand for all of them."""
        order = self.resampler.weights.order
        if len(order) <= 2 * SAMPLE_ROWS:
            return order
        return subsample(order, SAMPLE_ROWS, "strides")

    def term_values(self, x: Floats, chosen: Ints) -> Floats:
        """Rows by draws, of the one chosen term."""
        if not len(x):
            return np.empty((0, len(self.refits.draws)))
        evaluate = self._stretched(self.resampler.terms, chosen=chosen)
        order = self.resampler.arrangement(x)
        parts = [x[order[part]] for part in blocks(len(x), BLOCK_POINTS)]
        found = self.runner.map(evaluate, parts, "Draws")
        values = np.concatenate([part.draws[..., 0].T for part in found])
        return values[np.argsort(order)]

    def sum_band(
        self, x: Floats, chosen: Ints, alpha: float, simultaneous: bool
    ) -> Band:
        """For the sum of the chosen terms."""
        if len(chosen) == 1:
            return Band(*map(np.ravel, self.term_band(x, chosen, alpha, simultaneous)))
        terms = self._stretched(self.resampler.terms, chosen=chosen)
        return self._band(partial(_summed, terms), x, (), alpha, simultaneous, True)

    def comparison_band(
        self, comparison: Comparison, alpha: float, simultaneous: bool
    ) -> Band:
        """For each row's comparison."""
        cases, evaluate = comparison.cases(), self._comparing(comparison)
        order = self._arranged(comparison)
        band = self._band(
            evaluate,
            cases[order],
            (),
            alpha,
            simultaneous,
            not comparison.as_means,
            comparison,
        )
        return Band(*(part[np.argsort(order)] for part in band))

    def mean_comparison_band(
        self,
        comparison: Comparison,
        groups: Ints,
        weights: Floats,
        alpha: float,
        doubt: float = 0.0,
    ) -> Band:
        """For the weighted mean of the rows' comparisons in each of groups 0, 1, ...

        ``doubt`` is a variance that the draws lack.
        """
        means = self._means(comparison, groups, weights)
        if doubt:
            normals = self.resampler.weights.normals(1, DOUBT_KEY)[self.refits.draws, 0]
            means[:, 1:] += np.sqrt(doubt) * normals
        return self._band(_unstacked, means, (), alpha, False, True, comparison)

    def log_ratio_band(
        self, comparison: Comparison, groups: Ints, weights: Floats, alpha: float
    ) -> Band:
        """The same, for the log of the first side's mean over the second's."""
        logs = []
        for side in (comparison.weights > 0, comparison.weights < 0):
            means = self._means(
                comparison._replace(weights=side.astype(float)), groups, weights
            )
            centres = means[:, 1:].mean(axis=1, keepdims=True)
            if (means[:, 0] <= 0).any() or (centres <= 0).any():
                raise DataError(
                    "A mean is zero or negative, so there is no ratio to give. Leave "
                    "out exponentiate."
                )
            draws = np.log(centres) + means[:, 1:] / centres - 1
            logs.append(np.column_stack([np.log(means[:, 0]), draws]))
        # Where events are few, the log of a mean is about the linear predictor.
        ratios, linear = logs[0] - logs[1], comparison._replace(of_mean=False)
        return self._band(_unstacked, ratios, (), alpha, False, True, linear)

    def _means(self, comparison: Comparison, groups: Ints, weights: Floats) -> Floats:
        """For each group, the estimate and then its draws."""
        cases, order = comparison.cases(), self._arranged(comparison)
        parts = [order[part] for part in blocks(len(order), BLOCK_POINTS)]
        totals, sums = np.zeros((2, groups.max() + 1, 1 + len(self.refits.draws)))
        evaluate, tasks = self._comparing(comparison), [cases[rows] for rows in parts]
        with single_threaded_blas():
            found = self.runner.map(evaluate, tasks, "Intervals")
            for rows, spread in zip(parts, found, strict=True):
                own = weights[rows, None]
                drawn = self.resampler.averaging_weights(
                    self.refits, comparison.x[rows, 0]
                )
                if drawn is not None:
                    own = own * np.pad(drawn, ((0, 0), (1, 0)), constant_values=1)
                np.add.at(totals, groups[rows], np.vstack([*spread]).T * own)
                np.add.at(sums, groups[rows], own)
        return totals / sums

    def term_band(
        self, x: Floats, chosen: Ints, alpha: float, simultaneous: bool
    ) -> Band:
        def band_of(chosen: Ints, x: Floats) -> Band:
            evaluate = self._stretched(self.resampler.terms, chosen=chosen)
            return self._band(evaluate, x, (len(chosen),), alpha, simultaneous, True)

        def alone(label: int, x: Floats) -> Band:
            return Band(*map(np.ravel, band_of(np.array([label]), x)))

        band = band_of(chosen, x)
        for place, label in enumerate(chosen.tolist()):
            own = Band(*(part[:, place] for part in band))
            own = self.resampler.obeying(label, partial(alone, label), x, own)
            band.lower[:, place], band.upper[:, place] = own.lower, own.upper
        return band

    def average_band(self, groups: Floats, alpha: float, simultaneous: bool) -> Band:
        """For the linear predictor's mean over each group of rows."""
        evaluate = partial(averaged, self._stretched(self.resampler.linear))
        return self._band(evaluate, groups, (), alpha, simultaneous)

    def linear_band(self, x: Floats, alpha: float, simultaneous: bool = False) -> Band:
        evaluate = self._stretched(self.resampler.linear)
        return self._band(evaluate, x, (), alpha, simultaneous)

    def mean_band(
        self, x: Floats, offset: Floats, alpha: float, simultaneous: bool = False
    ) -> Band:
        band = self.linear_band(x, alpha, simultaneous)
        steps = band.estimate - band.error, band.estimate + band.error
        estimate, low, high, below, above = (
            self.family.mean(eta + offset) for eta in (*band[:3], *steps)
        )
        # A link such as the inverse turns the limits round.
        low, high = np.minimum(low, high), np.maximum(low, high)
        if self.family.is_probability:
            low[low < NEAREST_CERTAINTY], high[high > 1 - NEAREST_CERTAINTY] = 0.0, 1.0
        return Band(estimate, low, high, abs(above - below) / 2, band.pvalue)

    def of_gaps(self, gaps: NewGaps | None) -> tuple[Floats | float, Floats | float]:
        """What gaps add to the linear predictor at the fills, and to its variance.

        The fit allows for the first if it saw any, and for the second if it saw many.
        """
        if gaps is None:
            return 0.0, 0.0

        def linear(x: Floats) -> Floats:
            return self.resampler.linear(self.refits, x).estimate

        shift, doubt = np.zeros((2, len(gaps.x)))
        with single_threaded_blas():
            rows, means, _ = gaps.moments(linear, 0)
            shift[rows] = means - linear(gaps.x[rows])
            rows, _, doubt[rows] = gaps.moments(linear, FEW_GAPS)
        return shift, doubt

    def prediction_band(
        self, x: Floats, offset: Floats, alpha: float, doubt: Floats | float = 0.0
    ) -> Band:
        """For a new response. Its ``error`` is still that of the mean.

        ``doubt`` is a variance of the linear predictor that fitted rows do not show.
        """
        band = self.mean_band(x, offset, alpha)
        mean, variance = band.estimate, band.error**2
        if (unknown := self.resampler.unknown_variance(x) + doubt).any():
            eta = self.linear_band(x, alpha).estimate + offset
            means = self.family.mean(eta + np.outer(NODES, np.sqrt(unknown)))
            mean = CHANCES @ means
            variance = variance + CHANCES @ (means - mean) ** 2
        with single_threaded_blas():
            lower, upper = self.predictive.limits(x, mean, variance, alpha)
        return band._replace(lower=lower, upper=upper)

    def _arranged(self, comparison: Comparison) -> Ints:
        x = comparison.x[:, 0]
        return self.resampler.arrangement(x) if len(x) else np.arange(0)

    def _comparing(self, comparison: Comparison) -> Callable[[Floats], PointDraws]:
        resampler, added = self.resampler, comparison.added
        source = resampler.linear if comparison.as_means else resampler.compared
        linear = self._stretched(source)
        terms = self._stretched(resampler.terms, chosen=np.array(added.terms, np.intp))
        family = self.family if comparison.of_mean else None
        return partial(compare, linear, terms, added, family, comparison.is_slope)

    def _stretched(
        self, method: Callable[..., PointDraws], **options: Any
    ) -> Callable[[Floats], PointDraws]:
        evaluate = partial(method, self.refits, **options)
        strata = self.resampler.strata(self.refits.draws)
        return partial(stretched, evaluate, self.resampler.weights.stretch, strata)

    def _band(
        self,
        evaluate: Callable[[Floats], PointDraws],
        x: Floats,
        shape: tuple[int, ...],
        alpha: float,
        simultaneous: bool,
        of_effects: bool = False,
        comparison: Comparison | None = None,
    ) -> Band:
        """A comparison's rows are already arranged."""
        if not len(x) or 0 in shape:
            return Band(*np.empty((5, len(x), *shape)))
        weights, width = self.resampler.weights, max(shape, default=1)
        order = np.arange(len(x)) if comparison else self.resampler.arrangement(x)
        # A comparison of means is linearised, which the likelihood cannot follow.
        one_sided = None
        if not (comparison and comparison.of_mean):
            one_sided = self.resampler.one_sided(self.refits, of_effects)
        band = band_over(
            evaluate,
            x[order],
            width,
            weights,
            alpha,
            simultaneous,
            self.runner,
            one_sided,
            comparison is not None,
        )
        back = np.argsort(order)
        return Band(*(part[back] for part in band))

    @cached_property
    def predictive(self) -> Predictive:
        design, rows, mean = self.design, self.sample, self.family.mean
        band = self.mean_band(design.x[rows], design.offset[rows], 0.05)
        return HeldOut(
            design,
            self.family,
            self.resampler.weights,
            mean(self.fitted_linear() + design.offset),
            mean(self.resampler.held_out() + design.offset),
        ).predictive(band.error**2)


def _summed(terms: Callable[[Floats], PointDraws], x: Floats) -> PointDraws:
    each = terms(x)
    return PointDraws(*(values.sum(axis=-1) for values in each)).like(each)


def _unstacked(values: Floats) -> PointDraws:
    """Each row of ``values`` has an estimate and then its draws."""
    return PointDraws(values[:, 0], values[:, 1:].T)
