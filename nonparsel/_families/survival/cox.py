"""Cox's model of proportional hazards."""

from dataclasses import dataclass, field

import numpy as np
from scipy.special import xlogy

from ..._runtime.arrays import Floats
from ..._runtime.stored import stored
from ...exceptions import DataError
from ..protocol import Family
from ..response import Response
from .risk import RiskSets, concordance

# Hazards are kept within this many logs of one, so that their sums keep their digits.
LARGEST_LOG = 150.0
# A row that was censored before any event says nothing, but must have some weight.
LEAST_EXPECTED = 1e-12


@stored("Cox")
@dataclass(frozen=True)
class Cox(Family):
    """The response is a time that may be censored, and ``mu`` is a relative hazard.

    With the baseline hazard held, a row's event is a Poisson count. That gives the
    working weights, and `off_diagonal` allows for the baseline's being fitted.
    """

    link: str = "log"

    name = "Cox"
    has_dispersion = False
    is_survival = True

    def __str__(self) -> str:
        return "Cox (Efron's ties)"

    @property
    def ratio_name(self) -> str:
        return "hazard ratio"

    def linear_name(self, response: str) -> str:
        return "log hazard"

    def mean_name(self, response: str) -> str:
        return "relative hazard"

    def check_response(self, response: Response, name: str) -> None:
        if not response.events.any():
            raise DataError(
                f"{name} has no events: all {len(response):,} rows that can be used "
                "are censored. An event is coded 1 or True, or 2 if censoring is "
                "coded 1."
            )

    def start(self, response: Response, weights: Floats, offset: Floats) -> float:
        return -float(offset.mean())

    def mean(self, eta: Floats) -> Floats:
        return np.exp(np.clip(eta, -LARGEST_LOG, LARGEST_LOG))

    def mean_slope(self, eta: Floats) -> Floats:
        return self.mean(eta)

    def deviances(self, response: Response, mu: Floats) -> Floats:
        events, expected = (
            response.events,
            RiskSets(response, mu, np.ones(len(response))).expected,
        )
        return 2 * np.maximum(expected - events - xlogy(events, expected), 0.0)

    def deviance(self, response: Response, mu: Floats, weights: Floats) -> float:
        return -2 * self.log_likelihood(response, mu, weights, 1.0)

    def residuals(self, response: Response, mu: Floats, weights: Floats) -> Floats:
        """The martingale residuals: events less expected events."""
        return response.events - RiskSets(response, mu, weights).expected

    def working(self, response: Response, eta: Floats) -> tuple[Floats, Floats]:
        return self.weighted_working(response, eta, np.ones(len(response)))

    def weighted_working(
        self, response: Response, eta: Floats, weights: Floats
    ) -> tuple[Floats, Floats]:
        expected = RiskSets(response, self.mean(eta), weights).expected
        curvature = np.maximum(expected, LEAST_EXPECTED)
        return curvature, (response.events - expected) / curvature

    def off_diagonal(
        self, response: Response, eta: Floats, weights: Floats
    ) -> Floats | None:
        if not response.events.any():  # As in a small fold.
            return None
        return RiskSets(response, self.mean(eta), weights).off_diagonal()

    def log_likelihood(
        self, response: Response, mu: Floats, weights: Floats, dispersion: float
    ) -> float:
        """The partial one."""
        return RiskSets(response, mu, weights).log_likelihood()

    def variance(self, mu: Floats) -> Floats:
        return np.full_like(mu, np.nan)

    def has_known_noise(self, response: Response) -> bool:
        return True

    def check_predictive(self) -> None:
        raise ValueError(
            "A Cox model has no prediction interval for a time. predict_survival() "
            "gives the chance of surviving past any time."
        )

    def facts(
        self, response: Response, mu: Floats, weights: Floats
    ) -> dict[str, float]:
        events = int(np.count_nonzero(response.events))
        facts: dict[str, float] = {"Events": events}
        if response.stratum is not None:
            facts["Strata"] = len(np.unique(response.stratum))
        return facts | {"Concordance": concordance(response, mu, weights)}


@dataclass(frozen=True, eq=False)
class FirthCox(Cox):
    """With parts of events ``added`` to the rows, and taken evenly from the real ones.

    That holds the hazard of a level with no events at a finite value. Each stratum
    keeps its total.
    """

    added: Floats = field(kw_only=True)

    def loss(self, response: Response, mu: Floats, weights: Floats) -> float:
        tilt = (weights * self._moved(response, weights)) @ np.log(mu)
        return self.deviance(response, mu, weights) - 2 * float(tilt)

    def weighted_working(
        self, response: Response, eta: Floats, weights: Floats
    ) -> tuple[Floats, Floats]:
        curvature, residuals = super().weighted_working(response, eta, weights)
        return curvature, residuals + self._moved(response, weights) / curvature

    def _moved(self, response: Response, weights: Floats) -> Floats:
        events = response.events
        if response.stratum is None:
            return self.added - events * (weights @ self.added) / (weights @ events)
        codes = np.unique(response.stratum, return_inverse=True)[1]
        added, real = (
            np.bincount(codes, weights * v)[codes] for v in (self.added, events)
        )
        return (real > 0) * self.added - events * added / np.where(real > 0, real, 1.0)
