"""Simulated data with a known truth, for the coverage of intervals."""

from functools import cache
from itertools import combinations

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist
from scipy.special import expit, ndtr

from .cosso_examples import EXAMPLE_1_SCALES, G

LAGR_FORMULA = "y ~ x1 + x2 | u + v"
GRID = np.stack(np.meshgrid(*[np.linspace(0, 1, 14)] * 2), axis=-1).reshape(-1, 2)


@cache
def _field() -> np.ndarray:
    return np.linalg.cholesky(
        np.exp(-cdist(GRID, GRID) / 0.1) + 0.2 * np.eye(len(GRID))
    )


def surfaces() -> pd.DataFrame:
    """A wave, a bump that is zero on 40% of the map, and a ramp, zero on half."""
    u, v = GRID.T
    return pd.DataFrame(
        {
            "Intercept": 1 + np.sin(3 * u) * np.cos(3 * v),
            "x1": 2 * np.maximum(1 - ((u - 0.35) ** 2 + (v - 0.6) ** 2) / 0.25, 0) ** 2,
            "x2": 3 * np.maximum(u - v, 0) ** 1.5,
        }
    )


def varying_coefficients(
    beta: pd.DataFrame, rho: float, noise: float | str, seed: int
) -> pd.DataFrame:
    """The design of Brooks (2015), section 3.4.1.

    ``noise`` is a standard deviation, "varying" or "poisson".
    """
    rng = np.random.default_rng([34, seed])
    mixing = np.linalg.cholesky([[1, rho], [rho, 1]]).T
    x = _field() @ rng.normal(size=(len(GRID), 2)) @ mixing
    eta = (np.c_[np.ones(len(x)), x] * beta.to_numpy()).sum(axis=1)
    if noise == "poisson":
        y = rng.poisson(np.exp(eta))
    else:
        sigma = 0.25 + GRID[:, 0] if noise == "varying" else noise
        y = eta + sigma * rng.normal(size=len(x))
    return pd.DataFrame(np.c_[y, x, GRID], columns=["y", "x1", "x2", "u", "v"])


def correlated_normals(
    rng: np.random.Generator, rows: int, columns: int, rho: float
) -> np.ndarray:
    """Neighbouring columns have the correlation ``rho``."""
    lags = np.abs(np.subtract.outer(*[np.arange(columns)] * 2))
    return rng.normal(size=(rows, columns)) @ np.linalg.cholesky(rho**lags).T


def confounded(
    rows: int, columns: int, strength: float, family: str, seed: int
) -> pd.DataFrame:
    """An exposure with a coefficient of 0.5, which three of the columns predict well.

    Each of the three has a slope of about ``strength`` standard errors in the response.
    """
    rng = np.random.default_rng([2, rows, seed])
    x = correlated_normals(rng, rows, columns, 0.3)
    tied = x[:, [0, 2, 4]].sum(axis=1)
    exposure = 0.6 * tied + 0.6 * rng.normal(size=rows)
    slope = strength / rows**0.5 * (2.3 if family == "binomial" else 1)
    eta = 0.5 * exposure + slope * tied + 0.7 * np.sin(2 * x[:, 5])
    y = rng.binomial(1, expit(eta)) if family == "binomial" else rng.normal(eta)
    data = pd.DataFrame(x, columns=[f"x{j + 1}" for j in range(columns)])
    return data.assign(exposure=exposure, y=y)


def additive(
    rows: int, family: str, seed: int, design: str = "uniform"
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Example 1 of Lin and Zhang, shrunk for other families, and its components.

    A "correlated" or "skewed" design has neighbours correlated at 0.7, and the second
    has lognormal columns and uneven noise. "pairs" adds a surface, on five columns.
    """
    rng = np.random.default_rng([1, rows, seed])
    x = u = rng.random((rows, 5 if design == "pairs" else 10))
    if design in ("correlated", "skewed"):
        z = correlated_normals(rng, rows, 10, 0.7)
        u = ndtr(z)
        x = np.exp(z) if design == "skewed" else u
    data = pd.DataFrame(x, columns=[f"x{j + 1}" for j in range(x.shape[1])])
    parts = pd.DataFrame(0.0, data.index, [f"s({name})" for name in data])
    for j, (g, scale) in enumerate(zip(G, EXAMPLE_1_SCALES, strict=True)):
        parts.iloc[:, j] = scale * g(u[:, j])
    if design == "pairs":
        parts[[f"{a}:{b}" for a, b in combinations(parts, 2)]] = 0.0
        parts["s(x1):s(x2)"] = 4 * (u[:, 0] - 0.5) * np.cos(2 * np.pi * u[:, 1])
    if family == "binomial":
        parts = (parts - parts.mean()) / 2
        y = rng.binomial(1, expit(parts.sum(axis=1)))
    elif family == "poisson":
        parts = (parts - parts.mean()) / 4
        y = rng.poisson(np.exp(0.5 + parts.sum(axis=1)))
    else:
        spread = 0.4 + 1.2 * u[:, 0] if design == "skewed" else 1.0
        y = parts.sum(axis=1) + spread * rng.normal(0, 1.74**0.5, rows)
    return data.assign(y=y), parts - parts.mean()
