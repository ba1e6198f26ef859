import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter


@pytest.fixture(scope="session")
def panel():
    """24 groups at 8 dates. ``x`` and the group's ``z`` matter, and ``u`` does not."""
    rng = np.random.default_rng(2)
    g, step = np.divmod(np.arange(192), 8)
    x, z, u = rng.uniform(-2, 2, 192), rng.normal(size=24)[g], rng.normal(size=24)[g]
    noise = lfilter([0.4], [1, -0.6], rng.normal(size=(24, 8))).ravel()
    return pd.DataFrame(
        {
            "y": np.sin(2 * x) + z + 0.7 * rng.normal(size=24)[g] + noise,
            "x": x,
            "z": z,
            "u": u,
            "g": [f"g{k}" for k in g],
            "date": pd.Timestamp("2020-01-06") + pd.to_timedelta(7 * step, "D"),
        }
    )
