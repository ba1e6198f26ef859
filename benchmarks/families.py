"""COSSO's families against mgcv's, and the claims of its quantile and Cox fits.

Three or four of eight columns matter. The designs are Gu and Wahba's curves on uniform
columns, and a wave, a line and a bowl on correlated columns of which some are skewed.
"""

import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr, ndtri

from nonparsel import fit

from . import mgcv
from .harness import Options, Target, main, peak_megabytes, seconds, show

COLUMNS, ROWS, FIRST_SEED = [f"x{j}" for j in range(8)], 500, 1000
PEERS = {"nb": "nb", "tweedie": "tw", "t": "scat", "beta": "betar", "cox": "cox.ph"}
SCRIPT = """
suppressMessages(library(mgcv))
args <- commandArgs(TRUE)
d <- read.csv(file.path(args[1], "train"))
f <- reformulate(sprintf("s(%s)", grep("^x", names(d), value = TRUE)), "y")
time <- system.time(m <- suppressWarnings(
  gam(f, get(args[2])(), d, weights = event, select = TRUE, method = "REML")
))[["elapsed"]]
new <- read.csv(file.path(args[1], "test"))
writeBin(c(time, predict(m, new)), file.path(args[1], "out"))
"""


def gu_wahba(rng, rows):
    x = rng.random((rows, len(COLUMNS)))
    a, b, c = x.T[:3]
    bumps = 0.2 * c**11 * (10 * (1 - c)) ** 6 + 10 * (10 * c) ** 3 * (1 - c) ** 10
    return x, (2 * np.sin(np.pi * a) + np.exp(2 * b) + bumps - 7.9) / 3, 3


def correlated(rng, rows):
    z = rng.normal(size=(rows, len(COLUMNS))) * 0.8 + rng.normal(size=(rows, 1)) * 0.6
    x = np.where(np.arange(len(COLUMNS)) % 3 == 0, np.exp(z / 2), ndtr(z))
    wave, bowl = 0.6 * np.sin(2 * np.pi * x[:, 1]), 5 * (x[:, 2] - 0.5) ** 2
    return x, 0.4 * z[:, 0] + wave + bowl - 0.4 - 0.6 * np.tanh(z[:, 3]), 4


def responses(family, eta, rng):
    """The response, and whether it is an event."""
    seen = np.ones(len(eta))
    if family == "nb":
        return rng.negative_binomial(3, 3 / (3 + np.exp(eta))), seen
    if family == "tweedie":  # Of power 1.5 and dispersion 1.
        return rng.gamma(rng.poisson(2 * np.exp(eta / 2)), np.exp(eta / 2) / 2), seen
    if family == "t":
        return eta + 0.6 * rng.standard_t(3, len(eta)), seen
    if family == "beta":
        return rng.beta(8 * expit(eta), 8 * expit(-eta)).clip(1e-9, 1 - 1e-9), seen
    life = (rng.exponential(size=len(eta)) / np.exp(eta)) ** (1 / 1.5)
    followed = rng.exponential(2.5, len(eta))
    return np.minimum(life, followed), 1.0 * (life < followed)


def simulated(family, design, rows, seed):
    """A table, its linear predictor, and the columns that matter."""
    rng = np.random.default_rng(seed)
    x, eta, count = design(rng, rows)
    eta = eta + (family == "nb")
    y, event = responses(family, eta, rng)
    return (
        pd.DataFrame(x, columns=COLUMNS).assign(y=y, event=event),
        eta,
        COLUMNS[:count],
    )


def formula_of(family):
    response = "Surv(y, event)" if family == "cox" else "y"
    return f"{response} ~ {' + '.join(f's({name})' for name in COLUMNS)}"


def peer(family, train, test):
    """mgcv's time, and its linear predictor."""
    with tempfile.TemporaryDirectory() as name:
        train.to_csv(Path(name, "train"), index=False)
        test.to_csv(Path(name, "test"), index=False)
        output = mgcv.run(SCRIPT, Path(name), PEERS[family])
    return output[0], output[1:]


def compared(family, design, seed, with_peer):
    train, _, wanted = simulated(family, design, ROWS, seed)
    test, truth, _ = simulated(family, design, 2000, 10**6)

    def ours():
        return fit(formula_of(family), train, family=family, n_jobs=1)

    def error(linear):
        return (
            np.var(linear - truth)
            if family == "cox"
            else np.mean((linear - truth) ** 2)
        )

    result = ours()
    row = {
        "exact": sorted(result.selected_variables) == wanted,
        "error": error(result.predict(test, "linear").to_numpy()),
        "seconds": seconds(ours, 1),
    }
    if with_peer:
        try:
            time, linear = peer(family, train, test)
        except subprocess.CalledProcessError:  # Then neither fit is scored or timed.
            return {"exact": row["exact"], "mgcv failed": True}
        row |= {"mgcv error": error(linear), "mgcv seconds": time, "mgcv failed": False}
    return row


def against_mgcv(options: Options) -> Iterator[Target]:
    has_peer, runs = mgcv.available(), options.count(10)
    for family in PEERS:
        rows = [
            compared(family, design, FIRST_SEED + run, has_peer)
            | {"design": design.__name__}
            for design in (gu_wahba, correlated)
            for run in range(runs)
        ]
        table = pd.DataFrame(rows).groupby("design").mean()
        show(family, table)
        mean = table.mean()
        yield Target(f"{family}: exact model", mean["exact"], ">=", 0.8)
        for measure, bound in (("error", 1.0), ("seconds", 0.2)):
            ratio = mean[measure] / mean[f"mgcv {measure}"] if has_peer else None
            yield Target(f"{family}: {measure} over mgcv's", ratio, "<=", bound)


