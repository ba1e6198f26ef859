"""What the estimators, the intervals and the reports ask of a response's law."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from .._runtime.arrays import Bools, Floats


@dataclass(frozen=True)
class Family(ABC):
    """A distribution and a link, as plain state. A subclass adds its shape as fields.

    ``y`` has a row for each observation, and may have several columns. ``eta`` is the
    linear predictor with its offset, and ``mu`` the mean that it stands for.
    """

    link: str

    name: ClassVar[str]
    #: Whether the noise has a free scale. If not, the mean implies the variance.
    has_dispersion: ClassVar[bool] = True
    #: False where the likelihood ignores a shift of ``eta``, as Cox's does.
    has_intercept: ClassVar[bool] = True
    #: Whether the response is its mean plus noise that does not depend on the mean.
    has_additive_noise: ClassVar[bool] = False
    #: Whether the mean is a probability.
    is_probability: ClassVar[bool] = False

    def __str__(self) -> str:
        return f"{self.name} ({self.link})"

    @property
    def is_least_squares(self) -> bool:
        """Whether one least-squares fit is exact, so that nothing need be iterated."""
        return False

    @property
    def domain(self) -> tuple[float, float]:
        """The linear predictors that stand for a mean lie strictly between these."""
        return -np.inf, np.inf

    @property
    def is_bounded(self) -> bool:
        return self.domain != (-np.inf, np.inf)

    def in_domain(self, eta: Floats) -> Bools:
        low, high = self.domain
        return (eta > low) & (eta < high) | (not self.is_bounded)

    def slack(self, y: Floats, eta: Floats) -> Floats:
        """How far a fit may move each row down, and up, before it leaves the domain."""
        low, high = self.domain
        return np.array([eta - low, high - eta])

    @abstractmethod
    def check_response(self, y: Floats, name: str) -> None:
        """Raise a `DataError` if the response is outside the family's range."""

    @abstractmethod
    def start(self, y: Floats, weights: Floats, offset: Floats) -> float:
        """An intercept from which to begin a fit."""

    @abstractmethod
    def mean(self, eta: Floats) -> Floats:
        """The inverse link."""

    @abstractmethod
    def deviances(self, y: Floats, mu: Floats) -> Floats:
        """Each row's deviance at unit weight."""

    @abstractmethod
    def working(self, y: Floats, eta: Floats) -> tuple[Floats, Floats]:
        """Each row's curvature in ``eta``, and its gradient over that curvature.

        They are the weights and the residuals of one step of Fisher scoring.
        """

    @abstractmethod
    def log_likelihood(
        self, y: Floats, mu: Floats, weights: Floats, dispersion: float
    ) -> float:
        """With all of its constants."""

    @abstractmethod
    def variance(self, mu: Floats) -> Floats:
        """The response's variance at unit dispersion and weight."""

    @abstractmethod
    def quantiles(self, mean: Floats, variance: Floats, levels: Floats) -> Floats:
        """Of a law on the family's range with these two moments."""

    def mean_slope(self, eta: Floats) -> Floats:
        """The derivative of `mean`."""
        step = 1e-6 * np.maximum(np.abs(eta), 1e-3)
        return (self.mean(eta + step) - self.mean(eta - step)) / (2 * step)

    def probabilities(
        self, y: Floats, mu: Floats, weights: Floats, dispersion: float
    ) -> tuple[Floats, Floats] | None:
        """The chances of a response below ``y``, and of one at most ``y``.

        None if the family has no law for these responses, as for fractional counts.
        """
        return None

    @property
    def estimates_shape(self) -> bool:
        """Whether a fit must alternate with `with_shape_fitted`."""
        return False

    def with_shape_fitted(
        self, y: Floats, mu: Floats, weights: Floats, edf: float = 0.0
    ) -> Self:
        """The family with the shape that suits this mean best, if it estimates one.

        It allows for ``edf`` degrees of freedom in the mean. With none, the shape is
        that of maximum likelihood.
        """
        return self

    def shape(self, dispersion: float) -> dict[str, float]:
        """What the law has beside its mean, by name, given Pearson's dispersion."""
        return {"dispersion": dispersion} if self.has_dispersion else {}

    def is_binary(self, y: Floats) -> bool:
        """Whether each row is one trial, whose mean fixes its whole law."""
        return self.is_probability and bool(np.all((y == 0) | (y == 1)))

    def dispersion_range(self, y: Floats) -> tuple[float, float]:
        """The one rule for overdispersion, which must not pass for signal.

        Counts and shares may vary more than their law says, but never less. A single
        trial can do neither.
        """
        if self.has_dispersion:
            return 0.0, np.inf
        return 1.0, 1.0 if self.is_binary(y) else np.inf
