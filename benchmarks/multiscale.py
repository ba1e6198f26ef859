"""LAGR with a scale for each coefficient, beside mgwr's MGWR and one bandwidth.

MGWR takes minutes a data set. With --data, its results are kept in that folder.
"""

import contextlib
import io
import subprocess
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from nonparsel import datasets

from .harness import Options, Target, installed, main, seconds, show
from .lagr import BOSTON_TERMS, lagr
from .lagr_examples import COVARIATES, FORMULA
from .multiscale_examples import SETS, mixed, simulate

multiscale = partial(lagr, bandwidth="multiscale")
FOLDS = 5
# Boston's towns share their tax rates, so MGWR's fit can be singular. If it is in any
# fold, its error is missing.
FEWEST_NEIGHBORS = 10
# Bisquare windows of so many neighbours, searched by AICc, are mgwr's GWR.
AS_GWR = {
    "degree": 0,
    "select": False,
    "kernel": "bisquare",
    "bandwidth_type": "neighbors",
}
LARGE_FIT = """
from benchmarks.multiscale import FORMULA, mixed, multiscale, simulate
multiscale(FORMULA, simulate(mixed, 0, 100_000)[0])
print(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
"""


def mgwr(
    points: np.ndarray, y: np.ndarray, x: np.ndarray, fewest: int = 2
) -> dict[str, np.ndarray]:
    """MGWR's coefficients, its numbers of neighbours, and its processor time."""
    from mgwr.sel_bw import Sel_BW

    started = time.process_time()
    with warnings.catch_warnings(), contextlib.redirect_stderr(io.StringIO()):
        warnings.simplefilter("ignore")
        search = Sel_BW(points, y[:, None], x, multi=True, n_jobs=1)
        neighbours = search.search(multi_bw_min=[fewest])
    spent = np.array(time.process_time() - started)
    return {"params": search.params, "neighbours": neighbours, "seconds": spent}


def kept(options: Options, name: str, compute: Callable[[], dict]) -> dict:
    if options.data is None:
        return compute()
    if not (file := options.data / f"mgwr {name}.npz").exists():
        np.savez(file, **compute())
    return dict(np.load(file))


def mise(params: pd.DataFrame | np.ndarray, truth: pd.DataFrame) -> float:
    """Summed over the intercept and the five slopes."""
    return float(((params - truth) ** 2).mean().sum())


def peer(options: Options) -> Iterator[Target]:
    """The same data sets for MGWR and for us."""
    if not installed("mgwr"):
        yield Target("Multiscale: MISE over MGWR's", None, "<=", 0.6)
        return
    rows = {}
    for seed in range(options.count(1)):
        for name, draw in SETS.items():
            data, truth = draw(seed)
            arrays = (data[c].to_numpy() for c in (["u", "v"], "y", COVARIATES))
            theirs = kept(options, f"{name} {seed}", partial(mgwr, *arrays))
            started = time.process_time()
            params = multiscale(FORMULA, data).params
            rows[name, seed] = {
                "ours": mise(params, truth),
                "MGWR": mise(theirs["params"], truth),
                "our seconds": time.process_time() - started,
                "MGWR's seconds": float(theirs["seconds"]),
            }
    table = pd.DataFrame(rows).T.groupby(level=0, sort=False).mean()
    table["ratio"] = ratios = table["ours"] / table["MGWR"]
    show("MISE and processor time beside MGWR", table)
    yield Target("Multiscale: mean MISE over MGWR's", ratios.mean(), "<=", 0.6)
    yield Target("Multiscale: worst MISE over MGWR's", ratios.max(), "<=", 1)
    speeds = (table["MGWR's seconds"] / table["our seconds"]).drop("dissertation")
    yield Target(
        "Multiscale, 600 sites: least times MGWR's speed", speeds.min(), ">=", 30
    )


def _share(flags: np.ndarray) -> float:
    return float(flags.mean()) if flags.size else np.nan


def _measures(data: pd.DataFrame, truth: pd.DataFrame, family: str) -> dict[str, float]:
    result = multiscale(FORMULA, data, family=family)
    zero, true = result.params.to_numpy() == 0, truth.to_numpy()
    null, varies = ~true.any(axis=0), np.ptp(true, axis=0) > 0
    slopes = np.arange(len(null)) > 0
    limits = result.conf_int(0.1)
    covered = (limits.lower <= true.T.ravel()) & (true.T.ravel() <= limits.upper)
    found = np.isinf(result.bandwidths.to_numpy()) & ~zero.any(axis=0)
    return {
        "MISE": mise(result.params, truth),
        "one bandwidth": mise(lagr(FORMULA, data, family=family).params, truth),
        "null is zero": _share(zero[:, null & slopes]),
        "constant found": _share(found[~varies & ~null]),
        "local zeros": _share(zero[(true == 0) & varies]),
        "covered": _share(covered.to_numpy().reshape(true.T.shape)[~null]),
    }


