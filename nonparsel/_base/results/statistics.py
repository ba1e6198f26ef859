"""How well a model fits, as statsmodels' GLM measures it."""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.special import gammaln, xlog1py, xlogy

from ..._families import Family, Response
from ..._formula import Design
from ..._penalized import Blocks, Dense, Likelihood
from ..._runtime.arrays import Floats


class FitStatistics(ABC):
    """The part of a result that measures its fit."""

    _design: Design

    @property
    @abstractmethod
    def _family(self) -> Family: ...

    @property
    @abstractmethod
    def fittedvalues(self) -> pd.Series: ...

    @property
    @abstractmethod
    def _total_edf(self) -> float:
        """The effective number of parameters, with the intercept; NaN if unknown."""

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self._design.nobs

    @property
    def deviance(self) -> float:
        """The weighted deviance: for a Gaussian fit, the residual sum of squares."""
        return self._deviance_at(self._mu)

    @property
    def rsquared(self) -> float:
        """The share of deviance explained, against an intercept and any offset."""
        if not Response.of(self._design).varies:
            return np.nan
        null = self._deviance_at(self._null_mean())
        return 1 - self.deviance / null if null > 0 else np.nan

    @property
    def scale(self) -> float:
        """The dispersion: Pearson's statistic over the residual degrees of freedom.

        It is 1 for the binomial, Poisson, negative binomial and Cox families. For the t
        family it is the square of its scale, for the beta 1 / (1 + precision), and for
        a quantile NaN.
        """
        family = self._family
        return (
            family.dispersion(self._pearson_dispersion)
            if family.has_dispersion
            else 1.0
        )

    @property
    def shape(self) -> dict[str, float]:
        """What the family has beside its mean, such as the negative binomial's alpha.

        It is empty for the Gaussian, binomial and Poisson families.

        Examples
        --------
        >>> from nonparsel import datasets, fit
        >>> result = fit("pregnant ~ s(age)", datasets.load_pima(), family="nb")
        >>> round(result.shape["alpha"], 1)
        0.2
        """
        return self._family.shape(self.scale)

    @property
    def llf(self) -> float:
        """The log-likelihood, or Cox's partial one.

        Quasi families, quantiles and sampling weights have none, and give NaN.
        """
        family, mu = self._family, self._mu
        scale = self.deviance / len(mu) if family.is_least_squares else self.scale
        return log_likelihood(self._design, family, mu, scale)

    @property
    def aic(self) -> float:
        """``-2 * llf``, plus 2 for each effective degree of freedom, or shape of nb.

        Examples
        --------
        >>> from nonparsel import datasets, fit
        >>> ozone = datasets.load_ozone()
        >>> line = fit("ozone ~ temperature", ozone)
        >>> curve = fit("ozone ~ s(temperature)", ozone)
        >>> curve.aic < line.aic
        True
        """
        return -2 * self.llf + 2 * self._parameters

    @property
    def bic(self) -> float:
        """``-2 * llf``, plus ``log(nobs)`` for each; in Cox's model, of the events."""
        events = self._design.event
        count = self.nobs if events is None else events.sum()
        return -2 * self.llf + float(np.log(count)) * self._parameters

    @property
    def _parameters(self) -> float:
        """A dispersion is not counted, as in statsmodels, but nb has none."""
        family = self._family
        return self._total_edf + (family.estimates_shape and not family.has_dispersion)

    @cached_property
    def _mu(self) -> Floats:
        return self.fittedvalues.to_numpy()

    @property
    def _pearson_dispersion(self) -> float:
        design, mu = self._design, self._mu
        squares = design.weights @ ((design.y - mu) ** 2 / self._family.variance(mu))
        left = len(mu) - self._total_edf
        return float(squares / left) if left > 0 else np.nan

    def _null_mean(self) -> Floats:
        design, family = self._design, self._family
        return family.mean(null_linear(design, family) + design.offset)

    def _deviance_at(self, mu: Floats) -> float:
        design = self._design
        return self._family.deviance(Response.of(design), mu, design.weights)


def log_likelihood(design: Design, family: Family, mu: Floats, scale: float) -> float:
    if design.weight_type == "sampling":
        return np.nan
    if family.is_probability and not family.has_dispersion:
        return _binomial_likelihood(design.y, mu, design.weights)
    if not scale > 0:
        return np.inf if scale == 0 else np.nan
    with np.errstate(all="ignore"):
        return family.log_likelihood(Response.of(design), mu, design.weights, scale)


def _binomial_likelihood(y: Floats, mu: Floats, trials: Floats) -> float:
    wins, losses = y * trials, (1 - y) * trials
    ways = gammaln(trials + 1) - gammaln(wins + 1) - gammaln(losses + 1)
    return float(np.sum(ways + xlogy(wins, mu) + xlog1py(losses, -mu)))


def null_linear(design: Design, family: Family) -> float:
    """The intercept of a fit with the offset and no terms."""
    y, weights = Response.of(design), design.weights
    if family.is_least_squares or family.is_robust:  # Their starts are exact.
        return family.start(y, weights, design.offset)
    nothing = Dense(Blocks([]), np.empty((0, len(y))))
    null = Likelihood(y, weights, design.offset, family, nothing).precise()
    return null.ridge(np.empty(0)).intercept
