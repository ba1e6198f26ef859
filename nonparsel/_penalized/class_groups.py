"""Rows of classes in groups, by generalised least squares near the fit.

The errors of a group share a normal level in each of a term's functions. That is a
working covariance, as in the estimating equations of Liang and Zeger (1986). Terms are
selected and tested under it, and then fitted as if the rows were independent.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.optimize import minimize_scalar

from .._core.ridge import solve_ridge
from .._runtime.arrays import Floats, Ints
from .bounds import FLAT
from .class_rows import ClassRows
from .copies import Copies
from .gram import Laplace
from .unit_noise import deciding_coefficients, few_units, noise_ratio

# A level's variance is sought up to this, in squared log odds, and to this precision in
# its root. With standard deviations of 10, every group is of one class.
MOST_VARIANCE, PRECISION = 100.0, 0.01


@dataclass(frozen=True, eq=False)
class ClassGroups(ClassRows):
    """``variance`` is that of a group's level."""

    variance: float = 0.0

    def whole(self, columns: Copies) -> tuple[Floats, Floats, Floats]:
        (matrix, *vectors), shared = super().whole(columns), self.shared(columns)
        taken = shared.T * self._gains.ravel()
        gradient, scores = (
            own - taken @ self._by_group(rows).ravel()
            for own, rows in zip(
                vectors, (self._derivatives[0], self._pulls), strict=True
            )
        )
        return matrix - taken @ shared, gradient, scores

    def shared(self, columns: Copies) -> Floats:
        """The curvature between the groups' levels, and the columns and intercepts."""
        assert self.units is not None
        each = [
            columns.by_unit(self._links[:, k] @ self.loadings.T, self.units)
            for k in range(columns.count)
        ]
        found = np.dstack([np.stack(each, axis=1), self._summed(self._links)])
        return np.concatenate(found)

    def tuned(self, columns: Copies, theta: Floats) -> tuple[ClassGroups, float]:
        """At the variance of restricted maximum likelihood, and what that gains."""
        (matrix, _, scores), shared = super().whole(columns), self.shared(columns)
        levels, sizes = self._by_group(self._pulls).ravel(), self._spectra[0].ravel()
        flat = FLAT / matrix.diagonal()[columns.blocks.width :]
        scale = np.sqrt(np.append(columns.blocks.spread(theta), flat))

        def loss(root: float) -> float:
            gains = root**2 / (1 + root**2 * sizes)
            taken = shared.T * gains
            left = scores - taken @ levels
            u, logdet, _, _ = solve_ridge(matrix - taken @ shared, left, scale, False)
            explained = gains @ levels**2 + (scale * u) @ left
            return float(logdet + np.log1p(root**2 * sizes).sum() - explained) / 2

        bounds, options = (0, MOST_VARIANCE**0.5), {"xatol": PRECISION}
        best = minimize_scalar(loss, bounds=bounds, options=options)
        gain = loss(self.variance**0.5) - best.fun
        return (replace(self, variance=best.x**2), gain) if gain > 0 else (self, 0.0)

    def independent(self) -> ClassRows:
        return ClassRows(self.data, self.eta, self.loadings, self.units)

    def noise_ratios(
        self, columns: Any, laplace: Laplace, dispersion: float, sample: Ints
    ) -> Floats:
        """By how much the groups disagree about each block, beyond the covariance."""
        layout, fit = columns.blocks, laplace.fit
        ratios, units = np.ones(len(layout)), self.units
        assert units is not None
        errors = self._left(columns.times(fit.beta))
        for k, beta in enumerate(deciding_coefficients(layout, laplace)):
            line = columns.times(beta) @ self.loadings
            line -= self._level(self._less_groups(self._times(line)))
            scores, each = (
                np.bincount(units, (line * own).sum(axis=1)).astype(float)
                for own in (errors, self._less_groups(self._times(line)))
            )
            ratios[k] = noise_ratio(scores, each, dispersion)
            ratios[k] *= max(few_units(each, units, own) for own in line.T)
        return ratios

    def _less_groups(self, pulls: Floats) -> Floats:
        levels = self._gains * self._by_group(pulls)
        return pulls - np.einsum("ikl,ik->il", self._links, levels[self.units])

    @cached_property
    def _level_curvature(self) -> Floats:
        shared = np.concatenate(self._summed(self._links))
        taken = shared.T * self._gains.ravel() @ shared
        return self._derivatives[1].sum(axis=0) - taken

    def _by_group(self, pulls: Floats) -> Floats:
        """The scores of the groups' levels."""
        sums = self._summed(pulls @ self.loadings.T)
        return np.einsum("gkl,gk->gl", self._spectra[1], sums)

    @cached_property
    def _links(self) -> Floats:
        """Each row's curvature between its group's levels and its predictors."""
        turned = self._spectra[1][self.units].transpose(0, 2, 1)
        return turned @ self.loadings @ self._derivatives[1]

    @cached_property
    def _spectra(self) -> tuple[Floats, Floats]:
        """Each group's levels are turned, so that its curvature keeps them apart."""
        values, vectors = np.linalg.eigh(self._summed(self._own))
        return np.maximum(values, 0.0), vectors

    @cached_property
    def _gains(self) -> Floats:
        return self.variance / (1 + self.variance * self._spectra[0])

    def _summed(self, values: Floats) -> Floats:
        assert self.units is not None
        totals = np.zeros((self.units.max() + 1, *values.shape[1:]))
        np.add.at(totals, self.units, values)
        return totals


def beside_groups(model: ClassRows, columns: Copies, theta: Floats) -> ClassRows:
    """With the working covariance that suits these columns, if it has groups."""
    if model.units is None:
        return model
    grouped = ClassGroups(model.data, model.eta, model.loadings, model.units)
    return grouped.tuned(columns, theta)[0]
