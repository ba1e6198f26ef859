"""Constrained curves beside free ones and R's scam, where the constraint is true."""

import subprocess
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

from nonparsel import fit

from . import mgcv
from .harness import Options, Target, main, show

ROWS, ALPHA = 300, 0.1
# Each has scam's name for its constraint.
CURVES = {
    "sigmoid": (lambda x: 2 * expit(20 * (x - 0.5)), "mpi"),
    "hockey stick": (lambda x: 5 * np.maximum(x - 0.6, 0), "mpi"),
    "line": (lambda x: 1.5 * x, "mpi"),
    "decay": (lambda x: 2 * np.exp(-6 * x), "mpd"),
    "steps": (lambda x: 1.0 * (x > 0.3) + 1.0 * (x > 0.7), "mpi"),
    "bowl": (lambda x: 8 * (x - 0.45) ** 2, "cx"),
    "kink": (lambda x: 4 * np.abs(x - 0.4), "cx"),
    "saturation": (lambda x: 2 * x / (x + 0.1), "cv"),
}
SCRIPT = """
suppressMessages(library(scam))
args <- commandArgs(TRUE)
all <- read.csv(file.path(args[1], "all"))
fitted <- lapply(split(all, all$run), function(d)
  predict(scam(y ~ s(x, bs = args[3]) + s(z), get(args[2]), d)))
writeBin(unlist(fitted, use.names = FALSE), file.path(args[1], "out"))
"""


def simulated(name: str, family: str, run: int) -> pd.DataFrame:
    """A second curve, in a correlated column, is free."""
    rng = np.random.default_rng([28, run])
    x = rng.random(ROWS)
    z, own = (x + 2 * rng.random(ROWS)) / 3, CURVES[name][0](x)
    eta = own + 0.7 * np.sin(6 * z)
    eta -= eta.mean()
    y = rng.normal(eta, 0.6) if family == "gaussian" else rng.poisson(np.exp(eta + 1))
    truth = eta + (family == "poisson")
    columns = {"x": x, "z": z, "y": y, "truth": truth, "own": own - own.mean()}
    return pd.DataFrame(columns).assign(run=run)


def one_run(name: str, family: str, data: pd.DataFrame) -> dict[str, float]:
    row = {}
    for kind, term in {"free": "s(x)", "ours": f's(x, bs="{CURVES[name][1]}")'}.items():
        started = time.process_time()
        result = fit(f"y ~ {term} + s(z)", data, family=family, n_jobs=1)
        row[f"{kind} seconds"] = time.process_time() - started
        row[kind] = np.mean((result.predict(which="linear") - data["truth"]) ** 2)
    band, means = (
        result.conf_int(ALPHA, terms="s(x)"),
        result.predict_interval(alpha=ALPHA),
    )
    mean = data["truth"] if family == "gaussian" else np.exp(data["truth"])
    return row | {
        "curve covered": data["own"].between(band["lower"], band["upper"]).mean(),
        "mean covered": mean.between(means["lower"], means["upper"]).mean(),
        "noted": "contradict" in " ".join(result._notes()),
    }


def scam_error(name: str, family: str, data: pd.DataFrame) -> float:
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(Path(folder, "all"), index=False)
        try:
            found = mgcv.run(SCRIPT, Path(folder), family, CURVES[name][1])
        except subprocess.CalledProcessError, FileNotFoundError:
            return np.nan
    return float(np.mean((found - data["truth"]) ** 2))


def accuracy(options: Options) -> Iterator[Target]:
    rows = {}
    for name in CURVES:
        for family in ("gaussian", "poisson"):
            tables = [simulated(name, family, run) for run in range(options.count(40))]
            own = pd.DataFrame(one_run(name, family, data) for data in tables).mean()
            rows[f"{name}, {family}"] = {
                "over free": own["ours"] / own["free"],
                "over scam": own["ours"] / scam_error(name, family, pd.concat(tables)),
                "time": own["ours seconds"] / own["free seconds"],
                **own[["curve covered", "mean covered", "noted"]],
            }
    show("Constrained curves, with 90% intervals", table := pd.DataFrame(rows).T)
    for column, bound in {"over free": 1, "over scam": 1, "time": 2}.items():
        own = table[column]
        mean = None if own.isna().all() else np.exp(np.log(own).mean())
        detail = f"median {own.median():.3g}, most {own.max():.3g}"
        yield Target(
            f"Constraints: {column}, geometric mean", mean, "<=", bound, detail
        )
    least = table[["curve covered", "mean covered"]].min(axis=None)
    yield Target("Constraints: coverage, least", least, ">=", 0.85)


SECTIONS = {"accuracy": accuracy}

if __name__ == "__main__":
    main(__doc__, SECTIONS)