def spread_table(rng, rows, noise):
    """x0 to x2 move the centre, and x3 only the spread."""
    x, eta, _ = gu_wahba(rng, rows)
    errors = {
        "normal": lambda: rng.normal(size=rows),
        "t(3)": lambda: rng.standard_t(3, rows),
        "skewed": lambda: rng.exponential(size=rows) - np.log(2),
    }[noise]()
    return pd.DataFrame(x, columns=COLUMNS).assign(
        y=eta + (0.3 + 1.2 * x[:, 3]) * errors
    )


def quantiles(options: Options) -> Iterator[Target]:
    rows = []
    for noise in ("normal", "t(3)", "skewed"):
        test = spread_table(np.random.default_rng(10**6), 20_000, noise)
        for run in range(options.count(20)):
            train = spread_table(np.random.default_rng(FIRST_SEED + run), 1000, noise)
            for q in (0.1, 0.5, 0.9):
                result = fit(formula_of("quantile"), train, family="quantile", q=q)
                miss = np.mean(test["y"] < result.predict(test)) - q
                kept = result.selected_variables
                rows.append((q, noise, miss, abs(miss), "x3" in kept))
    names = ["q", "noise", "share less q", "its size", "spread kept"]
    table = pd.DataFrame(rows, columns=names)
    show("Quantiles", table.groupby(["q", "noise"]).mean())
    for q, own in table.groupby("q"):
        within = f"{np.mean(own['its size'] <= 0.02):.0%} of fits within 0.02"
        miss, kept = own["its size"].mean(), own["spread kept"].mean()
        yield Target(f"q = {q}: held-out share's miss", miss, "<=", 0.02, within)
        bound = ("<=", 0.1) if q == 0.5 else (">=", 0.9)
        yield Target(f"q = {q}: spread's variable kept", kept, *bound)


def coverage(options: Options) -> Iterator[Target]:
    """Of 90% intervals for the linear predictor, and the size of tests at 5%."""
    rows = []
    for family in (*PEERS, "quantile"):
        for run in range(options.count(30)):
            seed, extra = FIRST_SEED + run, {}
            if family == "quantile":
                train = spread_table(np.random.default_rng(seed), ROWS, "normal")
                truth = gu_wahba(np.random.default_rng(seed), ROWS)[1]
                truth, extra = (
                    truth + (0.3 + 1.2 * train["x3"]) * ndtri(0.9),
                    {"q": 0.9},
                )
            else:
                train, truth, _ = simulated(family, correlated, ROWS, seed)
            result = fit(formula_of(family), train, family=family, **extra)
            band = result.predict_interval(alpha=0.1)
            if family == "cox":
                truth = truth - truth.mean()
            inverse = {"beta": expit, "t": np.array, "quantile": np.array}
            mean = inverse.get(family, np.exp)(truth)
            covered = np.mean((band["lower"] <= mean) & (mean <= band["upper"]))
            rejected = np.mean(result.term_tests()["pvalue"].iloc[4:] < 0.05)
            rows.append((family, covered, rejected))
    table = pd.DataFrame(rows, columns=["family", "covered", "rejected"])
    for family, own in table.groupby("family", sort=False):
        yield Target(
            f"{family}: 90% intervals cover", own["covered"].mean(), ">=", 0.85
        )
        yield Target(
            f"{family}: tests at 5% reject", own["rejected"].mean(), "<=", 0.08
        )


def cox_scaling(options: Options) -> Iterator[Target]:
    costs = []
    for rows in (20_000, 200_000):
        table = simulated("cox", gu_wahba, rows, FIRST_SEED)[0]

        def run(table=table):
            return fit(formula_of("cox"), table, n_jobs=1).concordance

        costs.append((seconds(run, 2), peak_megabytes(run)))
    for name, (few, many) in zip(("time", "memory"), np.transpose(costs), strict=True):
        detail = f"{few:.3g} at 20,000 rows, {many:.3g} at 200,000"
        yield Target(f"Cox: {name} at ten times the rows", many / few, "<=", 13, detail)
    yield cox_strata()


def cox_strata() -> Target:
    """Strata of ten rows with late entry. Ten times the rows is 12.5 in n log n."""
    costs, formula = [], "Surv(start, y, event) ~ s(x0) + s(x1) + x2 + x3 + strata(g)"
    for strata in (1_000, 10_000):
        table = simulated("cox", gu_wahba, 10 * strata, FIRST_SEED)[0]
        shares = np.random.default_rng(0).uniform(0, 0.5, len(table))
        table = table.assign(g=np.arange(len(table)) // 10, start=shares * table["y"])
        costs.append(seconds(lambda t=table: fit(formula, t, n_jobs=1).concordance, 2))
    detail = f"{costs[0]:.3g} s at 1,000 strata, {costs[1]:.3g} s at 10,000"
    return Target(
        "Cox: time at ten times the strata", costs[1] / costs[0], "<=", 13, detail
    )


SECTIONS = {
    "mgcv": against_mgcv,
    "quantiles": quantiles,
    "coverage": coverage,
    "cox": cox_scaling,
}

if __name__ == "__main__":
    main(__doc__, SECTIONS)
