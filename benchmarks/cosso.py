"""COSSO beside the tables of Lin and Zhang (2006), and beside other GAM software.

--data names a folder with bupa.csv, ionosphere.csv, sonar.csv and breast_cancer.csv.
"""

import os
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import product

import numpy as np
import pandas as pd
from scipy.special import expit

from nonparsel import fit

from . import mgcv
from .cosso_examples import (
    EXAMPLE_1,
    EXAMPLE_2,
    EXAMPLE_3,
    IMPEDANCE,
    NOISE,
    PHASE,
    Simulation,
    classification_data,
    example_1,
    regression_data,
)
from .harness import (
    Options,
    Target,
    installed,
    main,
    peak_megabytes,
    seconds,
    show,
    two_threads,
)

# Each setting, with the paper's integrated squared error under five-fold CV and GCV.
TABLES: dict[str, tuple[Simulation, float, float | None]] = {
    "1: t = 0": (EXAMPLE_1, 0.80, 0.93),
    "1: t = 1": (replace(EXAMPLE_1, t=1), 0.97, 0.92),
    "1: t = 3": (replace(EXAMPLE_1, t=3), 1.07, 0.97),
    "1: rho = -0.5": (replace(EXAMPLE_1, rho=-0.5), 1.03, 0.94),
    "1: rho = 0": (replace(EXAMPLE_1, rho=0), 1.03, 1.04),
    "1: rho = 0.5": (replace(EXAMPLE_1, rho=0.5), 0.98, 0.98),
    "5: t = 0": (EXAMPLE_2, 0.144, 0.201),
    "5: t = 1": (replace(EXAMPLE_2, t=1), 0.162, 0.178),
    "5: rho = 0.5": (replace(EXAMPLE_2, rho=0.5), 0.153, 0.199),
    "5: rho = -0.5": (replace(EXAMPLE_2, rho=-0.5), 0.149, 0.183),
    "6: n = 100": (replace(EXAMPLE_3, rows=100), 0.378, 0.358),
    "6: n = 200": (EXAMPLE_3, 0.094, 0.100),
    "6: n = 400": (replace(EXAMPLE_3, rows=400), 0.043, 0.045),
    "7: Z, n = 100": (replace(IMPEDANCE, rows=100), 1910, None),
    "7: Z, n = 200": (IMPEDANCE, 850, None),
    "7: Z, n = 400": (replace(IMPEDANCE, rows=400), 510, None),
    "7: phi, n = 100": (replace(PHASE, rows=100), 0.01298, None),
    "7: phi, n = 200": (PHASE, 0.00796, None),
    "7: phi, n = 400": (replace(PHASE, rows=400), 0.00536, None),
}
DEFAULT_BOUNDS = {"1: t = 0": 0.48, "5: t = 0": 0.0767, "6: n = 200": 0.0263}
TABLE_8 = {"ozone": 16.04, "Boston": 9.89, "Tecator": 0.92}
TABLE_9 = {
    "BUPA": 71.1,
    "ionosphere": 91.1,
    "Pima": 77.3,
    "sonar": 79.0,
    "breast cancer": 97.0,
}
ours = partial(fit, n_jobs=1, progress=False)


def simulate(design: Simulation, runs: int, **options: str) -> tuple[float, list]:
    """The mean integrated squared error, and each run's selection."""
    errors, selections = [], []
    for seed in range(runs):
        data, test, truth = design.draw(seed)
        result = ours(design.formula, data, **options)
        errors.append(np.mean((result.predict(test) - truth) ** 2))
        selections.append(result.selected)
    return float(np.mean(errors)), selections


