"""Sets of coefficient surfaces whose scales differ, with their truth."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist
from scipy.special import expit

from .lagr_examples import COVARIATES, random_fields

NAMES = ["Intercept", *COVARIATES]
SITES = 600
Example = tuple[pd.DataFrame, pd.DataFrame]


def bump(u: np.ndarray, v: np.ndarray, centre: tuple, radius: float) -> np.ndarray:
    """One at the centre, and exactly zero beyond the radius."""
    squares = ((u - centre[0]) ** 2 + (v - centre[1]) ** 2) / radius**2
    return np.maximum(1 - squares, 0) ** 2


def mixed(u: np.ndarray, v: np.ndarray) -> list:
    wave = 1 + np.sin(2 * np.pi * u) * np.cos(2 * np.pi * v)
    return [2 + u * v, 1.5, u + v, wave, 0, 4 * np.maximum(u - 0.5, 0)]


def edges(u: np.ndarray, v: np.ndarray) -> list:
    disc = (u - 0.6) ** 2 + (v - 0.4) ** 2 < 0.09
    return [1, 2.0 * (u + 0.3 * v > 0.65), 1 + 1.5 * disc, -1, 0, v + 0.5]


def fine(u: np.ndarray, v: np.ndarray) -> list:
    ripples = 1.5 * np.sin(5 * np.pi * u) * np.sin(5 * np.pi * v)
    peaks = 3 * bump(u, v, (0.25, 0.7), 0.2) + 3 * bump(u, v, (0.7, 0.3), 0.25)
    return [1 + v, ripples, peaks, 1, 0, 2 - u]


def one_scale(u: np.ndarray, v: np.ndarray) -> list:
    """Nothing is constant or zero, and one bandwidth suits all."""
    return [1.5 + np.sin(3 * u + k) * np.cos(3 * v + 2 * k) for k in range(6)]


def simulate(
    surfaces: Callable[[np.ndarray, np.ndarray], list],
    seed: int,
    sites: int = SITES,
    design: str = "uniform",
    family: str = "gaussian",
) -> Example:
    """The data, and the true coefficients at its rows.

    ``design`` may be "clustered" sites, covariates that are "correlated" with each
    other and over the map, or "skewed" ones, which are positive.
    """
    rng = np.random.default_rng([17, seed])
    points, x = rng.random((sites, 2)), rng.normal(size=(sites, 5))
    if design == "clustered":
        towns = rng.uniform(0.1, 0.9, (8, 2))[rng.integers(8, size=sites)]
        towns += 0.04 * rng.normal(size=(sites, 2))
        points = np.where(rng.random((sites, 1)) < 0.85, towns, points)
    if design == "correlated":
        near = np.exp(-cdist(points, points) / 0.1) + np.eye(sites)
        x = np.linalg.cholesky(near / 2) @ x
        x = x @ np.linalg.cholesky(0.7 + 0.3 * np.eye(5)).T
    if design == "skewed":
        x = np.exp(0.6 * x)
    beta = np.column_stack(np.broadcast_arrays(*surfaces(*points.T))).astype(float)
    beta *= {"gaussian": 1, "binomial": 0.6}.get(family, 0.25)
    eta = beta[:, 0] + (x * beta[:, 1:]).sum(axis=1)
    if family == "gaussian":
        y = rng.normal(eta)
    elif family == "binomial":
        y = rng.binomial(1, expit(eta))
    else:
        extra = 1 if family == "poisson" else rng.gamma(2, 1 / 2, sites)
        y = rng.poisson(np.exp(eta) * extra)
    data = pd.DataFrame(np.c_[y, x, points], columns=["y", *COVARIATES, "u", "v"])
    return data, pd.DataFrame(beta, columns=NAMES)


def dissertation(seed: int) -> Example:
    """Rough random fields: Brooks's section 2.4.1, at rho = 0.5 and sigma = 1."""
    data, beta = random_fields(400, 0.5, 1.0, 17_000 + seed)
    return data, pd.DataFrame(np.c_[np.zeros(len(beta)), beta], columns=NAMES)


SETS: dict[str, Callable[[int], Example]] = {
    "mixed scales": partial(simulate, mixed),
    "sharp edges": partial(simulate, edges),
    "fine detail": partial(simulate, fine),
    "clustered sites": partial(simulate, mixed, design="clustered"),
    "correlated covariates": partial(simulate, mixed, design="correlated"),
    "skewed covariates": partial(simulate, mixed, design="skewed"),
    "one scale": partial(simulate, one_scale),
    "dissertation": dissertation,
}
