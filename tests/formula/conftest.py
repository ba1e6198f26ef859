import numpy as np
import pandas as pd
import pytest


@pytest.fixture
def data():
    """``y`` is ``x`` and noise; ``t`` is ``x`` hours into a year in New York."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.uniform(1, 9, 60), "z": rng.normal(size=60)})
    data["g"] = rng.choice(list("abc"), 60)
    data["y"] = data.x + rng.normal(0, 0.3, 60)
    start = pd.Timestamp("2020", tz="America/New_York")
    data["t"] = start + pd.to_timedelta((data.x * 3600).round(), unit="s")
    return data
