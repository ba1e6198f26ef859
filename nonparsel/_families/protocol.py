"""What the estimators, the intervals and the reports ask of a response's law."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from .._runtime.arrays import Bools, Floats
from .response import Response


@dataclass(frozen=True)
class Family(ABC):
    """A distribution and a link, as plain state. A subclass adds its shape as fields.

    ``eta`` is the linear predictor with its offset, and ``mu`` the mean that it stands
    for.
    """

    link: str

    name: ClassVar[str]
    #: Whether the noise has a free scale. If not, the mean implies the variance.
    has_dispersion: ClassVar[bool] = True
    #: False where the linear predictor has none.
    has_intercept: ClassVar[bool] = True
    #: Whether the response is its mean plus noise that does not depend on the mean.
    has_additive_noise: ClassVar[bool] = False
    #: Whether the mean is a probability.
    is_probability: ClassVar[bool] = False
    #: Whether the response is a time that may be censored. ``mu`` is then a relative
    #: hazard, and the likelihood ignores the intercept.
    is_survival: ClassVar[bool] = False
    #: Whether a row's pull on the fit is bounded. Fisher scoring then creeps from a
    #: poor start, and the deviance does not measure the dispersion.
    is_robust: ClassVar[bool] = False
    #: Whether the response is one of several classes. ``mu`` then has their chances.
    has_classes: ClassVar[bool] = False

    def __str__(self) -> str:
        return f"{self.name} ({self.link})"

    @property
    def ratio_name(self) -> str | None:
        """What the exponential of a coefficient is, where the link makes it a ratio."""
        if self.link == "log" and self.is_probability:
            return "risk ratio"
        if self.link == "log":
            return "ratio of means" if self.has_dispersion else "rate ratio"
        return "odds ratio" if self.link == "logit" else None

    @property
    def level(self) -> float | None:
        """That of the quantile that is fitted, or None if it is no quantile."""
        return None

    def linear_name(self, response: str) -> str:
        """What the terms add up to."""
        return response if self.link == "identity" else f"{self.link}({response})"

    def mean_name(self, response: str) -> str:
        """What is predicted."""
        return f"mean of {response}"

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

    def slack(self, response: Response, eta: Floats) -> Floats:
        """How far a fit may move each row down, and up, before it leaves the domain."""
        low, high = self.domain
        return np.array([eta - low, high - eta])

    @abstractmethod
    def check_response(self, response: Response, name: str) -> None:
        """Raise a `DataError` if the response is outside the family's range."""

    @abstractmethod
    def start(self, response: Response, weights: Floats, offset: Floats) -> float:
        """An intercept from which to begin a fit."""

    @abstractmethod
    def mean(self, eta: Floats) -> Floats:
        """The inverse link."""

    @abstractmethod
    def deviances(self, response: Response, mu: Floats) -> Floats:
        """Each row's deviance at unit weight."""

    @abstractmethod
    def working(self, response: Response, eta: Floats) -> tuple[Floats, Floats]:
        """Each row's curvature in ``eta``, and its gradient over that curvature.

        They are the weights and the residuals of one step of Fisher scoring.
        """

    @abstractmethod
    def log_likelihood(
        self, response: Response, mu: Floats, weights: Floats, dispersion: float
    ) -> float:
        """With all of its constants."""

    @abstractmethod
    def variance(self, mu: Floats) -> Floats:
        """The response's variance at unit dispersion and weight."""

    def quantiles(self, mean: Floats, variance: Floats, levels: Floats) -> Floats:
        """Of a law on the family's range with these two moments."""
        raise NotImplementedError

    @property
    def is_predictive(self) -> bool:
        """Whether a new response has an interval."""
        try:
            self.check_predictive()
        except ValueError:
            return False
        return True

    def check_predictive(self) -> None:  # noqa: B027
        """Raise a `ValueError` if there is no interval for a new response."""

    def deviance(self, response: Response, mu: Floats, weights: Floats) -> float:
        """Of all the rows."""
        return float(weights @ self.deviances(response, mu))

    def loss(self, response: Response, mu: Floats, weights: Floats) -> float:
        """What a fit minimises: the deviance, or a smooth form of it."""
        return self.deviance(response, mu, weights)

    def residuals(self, response: Response, mu: Floats, weights: Floats) -> Floats:
        """What was seen, less what was expected."""
        return response.values - mu

    def weighted_working(
        self, response: Response, eta: Floats, weights: Floats
    ) -> tuple[Floats, Floats]:
        """`working` for each unit of weight, given all of the rows' weights."""
        return self.working(response, eta)

    def off_diagonal(
        self, response: Response, eta: Floats, weights: Floats
    ) -> Floats | None:
        """Where rows enter each other's likelihood, the curvature is not diagonal.

        It is that of the working weights less CC', for this C with a row for each row.
        """
        return None

    def facts(
        self, response: Response, mu: Floats, weights: Floats
    ) -> dict[str, float]:
        """Measures of fit that a summary shows in place of the deviance."""
        return {}

    def dispersion(self, pearson: float) -> float:
        """The one to report, given Pearson's estimate."""
        return pearson

    def mean_slope(self, eta: Floats) -> Floats:
        """The derivative of `mean`."""
        step = 1e-6 * np.maximum(np.abs(eta), 1e-3)
        return (self.mean(eta + step) - self.mean(eta - step)) / (2 * step)

    def probabilities(
        self, response: Response, mu: Floats, weights: Floats, dispersion: float
    ) -> tuple[Floats, Floats] | None:
        """The chances of a response below this one, and of one at most this.

        None if the family has no law for these responses, as for fractional counts.
        """
        return None

    @property
    def estimates_shape(self) -> bool:
        """Whether a fit must alternate with `with_shape_fitted`."""
        return False

    @property
    def proxy(self) -> Family:
        """One that can fit the same mean before anything is known of the shape."""
        return self

    def with_shape_fitted(
        self, response: Response, mu: Floats, weights: Floats, edf: float = 0.0
    ) -> Self:
        """The family with the shape that suits this mean best, if it estimates one.

        It allows for ``edf`` degrees of freedom in the mean. With none, the shape is
        that of maximum likelihood.
        """
        return self

    def shape(self, dispersion: float) -> dict[str, float]:
        """What the law has beside its mean, by name, given Pearson's dispersion."""
        return {"dispersion": dispersion} if self.has_dispersion else {}

    def is_binary(self, response: Response) -> bool:
        """Whether each row is one trial, whose mean fixes its whole law."""
        y = response.values
        return self.is_probability and bool(np.all((y == 0) | (y == 1)))

    def has_known_noise(self, response: Response) -> bool:
        """Whether the mean fixes each row's law, so that residuals add nothing."""
        return self.is_binary(response)

    def can_separate(self, response: Response) -> bool:
        """Whether terms could order the rows perfectly, and so grow without bound."""
        counted = self.is_probability and not self.has_dispersion
        return counted or self.has_known_noise(response)

    def dispersion_range(self, response: Response) -> tuple[float, float]:
        """The one rule for overdispersion, which must not pass for signal.

        Counts and shares may vary more than their law says, but never less. A single
        trial can do neither.
        """
        if self.has_known_noise(response):
            return 1.0, 1.0
        return 0.0 if self.has_dispersion else 1.0, np.inf
