"""The beta family, for shares that are not counts out of a total."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import betainc, betaincinv, betaln, digamma, expit, logit

from .._runtime.arrays import Floats
from .._runtime.stored import stored
from ..exceptions import DataError
from .exponential import QuasiBinomial
from .glm import LIMITS
from .protocol import Family
from .response import Response
from .shapes import adjusted_likelihood, best_between

# The range of the precision: from nearly all at the two ends to no noise at all.
PRECISIONS = 1e-2, 1e10
# Newton's method finds a row's own best mean in under ten steps.
MOST_STEPS, TOLERANCE = 50, 1e-6


@stored("Beta")
@dataclass(frozen=True)
class Beta(Family):
    """The variance is mu (1 - mu) / (1 + precision)."""

    link: str = "logit"
    precision: float = 1.0

    name = "beta"

    @property
    def estimates_shape(self) -> bool:
        return True

    @property
    def proxy(self) -> Family:
        return QuasiBinomial(self.link)

    def check_response(self, response: Response, name: str) -> None:
        y = response.values
        if (outside := (y <= 0) | (y >= 1)).any():
            shares = bool(((y >= 0) & (y <= 1)).all())
            raise DataError(
                f"Under the beta family the response {name!r} must be strictly between "
                f"0 and 1, but it has the value {y[outside][0]:g}."
                + ' For shares that reach 0 or 1 use family="quasibinomial".'
                * shares
            )

    def start(self, response: Response, weights: Floats, offset: Floats) -> float:
        return float(
            logit(np.average(response.values, weights=weights)) - offset.mean()
        )

    def mean(self, eta: Floats) -> Floats:
        return expit(np.clip(eta, *LIMITS["logit"]))

    def mean_slope(self, eta: Floats) -> Floats:
        return self.variance(self.mean(eta))

    def deviances(self, response: Response, mu: Floats) -> Floats:
        y = response.values
        best = response.cached(_highest_densities, self.precision)
        return 2 * np.maximum(best - _densities(y, mu, self.precision), 0.0)

    def working(self, response: Response, eta: Floats) -> tuple[Floats, Floats]:
        return _working(response.values, self.mean(eta), self.precision)

    def log_likelihood(
        self, response: Response, mu: Floats, weights: Floats, dispersion: float
    ) -> float:
        return float(weights @ _densities(response.values, mu, self.precision))

    def variance(self, mu: Floats) -> Floats:
        return mu * (1 - mu)

    def quantiles(self, mean: Floats, variance: Floats, levels: Floats) -> Floats:
        size = np.maximum(mean * (1 - mean) / variance - 1, PRECISIONS[0])
        return betaincinv(mean * size, (1 - mean) * size, levels)

    def probabilities(
        self, response: Response, mu: Floats, weights: Floats, dispersion: float
    ) -> tuple[Floats, Floats]:
        chance = betainc(
            mu * self.precision, (1 - mu) * self.precision, response.values
        )
        return chance, chance

    def with_shape_fitted(
        self, response: Response, mu: Floats, weights: Floats, edf: float = 0.0
    ) -> Self:
        y = response.values

        def likelihood(precision: float) -> float:
            information = _working(y, mu, precision)[0] if edf else 1.0
            densities = _densities(y, mu, precision)
            return adjusted_likelihood(densities, information, weights, edf)

        return replace(self, precision=best_between(likelihood, *PRECISIONS))

    def dispersion(self, pearson: float) -> float:
        return 1 / (1 + self.precision)

    def shape(self, dispersion: float) -> dict[str, float]:
        return {"precision": self.precision}


def _densities(y: Floats, mu: Floats, precision: float) -> Floats:
    a, b = mu * precision, (1 - mu) * precision
    return (a - 1) * np.log(y) + (b - 1) * np.log1p(-y) - betaln(a, b)


def _working(y: Floats, mu: Floats, precision: float) -> tuple[Floats, Floats]:
    a, b = mu * precision, (1 - mu) * precision
    slope, spread = a * (1 - mu), _trigamma(a) + _trigamma(b)
    return slope**2 * spread, (logit(y) - digamma(a) + digamma(b)) / (slope * spread)


def _highest_densities(response: Response, precision: float) -> Floats:
    """Each row's, at the mean that suits it best, which is not quite itself."""
    y = response.values
    eta = logit((y * precision + 0.5) / (precision + 1))
    for _ in range(MOST_STEPS):
        step = np.clip(_working(y, expit(eta), precision)[1], -1, 1)
        eta += step
        if np.abs(step).max() < TOLERANCE:
            break
    return _densities(y, expit(eta), precision)


def _trigamma(x: Floats) -> Floats:
    """To nine digits, by recurrence and a series. SciPy's would take most of a fit."""
    t = 1 / (x + 6)
    series = (
        t + t**2 / 2 + t**3 * (1 / 6 - t**2 * (1 / 30 - t**2 * (1 / 42 - t**2 / 30)))
    )
    return series + sum(1 / (x + k) ** 2 for k in range(6))
