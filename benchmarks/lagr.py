"""LAGR beside the dissertation's tables, and beside mgwr for accuracy and speed."""

import subprocess
import sys
import time
import warnings
from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

from nonparsel import datasets, fit

from .harness import Options, Target, installed, main, seconds, show, two_threads
from .lagr_examples import (
    COVARIATES,
    FORMULA,
    PRINTED,
    printed_share,
    random_fields,
    smooth_surfaces,
)

BOSTON_TERMS = ["crim", "rm", "rad", "tax", "lstat"]
BOSTON = f"medv ~ {' + '.join(BOSTON_TERMS)} | lon + lat"
BOSTON_NEIGHBORS = 263  # about the rows in a window at the dissertation's share
TABLE_2_3 = {
    "printed mean": [-0.15, 2.56, 0.21, -0.02, -0.73],
    "printed sd": [0.07, 1.68, 0.25, 0.01, 0.13],
    "printed zeros": [7, 0, 1, 50, 0],
}
AS_PRINTED = {"criterion": "aic", "standardize": False}
# The peak is read from /proc, since getrusage counts the parent's too.
LARGE_FIT = """
from benchmarks.lagr import at_neighbors, FORMULA, smooth_surfaces
at_neighbors(FORMULA, smooth_surfaces(100_000, 0)[0], 200)
print(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
"""

lagr = partial(fit, n_jobs=1, progress=False)


def at_neighbors(formula: str, data: pd.DataFrame, k: int, **options: object) -> object:
    options |= {"bandwidth": k, "bandwidth_type": "neighbors", "kernel": "bisquare"}
    return lagr(formula, data, **options).params


def gwr(points: pd.DataFrame, y: pd.Series, x: pd.DataFrame, k: int | None) -> object:
    """mgwr's coefficients at k neighbours, or at those that its own search picks."""
    from mgwr.gwr import GWR
    from mgwr.sel_bw import Sel_BW

    arrays = points.to_numpy(), y.to_numpy()[:, None], x.to_numpy(dtype=float)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return (
            GWR(*arrays, k or Sel_BW(*arrays, n_jobs=1).search(), n_jobs=1).fit().params
        )


def errors(data: pd.DataFrame, beta: np.ndarray, **options: object) -> np.ndarray:
    """For each covariate, the MISE and then the share of exact zeros."""
    estimate = lagr(FORMULA, data, **options).params[COVARIATES].to_numpy()
    return np.array(
        [((estimate - beta) ** 2).mean(axis=0), (estimate == 0).mean(axis=0)]
    )


def accuracy(options: Options) -> Iterator[Target]:
    yield from dissertation_tables(options.count(20))
    yield from searched_bandwidth(options.count(5))
    params = lagr(BOSTON, datasets.load_boston(), bandwidth=0.26).params[BOSTON_TERMS]
    ours = {"mean": params.mean(), "sd": params.std(), "zeros": (params == 0).sum()}
    show("Table 2.3: Boston at share 0.26", pd.DataFrame(ours).assign(**TABLE_2_3))


def dissertation_tables(runs: int) -> Iterator[Target]:
    variants = {
        "default": {},
        "as printed": AS_PRINTED,
        "unpenalised": {"select": False},
    }
    mise, zeros = {}, {}
    for place, (setting, printed) in enumerate(PRINTED.items()):
        sets = [
            random_fields(*setting, seed=1000 * (place + 1) + k) for k in range(runs)
        ]
        share = printed_share(setting[0])
        ours = {
            name: np.mean(
                [errors(*s, bandwidth=share, **variant) for s in sets], axis=0
            )
            for name, variant in variants.items()
        }
        theirs = np.array(printed.split(), dtype=float).reshape(3, 4)
        mise[setting] = np.r_[
            ours["default"][0, :4], ours["as printed"][0, :4], theirs[0],
            ours["unpenalised"][0, :4], theirs[1],
        ]  # fmt: skip
        zeros[setting] = np.r_[
            ours["default"][1, :4], ours["as printed"][1, :4], theirs[2]
        ]
        if setting[0] == 400:
            name = "LAGR, n = 400, rho = {}, sigma = {}:".format(*setting[1:])
            ratio = ours["default"][0, 3] / ours["unpenalised"][0, 3]
            yield Target(f"{name} null is zero", ours["default"][1, 3], ">=", 0.7)
            yield Target(f"{name} null MISE / unpenalised", ratio, "<=", 0.5)
    sources = [
        "default",
        "as printed",
        "dissertation",
        "unpenalised",
        "dissertation's VCR",
    ]
    for title, rows, count in (("2.1: MISE", mise, 5), ("2.2: exact zeros", zeros, 3)):
        table = pd.DataFrame(rows).T.rename_axis(["n", "rho", "sigma"]).round(2)
        table.columns = pd.MultiIndex.from_product([sources[:count], COVARIATES[:4]])
        show(f"Table {title}, {runs} data sets a setting", table)


