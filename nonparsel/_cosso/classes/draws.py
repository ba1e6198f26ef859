"""Intervals for the classes' probabilities and log odds, from the reference model.

Everything that is not linear in the coefficients goes by the delta method.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import cast

import numpy as np
from scipy.special import expit

from ..._families.classes import Classes
from ..._formula.gaps import gaps_in
from ..._inference import Plan, PointDraws, RowWeights
from ..._inference.comparisons import STEP, Comparison, by_delta_method
from ..._inference.intervals import BLOCK_POINTS, Band, band_over, calibrated_band
from ..._runtime.arrays import Floats, Ints
from ..._runtime.parallel import blocks, single_threaded_blas
from ..._runtime.stored import stored
from ..inference.constrained import every_constraint, obeying
from ..inference.draws import Curves
from ..inference.functions import BAND_FACTOR, MOST_DRAWS
from ..state import COSSOState
from .estimator import predictors
from .reference import ClassPosterior, ClassReference


@stored("COSSOClassDrawn")
@dataclass(frozen=True, eq=False)
class Drawn:
    """A posterior's normal draws, beside the fit's own estimate."""

    family: Classes
    state: COSSOState
    weights: RowWeights
    intercepts: Floats
    curves: Curves

    @classmethod
    def of(cls, posterior: ClassPosterior) -> Drawn:
        count = int(np.clip(len(posterior.mean) + 1, Plan.draws, MOST_DRAWS))
        weights = RowWeights(Plan(count, is_centred=True), np.arange(0))
        steps = posterior.sandwich.steps(weights.normals(len(posterior.mean)))
        betas, intercepts = np.split(
            posterior.mean + steps, [posterior.basis.layout.width], axis=1
        )
        betas = np.vstack(posterior.columns.unmixed(betas).transpose(0, 2, 1))
        variables = [[*t.variables] for t in posterior.source.design.formula.terms]
        parts = posterior.centres, betas @ posterior.centres, betas
        curves = Curves(posterior.plain, *parts, variables, BAND_FACTOR)
        return cls(
            posterior.family, posterior.source.state, weights, intercepts, curves
        )

    def linear(self, x: Floats) -> PointDraws:
        """The predictors, at rows that may have several points each."""
        flat, shape = x.reshape(-1, x.shape[-1]), (*x.shape[:-1], -1)
        fitted = self.state.basis.times(flat, self.state.fit.beta)
        draws = (
            self.intercepts[:, None]
            + self._at(self.curves, flat) @ self.family.loadings
        )
        estimate = predictors(self.family, fitted).reshape(shape)
        return PointDraws(estimate, draws.reshape(len(draws), *shape))

    def terms(self, terms: Ints, x: Floats) -> PointDraws:
        """The sum of these, centred, in each log odds that is reported."""
        owners, zeros = self.curves.basis.owners, np.zeros(len(self.curves.betas))
        own = self.curves.of(np.flatnonzero(np.isin(owners, terms)), zeros)
        estimate = np.sum([self.state.term(j, x) for j in terms.tolist()], axis=0)
        log_odds = self.family.log_odds
        found = PointDraws(estimate @ log_odds, self._at(own, x) @ log_odds)
        found.band_factor = BAND_FACTOR
        return found

    def _at(self, curves: Curves, x: Floats) -> Floats:
        """Draws by rows by functions."""
        values = curves.values(x).reshape(len(self.intercepts), -1, len(x))
        return values.transpose(0, 2, 1)


class ClassDraws:
    """Each band has a last axis, for the classes or for their log odds."""

    def __init__(self, reference: ClassReference) -> None:
        self.reference, self.design = reference, reference.design
        self.family = cast(Classes, reference.settings.family)
        self.runner = reference.runner
        self.drawn: dict[tuple[int, ...] | None, Drawn] = {}

    def mean_band(self, x: Floats, eta: Floats, alpha: float) -> Band:
        """Made on the log odds of each class against the rest.

        It is centred on the predictors ``eta``, which may be averaged over gaps.
        """
        drawn = self.drawn_with(None)

        def log_odds(eta: Floats) -> Floats:
            chances = self.family.mean(eta)
            return np.log(chances / (chances @ (1 - np.eye(chances.shape[-1]))))

        band = self._band(
            lambda x: by_delta_method(log_odds, drawn.linear(x)), drawn, x, alpha
        )
        estimate, lower, upper = expit(band[:3] + (log_odds(eta) - band.estimate))
        return band._replace(estimate=estimate, lower=lower, upper=upper)

    def sum_band(
        self, x: Floats, chosen: Ints, alpha: float, simultaneous: bool
    ) -> Band:
        formula = self.design.formula
        if self.filled is None:
            return self._sum_band(x, chosen, alpha, simultaneous)
        # A pooled model has no flags, and says nothing of a factor's level for gaps.
        filled = partial(self.filled.sum_band, x, chosen, alpha, simultaneous)
        if chosen.max() >= formula.written:
            return filled()
        band, in_gaps = self._sum_band(x, chosen, alpha, simultaneous), np.zeros(len(x))
        for v in formula.variables_in(chosen.tolist()):
            in_gaps += formula.variables[v].has_gap_level and gaps_in(formula, x, v)
        if not in_gaps.any():
            return band
        pairs = zip(filled(), band, strict=True)
        return Band(*(np.where(in_gaps[:, None], own, usual) for own, usual in pairs))

    @cached_property
    def filled(self) -> ClassDraws | None:
        """Where these draws are pooled over gaps, those of the filled table."""
        unpooled = self.reference.unpooled
        return None if unpooled is self.reference else ClassDraws(unpooled)

    def _sum_band(
        self, x: Floats, chosen: Ints, alpha: float, simultaneous: bool
    ) -> Band:
        is_sure = self.reference.is_sure[chosen].all()
        drawn = self.drawn_with(None if is_sure else tuple(chosen.tolist()))
        evaluate = partial(drawn.terms, chosen)

        def band_at(x: Floats) -> Band:
            return self._band(evaluate, drawn, x, alpha, simultaneous)

        def flat(x: Floats) -> Band:
            return Band(*map(np.ravel, band_at(x)))

        constraints = every_constraint(self.design, drawn.state)
        if len(chosen) > 1 or (constraint := constraints.get(int(chosen[0]))) is None:
            return band_at(x)
        return Band(*(own[:, None] for own in obeying(constraint, flat, x, flat(x))))

    def comparison_band(
        self, comparison: Comparison, alpha: float, simultaneous: bool
    ) -> Band:
        drawn = self.drawn_with(None if comparison.as_means else comparison.added.terms)
        evaluate = partial(self._compared, drawn, comparison)
        return self._band(
            evaluate, drawn, comparison.cases(), alpha, simultaneous, True
        )

    def mean_comparison_band(
        self, comparison: Comparison, groups: Ints, weights: Floats, alpha: float
    ) -> Band:
        return calibrated_band(
            self._means(comparison, groups, weights), alpha, None, True
        )

    def log_ratio_band(
        self, comparison: Comparison, groups: Ints, weights: Floats, alpha: float
    ) -> Band:
        sides = [
            self._means(
                comparison._replace(weights=side.astype(float)), groups, weights
            )
            for side in (comparison.weights > 0, comparison.weights < 0)
        ]
        (a, above), (b, below) = (by_delta_method(np.log, side) for side in sides)
        return calibrated_band(PointDraws(a - b, above - below), alpha, None, True)

    def drawn_with(self, terms: tuple[int, ...] | None) -> Drawn:
        """The posterior of means; or that of effects, with these terms in it."""
        if terms is not None:
            terms = tuple(j for j in terms if not self.reference.is_inside[j])
        if terms not in self.drawn:
            with single_threaded_blas():
                self.drawn[terms] = self._draw(terms)
        return self.drawn[terms]

    def _draw(self, terms: tuple[int, ...] | None) -> Drawn:
        reference = self.reference
        own = (
            reference.means if terms is None else reference.with_terms([*terms]).effects
        )
        return Drawn.of(cast(ClassPosterior, own))

    def _compared(
        self, drawn: Drawn, comparison: Comparison, cases: Floats
    ) -> PointDraws:
        family, weights = self.family, cases[..., -1:]

        def combined(values: Floats) -> Floats:
            """Where the weights sum to zero, equal values give exactly zero."""
            first = values[..., :1, :]
            return (
                (values - first) * weights + first * weights.mean(1, keepdims=True)
            ).sum(-2)

        def value(eta: Floats) -> Floats:
            if not comparison.of_mean:
                return combined(eta) @ np.linalg.pinv(family.loadings) @ family.log_odds
            if not comparison.is_slope:
                return combined(family.mean(eta))
            move, middle = combined(eta), eta[..., 0, :]
            size = np.abs(move).max(axis=-1, keepdims=True) / STEP + 1e-300
            above, below = (family.mean(middle + k * move / size) for k in (1, -1))
            return (above - below) * size / 2

        return by_delta_method(value, drawn.linear(cases[..., :-2]))

    def _means(
        self, comparison: Comparison, groups: Ints, weights: Floats
    ) -> PointDraws:
        drawn, cases = self.drawn_with(comparison.added.terms), comparison.cases()
        shares = weights / np.bincount(groups, weights)[groups]
        estimate, draws = np.zeros(()), np.zeros(())
        with single_threaded_blas():
            for rows in blocks(len(cases), BLOCK_POINTS):
                own = (np.arange(groups.max() + 1)[:, None] == groups[rows]) * shares[
                    rows
                ]
                found = self._compared(drawn, comparison, cases[rows])
                estimate, draws = (
                    estimate + own @ found.estimate,
                    draws + own @ found.draws,
                )
        return PointDraws(estimate, draws)

    def _band(
        self,
        evaluate: Callable[[Floats], PointDraws],
        drawn: Drawn,
        x: Floats,
        alpha: float,
        simultaneous: bool = False,
        tested: bool = False,
    ) -> Band:
        width, runner = len(self.family.intercepts) + 1, self.runner
        if not len(x):
            return Band(*np.empty((5, 0, 1)))
        with single_threaded_blas():
            return band_over(
                evaluate,
                x,
                width,
                drawn.weights,
                alpha,
                simultaneous,
                runner,
                None,
                tested,
            )
