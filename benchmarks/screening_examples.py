"""The simulated examples of Feng, Wu and Stefanski, and the figures that they print."""

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from scipy.special import ndtr


def g1(x: np.ndarray) -> np.ndarray:
    return (2 * x - 1) ** 2


def g2(x: np.ndarray) -> np.ndarray:
    return np.sin(2 * np.pi * x) / (2 - np.sin(2 * np.pi * x))


def g3(x: np.ndarray) -> np.ndarray:
    s, c = np.sin(2 * np.pi * x), np.cos(2 * np.pi * x)
    return 0.1 * s + 0.2 * c + 0.3 * s**2 + 0.4 * c**3 + 0.5 * s**3


def additive(x: np.ndarray) -> np.ndarray:
    return 4 * g1(x[0]) + 3 * g2(x[1]) + 3 * g3(x[2])


def single_index(x: np.ndarray) -> np.ndarray:
    return g1(x[0] + x[1] - x[2] - x[3])


def interactions(x: np.ndarray) -> np.ndarray:
    s = np.sin(2 * np.pi * x[:3])
    return 4 * x[0] + 2 * s[0] * s[1] + 3 * s[1] * s[2]


# Example: its regression function, and how many leading variables are in it.
EXAMPLES = {1: (additive, 3), 2: (single_index, 4), 3: (interactions, 3)}

# (example, rho, variance): true variables in the top 20 (Table 1), MSPE (Table 2).
PAPER = {
    (1, 0.0, 1): (3.00, 2.02),
    (1, 0.0, 2): (3.00, 3.32),
    (1, 0.5, 1): (3.00, 1.98),
    (1, 0.5, 2): (3.00, 3.26),
    (2, 0.0, 1): (4.00, 1.98),
    (2, 0.0, 2): (4.00, 3.25),
    (2, 0.5, 1): (4.00, 1.87),
    (2, 0.5, 2): (4.00, 3.12),
    (3, 0.0, 1): (1.01, 1.83),
    (3, 0.0, 2): (1.00, 3.06),
    (3, 0.5, 1): (2.55, 1.80),
    (3, 0.5, 2): (2.41, 3.05),
}


def predictors(n: int, p: int, rho: float, rng: np.random.Generator) -> np.ndarray:
    """Uniform variables, as rows, from a Gaussian autoregression."""
    shocks = rng.standard_normal((p, n))
    shocks[1:] *= np.sqrt(1 - rho**2)
    return ndtr(lfilter([1.0], [1.0, -rho], shocks, axis=0))


def table(x: np.ndarray, y: np.ndarray | float) -> pd.DataFrame:
    data = pd.DataFrame(x.T, columns=[f"x{j + 1}" for j in range(len(x))])
    data["y"] = y
    return data


def simulate(
    example: int,
    rho: float,
    variance: float,
    rng: np.random.Generator,
    n: int = 400,
    p: int = 1000,
) -> pd.DataFrame:
    x = predictors(n, p, rho, rng)
    return table(
        x, EXAMPLES[example][0](x) + np.sqrt(variance) * rng.standard_normal(n)
    )
