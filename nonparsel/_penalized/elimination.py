"""Take blocks out of a fit one at a time, with all variances held fixed."""

import numpy as np
from scipy.linalg.blas import dgemm
from scipy.linalg.lapack import dpotrf, dtrtrs

from .._runtime.arrays import Floats
from .blocks import Blocks
from .gram import Laplace


class Elimination:
    """The posterior, given that the blocks removed so far are zero."""

    def __init__(self, blocks: Blocks, laplace: Laplace) -> None:
        self.blocks = blocks
        self._scale = blocks.spread(np.sqrt(laplace.fit.theta))
        self._means = laplace.fit.beta / self._scale
        self._covariance = laplace.inverse_factor.T @ laplace.inverse_factor

    @property
    def beta(self) -> Floats:
        return self._means * self._scale

    def cost(self, block: int) -> float:
        """The weighted sum of squares by which removing it would move the fit."""
        factor, scores = self._whitened(block)
        step = dtrtrs(factor, scores)[0] @ self._covariance[self.blocks[block]]
        return max(float(scores @ scores - step @ step), 0.0)

    def evidence(self, block: int, dispersion: float) -> float:
        """Its log Bayes factor, by the ratio of Savage and Dickey."""
        factor, scores = self._whitened(block)
        return float(scores @ scores / dispersion / 2 + np.log(factor.diagonal()).sum())

    def remove(self, block: int) -> None:
        factor, scores = self._whitened(block)
        shared = dtrtrs(factor, self._covariance[self.blocks[block]], trans=1)[0]
        self._means -= scores @ shared
        self._scale[self.blocks[block]] = 0.0
        dgemm(-1.0, shared, shared, 1.0, self._covariance.T, trans_a=1, overwrite_c=1)

    def _whitened(self, block: int) -> tuple[Floats, Floats]:
        own = self.blocks[block]
        covariance = self._covariance[own, own]
        factor, failed = dpotrf(covariance)
        if failed:  # The smallest variances are lost in rounding.
            lowest = np.linalg.eigvalsh(covariance)[0]
            factor = dpotrf(
                covariance + (1e-14 - 2 * lowest) * np.eye(len(covariance))
            )[0]
        return factor, dtrtrs(factor, self._means[own], trans=1)[0]
