"""Bayes factors for one block at a time, with the other blocks' variances fixed."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._runtime.arrays import Bools, Floats, Ints
from .gram import LeastSquares
from .reml import REMLFit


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
    quadratic: LeastSquares, model: REMLFit, wanted: Bools
) -> Iterator[Spectra]:
    blocks = quadratic.blocks
    inside, columns = blocks.take(model.terms)
    scale = inside.spread(np.sqrt(model.laplace.fit.theta))
    explained = ((model.laplace.inverse_factor * scale) @ quadratic.cross(columns)).T
    gradient = quadratic.xwy - quadratic.times(model.fit.beta)
    for terms, columns in blocks.by_size():
        terms, columns = terms[wanted[terms]], columns[wanted[terms]]
        if len(terms):
            shared = explained[columns]
            left = quadratic.diagonal_blocks(columns) - shared @ shared.transpose(
                0, 2, 1
            )
            yield spectra(terms, left, gradient[columns])


def spectra(terms: Ints, information: Floats, gradient: Floats) -> Spectra:
    values, vectors = np.linalg.eigh(information)
    # Rounding alone makes the smallest values, and the scores along them.
    real = values > 1e-13 * values[:, -1:]
    return Spectra(
        terms, values * real, vectors, (gradient[:, None] @ vectors)[:, 0] * real
    )
