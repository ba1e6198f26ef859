"""How often 90% intervals cover the truth, how wide they are, and what they cost."""

from collections.abc import Iterator, Sequence
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from nonparsel import datasets, fit

from . import mgcv, rodeo_examples, screening_examples
from .coverage_examples import (
    LAGR_FORMULA,
    additive,
    confounded,
    surfaces,
    varying_coefficients,
)
from .harness import Options, Target, main, seconds, show

ALPHA = 0.1
SCHEMES = ("calibrated", "dirichlet", "clustered")
DATA_SETS = 50
QUIET = {"n_jobs": 1, "progress": False}
# The two plain schemes refit every window in every draw, so they get the 100 draws of
# the dissertation.
DRAWS = {"calibrated": 200, "dirichlet": 100, "clustered": 100}
# Rows, family and design. The first three also get the two plain schemes.
COSSO_SETTINGS = [
    (100, "gaussian", "uniform"),
    (400, "gaussian", "uniform"),
    (400, "binomial", "uniform"),
    (400, "gaussian", "skewed"),
    (400, "gaussian", "pairs"),
    (400, "poisson", "correlated"),
    (3000, "gaussian", "correlated"),
]
# Rows, columns, the confounders' strength, and family.
CONFOUNDED = [
    (200, 10, 1.0, "gaussian"),
    (200, 10, 2.5, "gaussian"),
    (300, 60, 1.5, "gaussian"),
    (500, 10, 1.5, "binomial"),
]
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
    yield from within("LAGR", table["calibrated", "covered"], 0.87, 0.94)
    yield from within("LAGR, marginal", table["marginal", "covered"], 0.86, 0.96)
    for (rho, noise), (part, _) in list(found.items())[:6]:
        ours, theirs = part["calibrated", "width"], part["clustered", "width"]
        each = ", ".join(f"{ratio:.1f}" for ratio in ours / theirs)
        name = f"LAGR, rho {rho}, sigma {noise}: width over clustered"
        yield Target(name, ours.sum() / theirs.sum(), "<=", 3, f"by coefficient {each}")
    predicted = [share for _, share in found.values() if np.isfinite(share)]
    yield from within("LAGR prediction", predicted, 0.87, 0.94)


def _cosso_setting(
    rows: int, family: str, design: str, schemes: Sequence[str], runs: int
) -> tuple[pd.DataFrame, float]:
    parts, shares = [], []
    formula = "y ~ s(.)**2" if design == "pairs" else "y ~ s(.)"
    for seed in range(runs):
        data, truth = additive(rows, family, seed, design)
        result = fit(formula, data, family=family, **QUIET)
        at, truth, found = data[:400], truth[:400], {}
        for scheme in schemes:
            source = result
            if scheme != "calibrated":
                source = result.bootstrap(DRAWS[scheme], scheme=scheme, **QUIET)
            bands = source.conf_int(ALPHA, at, simultaneous=True)
            found[scheme] = by_term(source.conf_int(ALPHA, at), truth).assign(
                band=covered(bands, truth.T).all(axis=1) * 1.0
            )
        if family == "gaussian":
            fresh = additive(1000, family, 10_000 + seed, design)[0]
            limits = result.predict_interval(fresh, ALPHA, "prediction")
            shares.append(covered(limits, fresh["y"]).mean())
        parts.append(pd.concat(found, axis="columns"))
    table, is_true = _mean(parts), truth.any()
    null = table[~is_true].mean().to_frame("null terms").T
    return pd.concat([table[is_true], null]), float(np.mean(shares or [np.nan]))


