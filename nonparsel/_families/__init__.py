"""Response families as plain state. The arithmetic is statsmodels'."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from .._formula.spec import Variable
from .._runtime.arrays import Floats
from .._runtime.stored import stored
from .._runtime.wording import listing, suggestion
from ..exceptions import DataError

DEFAULT_LINKS = {
    "gaussian": "identity",
    "binomial": "logit",
    "poisson": "log",
    "gamma": "log",
}
# Our names, and those of the classes in statsmodels.
FAMILIES = {
    "gaussian": "Gaussian",
    "binomial": "Binomial",
    "poisson": "Poisson",
    "gamma": "Gamma",
    "inverse Gaussian": "InverseGaussian",
    "negative binomial": "NegativeBinomial",
    "Tweedie": "Tweedie",
}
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
SHAPES = {"negative binomial": "alpha", "Tweedie": "var_power"}
# Linear predictors are clipped to where the mean is finite and inside its range.
LIMITS = {
    "logit": (-30.0, 30.0),
    "probit": (-7.5, 7.5),
    "cloglog": (-30.0, 3.4),
    "log": (-300.0, 300.0),
}


@stored("Family")
@dataclass(frozen=True)
class Family:
    """A distribution and a link. ``shape`` is the parameter that SHAPES names."""

    name: str = "gaussian"
    link: str = "identity"
    shape: float = 0.0

    def __str__(self) -> str:
        return f"{self.name} ({self.link})"

    @property
    def is_least_squares(self) -> bool:
        return self.name == "gaussian" and self.link == "identity"

    @property
    def has_dispersion(self) -> bool:
        return self.name not in ("binomial", "poisson", "negative binomial")

    def mean(self, eta: Floats) -> Floats:
        if self.is_least_squares:
            return eta
        mu = _statsmodels(self).link.inverse(self._clip(eta))
        return np.clip(mu, 1e-14, 1 - 1e-14) if self.name == "binomial" else mu

    def linear(self, mu: Floats) -> Floats:
        if self.is_least_squares:
            return mu
        with np.errstate(divide="ignore"):
            if self.link == "log":  # statsmodels would clip small means to 2e-16.
                return self._clip(np.log(np.maximum(mu, 0)))
            return self._clip(_statsmodels(self).link(mu))

    def variance(self, mu: Floats) -> Floats:
        if self.name == "gaussian":
            return np.ones_like(mu)
        return _statsmodels(self).variance(mu)

    def working(self, y: Floats, eta: Floats) -> tuple[Floats, Floats]:
        """The weights and residuals of one step of Fisher scoring."""
        if self.is_least_squares:
            return np.ones_like(y), y - eta
        mu = self.mean(eta)
        slope = _statsmodels(self).link.inverse_deriv(self._clip(eta))
        return (slope / np.sqrt(self.variance(mu))) ** 2, (y - mu) / slope

    def deviances(self, y: Floats, mu: Floats) -> Floats:
        """Each row's deviance at unit weight."""
        if self.name == "gaussian":
            return (y - mu) ** 2
        with np.errstate(all="ignore"):
            return _statsmodels(self).resid_dev(y, mu) ** 2

    def _clip(self, eta: Floats) -> Floats:
        if self.link in LIMITS:
            return np.clip(eta, *LIMITS[self.link])
        return eta if self.name == "gaussian" else np.maximum(eta, 1e-100)

    def response(self, variable: Variable, y: Floats) -> Floats:
        """The response as numbers in the family's range, or an error."""
        name = variable.name
        if variable.kind == "date":
            raise DataError(f"The response {name!r} holds dates; it must be numbers.")
        if len(variable.levels) > 2:
            raise DataError(
                f"The response {name!r} has {len(variable.levels):,} levels "
                f"({listing(variable.levels)}). It must be numbers, or have two levels."
            )
        if variable.levels == ("True",):
            y = y + 1
        if self.name == "binomial":
            outside, allowed = (y < 0) | (y > 1), "between 0 and 1"
        elif self.name in ("gamma", "inverse Gaussian") or (
            self.name == "Tweedie" and self.shape >= 2
        ):
            outside, allowed = y <= 0, "above 0"
        else:
            outside, allowed = (y < 0) & (self.name != "gaussian"), "0 or more"
        if outside.any():
            raise DataError(
                f"Under the {self.name} family the response {name!r} must be "
                f"{allowed}, but it has the value {y[outside][0]:g}."
            )
        return y


GAUSSIAN = Family()


def as_family(family: Any) -> Family:
    """The family that the user gave by name or as a statsmodels object."""
    if isinstance(family, str):
        if family.lower() not in DEFAULT_LINKS:
            raise ValueError(
                f"family must be one of {listing(DEFAULT_LINKS)}, or a statsmodels "
                f"family, not {family!r}.{suggestion(family, DEFAULT_LINKS)}"
            )
        return Family(family.lower(), DEFAULT_LINKS[family.lower()])
    kind = family if isinstance(family, type) else type(family)
    names = [name for name, theirs in FAMILIES.items() if theirs == kind.__name__]
    if not names:
        raise TypeError(
            f"family must be one of {listing(DEFAULT_LINKS)}, or one of statsmodels' "
            f"{listing(FAMILIES.values())}, not {family!r}."
        )
    family = family() if isinstance(family, type) else family
    given = type(family.link).__name__
    spelling = given.replace("_", "").lower()
    links = [link for link, theirs in LINKS.items() if theirs.lower() == spelling]
    if not links:
        raise ValueError(
            f"The link {given} is not supported. Use one of "
            f"{', '.join(LINKS.values())}."
        )
    shape = getattr(family, SHAPES[names[0]]) if names[0] in SHAPES else 0.0
    return Family(names[0], links[0], float(shape))


@cache
def _statsmodels(family: Family) -> Any:
    # Imported here because it takes longer than most Gaussian fits.
    from statsmodels.genmod import families

    link = getattr(families.links, LINKS[family.link])()
    shape = {SHAPES[family.name]: family.shape} if family.name in SHAPES else {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # The user was warned on choosing the link.
        return getattr(families, FAMILIES[family.name])(link, check_link=False, **shape)
