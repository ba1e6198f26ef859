"""Write a file of each result in the current format, with what it must give back.

Run it once for a new format version. The files of a released version never change.
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd

from nonparsel import fit, screen
from nonparsel._saving.archive import VERSION


def results():
    rng = np.random.default_rng(7)
    data = pd.DataFrame(rng.random((80, 4)), columns=list("abcu"))
    data["g"] = rng.choice(["p", "q", "r"], 80)
    data["y"] = 3 * data.a**2 + 2 * data.b + (data.g == "q") + rng.normal(0, 0.2, 80)
    data["count"] = rng.poisson(np.exp(data.y / 2))
    data.index = pd.date_range("2020-01-01", periods=80, name="day")
    cosso = fit("y ~ s(a)*s(b) + log(c) + g", data)
    lagr = fit("y ~ I(a**2) + b + c | u", data)
    plain = "y ~ a + b + c + g"
    return {
        "cosso": cosso,
        "cosso-poisson": fit("count ~ s(a) + b + offset(c)", data, family="poisson"),
        "lagr": lagr,
        **{name: fit(plain, data, method=name) for name in ("rodeo", "mekro", "ifbis")},
        "fbis": screen(plain, data),
        "cosso-bootstrap": cosso.bootstrap(10),
        "lagr-bootstrap": lagr.bootstrap(10, bandwidth="marginal"),
    }


def record(result):
    if hasattr(result, "inclusion"):
        upper = result.conf_int()["upper"].iloc[::7]
        return {"inclusion": result.inclusion.tolist(), "upper": upper.tolist()}
    if not hasattr(result, "predict"):
        return {"selected": result.selected, "importance": result.importance.tolist()}
    return {"selected": result.selected, "fittedvalues": result.fittedvalues.tolist()}


if __name__ == "__main__":
    folder = Path(__file__).parent / f"version-{VERSION}"
    folder.mkdir()
    expected = {}
    for name, result in results().items():
        result.save(folder / f"{name}.nps")
        expected[name] = record(result)
    (folder / "expected.json").write_text(json.dumps(expected))
