"""The exponential families."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import betaln, ndtri, xlogy

from .._runtime.arrays import Bools, Floats
from .._runtime.stored import stored
from .glm import GLMFamily
from .response import Response
from .shapes import adjusted_likelihood, best_between

# The range of the negative binomial's alpha. At the lower end it is the Poisson.
ALPHAS = 1e-8, 1e4


def is_whole(values: Floats) -> bool:
    return bool(np.all(np.abs(values - np.round(values)) < 1e-6))


@stored("Gaussian")
@dataclass(frozen=True)
class Gaussian(GLMFamily):
    link: str = "identity"

    name = "gaussian"
    has_additive_noise = True

    @property
    def is_least_squares(self) -> bool:
        return self.link == "identity"

    def outside(self, y: Floats) -> Bools:
        return np.zeros(len(y), dtype=bool)

    def deviances(self, response: Response, mu: Floats) -> Floats:
        return (response.values - mu) ** 2

    def variance(self, mu: Floats) -> Floats:
        return np.ones_like(mu)

    def quantiles(self, mean: Floats, variance: Floats, levels: Floats) -> Floats:
        return mean + np.sqrt(variance) * ndtri(levels)

    def shape(self, dispersion: float) -> dict[str, float]:
        return {}


@stored("Binomial")
@dataclass(frozen=True)
class Binomial(GLMFamily):
    link: str = "logit"

    name = "binomial"
    support = "between 0 and 1"
    has_dispersion = False
    is_probability = True

    def outside(self, y: Floats) -> Bools:
        return (y < 0) | (y > 1)

    def mean(self, eta: Floats) -> Floats:
        return np.clip(super().mean(eta), 1e-14, 1 - 1e-14)

    def deviances(self, response: Response, mu: Floats) -> Floats:
        """A single trial needs one logarithm, and most rows are single trials."""
        if not self.is_binary(response):
            return super().deviances(response, mu)
        return -2 * np.log(np.maximum(np.abs(1 - response.values - mu), 1e-20))

    def quantiles(self, mean: Floats, variance: Floats, levels: Floats) -> Floats:
        from scipy import stats

        size = np.maximum(mean * (1 - mean) / variance - 1, 1e-3)
        return stats.beta.ppf(levels, mean * size, (1 - mean) * size)

    def probabilities(
        self, response: Response, mu: Floats, weights: Floats, dispersion: float
    ) -> tuple[Floats, Floats] | None:
        from scipy import stats

        y = response.values
        trials = np.ones_like(y) if self.is_binary(response) else weights
        if not is_whole(trials) or not is_whole(y * trials):
            return None
        law, count = stats.binom(np.round(trials), mu), np.round(y * trials)
        return law.cdf(count - 1), law.cdf(count)


class CountFamily(GLMFamily):
    support = "0 or more"
    has_dispersion = False

    def outside(self, y: Floats) -> Bools:
        return y < 0

    def quantiles(self, mean: Floats, variance: Floats, levels: Floats) -> Floats:
        from scipy import stats

        share = np.minimum(mean / variance, 1 - 1e-6)
        return stats.nbinom.ppf(levels, mean * share / (1 - share), share)


@stored("Poisson")
@dataclass(frozen=True)
class Poisson(CountFamily):
    link: str = "log"

    name = "poisson"

    def deviances(self, response: Response, mu: Floats) -> Floats:
        y = response.values
        with np.errstate(all="ignore"):
            return 2 * np.maximum(y * np.log((y + (y == 0)) / mu) - y + mu, 0.0)

    def probabilities(
        self, response: Response, mu: Floats, weights: Floats, dispersion: float
    ) -> tuple[Floats, Floats] | None:
        from scipy import stats

        y = response.values
        exposure = (
            1.0 if is_whole(y) else weights
        )  # A rate is weighted by its exposure.
        if not is_whole(y * exposure):
            return None
        law, count = stats.poisson(mu * exposure), np.round(y * exposure)
        return law.cdf(count - 1), law.cdf(count)


@stored("NegativeBinomial")
@dataclass(frozen=True)
class NegativeBinomial(CountFamily):
    """The variance is mu + alpha mu^2. Unless it is ``estimated``, alpha is known."""

    link: str = "log"
    alpha: float = 1.0
    estimated: bool = False

    name = "negative binomial"

    @property
    def estimates_shape(self) -> bool:
        return self.estimated

    @property
    def proxy(self) -> GLMFamily:
        return QuasiPoisson(self.link)

    def with_shape_fitted(
        self, response: Response, mu: Floats, weights: Floats, edf: float = 0.0
    ) -> Self:
        if not self.estimated:
            return self

        def likelihood(alpha: float) -> float:
            densities = _negative_binomial_densities(response.values, mu, alpha)
            return adjusted_likelihood(densities, 1 / (1 + alpha * mu), weights, edf)

        return replace(self, alpha=best_between(likelihood, *ALPHAS))

    def shape(self, dispersion: float) -> dict[str, float]:
        return {"alpha": self.alpha}

    def deviances(self, response: Response, mu: Floats) -> Floats:
        """Written so as to keep its digits where alpha is all but zero."""
        y = response.values
        size = 1 / self.alpha
        with np.errstate(all="ignore"):
            shrinkage = np.log1p(self.alpha * y) - np.log1p(self.alpha * mu)
            return 2 * np.maximum(xlogy(y, y / mu) - (y + size) * shrinkage, 0.0)

    def log_likelihood(
        self, response: Response, mu: Floats, weights: Floats, dispersion: float
    ) -> float:
        return float(
            weights @ _negative_binomial_densities(response.values, mu, self.alpha)
        )

    def probabilities(
        self, response: Response, mu: Floats, weights: Floats, dispersion: float
    ) -> tuple[Floats, Floats] | None:
        from scipy import stats

        y = response.values
        law = stats.nbinom(1 / self.alpha, 1 / (1 + self.alpha * mu))
        return (law.cdf(y - 1), law.cdf(y)) if is_whole(y) else None


def _negative_binomial_densities(y: Floats, mu: Floats, alpha: float) -> Floats:
    size = 1 / alpha
    ways = -betaln(y + 1, size) - np.log(y + size)
    return ways + xlogy(y, alpha * mu) - (y + size) * np.log1p(alpha * mu)


@stored("Gamma")
@dataclass(frozen=True)
class Gamma(GLMFamily):
    link: str = "log"

    name = "gamma"

    def probabilities(
        self, response: Response, mu: Floats, weights: Floats, dispersion: float
    ) -> tuple[Floats, Floats] | None:
        from scipy import stats

        shape = weights / dispersion
        chance = stats.gamma.cdf(response.values / mu * shape, shape)
        return chance, chance


@stored("InverseGaussian")
@dataclass(frozen=True)
class InverseGaussian(GLMFamily):
    link: str = "log"

    name = "inverse Gaussian"

    def probabilities(
        self, response: Response, mu: Floats, weights: Floats, dispersion: float
    ) -> tuple[Floats, Floats] | None:
        from scipy import stats

        shape = weights / dispersion
        chance = stats.invgauss.cdf(response.values / shape, mu / shape)
        return chance, chance


class Quasi(GLMFamily):
    """Another family's mean and variance, with a free dispersion and so with no law."""

    has_dispersion = True

    def log_likelihood(
        self, response: Response, mu: Floats, weights: Floats, dispersion: float
    ) -> float:
        return np.nan

    def probabilities(
        self, response: Response, mu: Floats, weights: Floats, dispersion: float
    ) -> tuple[Floats, Floats] | None:
        return None


@stored("QuasiPoisson")
@dataclass(frozen=True)
class QuasiPoisson(Quasi, Poisson):
    link: str = "log"

    name = "quasi-Poisson"

    @property
    def ratio_name(self) -> str:
        return "rate ratio"


@stored("QuasiBinomial")
@dataclass(frozen=True)
class QuasiBinomial(Quasi, Binomial):
    link: str = "logit"

    name = "quasi-binomial"


GAUSSIAN = Gaussian()
