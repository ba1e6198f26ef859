"""Blocks fitted together with the covariance of the errors."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...._penalized import Fit, LeastSquares, Likelihood
from ...._penalized.covariance import (
    DependentRows,
    Regression,
    by_laplace,
    tuned_covariance,
)
from ...._penalized.covariance.precision import CHUNK_ROWS
from ...._penalized.covariance.tuning import MOST_DECAY
from ...._penalized.reml import FINE, ROUGH
from ...._rows import Covariance, Serial, Structure
from ...._runtime import parallel
from ...._runtime.arrays import Floats
from ...._smooths.candidates import Block, CandidateBlocks
from ...._smooths.discretised import DiscretisedRows
from ...dependence.problems import dispersion_within, settled_fit
from ...state import Mixed
from ..models import BlockModel, Fitter

# The blocks' variances and the covariance are tuned in turn at most so many times.
MOST_TURNS = 12
# In a search, a step of Fisher scoring is the last if it is this small, in standard
# deviations of a row.
NEAR_ENOUGH = 0.03
# Counts and shares have white noise from the start, beside this share of latent error.
FIRST_SHARE = 0.3
# A column that spends less than this degree of freedom hardly moves the covariance.
LEAST_EDF = 0.02
# The rows must span this many times the errors' memory in two cases. Beside white
# noise, a longer one would pass for any trend. And where the weights follow the fit,
# nothing would hold the fit's level, and Fisher scoring would drift.
FEWEST_MEMORIES = 20


@dataclass(frozen=True, eq=False)
class MixedModel(BlockModel):
    """``quadratic`` is generalised least squares, under the ``working`` covariance."""

    working: DependentRows

    @cached_property
    def fitted(self) -> Floats:
        return self.fit.intercept + self.columns.times(self.fit.beta)

    @cached_property
    def gradient(self) -> Floats:
        return self.working.precision.times(self.response - self.fitted)

    @property
    def likelihood(self) -> float:
        """The restricted one, with all that differs from one covariance to another."""
        fixed = self.bounds.fixed
        flat = self.columns.blocks.sizes[fixed] @ np.log(self.fit.theta[fixed])
        logdet = self.working.precision.logdet + np.log(self.quadratic.totals.weight)
        return self.reml.likelihood - float(logdet - flat) / 2

    def regression(self, response: Floats) -> Regression:
        """On the columns that matter."""
        layout = self.columns.blocks
        used = self.reml.laplace.variances < 1 - LEAST_EDF
        scale = layout.spread(np.sqrt(self.fit.theta))[used]
        xt = np.empty((len(scale), len(response)))
        every = np.arange(len(response))
        for rows in parallel.blocks(len(response), CHUNK_ROWS):
            xt[:, rows] = self.columns.matrix(every[rows])[used]
        xt *= scale[:, None]
        fixed = layout.spread(self.bounds.fixed)[used]
        most, serial = MOST_DECAY, self.working.covariance.serial
        if serial and (
            serial.share < 1 or not self.working.data.family.is_least_squares
        ):
            most = min(max(1 - FEWEST_MEMORIES / len(response), 0.5), most)
        return Regression(xt, response, fixed, self.bounds.dispersion, most)


class MixedFitter(Fitter):
    """Each fit starts from the covariance of the model ``near`` it."""

    def __init__(
        self,
        candidates: CandidateBlocks,
        rows: DiscretisedRows,
        whole: Likelihood,
        held: set[Block],
        structure: Structure,
    ) -> None:
        super().__init__(candidates, rows, whole, held)
        self.structure = structure
        self.dispersion = dispersion_within(structure, whole, self.dispersion)
        eta = self.null_intercept + whole.offset
        covariance = structure.independent()
        if (
            structure.has_time
            and structure.is_steady
            and not whole.family.is_least_squares
        ):
            covariance = covariance._replace(
                serial=Serial(0.0, FIRST_SHARE, latent=True)
            )
        self.start = DependentRows.at(self.whole, structure, covariance, eta)

    def fit(
        self,
        variances: Mapping[Block, float],
        near: BlockModel | None = None,
        tolerance: float | None = ROUGH,
    ) -> MixedModel:
        working = near.working if isinstance(near, MixedModel) else self.start
        model = self.under(working, variances, tolerance, near)
        return model if tolerance is None else self.alternated(model, tolerance)

    def under(
        self,
        working: DependentRows,
        variances: Mapping[Block, float],
        tolerance: float | None,
        near: BlockModel | None = None,
    ) -> MixedModel:
        """With the working problem and its covariance held."""
        blocks = tuple(sorted(variances))
        if isinstance(near, MixedModel) and variances.keys() <= near.variances.keys():
            places = np.flatnonzero([block in variances for block in near.blocks])
            columns = near.columns.take_terms(places)
        else:
            near, columns = None, self.rows.columns(self.candidates.basis(blocks))
        quadratic: LeastSquares
        if near is not None and near.working is working:
            quadratic = near.quadratic.restrict(places)
        else:
            quadratic = working.precision.least_squares(columns, working.response)
        theta = np.array([variances[block] for block in blocks])
        rows = working.response, working.precision.weights
        model = self._tuned(blocks, columns, rows, quadratic, theta, tolerance)
        return MixedModel(**vars(model), working=working)

    def alternated(
        self, model: MixedModel, tolerance: float, held: bool = False
    ) -> MixedModel:
        """Tune the covariance and, unless they are ``held``, the blocks' variances."""
        enough = min(tolerance, 10 * ROUGH) if held else tolerance / 2 + 2 * ROUGH
        for _ in range(MOST_TURNS):
            working, step = model.working.stepped(model.fitted)
            regression = model.regression(working.response)
            covariance, factor, gain = tuned_covariance(
                working.precision, regression, enough / 5, not held
            )
            variances = {
                block: variance * (1.0 if fixed else factor)
                for (block, variance), fixed in zip(
                    model.variances.items(), model.bounds.fixed, strict=True
                )
            }
            working = working.with_covariance(covariance)
            before = model.likelihood
            model = self.under(working, variances, None if held else tolerance, model)
            if self.whole.family.is_least_squares:
                gain = model.likelihood - before - gain
            if gain < enough and step**2 < NEAR_ENOUGH**2 * model.reml.dispersion:
                break
        return model

    def with_covariance(self, model: MixedModel, covariance: Covariance) -> MixedModel:
        working = model.working.with_covariance(covariance)
        return self.under(working, model.variances, None, model)

    def gain(self, model: BlockModel, over: BlockModel) -> float:
        """Other families are compared on one working problem."""
        assert isinstance(model, MixedModel)
        assert isinstance(over, MixedModel)
        if not self.whole.family.is_least_squares:
            working = model.working.with_covariance(over.working.covariance)
            regression = over.regression(working.response)
            covariance = tuned_covariance(working.precision, regression, ROUGH)[0]
            working = working.with_covariance(covariance)
            over = self.under(working, over.variances, None, over)
        return model.likelihood - over.likelihood

    def finished(self, model: BlockModel) -> tuple[BlockModel, Fit, Mixed]:
        """The model at its best covariance, and its fit taken to convergence."""
        assert isinstance(model, MixedModel)
        model = self.alternated(model, FINE, held=True)
        working = model.working
        if self.structure.is_complete and not self.whole.family.is_least_squares:
            working = by_laplace(working, model.regression(working.response), 10 * FINE)
        return model, *settled_fit(
            working, model.columns, model.fit.theta, model.bounds
        )
