"""How often 90% intervals cover the truth, how wide they are, and what they cost."""

from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from nonparsel import datasets, fit

from . import rodeo_examples, screening_examples
from .coverage_examples import LAGR_FORMULA, additive, surfaces, varying_coefficients
from .harness import Options, Target, main, seconds, show

ALPHA = 0.1
SCHEMES = ("calibrated", "dirichlet", "clustered")
DATA_SETS = 50
QUIET = {"n_jobs": 1, "progress": False}
# The two plain schemes refit every window in every draw, so they get the 100 draws of
# the dissertation.
DRAWS = {"calibrated": 200, "dirichlet": 100, "clustered": 100}
KERNEL_EXAMPLES = {
    "rodeo, product": ("rodeo", rodeo_examples.PRODUCT),
    "rodeo, Friedman 1": ("rodeo", rodeo_examples.OTHERS["Friedman 1"]),
    "MEKRO, saddle": ("mekro", rodeo_examples.OTHERS["saddle"]),
    "MEKRO, bump": ("mekro", rodeo_examples.OTHERS["bump"]),
    "IFBIS, additive": (
        "ifbis",
        rodeo_examples.Example(screening_examples.additive, 400, 1000, 1, 3),
    ),
}


def covered(intervals: pd.DataFrame, truth: Any) -> np.ndarray:
    """Whether each interval holds the truth, which is terms by points or flat."""
    lower, upper = (intervals[end].to_numpy() for end in ("lower", "upper"))
    flat = np.ravel(truth)
    return ((lower <= flat) & (flat <= upper)).reshape(np.shape(truth))


def by_term(intervals: pd.DataFrame, truth: pd.DataFrame) -> pd.DataFrame:
    """Each term's share covered and mean width."""
    widths = (intervals["upper"] - intervals["lower"]).to_numpy().reshape(truth.T.shape)
    shares = covered(intervals, truth.T).mean(axis=1)
    return pd.DataFrame(
        {"covered": shares, "width": widths.mean(axis=1)}, truth.columns
    )


def within(name: str, shares: Any, low: float, high: float) -> Iterator[Target]:
    yield Target(f"{name}: least coverage", float(np.min(shares)), ">=", low)
    yield Target(f"{name}: most coverage", float(np.max(shares)), "<=", high)


def _mean(parts: list[pd.DataFrame]) -> pd.DataFrame:
    return sum(parts[1:], parts[0]) / len(parts)


def _lagr_setting(rho: float, noise: Any, runs: int) -> tuple[pd.DataFrame, float]:
    beta, parts, predicted = surfaces(), [], []
    for seed in range(runs):
        data = varying_coefficients(beta, rho, noise, seed)
        family = "poisson" if noise == "poisson" else "gaussian"
        result = fit(LAGR_FORMULA, data, family=family, **QUIET)
        runs_by_name = {
            s: result.bootstrap(DRAWS[s], scheme=s, **QUIET) for s in SCHEMES
        }
        runs_by_name["marginal"] = result.bootstrap(bandwidth="marginal", **QUIET)
        tables = {k: by_term(b.conf_int(ALPHA), beta) for k, b in runs_by_name.items()}
        parts.append(pd.concat(tables, axis="columns"))
        if noise != "poisson":
            fresh = varying_coefficients(beta, rho, noise, 10_000 + seed)
            limits = result.predict_interval(fresh, ALPHA, "prediction")
            predicted.append(covered(limits, fresh["y"]).mean())
    return _mean(parts), float(np.mean(predicted or [np.nan]))


def lagr(options: Options) -> Iterator[Target]:
    settings = [
        *product((0.1, 0.5, 0.9), (0.5, 1.0)),
        (0.5, "varying"),
        (0.5, "poisson"),
    ]
    found = {s: _lagr_setting(*s, options.count(DATA_SETS)) for s in settings}
    table = pd.concat({s: t for s, (t, _) in found.items()}, names=["rho", "noise"])
    show("LAGR: coverage and width of 90% intervals", table)
    yield from within("LAGR", table["calibrated", "covered"], 0.86, 0.96)
    yield from within("LAGR, marginal", table["marginal", "covered"], 0.86, 0.96)
    for (rho, noise), (part, _) in list(found.items())[:6]:
        ours, theirs = part["calibrated", "width"], part["clustered", "width"]
        each = ", ".join(f"{ratio:.1f}" for ratio in ours / theirs)
        name = f"LAGR, rho {rho}, sigma {noise}: width over clustered"
        yield Target(name, ours.sum() / theirs.sum(), "<=", 3, f"by coefficient {each}")
    predicted = [share for _, share in found.values() if np.isfinite(share)]
    yield from within("LAGR prediction", predicted, 0.87, 0.94)


