import numpy as np
import pandas as pd
import pytest


def _confounded(rows=400, seed=0, share=1 / 3):
    """The dose has an effect of 0.5, and ``whole`` is z before it lost values."""
    rng = np.random.default_rng(seed)
    z, own, noise, u = rng.normal(size=(4, rows))
    dose, g = 0.7 * z + 0.7 * own, rng.choice(["a", "b", "c"], rows)
    y = 0.5 * dose + z + np.sin(2 * z) + (g == "a") + noise
    data = pd.DataFrame({"y": y, "dose": dose, "z": z, "whole": z, "g": g, "u": u})
    return data.assign(z=data["z"].mask(rng.random(rows) < share))


@pytest.fixture(scope="session")
def confounded():
    return _confounded
