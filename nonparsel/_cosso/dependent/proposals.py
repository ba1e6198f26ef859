"""The evidence for blocks where rows are dependent, with the unit as the witness.

The fitted covariance may be wrong: a slope may differ by group, say, where only the
level was allowed to. So evidence is discounted wherever the units disagree about a term
more than that covariance says they should.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from ..._penalized import Blocks
from ..._runtime.arrays import Floats, Ints
from ..basis.blocks import Block
from ..basis.terms import Component
from ..selection.models import BlockModel
from ..selection.proposals import Proposal, Proposer, SampledModel
from .fitter import MixedFitter, MixedModel

# The fitted covariance counts as this many units in the estimate of a term's noise.
PRIOR_UNITS = 2.0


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
            ratios[j] = _ratio(scores, each, taken, model.reml.dispersion)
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
                shares = each / (each.sum() + 1e-300)
                scores -= shares * scores.sum()
                noise[k] = _ratio(scores, each, each @ shares, model.reml.dispersion)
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


def _ratio(scores: Floats, each: Floats, taken: float, dispersion: float) -> float:
    """The units' squared ``scores`` over what the model expects, and at least one.

    ``each`` has the units' information, of which the fit has ``taken`` some.
    """
    expected = dispersion * (each.sum() - taken)
    if not expected > 0:
        return 1.0
    units = (each.sum() - taken) * each.sum() / (each @ each)
    excess = max(scores @ scores / expected - 1, 0.0)
    return float(1 + excess * units / (units + PRIOR_UNITS))
