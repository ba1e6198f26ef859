"""The evidence for blocks where rows are dependent.

The fitted covariance may be wrong: a slope may differ by group, say, where only the
level was allowed to. So evidence is discounted wherever the units disagree about a term
more than that covariance says they should.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from ...._penalized.covariance import Precision
from ...._penalized.covariance.sandwich import noise_ratio
from ...._runtime.arrays import Floats, Ints
from ...._smooths.candidates import Block
from ...._smooths.discretised import FEW_ROWS
from ...._smooths.tensor_products import Component
from ..models import BlockModel
from ..proposals import Proposal, Proposer, SampledModel
from .fitter import MixedFitter, MixedModel


class MixedProposer(Proposer):
    def __init__(self, fitter: MixedFitter, order: Ints) -> None:
        super().__init__(fitter, order[:0])
        self.structure, self._thinning = fitter.structure, 1
        self._precision: tuple[BlockModel, Precision] | None = None
        if len(order) > FEW_ROWS:
            self.sample, self._thinning = self.structure.sample(FEW_ROWS)
            self.structure = self.structure.take(self.sample)
            self.rows = fitter.rows.take(self.sample)

    def propose(
        self,
        model: BlockModel,
        blocks: Sequence[Block],
        promising: Callable[[Proposal], bool],
    ) -> list[Proposal]:
        """Information under another covariance is of no use."""
        self._known.clear()
        return super().propose(model, blocks, promising)

    def noise_ratios(self, model: BlockModel) -> dict[int, float]:
        """The sandwich's variance of each term's estimate, over the model's."""
        assert isinstance(model, MixedModel)
        precision, laplace = model.working.precision, model.reml.laplace
        if not precision.structure.is_nested:
            return {}
        layout, units = model.columns.blocks, precision.structure.units
        owners = layout.spread(np.array([b.term for b in model.blocks], dtype=np.intp))
        scale = layout.spread(np.sqrt(model.fit.theta))
        # A term's evidence rests on about this combination of its coefficients.
        direction = model.fit.beta / scale / laplace.variances
        (residuals,) = precision.centred((model.response - model.fitted)[None])
        ratios, factor = {}, laplace.inverse_factor
        for j in np.unique(owners).tolist():
            beta = scale * (factor @ (direction * (owners == j)) @ factor)
            (influence,) = precision.centred(model.columns.times(beta)[None])
            scores, each = (
                np.bincount(units, influence * v).astype(float)
                for v in (residuals, influence)
            )
            ratios[j] = noise_ratio(scores, each, model.reml.dispersion)
        return ratios

    def _noise(
        self, smoother: SampledModel, columns: Floats, components: Sequence[Component]
    ) -> Floats:
        return np.ones(len(components))

    def _weighted(self, columns: Floats, model: BlockModel, weights: Floats) -> Floats:
        assert isinstance(model, MixedModel)
        if self.rows is self.fitter.rows:
            return model.working.precision.centred(columns)
        own = model.weights[self.sample] * self._thinning
        if self._precision is None or self._precision[0] is not model:
            covariance = model.working.covariance
            self._precision = model, Precision(self.structure, own, covariance)
        share = len(own) * self._thinning / len(model.weights)
        return self._precision[1].centred(columns) / np.sqrt(share)
