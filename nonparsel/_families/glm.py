"""The families of generalised linear models, on statsmodels' arithmetic."""

import dataclasses
import warnings
from functools import lru_cache
from typing import Any, ClassVar

import numpy as np

from .._runtime.arrays import Bools, Floats
from ..exceptions import DataError
from .protocol import Family
from .response import Response

# Our names, and those of the classes in statsmodels.
LINKS = {
    "identity": "Identity",
    "log": "Log",
    "logit": "Logit",
    "probit": "Probit",
    "cloglog": "CLogLog",
    "inverse": "InversePower",
    "inverse squared": "InverseSquared",
    "sqrt": "Sqrt",
}
# Linear predictors are clipped to where the mean is finite and inside its range.
LIMITS = {
    "logit": (-30.0, 30.0),
    "probit": (-7.5, 7.5),
    "cloglog": (-30.0, 3.4),
    "log": (-300.0, 300.0),
}
PROBABILITY_DOMAINS = {
    **dict.fromkeys(("identity", "sqrt"), (0.0, 1.0)),
    **dict.fromkeys(("inverse", "inverse squared"), (1.0, np.inf)),
    "log": (-np.inf, 0.0),
}


class GLMFamily(Family):
    """statsmodels has a class of the subclass's name, which takes the same fields.

    The defaults suit a response above zero.
    """

    #: The range of the response, in words.
    support: ClassVar[str] = "above 0"

    def outside(self, y: Floats) -> Bools:
        """Which responses the family cannot give."""
        return y <= 0

    @property
    def domain(self) -> tuple[float, float]:
        if self.is_probability:
            return PROBABILITY_DOMAINS.get(self.link, (-np.inf, np.inf))
        signed = self.has_additive_noise and self.link != "inverse squared"
        return (-np.inf if self.link in LIMITS or signed else 0.0), np.inf

    def slack(self, response: Response, eta: Floats) -> Floats:
        slack = super().slack(response, eta)
        if (
            self.link == "sqrt"
        ):  # A square meets zero smoothly, so a zero may rest there.
            slack[0, response.values == 0] = np.inf
        return slack

    def check_response(self, response: Response, name: str) -> None:
        y = response.values
        if (outside := self.outside(y)).any():
            raise DataError(
                f"Under the {self.name} family the response {name!r} must be "
                f"{self.support}, but it has the value {y[outside][0]:g}."
            )
        if self.estimates_shape and not y.any():
            raise DataError(
                f"The response {name!r} is 0 in every row, so the shape of the "
                f"{self.name} family cannot be estimated."
            )

    def start(self, response: Response, weights: Floats, offset: Floats) -> float:
        shift = np.average(offset, weights=weights)
        if self.link == "log":
            top = offset.max()
            shift = top + np.log(np.average(np.exp(offset - top), weights=weights))
        level = self.linear(
            np.average(response.values, weights=weights, keepdims=True)
        )[0]
        if not self.in_domain(level - shift + offset).all():
            shift = offset.max() if self.domain[0] == -np.inf else offset.min()
        return level - shift

    def mean(self, eta: Floats) -> Floats:
        if self.is_least_squares:
            return eta
        return _statsmodels(self).link.inverse(self._clip(eta))

    def mean_slope(self, eta: Floats) -> Floats:
        if self.is_least_squares:
            return np.ones_like(eta)
        return _statsmodels(self).link.inverse_deriv(self._clip(eta))

    def linear(self, mu: Floats) -> Floats:
        """The link."""
        if self.is_least_squares:
            return mu
        with np.errstate(divide="ignore"):
            if self.link == "log":  # statsmodels would clip small means to 2e-16.
                return self._clip(np.log(np.maximum(mu, 0)))
            return self._clip(_statsmodels(self).link(mu))

    def deviances(self, response: Response, mu: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return _statsmodels(self).resid_dev(response.values, mu) ** 2

    def working(self, response: Response, eta: Floats) -> tuple[Floats, Floats]:
        y = response.values
        if self.is_least_squares:
            return np.ones_like(y), y - eta
        mu = self.mean(eta)
        slope = self.mean_slope(eta)
        return (slope / np.sqrt(self.variance(mu))) ** 2, (y - mu) / slope

    def log_likelihood(
        self, response: Response, mu: Floats, weights: Floats, dispersion: float
    ) -> float:
        law = _statsmodels(self)
        return float(
            law.loglike(response.values, mu, var_weights=weights, scale=dispersion)
        )

    def variance(self, mu: Floats) -> Floats:
        return _statsmodels(self).variance(mu)

    def quantiles(self, mean: Floats, variance: Floats, levels: Floats) -> Floats:
        from scipy import stats

        shape = mean**2 / np.maximum(variance, 1e-24 * mean**2)
        return stats.gamma.ppf(levels, shape) * mean / shape

    def _clip(self, eta: Floats) -> Floats:
        if self.link in LIMITS:
            return np.clip(eta, *LIMITS[self.link])
        return np.maximum(eta, 1e-100) if self.is_bounded else eta


@lru_cache(maxsize=64)
def _statsmodels(family: GLMFamily) -> Any:
    # Imported here because it takes longer than most Gaussian fits.
    from statsmodels.genmod import families

    options = dataclasses.asdict(family)
    options.pop("estimated", None)
    options["link"] = getattr(families.links, LINKS[family.link])()
    name = type(family).__name__.removeprefix("Quasi")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # The user was warned on choosing the link.
        return getattr(families, name)(check_link=False, **options)
