"""What the data say of one term's variance, with the other terms' held fixed."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._penalized.blocks import Blocks
from ..._penalized.bounds import Prior
from ..._penalized.squares import Fit, LeastSquares, Posterior
from ..._runtime.arrays import Bools, Floats, Ints

# Ratios of signal to noise at which a term is tried.
RATIOS = np.geomspace(0.01, 1e12, 71)


class Candidate(NamedTuple):
    """A support at its REML variances. ``fit`` has all terms, ``posterior`` its own."""

    terms: Ints
    fit: Fit
    posterior: Posterior
    dispersion: float
    score: float


class Spectra(NamedTuple):
    """Terms of one size, each adjusted for the rest of the model.

    ``values`` and ``vectors`` decompose each one's information, and ``scores`` are its
    gradient at zero in those directions.
    """

    terms: Ints
    values: Floats
    vectors: Floats
    scores: Floats

    def log_bayes_factors(self, variances: Floats, dispersion: float) -> Floats:
        """For ``variances``, which is terms by trials, against leaving the term out."""
        spread = 1 + variances[..., None] * self.values[:, None]
        fitted = (
            variances[..., None] * self.scores[:, None] ** 2 / (dispersion * spread)
        )
        return (fitted - np.log(spread)).sum(axis=2) / 2


def spectra_outside(
    quadratic: LeastSquares, model: Candidate, wanted: Bools
) -> Iterator[Spectra]:
    blocks = quadratic.blocks
    inside, columns = blocks.take(model.terms)
    scale = inside.spread(np.sqrt(model.posterior.fit.theta))
    explained = ((model.posterior.root * scale) @ quadratic.cross(columns)).T
    gradient = quadratic.moment - quadratic.times(model.fit.beta)
    for terms, columns in blocks.by_size():
        terms, columns = terms[wanted[terms]], columns[wanted[terms]]
        if len(terms):
            shared = explained[columns]
            left = quadratic.diagonal_blocks(columns) - shared @ shared.transpose(
                0, 2, 1
            )
            yield _spectra(terms, left, gradient[columns])


def covariances_inside(
    blocks: Blocks, model: Candidate
) -> Iterator[tuple[Ints, Floats, Floats]]:
    """Places in ``model.terms``, with those terms' posterior means and covariances.

    They are on the scale where each prior variance, and the dispersion, is one.
    """
    inside, _ = blocks.take(model.terms)
    posterior = model.posterior
    means = posterior.fit.beta / inside.spread(np.sqrt(posterior.fit.theta))
    for places, columns in inside.by_size():
        roots = posterior.root.T[columns]
        yield places, means[columns], roots @ roots.transpose(0, 2, 1)


def _spectra(terms: Ints, information: Floats, gradient: Floats) -> Spectra:
    values, vectors = np.linalg.eigh(information)
    # Rounding alone makes the smallest values, and the scores along them.
    real = values > 1e-13 * values[:, -1:]
    return Spectra(
        terms, values * real, vectors, (gradient[:, None] @ vectors)[:, 0] * real
    )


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
        prior, posterior = self.noise * rng.standard_normal((2, len(self.values)))
        left = theta / (1 + theta * self.values)
        own = self.vectors @ (left * self.scores + np.sqrt(left) * posterior)
        return theta, np.sqrt(theta) * prior, own


def term_evidence(
    quadratic: LeastSquares, model: Candidate, prior: Prior
) -> list[TermEvidence]:
    """For every term, under a flat prior on its standard deviation."""
    groups = list(spectra_outside(quadratic, model, model.fit.theta == 0))
    for places, means, covariances in covariances_inside(quadratic.blocks, model):
        theta = model.posterior.fit.theta[places, None]
        precisions = np.linalg.inv(covariances)
        information = (precisions - np.eye(means.shape[1])) / theta[..., None]
        gradient = (precisions @ means[..., None])[..., 0] / np.sqrt(theta)
        groups.append(_spectra(model.terms[places], information, gradient))
    found = {}
    for group in groups:
        variances = np.maximum(
            prior.unit[group.terms, None] * RATIOS, prior.lowest[group.terms, None]
        )
        logs = group.log_bayes_factors(variances, model.dispersion) + np.log(RATIOS) / 2
        # A term that others can replace entirely would take an unbounded variance.
        logs -= np.log1p(
            RATIOS / (quadratic.totals.squares / model.dispersion * 1e3 + 1)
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
