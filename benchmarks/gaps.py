"""missing="impute": intervals beside complete rows and R's mice, and what it costs."""

import shutil
import subprocess
import tempfile
import time
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

from nonparsel import DataWarning, fit

from .coverage import ALPHA, QUIET, within
from .harness import Options, Target, main, show

EFFECT, ROWS = 0.5, 500
CAUSES = ("chance", "exposure", "response")
LINE = "y ~ dose + s(z) + s(w)"
# Each has its formula and options.
DESIGNS = {
    "curve": (LINE, {}),
    "factor": ("y ~ dose + z + s(w)", {}),
    "bent dose": (LINE, {}),
    "binomial": (LINE, {"family": "binomial"}),
    "poisson": (LINE, {"family": "poisson"}),
    "t": (LINE, {"family": "t"}),
    "quantile": (LINE, {"family": "quantile"}),
    "cox": ("Surv(y, event) ~ dose + s(z) + s(w)", {}),
    "groups": (LINE, {"groups": "unit"}),
    "weights": (LINE, {"weights": "weight", "weight_type": "precision"}),
}
# Its default is predictive mean matching. The analysis has a spline in the confounder.
MICE = """
suppressMessages({library(mice); library(splines)})
args <- commandArgs(TRUE)
tables <- read.csv(args[1])
limits <- sapply(split(tables[c("y", "dose", "z", "w")], tables$run), function(d) {
  fits <- with(mice(d, m = 20, maxit = 1, seed = 1, printFlag = FALSE),
               lm(y ~ dose + ns(z, 6) + w))
  each <- sapply(fits$analyses, function(f) c(coef(f)[2], vcov(f)[2, 2]))
  pooled <- pool.scalar(each[1, ], each[2, ], n = nrow(d), k = 9)
  pooled$qbar + c(-1, 1) * qt(1 - as.numeric(args[2]) / 2, pooled$df) * sqrt(pooled$t)
})
writeBin(as.vector(limits), args[1])
"""


def curve(z: np.ndarray) -> np.ndarray:
    return z + np.sin(2 * z)


