"""Isotropic surfaces: errors that are correlated in space, mackerel eggs, and time."""

import subprocess
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.stats import nbinom
from threadpoolctl import threadpool_limits

from nonparsel import fit

from . import mgcv
from .harness import Options, Target, main, show

SURFACE = 's(lon, lat, bs="gp")'
USELESS = [f"u{k}" for k in range(8)]
SITES, SLOPE, ALPHA, FOLDS = 500, 0.5, 0.1, 5
# Each field is a sum of so many random waves, with this range.
WAVES, RANGE = 200, 0.15
# Our loss matches another if it is within a percent of it.
MATCHES = 1.01
PEERS = ["s(lon, lat)", "s(lon, lat, bs='gp')", "s(lon, lat, k=100)"]
REST = "s(depth) + s(temperature) + offset(area)"
MGCV = """
suppressMessages(library(mgcv))
given <- commandArgs(TRUE)
d <- read.csv(given[1])
for (formula in given[-1]) cat(sum(sapply(unique(d$fold), function(k) {
  m <- gam(as.formula(formula), nb(), d[d$fold != k, ], method = "REML")
  held <- d[d$fold == k, ]
  mu <- predict(m, held, type = "response")
  -sum(dnbinom(held$y, m$family$getTheta(TRUE), mu = mu, log = TRUE))
})), "")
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


def held_out_loss(train: pd.DataFrame, held: pd.DataFrame) -> float:
    result = fit(f"y ~ {SURFACE} + {REST}", train, family="nb")
    size = 1 / result.shape["alpha"]
    return -nbinom.logpmf(held["y"], size, size / (size + result.predict(held))).sum()


def mackerel(options: Options) -> Iterator[Target]:
    """Egg counts, by minus the negative binomial log-likelihood of held-out rows."""
    path = options.data and options.data / "mackerel.csv"
    if not (path and path.exists() and mgcv.available()):
        yield Target("Mackerel: loss over mgcv's", None, "<=", MATCHES)
        return
    raw, losses = pd.read_csv(path), []
    data = raw[["lon", "lat"]].assign(
        y=raw["egg.count"],
        depth=np.sqrt(raw["b.depth"]),
        temperature=raw["temp.20m"],
        area=np.log(raw["net.area"]),
    )
    for run in range(options.count(3)):
        data["fold"] = np.random.default_rng([28, run]).permutation(len(data)) % FOLDS
        folds = (held for _, held in data.groupby("fold"))
        ours = sum(held_out_loss(data.drop(held.index), held) for held in folds)
        with tempfile.TemporaryDirectory() as folder:
            data.to_csv(file := Path(folder) / "eggs.csv", index=False)
            (script := Path(folder) / "fit.R").write_text(MGCV)
            formulas = [f"y ~ {peer} + {REST}" for peer in PEERS]
            theirs = subprocess.check_output(["Rscript", script, file, *formulas])
        losses.append([ours, *map(float, theirs.split())])
    own, *others = np.mean(losses, axis=0) / len(data)
    for peer, loss in zip(PEERS, others, strict=True):
        name, detail = f"Mackerel: loss over mgcv's {peer}", f"{own:.4g} and {loss:.4g}"
        yield Target(name, own / loss, "<=", MATCHES, detail)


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
