"""COSSO's draws where rows are dependent.

All of them are made on the working problem, with the errors' covariance held. A draw of
the random effects follows from that of the coefficients, and so is not stored.
"""

import dataclasses
from functools import cached_property
from typing import Any

import numpy as np

from ..._families import GAUSSIAN, Response
from ..._inference import PointDraws, Refits
from ..._penalized import Likelihood, NormalPosterior, Problem, VarianceBounds
from ..._penalized.covariance import DependentRows, Precision
from ..._penalized.covariance.precision import CHUNK_ROWS, source_of
from ..._penalized.gram import Tall
from ..._penalized.leverage import MOST_LEVERAGE
from ..._runtime.arrays import Floats
from ..._runtime.parallel import blocks
from ..._smooths.columns import columns_of
from ..dependence.effects import RandomEffects, at_rows
from ..dependence.problems import working_of
from ..problems import likelihood_of
from .bootstrap import COSSOResampler
from .draws import Curves
from .separation import FirthAdjustment

# Streams of the draws' random numbers. The lower ones are taken.
EFFECTS, GROUP_WEIGHTS = 3, 4


class MixedResampler(COSSOResampler):
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.random = RandomEffects(self.design, self.fitted.mixed)
        self._effects: dict[Curves, list[Floats]] = {}

    def _likelihood(self, whole: Likelihood) -> Likelihood:
        """The working problem."""
        response, offset = Response(self.working.response), np.zeros(whole.rows)
        return Likelihood(
            response, self.precision.weights, offset, GAUSSIAN, whole.columns
        )

    @cached_property
    def working(self) -> DependentRows:
        """With half an event wherever the data have none."""
        design, fit, family = self.design, self.fitted.fit, self.settings.family
        working = working_of(design, family, self.fitted)
        whole = likelihood_of(design, family, columns_of(self.fitted.basis, design.x))
        offset = whole.offset + self.random.total(design.x)
        firth = FirthAdjustment(
            dataclasses.replace(whole, offset=offset), self.dispersion
        )
        adjusted = firth.settled(fit)
        return working if adjusted is fit else firth.dependent(working, adjusted)

    @property
    def precision(self) -> Precision:
        return self.working.precision

    @property
    def dispersion(self) -> float:
        assert self.fitted.mixed is not None
        return self.fitted.mixed.dispersion

    def _bounds(self, problem: Problem) -> VarianceBounds:
        dispersion = self.dispersion, self.dispersion
        return dataclasses.replace(super()._bounds(problem), dispersion=dispersion)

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

    def _sum(self, curves: Curves, x: Floats) -> PointDraws:
        spread, random = super()._sum(curves, x), self.random
        if not any((cells.codes(x) >= 0).any() for cells in random.cells):
            return spread
        pairs = zip(random.cells, self.effect_draws(curves), strict=False)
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
            posterior = NormalPosterior(quadratic, quadratic.ridge(fit.theta[inside]))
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

    def effect_draws(self, curves: Curves) -> list[Floats]:
        """For each term, groups by effects by draws."""
        if curves not in self._effects:
            precision, columns = self.precision, columns_of(curves.basis, self.design.x)
            # The effects that predict each column, the constant and the response.
            shared = precision.spherical(
                source_of(columns, self.working.residuals(0.0))
            )
            intercepts = curves.levels - curves.betas @ curves.centres
            spherical = shared[:, -1:] - shared[:, -2:-1] * intercepts
            spherical -= shared[:, :-2] @ curves.betas.T
            normals = self.weights.generator(0, EFFECTS).normal(size=spherical.shape)
            normals -= normals.mean(axis=1, keepdims=True)
            normals /= normals.std(axis=1, ddof=1, keepdims=True)
            size = np.sqrt(self.dispersion) / self.weights.stretch
            spherical += size * precision.factor.noise(normals)
            self._effects[curves] = precision.by_term(spherical)
        return self._effects[curves]
