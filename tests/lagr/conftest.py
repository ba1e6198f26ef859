import matplotlib
import numpy as np
import pandas as pd
import pytest

from nonparsel import datasets

matplotlib.use("Agg")


def _simulate(rows=150, family="gaussian", seed=0):
    """``a`` matters everywhere, ``b`` where u > 0.5, and ``c`` nowhere."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(rows, 3)), columns=["a", "b", "c"])
    data[["u", "v"]] = rng.random((rows, 2))
    data["w"] = rng.integers(1, 4, rows).astype(float)
    data["exposure"] = rng.uniform(0.5, 2, rows)
    signal = (1 + data.v) * data.a + 4 * np.maximum(data.u - 0.5, 0) * data.b
    if family == "gaussian":
        data["y"] = signal + 0.3 * rng.normal(size=rows)
    elif family == "binomial":
        data["y"] = rng.binomial(1, 1 / (1 + np.exp(-0.7 * signal)))
    elif family == "poisson":
        data["y"] = rng.poisson(data.exposure * np.exp(1.5 + 0.3 * signal))
    else:
        data["y"] = rng.gamma(8, np.exp(0.2 * signal) / 8)
    return data


@pytest.fixture(scope="session")
def simulate():
    return _simulate


@pytest.fixture
def data():
    return _simulate()


@pytest.fixture(scope="session")
def boston():
    return datasets.load_boston()