def cosso(options: Options) -> Iterator[Target]:
    tables, predicted = {}, []
    for rows, family in [(100, "gaussian"), (400, "gaussian"), (400, "binomial")]:
        parts, shares = [], []
        for seed in range(options.count(DATA_SETS)):
            data, truth = additive(rows, family, seed)
            result = fit("y ~ s(.)", data, family=family, **QUIET)
            found = {}
            for scheme in SCHEMES:
                bootstrap = result.bootstrap(DRAWS[scheme], scheme=scheme, **QUIET)
                bands = bootstrap.conf_int(ALPHA, simultaneous=True)
                found[scheme] = by_term(bootstrap.conf_int(ALPHA), truth).assign(
                    band=covered(bands, truth.T).all(axis=1) * 1.0
                )
                if (scheme, family) == ("calibrated", "gaussian"):
                    fresh = additive(1000, family, 10_000 + seed)[0]
                    limits = bootstrap.predict_interval(fresh, ALPHA, "prediction")
                    shares.append(covered(limits, fresh["y"]).mean())
            parts.append(pd.concat(found, axis="columns"))
        table = _mean(parts)
        table.loc["null terms"] = table.iloc[4:].mean()
        tables[family, rows] = table.iloc[[0, 1, 2, 3, -1]]
        predicted += [np.mean(shares)] if shares else []
    table = pd.concat(tables)
    show("COSSO: coverage and width of 90% intervals, and coverage of bands", table)
    true = table["calibrated"].drop("null terms", level=2)
    yield from within("COSSO", true["covered"], 0.85, 0.97)
    yield Target("COSSO: least coverage of a band", true["band"].min(), ">=", 0.85)
    yield from within("COSSO prediction", predicted, 0.87, 0.94)


def kernel(options: Options) -> Iterator[Target]:
    tables, predicted = {}, {}
    for name, (method, example) in KERNEL_EXAMPLES.items():
        parts, shares = [], []
        for seed in range(options.count(DATA_SETS)):
            rng = np.random.default_rng([6, seed])
            result = fit("y ~ .", example.draw(rng), method=method, **QUIET)
            fresh = example.draw(rng).iloc[:200]
            truth = pd.DataFrame({"mean": example.truth(fresh)})
            found = {}
            for scheme in SCHEMES:
                bootstrap = result.bootstrap(DRAWS[scheme], scheme=scheme, **QUIET)
                found[scheme] = by_term(bootstrap.conf_int(ALPHA, fresh), truth)
            parts.append(pd.concat(found, axis="columns"))
            limits = result.predict_interval(fresh, ALPHA, "prediction")
            shares.append(covered(limits, fresh["y"]).mean())
        tables[name], predicted[name] = _mean(parts).iloc[0], np.mean(shares)
    table = pd.DataFrame(tables).T
    table["prediction", "covered"] = pd.Series(predicted)
    show("Kernel methods: coverage and width of 90% intervals", table)
    yield from within("Kernel methods", table["calibrated", "covered"], 0.85, 0.97)
    yield from within("Kernel prediction", table["prediction", "covered"], 0.87, 0.94)


def speed(options: Options) -> Iterator[Target]:
    work = {
        "additive ozone": ("ozone ~ s(.)", datasets.load_ozone()),
        "Boston LAGR": (
            "medv ~ crim + rm + rad + tax + lstat | lon + lat",
            datasets.load_boston(),
        ),
    }
    for name, (formula, data) in work.items():
        yield _cost(name, formula, data)


def _cost(name: str, formula: str, data: pd.DataFrame) -> Target:
    tuned = seconds(lambda: fit(formula, data, n_jobs=1))
    result = fit(formula, data, n_jobs=1)
    drawn = seconds(lambda: result.bootstrap(n_jobs=1, progress=False).conf_int(), 2)
    detail = f"{drawn:.3g} s against {tuned:.3g} s"
    return Target(
        f"200 draws over the tuned fit, {name}", drawn / tuned, "<=", 20, detail
    )


def accuracy(options: Options) -> Iterator[Target]:
    for method in (lagr, cosso, kernel):
        yield from method(options)


SECTIONS = {"accuracy": accuracy, "speed": speed}

if __name__ == "__main__":
    main(__doc__, SECTIONS)
