"""The noise of the terms on trial, from the residuals that each round leaves.

A term's usual reading needs a fit that has it. But a batch that was fitted first could
pass through the noisy rows, and their residuals would then hide the noise for good. So
it starts from the residuals without the batch, as a robust score test does. Those hold
its signal too, and fall as the rounds fit that.
"""

import numpy as np

from ..._penalized import Blocks, Columns, WorkingModel
from ..._penalized.gram import Tall
from ..._runtime.arrays import Floats, Ints
from ..._runtime.parallel import blocks
from .terms import Candidate

# This only trades memory for speed.
CHUNK_ROWS = 256


class TrialNoise:
    """The last of the ``columns`` are the batch's, and in ``sums`` they come first."""

    def __init__(
        self,
        model: WorkingModel,
        columns: Columns,
        sums: Tall,
        batch: list[Candidate],
        sample: Ints,
    ) -> None:
        self.model, self.columns, self.sums = model, columns, sums
        self.batch, self.sample = batch, sample
        layout = Blocks([term.layout.width for term in batch])
        self._held = sums.blocks.width - layout.width
        means = sums.totals.x_mean[: layout.width, None]
        variances = np.zeros((len(batch), layout.width))
        for k, term in enumerate(batch):
            variances[k, layout[k]] = term.orthogonal_variances()
        squares = (
            (columns.matrix(sample[rows])[self._held :] - means) ** 2
            for rows in blocks(len(sample), CHUNK_ROWS)
        )
        self._leverages = np.hstack([variances @ own for own in squares])
        self._leverages *= model.weights[sample]
        self._totals = self._leverages.sum(axis=1)
        self._weights = np.maximum(model.weights[sample], 1e-300)

    def read(self, beta: Floats) -> None:
        """Give each term its noise, at these coefficients of the ``sums``."""
        fitted = self.columns.times(np.roll(beta, self._held))
        fitted += self.sums.fit_of(beta, np.empty(0)).intercept
        errors = self.model.gradient(fitted)[self.sample] ** 2 / self._weights
        usual = self._totals * errors.mean() + 1e-300
        for term, ratio in zip(
            self.batch, self._leverages @ errors / usual, strict=True
        ):
            term.noise = max(float(ratio), 1.0)
