"""COSSO's draws where rows are dependent.

All of them are made on the working problem, with the errors' covariance held. A draw of
the random effects follows from that of the coefficients, and so is not stored.
"""

from __future__ import annotations

import dataclasses
from functools import cached_property

import numpy as np

from ..._families import GAUSSIAN, Response
from ..._inference import PointDraws, Refits
from ..._penalized import (
    Blocks,
    Columns,
    Dense,
    Fit,
    Likelihood,
    Posterior,
    Problem,
    VarianceBounds,
)
from ..._penalized.covariance import DependentRows
from ..._penalized.covariance.precision import CHUNK_ROWS, source_of
from ..._penalized.covariance.sandwich import score_covariance
from ..._penalized.gram import Tall
from ..._runtime.arrays import Floats, Ints
from ..._runtime.parallel import blocks
from ..dependence.effects import RandomEffects, at_rows
from ..dependence.problems import working_of
from .bootstrap import COSSOResampler
from .calibration import Calibration
from .leverage import MOST_LEVERAGE
from .separation import FirthAdjustment

# Where the user has modelled the dependence, the sandwich has this share of a variance,
# as it has for independent rows. With ``groups`` it has nearly all.
SANDWICH_SHARE = 0.5
# Streams of the draws' random numbers. The lower ones are taken.
EFFECTS, GROUP_WEIGHTS = 3, 4


class MixedResampler(COSSOResampler):
    def _likelihood(self, whole: Likelihood) -> Likelihood:
        """The working problem, with half an event wherever the data have none."""
        design, fit, mixed = self.design, self.state.fit, self.fitted.mixed
        assert mixed is not None
        self.dispersion, self.random = mixed.dispersion, RandomEffects(design, mixed)
        working = working_of(design, whole.family, self.fitted)
        offset = whole.offset + self.random.total(design.x)
        firth = FirthAdjustment(
            dataclasses.replace(whole, offset=offset),
            self.state.basis,
            design.x,
            mixed.dispersion,
        )
        if (adjusted := firth.settled(fit)) is not fit:
            working = DependentRows.at(
                dataclasses.replace(firth.likelihood, offset=whole.offset),
                working.precision.structure,
                mixed.covariance,
                firth.likelihood.linear(adjusted),
                mixed.laplace_dispersion,
            )
        self.working, self.precision = working, working.precision
        self.off_diagonal = whole.family.off_diagonal(
            whole.response, working.eta, whole.weights
        )
        self._effects: tuple[Refits, list[Floats]] | None = None
        response, offset = Response(working.response), np.zeros(len(offset))
        return Likelihood(
            response, self.precision.weights, offset, GAUSSIAN, whole.columns
        )

    def _bounds(self, problem: Problem) -> VarianceBounds:
        dispersion = self.dispersion, self.dispersion
        return dataclasses.replace(super()._bounds(problem), dispersion=dispersion)

    def _calibration(self, problem: Problem) -> Calibration:
        return MixedCalibration(self, problem)

    def _problem(self, weights: Floats | None = None) -> Problem:
        columns, y, precision = (
            self.whole.columns,
            self.whole.response.values,
            self.precision,
        )
        if weights is None:
            return precision.least_squares(columns, y)
        dependence = precision.structure.dependence
        own = np.empty(dependence.count)
        own[dependence.units] = weights
        # Crossed effects are units too, and take the weights of rows far from them.
        every = np.append(own, np.resize(own[::-1], precision.structure.width))
        (sums,) = precision.weighted_sums(source_of(columns, y), every[None])
        return Tall.from_sums(columns.blocks, sums, len(y))

    def _linearised(self, weights: Floats) -> Problem:
        return self._problem(weights)

    def description(self) -> str:
        return f"{super().description()} The errors' covariance is held fixed."

    def linear(self, refits: Refits, x: Floats) -> PointDraws:
        spread, random = super().linear(refits, x), self.random
        if not any((cells.codes(x) >= 0).any() for cells in random.cells):
            return spread
        pairs = zip(random.cells, self._effect_draws(refits), strict=False)
        draws = spread.draws + sum(at_rows(cells, own, x).T for cells, own in pairs)
        return PointDraws(spread.estimate + random.total(x), draws).like(spread)

    def unknown_variance(self, x: Floats) -> Floats:
        return self.random.unknown_variance(x)

    def averaging_weights(self, refits: Refits, x: Floats) -> Floats | None:
        """Groups whose slopes differ are a sample, so an average over them varies."""
        found = None
        for cells, weights in zip(self.random.cells, self._group_weights, strict=True):
            if any(cells.term.effects):
                own = weights[cells.codes(x)][:, refits.draws]
                found = own if found is None else found * own
        return found

    def held_out(self) -> Floats:
        """A row of a known group; or with no random effects, of a new one."""
        design, fit, precision = self.design, self.state.fit, self.precision
        eta = self.whole.linear(fit) + self.random.total(design.x)
        residuals = self.working.residuals(eta)
        if precision.structure.predicted:
            own = precision.weights * precision.row_variances()
            own += self.fitted.edf.sum() / len(eta)
        else:
            columns = self.whole.columns.take_terms(inside := fit.theta.nonzero()[0])
            quadratic = precision.least_squares(columns, self.whole.response.values)
            posterior = Posterior(quadratic, quadratic.ridge(fit.theta[inside]))
            every = np.arange(len(eta))
            parts = [every[part] for part in blocks(len(eta), CHUNK_ROWS)]
            own = np.concatenate(
                [posterior.variance(columns.matrix(p).T) for p in parts]
            )
            own *= precision.weights * self.dispersion
            own /= np.mean(own + precision.weights * residuals**2)
        return eta - residuals * (1 / (1 - np.minimum(own, MOST_LEVERAGE)) - 1)

    @cached_property
    def _group_weights(self) -> list[Floats]:
        """For each term, groups by draws. The last line, of ones, is a new group's."""
        rng, draws = self.weights.generator(0, GROUP_WEIGHTS), self.weights.plan.draws
        found = [rng.exponential(size=(len(c), draws)) for c in self.random.cells]
        return [np.pad(own, ((0, 1), (0, 0)), constant_values=1) for own in found]

    def _effect_draws(self, refits: Refits) -> list[Floats]:
        """For each term, groups by effects by draws."""
        if self._effects is None or self._effects[0] is not refits:
            precision, columns = self.precision, self.whole.columns
            betas = refits.parameters[:, 1 : 1 + columns.blocks.width]
            used = np.flatnonzero(columns.blocks.sums(np.abs(betas).sum(axis=0)))
            source = source_of(columns.take_terms(used), self.working.residuals(0.0))
            # The effects that predict each column, the constant and the response.
            shared = precision.spherical(source)
            spherical = shared[:, -1:] - shared[:, -2:-1] * refits.parameters[:, 0]
            spherical -= shared[:, :-2] @ betas[:, columns.blocks.take(used)[1]].T
            normals = self.weights.generator(0, EFFECTS).normal(size=spherical.shape)
            normals -= normals.mean(axis=1, keepdims=True)
            normals /= normals.std(axis=1, ddof=1, keepdims=True)
            size = np.sqrt(self.dispersion) / self.weights.stretch
            spherical += size * precision.noise(normals)
            self._effects = refits, precision.by_term(spherical)
        return self._effects[1]


