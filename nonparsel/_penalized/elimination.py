"""Take columns out of a fit one set at a time, with all variances held fixed."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator

import numpy as np
from scipy.linalg.blas import dgemm
from scipy.linalg.lapack import dpotrf, dtrtrs

from .._runtime.arrays import Floats, Ints
from .blocks import Blocks
from .reml import REMLFit


class Elimination:
    """The posterior, given that the columns removed so far are zero.

    ``model`` has every one of ``blocks``. ``rows`` and the range of the ``dispersion``
    are those of its restricted likelihood.
    """

    def __init__(
        self, blocks: Blocks, model: REMLFit, rows: int, dispersion: tuple[float, float]
    ) -> None:
        laplace = model.laplace
        self._scale = blocks.spread(np.sqrt(laplace.fit.theta))
        self._means = laplace.fit.beta / self._scale
        self._covariance = laplace.inverse_factor.T @ laplace.inverse_factor
        self._deviance = max(laplace.penalised_deviance, 0.0)
        self._rows, self._dispersion = max(rows, 1), dispersion

    @property
    def beta(self) -> Floats:
        return self._means * self._scale

    def evidence(self, columns: Ints, noise: float = 1.0) -> float:
        """The log Bayes factor for these columns (Savage and Dickey's ratio).

        ``noise`` is the dispersion at the rows that they rest on, over the model's.
        """
        factor, scores = self._whitened(columns)
        loss = self._fit(self._deviance + float(scores @ scores) / noise) - self._fit(
            self._deviance
        )
        return loss + float(np.log(factor.diagonal()).sum())

    def remove(self, columns: Ints) -> None:
        factor, scores = self._whitened(columns)
        shared = dtrtrs(factor, self._covariance[columns], trans=1)[0]
        self._means -= scores @ shared
        self._scale[columns] = 0.0
        self._deviance += float(scores @ scores)
        dgemm(-1.0, shared, shared, 1.0, self._covariance.T, trans_a=1, overwrite_c=1)

    def prune(
        self,
        groups: Iterable[int],
        surplus: Callable[[int], float],
        columns: Callable[[int], Ints],
    ) -> Iterator[int]:
        """Remove and yield the group with the least ``surplus``, while that is below 0.

        Evidence rises as rivals leave, so a group that passes is not asked again.
        """
        doubtful = {group: surplus(group) for group in groups}
        while doubtful := {k: value for k, value in doubtful.items() if value < 0}:
            weakest = min(doubtful, key=doubtful.__getitem__)
            self.remove(columns(weakest))
            yield weakest
            doubtful = {k: surplus(k) for k in doubtful if k != weakest}

    def _whitened(self, columns: Ints) -> tuple[Floats, Floats]:
        covariance = self._covariance.take(columns, axis=0).take(columns, axis=1)
        factor, failed = dpotrf(covariance)
        if failed:  # The smallest variances are lost in rounding.
            lowest = np.linalg.eigvalsh(covariance)[0]
            factor = dpotrf(covariance + (1e-14 - 2 * lowest) * np.eye(len(columns)))[0]
        return factor, dtrtrs(factor, self._means[columns], trans=1)[0]

    def _fit(self, deviance: float) -> float:
        """Minus the log-likelihood at the best dispersion, less its determinant."""
        low, high = self._dispersion
        dispersion = min(max(deviance / self._rows, low), high)
        return float(deviance / dispersion + self._rows * math.log(dispersion)) / 2
