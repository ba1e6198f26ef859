"""The simulations and real data of Lin and Zhang (2006), sections 7 and 8."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from nonparsel import datasets

Array = np.ndarray


def g1(t: Array) -> Array:
    return t


def g2(t: Array) -> Array:
    return (2 * t - 1) ** 2


def g3(t: Array) -> Array:
    return np.sin(2 * np.pi * t) / (2 - np.sin(2 * np.pi * t))


def g4(t: Array) -> Array:
    s, c = np.sin(2 * np.pi * t), np.cos(2 * np.pi * t)
    return 0.1 * s + 0.2 * c + 0.3 * s**2 + 0.4 * c**3 + 0.5 * s**3


G = (g1, g2, g3, g4)
EXAMPLE_1_SCALES = (5, 3, 4, 6)


def example_1(x: Array) -> Array:
    return sum(EXAMPLE_1_SCALES[j] * G[j](x[:, j]) for j in range(4))


def example_2(x: Array) -> Array:
    return sum((1 + j // 4 / 2) * G[j % 4](x[:, j]) for j in range(12))


def example_3(x: Array) -> Array:
    a, b, c, d = x[:, :4].T
    return g1(a) + g2(b) + g3(c) + g4(d) + g1(c * d) + g2((a + c) / 2) + g3(a * b)


def _reactance(x: Array) -> Array:
    omega = np.pi * (40 + 520 * x[:, 1])
    return omega * x[:, 2] - 1 / (omega * (1 + 10 * x[:, 3]))


def impedance(x: Array) -> Array:
    return np.hypot(100 * x[:, 0], _reactance(x))


def phase(x: Array) -> Array:
    return np.arctan2(_reactance(x), 100 * x[:, 0])


@dataclass(frozen=True)
class Simulation:
    """``noise`` is a standard deviation, or None for a third of the signal's.

    The inputs are compound symmetric with parameter ``t``, or AR(1) if ``rho`` is set.
    """

    truth: Callable[[Array], Array]
    rows: int
    columns: int
    noise: float | None
    formula: str = "y ~ s(.)"
    t: float = 0.0
    rho: float | None = None

    def inputs(self, rows: int, rng: np.random.Generator) -> pd.DataFrame:
        if self.rho is None:
            shared = self.t * rng.random((rows, 1))
            x = (rng.random((rows, self.columns)) + shared) / (1 + self.t)
        else:
            x = rng.normal(size=(rows, self.columns))
            for j in range(1, self.columns):
                x[:, j] = self.rho * x[:, j - 1] + np.sqrt(1 - self.rho**2) * x[:, j]
            x = (np.clip(x, -2.5, 2.5) + 2.5) / 5
        return pd.DataFrame(x, columns=[f"x{j + 1}" for j in range(self.columns)])

    def draw(self, seed: int) -> tuple[pd.DataFrame, pd.DataFrame, Array]:
        """The data, 10,000 test points, and the truth at those."""
        rng = np.random.default_rng(seed)
        data, test = self.inputs(self.rows, rng), self.inputs(10_000, rng)
        truth = self.truth(test.to_numpy())
        noise = self.noise or truth.std() / 3
        data["y"] = self.truth(data.to_numpy()) + rng.normal(0, noise, self.rows)
        return data, test, truth


EXAMPLE_1 = Simulation(example_1, 100, 10, 1.74**0.5)
EXAMPLE_2 = Simulation(example_2, 500, 60, 0.5184**0.5)
EXAMPLE_3 = Simulation(example_3, 200, 10, 0.2546, "y ~ s(.)**2")
IMPEDANCE = Simulation(impedance, 200, 4, None, "y ~ s(.)**2")
PHASE = Simulation(phase, 200, 4, None, "y ~ s(.)**2")
NOISE = Simulation(lambda x: np.zeros(len(x)), 200, 10, 1.0)


def regression_data() -> dict[str, pd.DataFrame]:
    """Table 8's three data sets, each with its response named y."""
    ozone = datasets.load_ozone().drop(columns="day").rename(columns={"ozone": "y"})
    boston = datasets.load_boston()
    inputs = boston.loc[:, "crim":"lstat"].drop(columns="chas")
    tecator = datasets.load_tecator()
    spectra = tecator.filter(like="x_").to_numpy()
    left, values, _ = np.linalg.svd(spectra - spectra.mean(axis=0), full_matrices=False)
    scores = pd.DataFrame((left * values)[:, :13]).add_prefix("pc")
    return {
        "ozone": ozone,
        "Boston": inputs.assign(y=boston["medv"]),
        "Tecator": scores.assign(y=tecator["fat"]),
    }


def classification_data(folder: Path | None) -> dict[str, pd.DataFrame | None]:
    """Table 9's five data sets, with y as 0 or 1. Only Pima is bundled."""

    def binary(data: pd.DataFrame, response: str) -> pd.DataFrame:
        y = pd.factorize(data[response], sort=True)[0]
        return data.drop(columns=response).assign(y=y).dropna()

    def read(name: str, response: str) -> pd.DataFrame | None:
        if folder is None or not (folder / name).exists():
            return None
        return binary(pd.read_csv(folder / name), response)

    return {
        "BUPA": read("bupa.csv", "CLASS"),
        "ionosphere": read("ionosphere.csv", "Class"),
        "Pima": binary(datasets.load_pima(), "diabetes"),
        "sonar": read("sonar.csv", "Class"),
        "breast cancer": read("breast_cancer.csv", "Class"),
    }