def simulations(options: Options) -> Iterator[Target]:
    rows = {}
    for name, (design, paper, paper_gcv) in TABLES.items():
        runs = options.count(100 if name.startswith("1") else 20)
        onestep, _ = simulate(design, runs, estimator="onestep")
        default, selections = simulate(design, runs)
        row = rows[name] = {"paper": paper, "onestep": onestep, "default": default}
        yield Target(f"Table {name}, onestep over paper", onestep / paper, "<=", 1.2)
        if paper_gcv:
            row["paper, GCV"] = paper_gcv
            row["GCV"], _ = simulate(design, runs, estimator="onestep", criterion="gcv")
            yield Target(
                f"Table {name}, GCV over paper", row["GCV"] / paper_gcv, "<=", 1.2
            )
        if name in DEFAULT_BOUNDS:
            yield Target(f"Table {name}, default", default, "<=", DEFAULT_BOUNDS[name])
        if design is EXAMPLE_1:
            true = ["s(x1)", "s(x2)", "s(x3)", "s(x4)"]
            share = np.mean([selected == true for selected in selections])
            yield Target("Example 1, exact model", share, ">=", 0.9, "paper 0.84")
    show("Integrated squared error, by table of the paper", pd.DataFrame(rows).T)
    _, selections = simulate(NOISE, options.count(200))
    yield Target("Noise, nothing kept", np.mean([not s for s in selections]), ">=", 0.9)


def real_data(options: Options) -> Iterator[Target]:
    for name, data in regression_data().items():
        errors = []
        for seed in range(options.count(5)):
            folds = np.random.default_rng(seed).permutation(len(data)) % 10
            for test in (folds == fold for fold in range(10)):
                predicted = ours("y ~ s(.)**2", data[~test]).predict(data[test])
                errors.extend((predicted - data["y"][test]) ** 2)
        yield Target(f"Table 8, {name}", np.mean(errors), "<", TABLE_8[name], "paper")
    for name, data in classification_data(options.data).items():
        correct = []
        for seed in range(0 if data is None else options.count(20)):
            test = np.random.default_rng(seed).permutation(len(data)) % 3 == 0
            result = ours("y ~ s(.)", data[~test], family="binomial")
            correct.extend((result.predict(data[test]) > 0.5) == data["y"][test])
        accuracy, paper = 100 * np.mean(correct) if correct else None, TABLE_9[name]
        yield Target(f"Table 9, {name}", accuracy, ">=", paper - 2, f"paper {paper}")


def accuracy(options: Options) -> Iterator[Target]:
    yield from simulations(options)
    yield from real_data(options)


def _timed(formula: str, data: pd.DataFrame, repeats: int = 7) -> float:
    return seconds(lambda: ours(formula, data), repeats)


def _race(name, peer, bound, data, test, truth, repeats) -> Target:
    """``peer(data, test)`` gives its time and predictions, or is None if missing."""
    if peer is None:
        return Target(name, None, ">=", bound)
    theirs, predicted = peer(data, test)
    time = _timed("y ~ s(.)", data, repeats)
    errors = [
        np.mean((p - truth) ** 2)
        for p in (ours("y ~ s(.)", data).predict(test), predicted)
    ]
    detail = (
        f"{time:.3g} s and {theirs:.3g} s; error {errors[0]:.3g} and {errors[1]:.3g}"
    )
    return Target(name, theirs / time, ">=", bound, detail)


def _pygam(data: pd.DataFrame, test: pd.DataFrame) -> tuple[float, np.ndarray]:
    from pygam import LinearGAM

    x, model = data.drop(columns="y").to_numpy(), LinearGAM()
    time = seconds(lambda: model.gridsearch(x, data["y"].to_numpy(), progress=False), 1)
    return time, model.predict(test.to_numpy())


def _gamrs(data: pd.DataFrame, test: pd.DataFrame) -> tuple[float, np.ndarray]:
    os.environ["RAYON_NUM_THREADS"] = "1"
    from gamrs import Gam

    x, fits = data.drop(columns="y"), []
    time = seconds(lambda: fits.append(Gam().fit(x, data["y"].to_numpy())), 2)
    return time, np.asarray(fits[-1].predict(test))


