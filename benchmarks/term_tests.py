"""Size, false discovery rate and power of ``term_tests``, beside mgcv's p-values."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr
from scipy.stats import false_discovery_control

from nonparsel import fit

from . import mgcv
from .coverage_examples import correlated_normals
from .harness import Options, Target, main, show

LEVEL, FDR, DATA_SETS = 0.05, 0.1, 40
COLUMNS, TRUE = 10, [0, 2, 4, 6, 8]
# Rows, response and columns.
SETTINGS = [
    (200, "even noise", "uniform"),
    (200, "uneven noise", "skewed"),
    (2000, "uneven noise", "skewed"),
    (300, "binary", "skewed"),
    (2000, "binary", "uniform"),
    (200, "counts", "skewed"),
    (1000, "overdispersed", "skewed"),
]
FAMILIES = {"binary": "binomial", "counts": "poisson", "overdispersed": "poisson"}

SCRIPT = """
suppressMessages(library(mgcv))
args <- commandArgs(TRUE)
tables <- read.csv(file.path(args[1], "tables.csv"))
columns <- setdiff(names(tables), c("y", "run"))
f <- reformulate(sprintf("s(%s, bs = 'cr')", columns), "y")
p <- sapply(split(tables, tables$run), function(d) {
  m <- suppressWarnings(bam(f, data = d, family = args[2], discrete = TRUE))
  summary(m)$s.table[, "p-value"]
})
writeBin(as.vector(p), file.path(args[1], "out"))
"""


def table_of(rows: int, response: str, columns: str, seed: int) -> pd.DataFrame:
    """A strong curve, and a weak line, bowl, wave and step, each beside a null column.

    The weak terms shrink as the rows grow, so that power stays short of one.
    """
    rng = np.random.default_rng([3, rows, seed])
    z = correlated_normals(rng, rows, COLUMNS, 0.7 if columns == "skewed" else 0.0)
    u = ndtr(z)
    x = np.exp(z) if columns == "skewed" else u
    weak = [x[:, 2], (u[:, 4] - 0.5) ** 2, np.sin(3 * np.pi * u[:, 6]), u[:, 8] > 0.6]
    eta = sum((f - f.mean()) / f.std() for f in weak) * 3.5 / rows**0.5
    strong = np.sin(5 * u[:, 0])
    if response == "binary":
        y = rng.binomial(1, expit(strong + 2.2 * eta - 0.5))
    elif response in FAMILIES:
        frailty = rng.gamma(2, 0.5, rows) if response == "overdispersed" else 1.0
        y = rng.poisson(np.exp(0.5 + 0.7 * strong + 0.8 * eta) * frailty)
    else:
        spread = 0.3 + 1.4 * u[:, 1] if response == "uneven noise" else 1.0
        y = 2 * strong + eta + spread * rng.normal(size=rows)
    return pd.DataFrame(x, columns=[f"x{j}" for j in range(COLUMNS)]).assign(y=y)


def mgcv_pvalues(tables: list[pd.DataFrame], response: str) -> np.ndarray:
    family = FAMILIES.get(response, "gaussian")
    family = "quasipoisson" if response == "overdispersed" else family
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        stacked = pd.concat([t.assign(run=run) for run, t in enumerate(tables)])
        stacked.to_csv(folder / "tables.csv", index=False)
        return mgcv.run(SCRIPT, folder, family).reshape(len(tables), COLUMNS)


def rates(pvalues: np.ndarray) -> dict[str, float]:
    """From p-values that are data sets by terms."""
    null = ~np.isin(np.arange(COLUMNS), TRUE)
    found = false_discovery_control(np.clip(pvalues, 0, 1), axis=1) <= FDR
    return {
        "size": np.mean(pvalues[:, null] < LEVEL),
        "FDR": np.mean(found[:, null].sum(axis=1) / np.maximum(found.sum(axis=1), 1)),
        "power": np.mean(pvalues[:, TRUE[1:]] < LEVEL),
    }


def accuracy(options: Options) -> Iterator[Target]:
    found, has_peer = {}, mgcv.available()
    for setting in SETTINGS:
        tables = [table_of(*setting, seed) for seed in range(options.count(DATA_SETS))]
        family = FAMILIES.get(setting[1], "gaussian")
        fits = (
            fit("y ~ s(.)", t, family=family, n_jobs=1, progress=False) for t in tables
        )
        pvalues = {"ours": np.array([r.term_tests()["pvalue"] for r in fits])}
        if has_peer:
            pvalues["mgcv"] = mgcv_pvalues(tables, setting[1])
        found[setting] = pd.DataFrame(
            {k: rates(p) for k, p in pvalues.items()}
        ).unstack()
    table = pd.DataFrame(found).T
    show(f"Size and power at {LEVEL}, and false discovery rate at {FDR}", table)
    yield Target("Tests: largest size", table["ours", "size"].max(), "<=", 0.07)
    yield Target("Tests: largest FDR", table["ours", "FDR"].max(), "<=", 0.12)
    for setting, row in table.iterrows():
        gain = row["ours", "power"] - row["mgcv", "power"] if has_peer else None
        name = "Power less mgcv's, {} rows, {}, {}".format(*setting)
        yield Target(name, gain, ">=", 0)


SECTIONS = {"accuracy": accuracy}

if __name__ == "__main__":
    main(__doc__, SECTIONS)