def searched_bandwidth(runs: int) -> Iterator[Target]:
    designs = {
        f"rho = {rho}, sigma = {sigma}": partial(random_fields, rows, rho, sigma)
        for rows, rho, sigma in PRINTED
        if rows == 400
    } | {"smooth surfaces": partial(smooth_surfaces, 400)}
    table = {}
    for place, (name, draw) in enumerate(designs.items()):
        sets = [draw(50_000 + 100 * place + k) for k in range(runs)]
        ours = np.mean([errors(*s)[0].sum() for s in sets])
        theirs = np.nan
        if installed("mgwr"):
            fits = [gwr(d[["u", "v"]], d.y, d[COVARIATES], None) for d, _ in sets]
            misses = np.array(fits)[:, :, 1:] - [beta for _, beta in sets]
            theirs = (misses**2).mean(axis=(0, 1)).sum()
        table[name] = {"ours": ours, "mgwr": theirs}
        ratio = ours / theirs if installed("mgwr") else None
        yield Target(f"LAGR searched, {name}: MISE / mgwr's", ratio, "<", 1)
    show(f"Summed MISE, searched bandwidths, {runs} data sets", pd.DataFrame(table).T)


def on_boston(options: Options) -> Iterator[Target]:
    """With selection, beside mgwr without. They take turns, in processor time."""
    boston, ratio, detail = datasets.load_boston(), None, ""
    if installed("mgwr"):
        arrays = boston[["lon", "lat"]], boston.medv, boston[BOSTON_TERMS]
        calls = partial(at_neighbors, BOSTON, boston), partial(gwr, *arrays)
        turns = [
            [seconds(partial(c, BOSTON_NEIGHBORS), 1, time.process_time) for c in calls]
            for _ in range(20)
        ]
        ours, peer = np.min(turns, axis=0)
        ratio, detail = peer / ours, f"ours {ours:.3g} s, mgwr {peer:.3g} s"
    yield Target("LAGR, Boston: times mgwr's speed", ratio, ">=", 2, detail)


def speed(options: Options) -> Iterator[Target]:
    yield from on_boston(options)
    boston, (data, _) = datasets.load_boston(), smooth_surfaces(10_000, 0)
    times = {
        "10,000 rows": seconds(lambda: at_neighbors(FORMULA, data, 200), 3),
        "10,000 rows, GWR": seconds(
            lambda: at_neighbors(FORMULA, data, 200, degree=0, select=False)
        ),
    }
    peers = dict.fromkeys(times)
    if installed("mgwr"):
        large = data[["u", "v"]], data.y, data[COVARIATES]
        peers["10,000 rows"] = seconds(lambda: gwr(*large, 200), 1)
        peers["10,000 rows, GWR"] = peers["10,000 rows"]
    for (name, ours), bound in zip(times.items(), (10, 30), strict=True):
        peer = peers[name]
        detail = f"ours {ours:.3g} s" + (f", mgwr {peer:.3g} s" if peer else "")
        yield Target(
            f"LAGR, {name}: times mgwr's speed",
            peer and peer / ours,
            ">=",
            bound,
            detail,
        )

    searched = seconds(lambda: lagr(BOSTON, boston), 2)
    print(f"\nBoston with the bandwidth search: {searched:.3g} s")
    both = seconds(lambda: lagr(BOSTON, boston).conf_int(), 2)
    name, detail = "LAGR, Boston: fit and intervals over the fit", f"{both:.3g} s"
    yield Target(name, both / searched, "<=", 4, detail)
    many, _ = smooth_surfaces(100_000, 0)
    large_fit = partial(at_neighbors, FORMULA, many, 200)
    one = seconds(large_fit, 1)
    growth = one / times["10,000 rows"]
    yield Target("LAGR, time at ten times the rows", growth, "<=", 13, f"{one:.3g} s")
    yield two_threads("LAGR, 100,000 rows", large_fit)
    yield Target("LAGR, 100,000 rows: process peak, MB", large_fit_peak(), "<", 1000)


def large_fit_peak() -> float | None:
    """Measured in a new process, so that it counts everything, imports included."""
    if sys.platform != "linux":
        return None
    peak = int(subprocess.check_output([sys.executable, "-c", LARGE_FIT]))
    return peak / 1e3


SECTIONS = {"accuracy": accuracy, "speed": speed}

if __name__ == "__main__":
    main(__doc__, SECTIONS | {"boston": on_boston}, default=SECTIONS)
