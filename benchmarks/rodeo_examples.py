"""The rodeo's test functions, and a NumPy rodeo to time it against."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.linalg import cho_factor, cho_solve


@dataclass(frozen=True)
class Example:
    """A function of the first ``relevant`` of ``d`` uniform variables."""

    mean: Callable[[np.ndarray], np.ndarray]
    n: int
    d: int
    sigma: float
    relevant: int

    def frame(self, x: np.ndarray) -> pd.DataFrame:
        return pd.DataFrame(x, columns=[f"x{j + 1}" for j in range(self.d)])

    def points(self, rng: np.random.Generator, count: int) -> pd.DataFrame:
        return self.frame(rng.random((count, self.d)))

    def truth(self, at: pd.DataFrame) -> np.ndarray:
        return self.mean(at.to_numpy().T)

    def draw(self, rng: np.random.Generator) -> pd.DataFrame:
        data = self.points(rng, self.n)
        return data.assign(y=self.truth(data) + rng.normal(0, self.sigma, self.n))


# Lafferty and Wasserman (2008), sections 4.1, 4.2 and 6.4.2.
PRODUCT = Example(lambda x: 5 * x[0] ** 2 * x[1] ** 2, 500, 10, 0.5, 2)
WAVE = Example(lambda x: 2 * (x[0] + 1) ** 3 + 2 * np.sin(10 * x[1]), 750, 20, 1, 2)
CHIRP = Example(lambda x: np.sin(15 / (x[0] + 0.5)) / (x[0] + 0.5), 1500, 1, 0.5, 1)
TURLACH = Example(lambda x: (x[0] - 0.5) ** 2 + x[1:5].sum(axis=0), 500, 10, 0.05, 5)


def friedman(x: np.ndarray) -> np.ndarray:
    curved = 10 * np.sin(np.pi * x[0] * x[1]) + 20 * (x[2] - 0.5) ** 2
    return curved + 10 * x[3] + 5 * x[4]


OTHERS = {
    "Friedman 1": Example(friedman, 500, 10, 1, 5),
    "linear": Example(lambda x: 3 * x[0] + 2 * x[1] + 1.5 * x[2], 200, 15, 1, 3),
    "saddle": Example(lambda x: 12 * (x[0] - 0.5) * (x[1] - 0.5), 400, 15, 1, 2),
    "step": Example(lambda x: 2.0 * (x[0] > 0.4) + x[1], 400, 10, 0.5, 2),
    "bump": Example(
        lambda x: 4 * np.exp(-12 * np.sum((x[:3] - 0.4) ** 2, axis=0)), 600, 12, 0.5, 3
    ),
    "kink": Example(lambda x: 4 * np.abs(x[0] - x[1]), 300, 40, 0.5, 2),
    "noise": Example(lambda x: 0 * x[0], 300, 10, 1, 0),
}


def numpy_rodeo(
    x: np.ndarray, y: np.ndarray, point: np.ndarray, sigma: float, h0: float = 1.0
) -> np.ndarray:
    """The local rodeo's bandwidths: one factorisation a step, active variables only."""
    n, d = x.shape
    design = np.c_[np.ones(n), x - point]
    squares = design[:, 1:] ** 2
    first = np.eye(d + 1)[0]
    h, active = np.full(d, h0), np.arange(d)
    while active.size:
        log_weights = squares @ (-0.5 / h**2)
        weighted = design * np.exp(log_weights - log_weights.max())[:, None]
        factor = cho_factor(weighted.T @ design, check_finite=False)
        kernel = weighted @ cho_solve(factor, first, check_finite=False)
        tilted = kernel[:, None] * squares[:, active]
        g = tilted - weighted @ cho_solve(factor, design.T @ tilted, check_finite=False)
        s = sigma * np.sqrt(np.einsum("ij,ij->j", g, g))
        active = active[np.abs(y @ g) > s * np.sqrt(2 * np.log(n))]
        h[active] *= 0.8
    return h
