"""The Tweedie family. Between powers 1 and 2 it is a Poisson sum of gamma amounts."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.optimize import minimize
from scipy.special import digamma, gammainc, gammaln

from .._runtime.arrays import Bools, Floats
from .._runtime.parallel import blocks
from .._runtime.stored import stored
from .glm import GLMFamily
from .response import Response
from .shapes import leverage_of

# The range of an estimated power. At 1 the law has no density, and at 2 no zeros.
POWERS = 1.01, 1.99
# The dispersion is sought within this many logs of the mean deviance.
DISPERSION_RANGE = 10.0
# A sum over the number of amounts reaches so many standard deviations to each side of
# its largest term, in strides of at most this share of one. That loses under 1e-6.
REACH, STRIDE = 7.0, 0.5
# This only trades memory for speed.
BLOCK_ROWS = 8192


@stored("Tweedie")
@dataclass(frozen=True)
class Tweedie(GLMFamily):
    """The variance is mu^var_power. Below a power of 2, zero has mass."""

    link: str = "log"
    var_power: float = 1.5
    estimated: bool = False

    name = "Tweedie"

    @property
    def support(self) -> str:  # type: ignore[override]
        return "above 0" if self.var_power >= 2 else "0 or more"

    @property
    def estimates_shape(self) -> bool:
        return self.estimated

    def outside(self, y: Floats) -> Bools:
        return y <= 0 if self.var_power >= 2 else y < 0

    def log_likelihood(
        self, response: Response, mu: Floats, weights: Floats, dispersion: float
    ) -> float:
        if not 1 < self.var_power < 2:
            return super().log_likelihood(response, mu, weights, dispersion)
        return _likelihood(response.values, mu, dispersion / weights, self.var_power)[0]

    def probabilities(
        self, response: Response, mu: Floats, weights: Floats, dispersion: float
    ) -> tuple[Floats, Floats] | None:
        y = response.values
        power = self.var_power
        if not 1 < power < 2:
            return None
        events = weights * mu ** (2 - power) / (dispersion * (2 - power))
        shape = (2 - power) / (power - 1)
        amounts, upto = y / mu * events * shape, np.exp(-events)
        for rows in blocks(len(response), BLOCK_ROWS):
            own, spreads = events[rows], np.sqrt(events[rows])
            counts, strides = _counts(own, spreads, spreads / max(shape, 1) ** 0.5)
            chances = strides * np.exp(counts * np.log(own) - own - gammaln(counts + 1))
            upto[rows] += (chances * gammainc(counts * shape, amounts[rows])).sum(
                axis=0
            )
        upto = np.minimum(upto, 1.0)
        return upto * (y > 0), upto

    def with_shape_fitted(
        self, response: Response, mu: Floats, weights: Floats, edf: float = 0.0
    ) -> Self:
        """The power that maximises the likelihood, together with the dispersion."""
        y = response.values
        unit = np.exp(np.log(mu).mean())
        y, mu = y / unit, mu / unit
        start = self.deviance(Response(y), mu, weights) / len(response)
        if not (self.estimated and start > 1e-12):
            return self
        leverage = leverage_of(edf, weights)

        def loss(point: Floats) -> tuple[float, Floats]:
            log, power = point
            value, gradient = _likelihood(y, mu, np.exp(log) / weights, power)
            adjusted = value / len(response) + leverage / 2 * log
            return -adjusted, -gradient / len(response) - np.array([leverage / 2, 0.0])

        found = minimize(
            loss,
            [np.log(start), self.var_power],
            jac=True,
            method="SLSQP",
            bounds=[np.log(start) + DISPERSION_RANGE * np.array([-1, 1]), POWERS],
            options={"ftol": 1e-11},
        )
        return replace(self, var_power=float(found.x[1]))

    def shape(self, dispersion: float) -> dict[str, float]:
        return {"power": self.var_power, "dispersion": dispersion}


def _likelihood(
    y: Floats, mu: Floats, dispersions: Floats, power: float
) -> tuple[float, Floats]:
    """The log-likelihood, and its gradient in the log dispersion and the power."""
    parts = [
        _series(y[rows], mu[rows], dispersions[rows], power)
        for rows in blocks(len(y), BLOCK_ROWS)
    ]
    total = np.sum(parts, axis=0)
    return float(total[0]), total[1:]


def _series(y: Floats, mu: Floats, dispersions: Floats, power: float) -> Floats:
    """The density is a sum over the number of amounts (Dunn and Smyth, 2005)."""
    above, below, logs = power - 1, 2 - power, np.log(mu)
    events = mu**below / (dispersions * below)
    amounts = y / (dispersions * above * mu**above)
    by_events, by_amounts = 1 / below - logs, -1 / above - logs
    value = -(events + amounts).sum()
    by_power = -(events @ by_events + amounts @ by_amounts)

    some, shape = y > 0, below / above
    y, dispersions = y[some], dispersions[some]
    likeliest = y**below / (dispersions * below)
    spreads = np.sqrt(likeliest * above)
    counts, strides = _counts(likeliest, spreads, spreads)
    # Most rows have few amounts, so the special functions are found once a count.
    if (most := counts.max(initial=1)) <= counts.size:
        distinct, places = np.arange(1.0, most + 1), counts.astype(np.intp) - 1
    else:
        distinct, places = counts.ravel(), np.arange(counts.size).reshape(counts.shape)
    size = np.log(y / (dispersions * above))
    terms = counts * (shape * size - np.log(dispersions * below))
    terms -= (gammaln(distinct + 1) + gammaln(distinct * shape))[places]
    top = terms.max(axis=0)
    terms = np.exp(terms - top)
    total = terms.sum(axis=0)
    count = (terms * counts).sum(axis=0) / total
    bend = (terms * (distinct * digamma(distinct * shape))[places]).sum(axis=0) / total
    series = np.sum(top + np.log(total * strides / y))
    by_power += np.sum(
        count * (1 / below - shape / above) + (bend - count * size) / above**2
    )
    return np.array([value + series, -value - count.sum() / above, by_power])


def _counts(centres: Floats, spreads: Floats, details: Floats) -> tuple[Floats, Floats]:
    """Terms by rows: whole numbers from 1 up, in strides finer than ``details``."""
    strides = np.maximum(np.floor(STRIDE * details), 1.0)
    side = int(REACH * np.max(spreads / strides, initial=0.0)) + 5
    first = np.maximum(np.round(centres) - side * strides, 1.0)
    return first + strides * np.arange(2 * side + 1)[:, None], strides
