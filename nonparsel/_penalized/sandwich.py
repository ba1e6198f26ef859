"""A penalised fit's covariance: the sandwich, plus the prior's share for its bias.

The sandwich is the covariance of one Newton step under random row weights, and so the
limit of the linearised weighted likelihood bootstrap.
"""

from functools import cached_property

import numpy as np

from .._runtime.arrays import Bools, Floats
from .gram import Tall
from .leverage import MOST_LEVERAGE
from .scores import Scores

# A row with this leverage, and this many times the mean, is one of too few to show
# their own noise. It is taken to have at least the model's.
FEW_ALIKE, HIGH_LEVERAGE = 0.2, 3.0
# Beside a curve, the model's noise counts for so many degrees of freedom. The
# rows around a row have one for each of them, or two for each event.
MODEL_DEGREES = 8.0


def has_few_alike(leverages: Floats) -> Bools:
    high = HIGH_LEVERAGE * leverages.mean()
    return leverages > np.clip(high, FEW_ALIKE, MOST_LEVERAGE)


def row_noise(
    errors: Floats, leverages: Floats, dispersion: float, doubts: Floats | None
) -> tuple[Floats, Bools]:
    """HC2 residuals, and which rows were raised to the model's for having few alike.

    Beside a curve, a few rows or events set the noise, so it is moved towards the
    model's. ``doubts`` is then one over the events around each row, or zero if the
    response has none.
    """
    squares = errors**2 / (1 - np.minimum(leverages, MOST_LEVERAGE))
    if doubts is not None:
        weights = MODEL_DEGREES * (leverages + doubts / 2)
        squares += (dispersion - squares) * weights / (1 + weights)
    is_alone = has_few_alike(leverages)
    squares[is_alone] = np.maximum(squares[is_alone], dispersion)
    return np.copysign(np.sqrt(squares), errors), is_alone


class Sandwich:
    """K'K is the inverse of the curvature, for the ``whitener`` K.

    ``prior`` is the variance that the prior adds to each score. All is worked out
    between two Ks, so that the digits survive where columns are copies of each other.
    """

    def __init__(self, whitener: Floats, scores: Scores, prior: Floats) -> None:
        self.whitener, self.scores, self.prior = whitener, scores, prior

    @classmethod
    def of(
        cls, sums: Tall, theta: Floats, scores: Scores, dispersion: float
    ) -> Sandwich:
        """For the coefficients of the columns, and then the intercept."""
        variances = sums.blocks.spread(theta)
        factor = sums.laplace(theta).inverse_factor * np.sqrt(variances)
        whitener = np.pad(factor, (0, 1))
        whitener[:, -1] = *(-factor @ sums.totals.x_mean), sums.totals.weight**-0.5
        return cls(whitener, scores, np.append(dispersion / variances, 0.0))

    @cached_property
    def root(self) -> Floats:
        """R, such that R'R is the covariance."""
        return self._root(self.scores.meat)

    def steps(self, normals: Floats, moved: Floats | None = None) -> Floats:
        """A step for each row of standard ``normals``, and of any ``moved`` scores."""
        if moved is None:
            return normals @ self.root
        sampled = moved @ self.whitener.T @ self.whitener
        return sampled + normals @ self._root(self.scores.rest)

    def _root(self, meat: Floats) -> Floats:
        whitener = self.whitener
        middle = whitener @ meat @ whitener.T + whitener * self.prior @ whitener.T
        values, vectors = np.linalg.eigh(middle)
        # Turned back, so that a draw does not depend on the eigenvectors' signs.
        return vectors * np.sqrt(np.maximum(values, 0.0)) @ (vectors.T @ whitener)
