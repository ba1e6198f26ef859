"""The evidence for blocks where rows are dependent, with the unit as the witness.

The fitted covariance may be wrong: a slope may differ by group, say, where only the
level was allowed to. So evidence is discounted wherever the units disagree about a term
more than that covariance says they should.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from ..._penalized import Blocks
from ..._penalized.mixed.sandwich import noise_ratio
from ..._runtime.arrays import Floats, Ints
from ..basis.blocks import Block
from ..basis.terms import Component
from ..selection.models import BlockModel
from ..selection.proposals import Proposal, Proposer, SampledModel
from .fitter import MixedFitter, MixedModel


class MixedProposer(Proposer):
    """A sample would cut up the groups, so the information comes from all rows."""

    def __init__(self, fitter: MixedFitter, order: Ints) -> None:
        super().__init__(fitter, order[:0])
        self.structure = fitter.structure
        self._residuals: tuple[BlockModel, Floats] | None = None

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
        if not self.structure.is_nested:
            return {}
        smoother, layout = self._smoother_of(model), model.columns.blocks
        terms = np.array([block.term for block in model.blocks], dtype=np.intp)
        owners = layout.spread(terms)[smoother.used]
        means = model.fit.beta / layout.spread(np.sqrt(model.fit.theta))
        direction = (means / model.reml.laplace.variances)[smoother.used]
        ratios = {}
        for j in np.unique(owners).tolist():
            influence = (
                smoother.factor @ (direction * (owners == j)) @ smoother.whitened
            )
            scores = self._by_unit(influence * self._residuals_of(model))
            # Residuals are smaller than errors by what the fit took of each unit.
            taken = sum(
                np.sum(self._by_unit(influence * e) ** 2) for e in smoother.whitened
            )
            each = self._by_unit(influence**2)
            ratios[j] = noise_ratio(scores, each, model.reml.dispersion, taken)
        return ratios

    def _noise(
        self,
        smoother: SampledModel,
        columns: Floats,
        shared: Floats,
        components: Sequence[Component],
    ) -> Floats:
        noise, model = np.ones(len(components)), smoother.model
        if self.structure.is_nested:
            layout = Blocks([component.size for component in components])
            residuals = self._residuals_of(model)
            for k in range(len(components)):
                own = layout[k]
                direction = columns[own] @ residuals
                line = (
                    direction @ columns[own]
                    - direction @ shared[own] @ smoother.whitened
                )
                scores, each = self._by_unit(line * residuals), self._by_unit(line**2)
                noise[k] = noise_ratio(scores, each, model.reml.dispersion)
        return noise

    def _weighted(self, columns: Floats, model: BlockModel, weights: Floats) -> Floats:
        assert isinstance(model, MixedModel)
        return model.working.precision.centred(columns)

    def _residuals_of(self, model: BlockModel) -> Floats:
        if self._residuals is None or self._residuals[0] is not model:
            assert isinstance(model, MixedModel)
            left = (model.response - model.fitted)[None]
            self._residuals = model, model.working.precision.centred(left)[0]
        return self._residuals[1]

    def _by_unit(self, values: Floats) -> Floats:
        return np.bincount(self.structure.units, values)
