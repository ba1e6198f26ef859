"""Cox's model of proportional hazards."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from scipy.special import xlogy

from ..._runtime.arrays import Floats
from ..._runtime.stored import stored
from ...exceptions import DataError
from ..protocol import Family
from .risk import RiskSets, concordance

# Hazards are kept within this many logs of one, so that their sums keep their digits.
LARGEST_LOG = 150.0
# A row that was censored before any event says nothing, but must have some weight.
LEAST_EXPECTED = 1e-12


@stored("Cox")
@dataclass(frozen=True)
class Cox(Family):
    """``y`` is a time, negative if it is censored, and ``mu`` is a relative hazard.

    With the baseline hazard held, a row's event is a Poisson count. That gives the
    working weights, and `coupling` allows for the baseline's being fitted.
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

    def check_response(self, y: Floats, name: str) -> None:
        if np.signbit(y).all():
            raise DataError(
                f"{name} has no events: all {len(y):,} rows that can be used are "
                "censored. An event is coded 1 or True, or 2 if censoring is coded 1."
            )

    def start(self, y: Floats, weights: Floats, offset: Floats) -> float:
        return -float(offset.mean())

    def mean(self, eta: Floats) -> Floats:
        return np.exp(np.clip(eta, -LARGEST_LOG, LARGEST_LOG))

    def mean_slope(self, eta: Floats) -> Floats:
        return self.mean(eta)

    def deviances(self, y: Floats, mu: Floats) -> Floats:
        events, expected = ~np.signbit(y), RiskSets(y, mu, np.ones(len(y))).expected
        return 2 * np.maximum(expected - events - xlogy(events, expected), 0.0)

    def deviance(self, y: Floats, mu: Floats, weights: Floats) -> float:
        return -2 * self.log_likelihood(y, mu, weights, 1.0)

    def residuals(self, y: Floats, mu: Floats, weights: Floats) -> Floats:
        """The martingale residuals: events less expected events."""
        return ~np.signbit(y) - RiskSets(y, mu, weights).expected

    def working(self, y: Floats, eta: Floats) -> tuple[Floats, Floats]:
        return self.weighted_working(y, eta, np.ones(len(y)))

    def weighted_working(
        self, y: Floats, eta: Floats, weights: Floats
    ) -> tuple[Floats, Floats]:
        expected = RiskSets(y, self.mean(eta), weights).expected
        curvature = np.maximum(expected, LEAST_EXPECTED)
        return curvature, (~np.signbit(y) - expected) / curvature

    def coupling(self, y: Floats, eta: Floats, weights: Floats) -> Floats | None:
        if np.signbit(y).all():  # As in a small fold.
            return None
        return RiskSets(y, self.mean(eta), weights).coupling()

    def log_likelihood(
        self, y: Floats, mu: Floats, weights: Floats, dispersion: float
    ) -> float:
        """The partial one."""
        return RiskSets(y, mu, weights).log_likelihood()

    def variance(self, mu: Floats) -> Floats:
        return np.full_like(mu, np.nan)

    def has_known_noise(self, y: Floats) -> bool:
        return True

    def check_predictive(self) -> None:
        raise ValueError(
            "A Cox model has no prediction interval for a time. predict_survival() "
            "gives the chance of surviving past any time."
        )

    def facts(self, y: Floats, mu: Floats, weights: Floats) -> dict[str, float]:
        events = int(np.count_nonzero(~np.signbit(y)))
        return {"Events": events, "Concordance": concordance(y, mu, weights)}


@dataclass(frozen=True, eq=False)
class AnchoredCox(Cox):
    """With parts of events ``added`` to the rows, and taken evenly from the real ones.

    That holds the hazard of a level with no events at a finite value.
    """

    added: Floats = field(kw_only=True)

    def loss(self, y: Floats, mu: Floats, weights: Floats) -> float:
        tilt = (weights * self._moved(y, weights)) @ np.log(mu)
        return self.deviance(y, mu, weights) - 2 * float(tilt)

    def weighted_working(
        self, y: Floats, eta: Floats, weights: Floats
    ) -> tuple[Floats, Floats]:
        curvature, residuals = super().weighted_working(y, eta, weights)
        return curvature, residuals + self._moved(y, weights) / curvature

    def _moved(self, y: Floats, weights: Floats) -> Floats:
        events = ~np.signbit(y)
        return self.added - events * (weights @ self.added) / (weights @ events)
