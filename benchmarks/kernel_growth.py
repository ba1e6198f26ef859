"""Whole kernel fits at 2,000 and 20,000 rows: time against NumPy, and accuracy."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from nonparsel import fit

from .harness import Target, seconds, show, two_threads
from .rodeo_examples import OTHERS, WAVE, Example
from .screening_examples import interactions

ROWS = 2000
EXAMPLES = {
    "Friedman 1": OTHERS["Friedman 1"],
    "wave": WAVE,
    "interactions": Example(interactions, ROWS, 3, 1, 3),
}


def dense_smooth(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """One Nadaraya-Watson fit on one variable, from its n-by-n kernel."""
    kernel = np.exp(-0.5 * ((x[:, None] - x) / 0.1) ** 2)
    return kernel @ y / kernel.sum(axis=1)


def measure(method: str, example: Example) -> dict[str, float]:
    rng = np.random.default_rng([18, example.n])
    data, at, results = example.draw(rng), example.points(rng, 2000), []
    run = partial(fit, "y ~ .", data, method=method, n_jobs=1, progress=False)
    taken = seconds(lambda: results.append(run()), 1)
    chosen, true = set(results[0].selected), set(at.columns[: example.relevant])
    return {
        "seconds": taken,
        "wrong variables": len(chosen ^ true),
        "squared error": np.mean((results[0].predict(at) - example.truth(at)) ** 2),
    }


def growth(method: str, columns: int, most_passes: float) -> Iterator[Target]:
    """``most_passes`` bounds the mean time at 2,000 rows, in calls of the peer."""
    peer = seconds(partial(dense_smooth, *np.random.default_rng(18).random((2, ROWS))))
    table = pd.DataFrame(
        {
            (n, name): measure(method, replace(example, n=n, d=columns))
            for n in (ROWS, 10 * ROWS)
            for name, example in EXAMPLES.items()
        }
    ).T
    table["dense passes"] = table["seconds"] / peer
    show(f"Default {method} on {columns} columns", table)
    few, many = table.loc[ROWS], table.loc[10 * ROWS]
    passes, ratio = few["dense passes"].mean(), (many / few)["seconds"].max()
    yield Target(f"{method}, 2,000 rows: dense passes", passes, "<=", most_passes)
    yield Target(f"{method}, time at 10 x rows, worst", ratio, "<=", 10)
    yield Target(f"{method}, wrong variables", table["wrong variables"].sum(), "<=", 0)
    data = replace(WAVE, n=5 * ROWS, d=columns).draw(np.random.default_rng(18))
    run = partial(fit, "y ~ .", data, method=method, progress=False)
    yield two_threads(f"{method}, 10,000 rows", run)
