"""Ordinal and multinomial fits on simulations: selection, tests and intervals."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.special import expit, softmax

from nonparsel import fit

from .harness import Options, Target, main, show

ROWS, ALPHA = 600, 0.1
NOISE = ["s(c)", "s(d)", "s(e)", "s(f)"]


def chances(family: str, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    u, v = 1.2 * np.sin(2 * a), -0.7 * b
    if family == "multinomial":
        return softmax(np.column_stack([0 * u, u, v - 0.3, (u - v) / 2 - 1]), axis=1)
    below = expit(np.array([-1, 0.2, 2.0]) - (u + v)[:, None])
    return np.diff(below, prepend=0, append=1)


def one_run(family: str, groups: int, rng: np.random.Generator) -> dict[str, float]:
    """With groups, b, c and d are the group's, and so is the luck of half its rows."""
    x, luck, unit = rng.normal(size=(ROWS, 6)), rng.random(ROWS), None
    if groups:
        unit = np.arange(ROWS) % groups
        x[:, 1:4] = x[unit, 1:4]
        luck = np.where(rng.random(ROWS) < 0.5, rng.random(groups)[unit], luck)
    truth = chances(family, x[:, 0], x[:, 1])
    data = pd.DataFrame(x, columns=list("abcdef"))
    data["y"] = (luck[:, None] > truth.cumsum(axis=1)).sum(axis=1)
    result = fit(
        f"y ~ s(a) + b + {' + '.join(NOISE)}", data, family=family, groups=unit
    )
    means, kept = result.predict_interval(alpha=ALPHA), result.table["selected"]
    change = result.contrast({"b": 1}, {"b": 0}, alpha=ALPHA)
    high, low = (chances(family, x[:, 0], np.full(ROWS, b)) for b in (1, 0))

    def covers(limits: pd.DataFrame, values: np.ndarray) -> float:
        return np.mean((limits["lower"] <= values) & (values <= limits["upper"]))

    row = {
        "true kept": kept[["s(a)", "b"]].mean(),
        "false terms": kept[NOISE].sum(),
        "size": (result.term_tests()["pvalue"][NOISE] < 0.05).mean(),
        "probabilities": covers(means, truth.ravel()),
        "contrasts": covers(change, (high - low).mean(axis=0)),
    }
    if family == "ordinal":
        row["odds rejected"] = result.proportional_odds()["pvalue"].iloc[-1] < 0.05
    return row


def accuracy(options: Options) -> Iterator[Target]:
    rows = {
        f"{family}, {groups or 'no'} groups": pd.DataFrame(
            one_run(family, groups, np.random.default_rng([27, run]))
            for run in range(options.count(100))
        ).mean()
        for family in ("ordinal", "multinomial")
        for groups in (0, 40)
    }
    show("Classes, with 90% intervals", table := pd.DataFrame(rows).T)
    coverage = table[["probabilities", "contrasts"]]
    yield Target("Classes: coverage, least", coverage.min(axis=None), ">=", 0.85)
    yield Target("Classes: coverage, most", coverage.max(axis=None), "<=", 0.95)
    yield Target("Classes: size of term_tests, most", table["size"].max(), "<=", 0.07)


SECTIONS = {"accuracy": accuracy}

if __name__ == "__main__":
    main(__doc__, SECTIONS)
