"""What skew or one stray row costs a kernel method, for the rodeo and for screening."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd
from scipy.special import ndtri

from nonparsel import fit

from .harness import Target, show
from .rodeo_examples import Example

SPREADS = {"lognormal 1": 1.0, "lognormal 2": 2.0}
STRAY = 99.0


def scores(method: str, example: Example, run: int) -> dict[str, tuple[float, bool]]:
    """Squared error, and whether the truth is kept, for each recording of a sample."""
    rng = np.random.default_rng([99, run])
    data, at = example.draw(rng), example.points(rng, 2000)
    x, truth = data.drop(columns="y"), example.truth(at)
    recordings = {"uniform": (x, at)}
    for name, spread in SPREADS.items():
        recordings[name] = np.exp(spread * ndtri(x)), np.exp(spread * ndtri(at))
    recordings["stray row"] = x.assign(x1=x["x1"].mask(x.index == 0, STRAY)), at
    found = {}
    for name, (rows, new) in recordings.items():
        table = rows.assign(y=data["y"])
        result = fit("y ~ .", table, method=method, n_jobs=1, progress=False)
        kept = set(x.columns[: example.relevant]) <= set(result.selected)
        found[name] = np.mean((result.predict(new) - truth) ** 2), kept
    return found


def skew_and_strays(
    method: str, examples: Mapping[str, Example], runs: int
) -> Iterator[Target]:
    """The same functions of uniform variables, recorded unevenly."""
    rows = {}
    for name, example in examples.items():
        found = [scores(method, example, run) for run in range(runs)]
        means = {key: np.mean([f[key] for f in found], axis=0) for key in found[0]}
        uniform, _ = means.pop("uniform")
        ratios = {key: error / uniform for key, (error, _) in means.items()}
        kept = min(share for _, share in means.values())
        rows[name] = {"uniform error": uniform, **ratios, "all true kept": kept}
        label = f"{method}, {name}, skew or a stray:"
        yield Target(f"{label} worst error ratio", max(ratios.values()), "<=", 1.5)
        yield Target(f"{label} all true kept", kept, ">=", 0.95)
    show(f"{method}: error over uniform's, {runs} data sets", pd.DataFrame(rows).T)
