"""The search for a family's shape, with the means held fixed."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import minimize_scalar

from .._runtime.arrays import Floats

# A fit that all but interpolates would leave the noise without a bound.
MOST_MEAN_LEVERAGE = 0.9


def leverage_of(edf: float, weights: Floats) -> float:
    """That of a row of unit weight."""
    return min(edf / float(weights.sum()), MOST_MEAN_LEVERAGE)


def adjusted_likelihood(
    log_densities: Floats, information: Floats | float, weights: Floats, edf: float
) -> float:
    """The log-likelihood, allowing for means that were fitted with ``edf`` parameters.

    Fitted means lie too near their responses, so the plain likelihood finds too little
    noise. This is the adjustment of Cox and Reid (1987), with equal leverages.
    ``information`` is each row's curvature in its linear predictor.
    """
    leverage = leverage_of(edf, weights)
    return float(weights @ (log_densities - leverage / 2 * np.log(information)))


def best_between(objective: Callable[[float], float], low: float, high: float) -> float:
    """The maximiser between two positive bounds, found on the scale of logs."""
    found = minimize_scalar(
        lambda log: -objective(float(np.exp(log))),
        bounds=(np.log(low), np.log(high)),
        method="bounded",
        options={"xatol": 1e-6},
    )
    return float(np.exp(found.x))
