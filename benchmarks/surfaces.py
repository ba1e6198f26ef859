"""Isotropic surfaces: errors that are correlated in space, mackerel eggs, and time."""

import subprocess
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from nonparsel import fit

from . import mgcv
from .harness import Options, Target, main, show

SURFACE = 's(lon, lat, bs="gp")'
USELESS = [f"u{k}" for k in range(8)]
SITES, SLOPE, ALPHA, FOLDS = 500, 0.5, 0.1, 5
# Each field is a sum of so many random waves, with this range.
WAVES, RANGE = 200, 0.15
MGCV = """
suppressMessages(library(mgcv))
d <- read.csv(commandArgs(TRUE))
for (k in sort(unique(d$fold))) {
  m <- gam(y ~ s(lon, lat, k = 100) + s(depth) + s(temperature) + offset(area), nb(),
           d[d$fold != k, ], method = "REML")
  cat(predict(m, d[d$fold == k, ], type = "response"), "")
}
"""


def field(sites: np.ndarray, rng: np.random.Generator, rough: bool) -> np.ndarray:
    """Of variance one, with a Gaussian correlation, or if rough an exponential one."""
    waves = rng.normal(size=(2, WAVES)) / RANGE
    if rough:
        waves /= np.abs(rng.normal(size=WAVES))
    angles = sites @ waves + rng.uniform(0, 2 * np.pi, WAVES)
    return np.cos(angles).sum(axis=1) * np.sqrt(2 / WAVES)


def simulated(count: int, rng: np.random.Generator, rough: bool) -> pd.DataFrame:
    """Half of the true column's variance is spatial, and all of the others'."""
    sites = rng.random((count, 2))
    data = pd.DataFrame(sites, columns=["lon", "lat"])
    for name in USELESS:
        data[name] = field(sites, rng, False)
    data["x"] = (field(sites, rng, False) + rng.normal(size=count)) / np.sqrt(2)
    errors = field(sites, rng, rough) + 0.5 * rng.normal(size=count)
    return data.assign(y=SLOPE * data["x"] + errors)


def one_run(data: pd.DataFrame, surface: bool) -> dict[str, float]:
    terms = ["x", *(f"s({name})" for name in USELESS), *[SURFACE] * surface]
    result = fit(f"y ~ {' + '.join(terms)}", data, n_jobs=1)
    slope = result.coefficient_table(ALPHA).loc["x"]
    return {
        "useless kept": sum(label.startswith("s(u") for label in result.selected),
        "slope covered": slope["lower"] <= SLOPE <= slope["upper"],
    }


def correlated(options: Options) -> Iterator[Target]:
    rows = {
        (
            "rough" if rough else "smooth",
            "surface" if surface else "none",
        ): pd.DataFrame(
            one_run(simulated(SITES, np.random.default_rng([28, run]), rough), surface)
            for run in range(options.count(100))
        ).mean()
        for rough in (False, True)
        for surface in (False, True)
    }
    show("Errors correlated in space", pd.DataFrame(rows).T)
    for errors in ("smooth", "rough"):
        kept, covered = rows[errors, "surface"]
        yield Target(f"Surface, {errors} errors: useless columns kept", kept, "<=", 0.5)
        yield Target(f"Surface, {errors} errors: 90% coverage", covered, ">=", 0.85)


def mackerel(options: Options) -> Iterator[Target]:
    """The egg counts of R's gamair, by Poisson deviance in five folds."""
    name = "Mackerel: held-out deviance over mgcv's"
    path = options.data and options.data / "mackerel.csv"
    if not (path and path.exists() and mgcv.available()):
        yield Target(name, None, "<=", 1)
        return
    raw = pd.read_csv(path)
    data = raw[["lon", "lat"]].assign(
        y=raw["egg.count"],
        depth=np.sqrt(raw["b.depth"]),
        temperature=raw["temp.20m"],
        area=np.log(raw["net.area"]),
    )
    formula = f"y ~ {SURFACE} + s(depth) + s(temperature) + offset(area)"
    losses = []
    for run in range(options.count(3)):
        folds = np.random.default_rng([28, run]).permutation(len(data)) % FOLDS
        table = data.assign(fold=folds).sort_values("fold", kind="stable")
        ours = pd.concat(
            fit(formula, table.drop(held.index), family="nb").predict(held)
            for _, held in table.groupby("fold")
        )
        with tempfile.TemporaryDirectory() as folder:
            table.to_csv(file := Path(folder) / "eggs.csv", index=False)
            (script := Path(folder) / "fit.R").write_text(MGCV)
            theirs = subprocess.check_output(["Rscript", script, file]).split()
        y, means = table["y"].to_numpy(), np.array([ours, theirs], dtype=float)
        losses.append(2 * np.mean(y * np.log(y.clip(1) / means) - y + means, axis=1))
    own, peer = np.mean(losses, axis=0)
    yield Target(name, own / peer, "<=", 1, f"{own:.3g} and {peer:.3g}")


def speed(options: Options) -> Iterator[Target]:
    times = []
    for count in (10_000, 100_000):
        data = simulated(count, np.random.default_rng(28), False)
        with threadpool_limits(1):
            started = time.process_time()
            fit(f"y ~ x + {SURFACE}", data, n_jobs=1, progress=False)
            times.append(time.process_time() - started)
    few, many = times
    detail = f"{many:.3g} s and {few:.3g} s"
    yield Target("Surface: 100,000 sites over 10,000", many / few, "<=", 10, detail)


SECTIONS = {"correlated": correlated, "mackerel": mackerel, "speed": speed}

if __name__ == "__main__":
    main(__doc__, SECTIONS)
