"""What the data say of one term's variance, with the other terms' held fixed."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._penalized import LeastSquares, REMLFit
from ..._penalized.bounds import VarianceBounds
from ..._penalized.evidence import covariances_inside, spectra, spectra_outside
from ..._runtime.arrays import Floats

# Ratios of signal to noise at which a term is tried.
RATIOS = np.geomspace(0.01, 1e12, 71)
# The prior fades where a term would vary this many times as much as the response.
LARGEST_TERM = 1e3


@dataclass(frozen=True, eq=False)
class TermEvidence:
    """A term's posterior, given that it is in the model."""

    variances: Floats
    cumulative: Floats
    values: Floats
    vectors: Floats
    scores: Floats
    noise: float

    def draw(
        self, rng: np.random.Generator, inflation: float
    ) -> tuple[float, Floats, Floats]:
        """A variance, inflated; then coefficients from its prior and its posterior."""
        theta = inflation * self.variances[self.cumulative.searchsorted(rng.random())]
        bounds, posterior = self.noise * rng.standard_normal((2, len(self.values)))
        left = theta / (1 + theta * self.values)
        own = self.vectors @ (left * self.scores + np.sqrt(left) * posterior)
        return theta, np.sqrt(theta) * bounds, own


def term_evidence(
    quadratic: LeastSquares, model: REMLFit, bounds: VarianceBounds
) -> list[TermEvidence]:
    """For every term, under a flat prior on its standard deviation."""
    groups = list(spectra_outside(quadratic, model, model.fit.theta == 0))
    for places, means, covariances in covariances_inside(quadratic.blocks, model):
        theta = model.laplace.fit.theta[places, None]
        precisions = np.linalg.inv(covariances)
        information = (precisions - np.eye(means.shape[1])) / theta[..., None]
        gradient = (precisions @ means[..., None])[..., 0] / np.sqrt(theta)
        groups.append(spectra(model.terms[places], information, gradient))
    found = {}
    for group in groups:
        variances = np.maximum(
            bounds.unit[group.terms, None] * RATIOS, bounds.lowest[group.terms, None]
        )
        logs = group.log_bayes_factors(variances, model.dispersion) + np.log(RATIOS) / 2
        # A term that others can replace entirely would take an unbounded variance.
        logs -= np.log1p(
            RATIOS / (quadratic.totals.squares / model.dispersion * LARGEST_TERM + 1)
        )
        cumulative = np.exp(logs - logs.max(axis=1, keepdims=True)).cumsum(axis=1)
        for i, j in enumerate(group.terms):
            found[j] = TermEvidence(
                variances[i],
                cumulative[i] / cumulative[i, -1],
                group.values[i],
                group.vectors[i],
                group.scores[i],
                np.sqrt(model.dispersion),
            )
    return [found[j] for j in range(len(found))]
