"""Simulated data for LAGR, and the figures that Brooks (2015) prints for it."""

from functools import cache

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

COVARIATES = ["x1", "x2", "x3", "x4", "x5"]
FORMULA = "y ~ x1 + x2 + x3 + x4 + x5 | u + v"
GRID = np.stack(np.meshgrid(*[np.linspace(0, 1, 20)] * 2), axis=-1).reshape(-1, 2)

# By (n, rho, sigma), for the first four coefficients: Table 2.1's MISE with selection
# and without it, then Table 2.2's share of exact zeros.
PRINTED = {
    (100, 0.0, 0.5): "2.16 .35 .18 .15  2.15  .36  .24  .29  .00 .40 .67 .76",
    (100, 0.0, 1.0): "2.19 .38 .17 .16  2.14  .38  .28  .35  .00 .57 .72 .80",
    (100, 0.5, 0.5): "2.36 .40 .19 .26  2.47  .35  .27  .48  .00 .47 .68 .75",
    (100, 0.5, 1.0): "2.25 .44 .18 .24  2.48  .39  .34  .58  .01 .65 .77 .79",
    (100, 0.9, 0.5): "3.00 .68 .35 .70  4.90 1.16 1.07 2.22  .00 .76 .79 .78",
    (100, 0.9, 1.0): "2.77 .61 .38 .53  5.18 1.35 1.37 2.71  .02 .84 .79 .76",
    (200, 0.0, 0.5): "1.75 .20 .09 .03  1.72  .18  .15  .10  .00 .28 .68 .83",
    (200, 0.0, 1.0): "1.79 .27 .11 .05  1.78  .21  .22  .13  .00 .39 .66 .84",
    (200, 0.5, 0.5): "1.80 .25 .12 .05  1.75  .22  .23  .15  .00 .36 .66 .81",
    (200, 0.5, 1.0): "1.84 .32 .18 .07  1.83  .28  .34  .21  .00 .48 .69 .84",
    (200, 0.9, 0.5): "2.19 .43 .36 .24  2.37  .76  .98  .75  .03 .67 .74 .83",
    (200, 0.9, 1.0): "2.25 .52 .57 .32  2.66 1.10 1.48 1.01  .04 .71 .69 .84",
    (400, 0.0, 0.5): "1.34 .18 .06 .02  1.33  .15  .06  .05  .00 .18 .56 .74",
    (400, 0.0, 1.0): "1.37 .22 .08 .02  1.35  .17  .08  .05  .00 .31 .64 .82",
    (400, 0.5, 0.5): "1.37 .20 .07 .03  1.35  .18  .09  .08  .00 .24 .62 .73",
    (400, 0.5, 1.0): "1.40 .25 .09 .03  1.39  .21  .13  .09  .00 .36 .69 .80",
    (400, 0.9, 0.5): "1.55 .41 .16 .15  1.66  .47  .36  .40  .02 .61 .77 .73",
    (400, 0.9, 1.0): "1.57 .44 .17 .14  1.84  .64  .54  .46  .02 .68 .75 .80",
}


def printed_share(rows: int) -> float:
    return 1.5 * rows ** (-1 / 6) - 0.36


@cache
def _field(reach: float, nugget: float) -> np.ndarray:
    covariance = np.exp(-cdist(GRID, GRID) / reach) + nugget * np.eye(len(GRID))
    return np.linalg.cholesky(covariance)


def random_fields(
    rows: int, rho: float, sigma: float, seed: int
) -> tuple[pd.DataFrame, np.ndarray]:
    """Section 2.4.1: the data, and the true coefficients of its five covariates."""
    rng = np.random.default_rng(seed)
    mixing = np.linalg.cholesky(rho + (1 - rho) * np.eye(5)).T
    x = _field(0.1, 0.2) @ rng.normal(size=(400, 5)) @ mixing
    beta = _field(1.0, 0.0) @ rng.normal(size=(400, 5)) * np.sqrt([10, 1, 0.1, 0, 0])
    y = (x * beta).sum(axis=1) + sigma * rng.normal(size=400)
    kept = np.sort(rng.choice(400, rows, replace=False))
    return _frame(x[kept], y[kept], GRID[kept]), beta[kept]


def smooth_surfaces(
    rows: int, seed: int, family: str = "gaussian"
) -> tuple[pd.DataFrame, np.ndarray]:
    """Scattered locations; one surface is zero on half of the map, and two on all."""
    rng = np.random.default_rng(seed)
    points, x = rng.random((rows, 2)), rng.normal(size=(rows, 5))
    u, v = points.T
    beta = np.zeros((rows, 5))
    beta[:, 0] = 1 + np.sin(3 * u) * np.cos(4 * v)
    beta[:, 1] = 8 * np.maximum(u - 0.5, 0) ** 2
    beta[:, 2] = v
    beta *= 1 if family in ("gaussian", "binomial") else 0.3
    eta = (x * beta).sum(axis=1)
    if family == "gaussian":
        y = eta + rng.normal(size=rows)
    elif family == "binomial":
        y = rng.binomial(1, 1 / (1 + np.exp(-eta)))
    elif family == "poisson":
        y = rng.poisson(np.exp(1 + eta))
    else:
        y = rng.gamma(5, np.exp(eta) / 5)
    return _frame(x, y, points), beta


def _frame(x: np.ndarray, y: np.ndarray, points: np.ndarray) -> pd.DataFrame:
    return pd.DataFrame(np.c_[y, x, points], columns=["y", *COVARIATES, "u", "v"])