def cosso(options: Options) -> Iterator[Target]:
    found = {
        s: _cosso_setting(*s, SCHEMES[: 3 if k < 3 else 1], options.count(DATA_SETS))
        for k, s in enumerate(COSSO_SETTINGS)
    }
    table = pd.concat({s: t for s, (t, _) in found.items()})
    show("COSSO: coverage and width of 90% intervals, and coverage of bands", table)
    true = table["calibrated"].drop("null terms", level=3)
    means = true.groupby(level=[0, 1, 2], sort=False).mean()
    show("COSSO: means over the true terms", means)
    yield from within("COSSO, by setting", means["covered"], 0.88, 0.93)
    yield from within("COSSO, by term", true["covered"], 0.88, 0.93)
    yield Target("COSSO: least coverage of a band", true["band"].min(), ">=", 0.85)
    null = table["calibrated"].xs("null terms", level=3)[["covered", "band"]]
    yield Target("COSSO: least coverage of null terms", null.min(axis=None), ">=", 0.88)
    predicted = [share for _, share in found.values() if np.isfinite(share)]
    yield from within("COSSO prediction", predicted, 0.87, 0.94)


def exposure(options: Options) -> Iterator[Target]:
    found = {}
    for setting, estimator in product(CONFOUNDED, ("auto", "relaxed")):
        curves = " + ".join(f"s(x{j + 1})" for j in range(setting[1]))
        formula = f"y ~ exposure + {curves}"
        chosen = {"family": setting[-1], "estimator": estimator, "keep": "exposure"}
        rows = pd.DataFrame(
            fit(
                formula,
                confounded(*setting, seed),
                **chosen,
                **QUIET,
            )
            .coefficient_table(ALPHA)
            .loc["exposure"]
            for seed in range(options.count(4 * DATA_SETS))
        )
        found[*setting, estimator] = {
            "covered": covered(rows, np.full(len(rows), 0.5)).mean(),
            "width": (rows["upper"] - rows["lower"]).mean(),
            "bias": rows["estimate"].mean() - 0.5,
        }
    table = pd.DataFrame(found).T
    show("A kept exposure: 90% intervals, and the estimate's bias", table)
    yield from within("Kept exposure", table["covered"], 0.86, 0.94)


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
    yield from intervals(options)


def intervals(options: Options) -> Iterator[Target]:
    """The time of a COSSO fit with the mean's intervals at all of its rows."""
    ozone, large = datasets.load_ozone(), additive(200_000, "gaussian", 0)[0]
    alone = seconds(lambda: fit("ozone ~ s(.)", ozone, **QUIET))
    both = seconds(lambda: fit("ozone ~ s(.)", ozone, **QUIET).predict_interval())
    detail = f"{both:.3g} s against {alone:.3g} s"
    yield Target("Fit and intervals over the fit, ozone", both / alone, "<=", 3, detail)
    ours = seconds(lambda: fit("y ~ s(.)", large, **QUIET).predict_interval(), 3)
    name = "Fit and intervals: bam with se.fit over ours, 200,000 rows"
    if not mgcv.available():
        yield Target(name, None, ">=", 5)
        return
    theirs = mgcv.additive("bam", large, large[:10], 3, errors=True)[0]
    yield Target(name, theirs / ours, ">=", 5, f"{theirs:.3g} s against {ours:.3g} s")


def _cost(name: str, formula: str, data: pd.DataFrame) -> Target:
    tuned = seconds(lambda: fit(formula, data, n_jobs=1))
    result = fit(formula, data, n_jobs=1)
    drawn = seconds(lambda: result.bootstrap(n_jobs=1, progress=False).conf_int(), 2)
    detail = f"{drawn:.3g} s against {tuned:.3g} s"
    return Target(
        f"200 draws over the tuned fit, {name}", drawn / tuned, "<=", 20, detail
    )


def accuracy(options: Options) -> Iterator[Target]:
    for method in (lagr, cosso, exposure, kernel):
        yield from method(options)


SECTIONS = {"accuracy": accuracy, "speed": speed}
PARTS = {f.__name__: f for f in (lagr, cosso, exposure, kernel, intervals)}

if __name__ == "__main__":
    main(__doc__, SECTIONS | PARTS, default=SECTIONS)
