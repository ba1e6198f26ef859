import numpy as np
import pandas as pd
import pytest


@pytest.fixture
def wide():
    """x1 acts alone and with x2, which does nothing alone; g shifts one level."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.random((200, 60))).add_prefix("x")
    data["g"] = rng.choice(list("abc"), 200)
    wave = np.sin(2 * np.pi * data[["x1", "x2"]]).prod(axis=1)
    data["y"] = 4 * data["x1"] + 2 * wave + 1.5 * (data["g"] == "b")
    data["y"] += rng.normal(0, 0.4, 200)
    return data


@pytest.fixture
def narrow(wide):
    return wide[["x0", "x1", "x2", "x3", "g", "y"]].copy()
