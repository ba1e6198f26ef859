"""Families in which an outlier has a bounded pull: Student's t, and a quantile."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.optimize import brentq
from scipy.special import betaln, expit, ndtri, stdtr, stdtrit

from .._runtime.arrays import Floats
from .._runtime.stored import stored
from ..exceptions import DataError
from .protocol import Family
from .response import Response
from .shapes import best_between, leverage_of

# The range of the degrees of freedom: from Cauchy's law to all but the normal.
DEGREES = 1.0, 1000.0
# The reweighting that finds a location or a scale gains a digit every few steps.
MOST_STEPS, TOLERANCE = 200, 1e-10
# The check loss is smoothed over BANDWIDTH * (parameters / rows) ** RATE of the noise's
# local spread. The rate is that of He, Pan, Tan and Zhou (2023).
BANDWIDTH, RATE = 1.0, 0.4
# That spread is at least this share of the residuals' usual size, even at a tie.
LEAST_SPREAD = 0.05


def weighted_quantiles(values: Floats, weights: Floats, levels: Floats) -> Floats:
    """Each value stands at the middle of its weight, with straight lines between."""
    order = np.argsort(values)
    places = (weights[order].cumsum() - weights[order] / 2) / weights.sum()
    return np.interp(levels, places, values[order])


def usual_size(residuals: Floats) -> float:
    """Of those that are not zero, the median size. It is never zero itself."""
    sizes = np.abs(residuals[residuals != 0])
    return max(float(np.median(sizes)), 1e-100) if len(sizes) else 1e-100


def hall_sheather(q: float, rows: float) -> float:
    """How far either side of a quantile to go for its density (1988)."""
    z = ndtri(q)
    return float((5.76 * _normal_density(z) ** 2 / (2 * z**2 + 1) / rows) ** (1 / 3))


def _normal_density(z: float) -> float:
    return float(np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi))


class RobustFamily(Family):
    """The response is its fit plus noise, and the working weights are about one."""

    has_additive_noise = True
    is_robust = True

    @property
    def estimates_shape(self) -> bool:
        return True

    def mean(self, eta: Floats) -> Floats:
        return eta

    def mean_slope(self, eta: Floats) -> Floats:
        return np.ones_like(eta)

    def variance(self, mu: Floats) -> Floats:
        return np.ones_like(mu)


@stored("StudentT")
@dataclass(frozen=True)
class StudentT(RobustFamily):
    """The noise is ``scale`` times a t variable with ``df`` degrees of freedom."""

    link: str = "identity"
    df: float = 4.0
    scale: float = 1.0

    name = "t"

    def mean_name(self, response: str) -> str:
        return f"centre of {response}"

    def check_response(self, response: Response, name: str) -> None:
        values, counts = np.unique(response.values, return_counts=True)
        if len(values) > 1 and 2 * counts.max() >= len(response):
            raise DataError(
                f"The response {name!r} is {values[counts.argmax()]:g} in "
                f"{counts.max():,} of {len(response):,} rows, so the t family would "
                'take all other rows for outliers. Try "tweedie" for amounts with many '
                'zeros, "nb" for counts, or "binomial" for two outcomes.'
            )

    def start(self, response: Response, weights: Floats, offset: Floats) -> float:
        y = response.values
        y = y - offset
        level = float(weighted_quantiles(y, weights, np.array([0.5]))[0])
        for _ in range(MOST_STEPS):
            trust = weights / (self.df + ((y - level) / self.scale) ** 2)
            level += (step := float(trust @ (y - level) / trust.sum()))
            if abs(step) <= TOLERANCE * self.scale:
                break
        return level

    def deviances(self, response: Response, mu: Floats) -> Floats:
        squares = ((response.values - mu) / self.scale) ** 2
        return self.scale**2 * (self.df + 3) * np.log1p(squares / self.df)

    def working(self, response: Response, eta: Floats) -> tuple[Floats, Floats]:
        y = response.values
        shrinkage = (self.df + 3) / (self.df + ((y - eta) / self.scale) ** 2)
        return np.ones(len(response)), (y - eta) * shrinkage

    def log_likelihood(
        self, response: Response, mu: Floats, weights: Floats, dispersion: float
    ) -> float:
        df, squares = self.df, ((response.values - mu) / self.scale) ** 2
        constant = betaln(df / 2, 0.5) + np.log(df) / 2 + np.log(self.scale)
        return -float(weights @ (constant + (df + 1) / 2 * np.log1p(squares / df)))

    def quantiles(self, mean: Floats, variance: Floats, levels: Floats) -> Floats:
        return mean + self.scale * stdtrit(self.df, levels)

    def probabilities(
        self, response: Response, mu: Floats, weights: Floats, dispersion: float
    ) -> tuple[Floats, Floats]:
        chance = stdtr(self.df, (response.values - mu) / self.scale)
        return chance, chance

    def with_shape_fitted(
        self, response: Response, mu: Floats, weights: Floats, edf: float = 0.0
    ) -> StudentT:
        y = response.values
        unit, leverage = usual_size(y - mu), leverage_of(edf, weights)
        squares, shares = ((y - mu) / unit) ** 2, weights / weights.sum()

        def at(df: float) -> StudentT:
            def excess(log: float) -> float:
                used = (df + 1) * squares / (df * np.exp(2 * log) + squares)
                return float(shares @ used) - (1 - leverage)

            low, high = np.log(1e-3), np.log(squares.max() + 1) + 3
            log = brentq(excess, low, high, xtol=TOLERANCE) if excess(low) > 0 else low
            return replace(self, df=df, scale=unit * float(np.exp(log)))

        def likelihood(df: float) -> float:
            own = at(df)
            information = (df + 1) / (df + 3) / own.scale**2
            plain = own.log_likelihood(response, mu, shares, 1.0)
            return plain - leverage / 2 * float(np.log(information))

        return at(best_between(likelihood, *DEGREES))

    def dispersion(self, pearson: float) -> float:
        return self.scale**2

    def shape(self, dispersion: float) -> dict[str, float]:
        return {"df": self.df, "scale": self.scale}


@stored("Quantile")
@dataclass(frozen=True)
class Quantile(RobustFamily):
    """The ``q`` quantile, by the check loss with its corner smoothed.

    For a fit, each row of the response has a ``spread``, which is the unit of its
    residual and of the other fields. The corner is rounded by a logistic kernel of this
    ``bandwidth``, and moved by the ``shift`` that undoes the bias of rounding it.
    ``density`` is the residuals' under that kernel.
    """

    link: str = "identity"
    q: float = 0.5
    bandwidth: float = 1.0
    shift: float = 0.0
    density: float = np.inf

    name = "quantile"

    def __str__(self) -> str:
        return f"quantile (q = {self.q:g})"

    @property
    def level(self) -> float:
        return self.q

    def mean_name(self, response: str) -> str:
        return f"{self.q:g} quantile of {response}"

    def linear_name(self, response: str) -> str:
        return f"the {self.mean_name(response)}"

    def check_response(self, response: Response, name: str) -> None:
        tail = min(self.q, 1 - self.q)
        if len(response) * tail < 1 - 1e-9:
            raise DataError(
                f"The {self.q:g} quantile of {name!r} lies beyond all of its "
                f"{len(response):,} rows. It needs at least "
                f"{np.ceil(1 / tail - 1e-9):,.0f}, and many more to select terms."
            )

    def start(self, response: Response, weights: Floats, offset: Floats) -> float:
        values = response.values - offset
        order = np.argsort(values)
        place = weights[order].cumsum().searchsorted(self.q * weights.sum())
        return float(values[order[min(int(place), len(response) - 1)]])

    def deviances(self, response: Response, mu: Floats) -> Floats:
        """Twice the check loss, which at the median is the absolute error."""
        y = response.values
        return 2 * (y - mu) * (self.q - (y < mu))

    def loss(self, response: Response, mu: Floats, weights: Floats) -> float:
        u = (response.values - mu) / _spread(response) - self.shift
        checks = self.q * u + self.bandwidth * np.logaddexp(0, -u / self.bandwidth)
        return 2 * float(weights @ checks) / self.density

    def working(self, response: Response, eta: Floats) -> tuple[Floats, Floats]:
        values, spread = response.values, _spread(response)
        return spread**-2, spread * self._pulls((values - eta) / spread) / self.density

    def log_likelihood(
        self, response: Response, mu: Floats, weights: Floats, dispersion: float
    ) -> float:
        return np.nan

    def with_shape_fitted(
        self, response: Response, mu: Floats, weights: Floats, edf: float = 0.0
    ) -> Self:
        """The smoothing under which a share ``q`` of new rows falls below the fit."""
        values, spread = response.values, _spread(response)
        u, rows = (values - mu) / spread, weights.sum() ** 2 / (weights @ weights)
        # Each row has drawn the fit towards itself, and a new row has not.
        held_out = u + leverage_of(edf, weights) * self._pulls(u) / self.density
        step, normal = hall_sheather(self.q, rows), _normal_density(ndtri(self.q))
        levels = np.clip(self.q + step * np.array([-1, 0, 1]), 0, 1)
        low, level, high = weighted_quantiles(held_out, weights, levels)
        local = normal * (high - low) / (levels[2] - levels[0])
        distinct, counts = np.unique(values, return_counts=True)
        untied = u[values != distinct[counts.argmax()]]
        local = max(local, LEAST_SPREAD * usual_size(untied))
        bandwidth = BANDWIDTH * local * ((1 + edf + np.log(rows)) / rows) ** RATE
        v, trust = (u - level) / bandwidth, weights / spread
        shift = brentq(
            lambda shift: trust @ (self.q - expit(shift - v)),
            v.min() - 50,
            v.max() + 50,
            maxiter=2000,
        )
        below = expit(shift - (held_out - level) / bandwidth)
        kernel = max(np.average(below * (1 - below), weights=weights), 0.25 / rows)
        return replace(
            self,
            bandwidth=float(bandwidth),
            shift=float(shift * bandwidth),
            density=float(kernel / bandwidth),
        )

    def dispersion(self, pearson: float) -> float:
        return np.nan

    def shape(self, dispersion: float) -> dict[str, float]:
        return {}

    def check_predictive(self) -> None:
        raise ValueError(
            "One quantile gives no prediction interval. Fit two, such as q=0.05 and "
            'q=0.95, or use kind="confidence" for the quantile itself.'
        )

    def facts(
        self, response: Response, mu: Floats, weights: Floats
    ) -> dict[str, float]:
        """Rows that the fit passes through count half."""
        y = response.values
        sides = np.sign(mu - y) * (np.abs(mu - y) > 1e-9 * usual_size(mu - y))
        return {
            "Check loss": self.deviance(response, mu, weights)
            / (2 * float(weights.sum())),
            "Share below the fit": float(np.average(sides + 1, weights=weights)) / 2,
        }

    def _pulls(self, u: Floats) -> Floats:
        return self.q - expit((self.shift - u) / self.bandwidth)


def _spread(response: Response) -> Floats:
    assert response.spread is not None
    return response.spread