def table_of(design: str, cause: str, seed: int, rows: int = ROWS) -> pd.DataFrame:
    """A third of the confounder z is missing."""
    rng = np.random.default_rng([27, seed])
    z, w, own, noise = rng.normal(size=(4, rows))
    data = pd.DataFrame({"z": z, "w": w, "unit": np.arange(rows) // 5})
    if design == "factor":
        z = np.digitize(z, [-0.5, 0.5]) - 1.0
        data["z"] = pd.Categorical(z)
    data["dose"] = 0.7 * ((z**2 - 1) / 2**0.5 + z / 2 if design == "bent dose" else z)
    data["dose"] += 0.7 * own
    data["weight"] = rng.uniform(0.2, 2, rows)
    size = 0.5 if design in ("poisson", "binomial", "cox") else 1.0
    eta = EFFECT * data["dose"] + size * (curve(z) + w / 2)
    if design == "binomial":
        data["y"] = rng.random(rows) < expit(eta)
    elif design == "poisson":
        data["y"] = rng.poisson(np.exp(eta))
    elif design == "cox":
        life, end = rng.exponential(np.exp(-eta)), rng.exponential(3, rows)
        data["y"], data["event"] = np.minimum(life, end), life < end
    else:
        noise = {
            "t": rng.standard_t(3, rows),
            "groups": noise + 1.5 * rng.normal(size=rows)[data["unit"]],
            "weights": noise / np.sqrt(data["weight"]),
        }.get(design, noise)
        data["y"] = eta + noise
    ranks = data["y" if cause == "response" else "dose"].rank(pct=True)
    chance = 1 / 3 if cause == "chance" else ranks**2
    data["z"] = data["z"].mask(rng.random(rows) < (1 / 3 + 9 * chance) / 10)
    return data


def limits(design: str, data: pd.DataFrame, missing: str) -> np.ndarray:
    formula, options = DESIGNS[design]
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        result = fit(formula, data, missing=missing, keep="dose", **options, **QUIET)
    return result.coefficient_table(ALPHA).loc["dose", ["lower", "upper"]].to_numpy()


def by_mice(tables: list[pd.DataFrame]) -> np.ndarray | None:
    if not shutil.which("Rscript"):
        return None
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "tables")
        pd.concat(tables, keys=range(len(tables)), names=["run"]).to_csv(path)
        done = subprocess.run(["Rscript", "-e", MICE, str(path), str(ALPHA)])
        return None if done.returncode else np.fromfile(path).reshape(-1, 2)


def compared(design: str, cause: str, runs: int) -> dict[str, float]:
    tables = [table_of(design, cause, seed) for seed in range(runs)]
    found = {
        name: np.array([limits(design, data, missing) for data in tables])
        for name, missing in (("ours", "impute"), ("complete", "drop"))
    }
    if design == "curve" and (theirs := by_mice(tables)) is not None:
        found["mice"] = theirs
    row = {"bias": found["ours"].mean() - EFFECT}
    for name, (low, high) in ((name, own.T) for name, own in found.items()):
        row[f"{name}: cover"] = np.mean((low < EFFECT) & (high > EFFECT))
        row[f"{name}: width"] = np.mean(high - low)
    return row


def exposure(options: Options) -> Iterator[Target]:
    found = {cause: compared("curve", cause, options.count(200)) for cause in CAUSES}
    show("90% intervals for the exposure", table := pd.DataFrame(found).T)
    yield from within("Exposure", table["ours: cover"], 0.85, 0.95)
    ratios = (table["ours: width"] / table["complete: width"]).drop("response")
    yield Target("Exposure: width over that of complete rows", ratios.max(), "<", 1)


def designs(options: Options) -> Iterator[Target]:
    found = {d: compared(d, "response", options.count(200)) for d in [*DESIGNS][1:]}
    show("The same, where the response causes the gaps", table := pd.DataFrame(found).T)
    yield from within("Other designs", table["ours: cover"], 0.85, 0.95)


def bands(options: Options) -> Iterator[Target]:
    """The confounder's own curve, a term that does nothing, and new responses."""
    found, grid = {}, pd.DataFrame({"z": np.linspace(-1.5, 1.5, 13)})
    for cause in CAUSES:
        each = []
        for seed in range(options.count(100)):
            data, new = (table_of("curve", cause, 2 * seed + k) for k in (0, 1))
            rng = np.random.default_rng(seed)
            idle = data["dose"] + rng.normal(size=ROWS)
            data["idle"] = idle.mask(rng.random(ROWS) < 1 / 3)
            result = fit(f"{LINE} + s(idle)", data, missing="impute", **QUIET)
            band = result.conf_int(ALPHA, grid, terms=["s(z)"])
            errors = band["estimate"] - curve(grid["z"])
            inside = abs(errors - errors.mean()) < band["upper"] - band["estimate"]
            new["idle"], new["dose"] = np.nan, new["dose"].mask(new.index % 4 == 0)
            low, high = result.predict_interval(new, ALPHA, "prediction").T.values[1:]
            is_in, is_new = new["y"].between(low, high), new["dose"].isna()
            each.append(
                {
                    "curve": inside.mean(),
                    "idle term": result.term_tests()["pvalue"]["s(idle)"] > ALPHA,
                    "no gap": is_in[~is_new & new["z"].notna()].mean(),
                    "gap as in the fit": is_in[~is_new & new["z"].isna()].mean(),
                    "new gap": is_in[is_new].mean(),
                }
            )
        found[cause] = pd.DataFrame(each).mean()
    show("Coverage at 90%", table := pd.DataFrame(found).T)
    yield from within("New responses", table.iloc[:, 2:].stack(), 0.85, 0.95)
    yield Target("Size of a test at 0.1", 1 - table["idle term"].min(), "<=", 0.15)


def processor_seconds(call: partial) -> float:
    started = time.process_time()
    call()
    return time.process_time() - started


def speed(options: Options) -> Iterator[Target]:
    """A tenth of every column is missing."""
    for rows, columns in (500, 10), (2000, 40), (10**5, 10), (10**6, 10), (500, 2000):
        rng = np.random.default_rng(0)
        x = rng.normal(size=(rows, columns)) + rng.normal(size=(rows, 1))
        y = rng.normal(curve(x[:, 0]) + x[:, 1] + np.abs(x[:, 2]))
        gapped = np.where(rng.random(x.shape) < 0.1, np.nan, x)
        calls = [
            partial(
                fit, "y ~ s(.)", table.add_prefix("x").assign(y=y), missing=m, **QUIET
            )
            for table, m in (
                (pd.DataFrame(x), "drop"),
                (pd.DataFrame(gapped), "impute"),
            )
        ]
        times = [list(map(processor_seconds, calls)) for _ in range(options.count(3))]
        whole, ours = np.min(times, axis=0)
        name = f"{rows:,} by {columns:,}: time over that of the complete table"
        yield Target(name, ours / whole, "<=", 2, f"{ours:.3g} s and {whole:.3g} s")


SECTIONS = {"exposure": exposure, "designs": designs, "bands": bands, "speed": speed}

if __name__ == "__main__":
    main(__doc__, SECTIONS)
