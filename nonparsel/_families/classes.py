"""A response of several classes, which has a linear predictor for each but one.

The predictors, and the classes' probabilities, lie along the last axis.
"""

from abc import abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy.linalg import helmert
from scipy.special import expit, logit, softmax

from .._runtime.arrays import Floats
from .._runtime.stored import stored
from .protocol import Family
from .response import Response

# No probability is given as less, so that every deviance and log odds is finite.
LEAST_CHANCE = 1e-14


@dataclass(frozen=True)
class Classes(Family):
    """The response has the classes' positions. A fit fills in the ``intercepts``."""

    link: str = "logit"
    intercepts: tuple[float, ...] = ()

    has_classes = True
    has_dispersion = False
    is_ordered: ClassVar[bool]

    @property
    @abstractmethod
    def loadings(self) -> Floats:
        """A term has a function for each row, which enters the predictors so."""

    @property
    @abstractmethod
    def log_odds(self) -> Floats:
        """Each column takes a term's functions to one log odds that is reported."""

    @abstractmethod
    def intercepts_for(self, shares: Floats) -> Floats:
        """Those that alone give these probabilities."""

    @abstractmethod
    def derivatives(self, response: Response, eta: Floats) -> tuple[Floats, Floats]:
        """Each row's gradient of its log-likelihood, and its curvature."""

    def check_response(self, response: Response, name: str) -> None:
        """Reading the classes has done so."""

    def check_predictive(self) -> None:
        raise ValueError(
            "A class has no prediction interval. predict gives its probabilities, and "
            'kind="confidence" their intervals.'
        )

    def deviances(self, response: Response, mu: Floats) -> Floats:
        return -2 * np.log(mu[np.arange(len(mu)), response.values.astype(np.intp)])

    def log_likelihood(
        self, response: Response, mu: Floats, weights: Floats, dispersion: float
    ) -> float:
        return -self.deviance(response, mu, weights) / 2

    def variance(self, mu: Floats) -> Floats:
        return mu * (1 - mu)

    def has_known_noise(self, response: Response) -> bool:
        return True

    def start(self, response: Response, weights: Floats, offset: Floats) -> float:
        raise TypeError("Classes have several intercepts.")

    def working(self, response: Response, eta: Floats) -> tuple[Floats, Floats]:
        raise TypeError("A row of classes has a matrix for its curvature.")


@stored("Ordinal")
@dataclass(frozen=True)
class Ordinal(Classes):
    """Proportional odds: logit P(class <= k) is cut point k less the terms."""

    name = "ordinal"
    is_ordered = True
    has_intercept = False

    @property
    def loadings(self) -> Floats:
        return -np.ones((1, len(self.intercepts)))

    @property
    def log_odds(self) -> Floats:
        return np.ones((1, 1))

    def linear_name(self, response: str) -> str:
        return f"log odds of higher {response}"

    def intercepts_for(self, shares: Floats) -> Floats:
        return np.asarray(logit(shares.cumsum()[:-1]))

    def mean(self, eta: Floats) -> Floats:
        """As a product, since a difference would lose the digits of a small one."""
        ends = _with_ends(eta)
        lower, upper = ends[..., :-1], ends[..., 1:]
        gaps = -np.expm1(np.minimum(lower - upper, 0.0))
        return np.maximum(expit(upper) * expit(-lower) * gaps, LEAST_CHANCE)

    def derivatives(self, response: Response, eta: Floats) -> tuple[Floats, Floats]:
        ends, rows, y = (
            _with_ends(eta),
            np.arange(len(eta)),
            response.values.astype(int),
        )
        lower, upper = ends[rows, y], ends[rows, y + 1]
        push = np.exp(lower - upper) / -np.expm1(lower - upper)
        gradient, shared = np.zeros(ends.shape), push * (1 + push)
        curvature = np.zeros((*ends.shape, ends.shape[1]))
        gradient[rows, y], gradient[rows, y + 1] = -expit(lower), expit(-upper)
        for own, other, end in ((y, y + 1, lower), (y + 1, y, upper)):
            gradient[rows, own] += (own - other) * push
            curvature[rows, own, own] = expit(end) * expit(-end) + shared
            curvature[rows, own, other] = -shared
        return gradient[:, 1:-1], curvature[:, 1:-1, 1:-1]


@stored("Multinomial")
@dataclass(frozen=True)
class Multinomial(Classes):
    """The predictors are orthogonal contrasts of the log probabilities.

    A prior that treats them alike then favours no class. Each class has its place
    among the contrasts, by which rounding too is kept from depending on the order.
    """

    places: tuple[int, ...] = ()

    name = "multinomial"
    is_ordered = False

    @property
    def loadings(self) -> Floats:
        return np.eye(len(self.places) - 1)

    @property
    def log_odds(self) -> Floats:
        """Of each later class against the first."""
        return self._contrasts[:, 1:] - self._contrasts[:, :1]

    def linear_name(self, response: str) -> str:
        return f"log odds of {response}"

    def intercepts_for(self, shares: Floats) -> Floats:
        return 2 * self._contrasts @ np.log(shares)

    def mean(self, eta: Floats) -> Floats:
        return np.maximum(softmax(eta @ self._contrasts, axis=-1), LEAST_CHANCE)

    def derivatives(self, response: Response, eta: Floats) -> tuple[Floats, Floats]:
        chances, contrasts = self.mean(eta), self._contrasts.T
        moves = contrasts - (chances @ contrasts)[:, None]
        curvature = moves.transpose(0, 2, 1) * chances[:, None] @ moves
        return moves[np.arange(len(eta)), response.values.astype(np.intp)], curvature

    @property
    def _contrasts(self) -> Floats:
        """Scaled so that with two classes the predictor is their log odds."""
        return np.asarray(helmert(len(self.places))[:, self.places] / np.sqrt(2))


def _with_ends(eta: Floats) -> Floats:
    widths = [(0, 0)] * (eta.ndim - 1) + [(1, 1)]
    return np.pad(eta, widths, constant_values=(-np.inf, np.inf))