class MixedCalibration(Calibration):
    def __init__(self, resampler: MixedResampler, problem: Problem) -> None:
        self.precision, formula = resampler.precision, resampler.design.formula
        self.off_diagonal = resampler.off_diagonal
        self.share = SANDWICH_SHARE if formula.groups is None else 1.0
        super().__init__(
            resampler.design,
            resampler.state,
            resampler.whole,
            problem,
            resampler.bounds,
            resampler.settings.keep,
            resampler.weights,
        )

    def _meat(
        self, firth: FirthAdjustment, quadratic: Tall, joint: Ints, fit: Fit
    ) -> Floats:
        columns = firth.whole.columns.take_terms(joint)
        residuals = (
            firth.whole.response.values - fit.intercept - columns.times(fit.beta)
        )
        prior = np.append(1 / columns.blocks.spread(fit.theta), 0.0)
        source = source_of(columns, residuals)
        meat = score_covariance(
            self.precision, source, prior, self.dispersion, self.share
        )
        if self.off_diagonal is not None:
            meat[:-1, :-1] += self._from_baseline(columns, prior[:-1])
        return meat

    def _from_baseline(self, columns: Columns, prior: Floats) -> Floats:
        """What a fitted baseline hazard adds, which the working problem holds fixed.

        The family's off_diagonal acts as further columns, with a penalty of their own.
        """
        assert self.off_diagonal is not None
        weights, width = self.precision.weights, len(prior)
        extra = self.off_diagonal.T / weights
        xt = np.vstack([columns.matrix(np.arange(len(weights))), extra])
        both = Dense(Blocks([len(xt)]), xt)
        gram = self.precision.least_squares(both, np.zeros(len(weights))).gram
        shared = gram[:width, width:]
        own = gram[width:, width:] + np.eye(len(extra)) - extra @ self.off_diagonal
        own -= shared.T @ np.linalg.solve(gram[:width, :width] + np.diag(prior), shared)
        return shared @ np.linalg.pinv(own, 1e-8, hermitian=True) @ shared.T