def families(options: Options) -> Iterator[Target]:
    """Example 1's curves, as log odds and as a log mean."""
    for family, rows in product(("binomial", "poisson"), (2000, 200_000)):
        name = f"COSSO, {family}, {rows:,} rows: mgcv bam over ours"
        bound = 6 if family == "binomial" else 3
        if not mgcv.available():
            yield Target(name, None, ">=", bound)
            continue
        rng = np.random.default_rng(0)
        data = pd.DataFrame(rng.random((rows, 10))).add_prefix("x")
        eta = example_1(data.to_numpy())
        eta = (eta - eta.mean()) / (2 if family == "binomial" else 5)
        draw = (
            rng.binomial(1, expit(eta))
            if family == "binomial"
            else rng.poisson(np.exp(eta))
        )
        data, repeats = data.assign(y=draw), 5 if rows < 10_000 else 1
        theirs, predicted = mgcv.additive(
            "bam", data, data[:2000], repeats, family=family
        )
        call = partial(ours, "y ~ s(.)", data, family=family)
        time, own = seconds(call, repeats), call().predict(data[:2000], "linear")
        a, b = (np.mean((p - eta[:2000]) ** 2) for p in (own, predicted))
        detail = f"{time:.3g} s and {theirs:.3g} s; error {a:.3g} and {b:.3g}"
        yield Target(name, theirs / time, ">=", bound, detail)


def speed(options: Options) -> Iterator[Target]:
    has_r = mgcv.available()
    gam = partial(mgcv.additive, "gam", repeats=3) if has_r else None
    bam = partial(mgcv.additive, "bam", repeats=1) if has_r else None
    real = regression_data()
    ozone, small = real["ozone"], EXAMPLE_1.draw(0)
    yield _race("COSSO, Example 1: mgcv gam over ours", gam, 10, *small, 7)
    yield _race(
        "COSSO, additive ozone: mgcv gam over ours",
        gam,
        20,
        ozone,
        ozone,
        ozone["y"],
        7,
    )
    yield _race(
        "COSSO, Example 1: pyGAM over ours",
        _pygam if installed("pygam") else None,
        1,
        *small,
        7,
    )
    unit = gam(ozone, ozone)[0] if gam else None
    for name, formula, data in (
        ("Example 2", "y ~ s(.)", EXAMPLE_2.draw(0)[0]),
        ("two-way Boston", "y ~ s(.)**2", real["Boston"]),
    ):
        time = _timed(formula, data, 2)
        label = f"COSSO, {name}: ours over mgcv on ozone"
        yield Target(label, unit and time / unit, "<=", 3, f"{time:.3g} s")

    medium = replace(EXAMPLE_1, rows=100_000).draw(0)
    large = replace(EXAMPLE_1, rows=1_000_000).draw(0)
    gamrs = _gamrs if installed("gamrs") else None
    yield _race("COSSO, 100,000 rows: gamrs over ours", gamrs, 5, *medium, 3)
    yield _race("COSSO, a million rows: mgcv bam over ours", bam, 15, *large, 2)
    long = _timed("y ~ s(.)", large[0], 2)
    yield Target(
        "COSSO, time at ten times the rows",
        long / _timed("y ~ s(.)", medium[0], 3),
        "<=",
        12,
    )
    narrow, wide = (
        replace(EXAMPLE_1, rows=400, columns=p).draw(0)[0] for p in (10, 100)
    )
    growth = _timed("y ~ s(.)", wide, 2) / _timed("y ~ s(.)", narrow)
    yield Target(
        "COSSO, time at ten times the columns", growth, "<=", 100, "quadratic at most"
    )
    memory = peak_megabytes(lambda: ours("y ~ s(.)", large[0]))
    yield Target("COSSO, a million rows: MB beyond the data", memory, "<=", 1000)
    yield two_threads("COSSO, a million rows", partial(ours, "y ~ s(.)", large[0]))
    for name, design in {"Example 1": EXAMPLE_1, "Example 3": EXAMPLE_3}.items():
        pairs = partial(ours, "y ~ s(.)**2", replace(design, rows=100_000).draw(0)[0])
        name, time = f"COSSO, pairs on 100,000 rows of {name}", seconds(pairs, 2)
        label = f"{name}, over a million additive rows"
        yield Target(label, time / long, "<=", 5, f"{time:.3g} s")
        yield two_threads(name, pairs)
    yield from families(options)


SECTIONS = {
    "accuracy": accuracy,
    "simulations": simulations,
    "real": real_data,
    "speed": speed,
}

if __name__ == "__main__":
    main(__doc__, SECTIONS, ["accuracy", "speed"])