def accuracy(options: Options) -> Iterator[Target]:
    settings = {name: (draw, "gaussian") for name, draw in SETS.items()} | {
        family: (partial(simulate, mixed, family=family), family)
        for family in ("binomial", "poisson", "negative-binomial")
    }
    seeds = range(options.count(10))
    table = pd.DataFrame(
        {
            name: pd.DataFrame(_measures(*draw(s), family) for s in seeds).mean()
            for name, (draw, family) in settings.items()
        }
    ).T
    show(f"Multiscale, {len(seeds)} data sets a setting", table)
    worst = (table["MISE"] / table["one bandwidth"]).max()
    yield Target("Multiscale: worst MISE over one bandwidth's", worst, "<=", 1.1)
    bounds = {"null is zero": 0.9, "constant found": 0.85, "local zeros": 0.7}
    for name, bound in bounds.items():
        least = f"least {table[name].min():.2f}"
        yield Target(f"Multiscale: {name}", table[name].mean(), ">=", bound, least)
    yield Target("Multiscale: least coverage", table["covered"].min(), ">=", 0.85)
    yield Target("Multiscale: most coverage", table["covered"].max(), "<=", 0.95)


def _mgwr_predictions(
    options: Options, name: str, table: np.ndarray, new: np.ndarray
) -> np.ndarray:
    """Each table has two coordinates, the response and the covariates.

    mgwr cannot predict from MGWR, so each coefficient at a new site is the local fit
    to its partial residuals, in a window of its own bandwidth.
    """
    means, spreads = table[:, 2:].mean(axis=0), table[:, 2:].std(axis=0)
    old, fresh = ((rows[:, 2:] - means) / spreads for rows in (table, new))
    found = kept(
        options,
        name,
        partial(mgwr, table[:, :2], old[:, 0], old[:, 1:], FEWEST_NEIGHBORS),
    )
    x, new_x = (np.c_[np.ones(len(rows)), rows[:, 1:]] for rows in (old, fresh))
    parts, distances = x * found["params"], cdist(new[:, :2], table[:, :2])
    residuals, total = old[:, 0] - parts.sum(axis=1), np.zeros(len(new))
    for j, count in enumerate(found["neighbours"].astype(int)):
        radii = np.sort(distances, axis=1)[:, [count - 1]] * (1 + 1e-7)
        weights = np.maximum(1 - (distances / radii) ** 2, 0) ** 2 * x[:, j]
        total += (
            new_x[:, j] * (weights @ (residuals + parts[:, j])) / (weights @ x[:, j])
        )
    return means[0] + spreads[0] * total


def held_out(options: Options) -> Iterator[Target]:
    boston = datasets.load_boston()
    east = boston.lon * np.cos(np.radians(boston.lat.mean()))
    tables = {
        "Boston": boston.assign(u=east, v=boston.lat)[["u", "v", "medv", *BOSTON_TERMS]]
    }
    if installed("mgwr"):
        from libpysal.examples import get_path

        columns = ["X", "Y", "PctBach", "PctFB", "PctBlack", "PctRural"]
        tables["Georgia"] = pd.read_csv(get_path("GData_utm.csv"))[columns]
    ours = {
        "GWR": AS_GWR,
        "one bandwidth": {},
        "multiscale": {"bandwidth": "multiscale"},
    }
    found = {}
    for name, data in tables.items():
        u, v, y, *terms = data
        formula = f"{y} ~ {' + '.join(terms)} | {u} + {v}"
        folds, errors = np.random.default_rng(0).permutation(len(data)) % FOLDS, []
        for k in range(FOLDS):
            old, new = data[folds != k], data[folds == k]
            fits = {n: lagr(formula, old, **o).predict(new) for n, o in ours.items()}
            if installed("mgwr"):
                arrays = old.to_numpy(float), new.to_numpy(float)
                with contextlib.suppress(np.linalg.LinAlgError):
                    label = f"{name} fold {k}"
                    fits["MGWR"] = _mgwr_predictions(options, label, *arrays)
            errors.append(pd.DataFrame(fits).sub(new[y], axis="index") ** 2)
        found[name] = pd.concat(errors).mean(skipna=False)
    show(f"Mean squared error in {FOLDS}-fold cross-validation", pd.DataFrame(found).T)
    yield from ()


def speed(options: Options) -> Iterator[Target]:
    small, large = (
        seconds(partial(multiscale, FORMULA, simulate(mixed, 0, sites)[0]), 1)
        for sites in (10_000, 100_000)
    )
    detail = f"{large:.3g} s against {small:.3g} s"
    yield Target(
        "Multiscale, time at ten times the sites", large / small, "<=", 12, detail
    )
    peak = None
    if sys.platform == "linux":
        peak = int(subprocess.check_output([sys.executable, "-c", LARGE_FIT])) / 1e3
    yield Target("Multiscale, 100,000 sites: process peak, MB", peak, "<", 2000)
    yield from new_sites(options)


def new_sites(options: Options) -> Iterator[Target]:
    """From a fit of 600, in processor time."""
    result = multiscale(FORMULA, simulate(mixed, 0)[0])
    new = simulate(mixed, 1, 1_000_000)[0]
    pairs = {
        "predictions": (result.predict, result.predict_interval),
        "coefficients": (result.coefficients, lambda at: result.conf_int(at=at)),
    }
    for name, calls in pairs.items():
        plain, ours = (seconds(partial(c, new), 1, time.process_time) for c in calls)
        title = f"Multiscale, a million new sites: intervals over {name}"
        yield Target(title, ours / plain, "<=", 5, f"{ours:.3g} s and {plain:.3g} s")


SECTIONS = {"accuracy": accuracy, "speed": speed}
PARTS = {"peer": peer, "held_out": held_out, "new_sites": new_sites}

if __name__ == "__main__":
    main(__doc__, SECTIONS | PARTS, default=SECTIONS)
