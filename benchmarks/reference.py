"""COSSO's reference model: means, single coefficients beside a GLM's, and its cost."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy.special import expit

from nonparsel import fit

from .coverage import ALPHA, QUIET, covered, within
from .harness import Options, Target, main, seconds, show

LEVEL = 0.05
LAWS = {
    "gaussian": sm.families.Gaussian(),
    "binomial": sm.families.Binomial(),
    "poisson": sm.families.Poisson(),
}
LEVELS = np.array([0.0, 0.3, 0.0, 1.0])
# Rows, family, the intercept, the size of the effects, and whether noise is uneven.
DESIGNS = {
    "even noise": (300, "gaussian", 0.0, 1.0, False),
    "uneven noise": (300, "gaussian", 0.0, 1.0, True),
    "binary": (600, "binomial", -1.0, 1.5, False),
    "rare counts": (4000, "poisson", -4.2, 1.2, False),
}


def table_of(
    design: str, seed: int, curve: Callable
) -> tuple[pd.DataFrame, np.ndarray]:
    """A curve in x, a weak line in a, none in b, and levels down to 2% of the rows."""
    rows, family, level, size, is_uneven = DESIGNS[design]
    rng = np.random.default_rng([26, rows, seed])
    data = pd.DataFrame(rng.random((rows, 3)), columns=["x", "a", "b"])
    codes = rng.choice(4, rows, p=[0.5, 0.35, 0.13, 0.02])
    codes[:2] = 3
    data["g"], data["o"] = np.array(list("pqrs"))[codes], 0.0
    if family == "poisson":
        data["o"] = np.log(rng.gamma(2, 0.5, rows))
    eta = level + data.o + curve(data.x) + size * (0.4 * data.a + LEVELS[codes])
    mean = {"binomial": expit, "poisson": np.exp}.get(family, np.asarray)(eta)
    spread = 0.2 + 1.6 * data.b**2 if is_uneven else 1.0
    draws = {"binomial": partial(rng.binomial, 1), "poisson": rng.poisson}
    y = draws.get(family, partial(rng.normal, scale=spread))(mean)
    return data.assign(y=y), np.asarray(mean)


def coverage(options: Options) -> Iterator[Target]:
    found = {}
    for design, (_, family, _, size, _) in DESIGNS.items():
        names, shares = ["a", "g[T.q]", "g[T.s]"], []
        for seed in range(options.count(200)):
            data, mean = table_of(design, seed, lambda x: np.sin(5 * x))
            result = fit(
                "y ~ s(x) + a + b + g + offset(o)", data, family=family, **QUIET
            )
            means = covered(result.predict_interval(data[:200], ALPHA), mean[:200])
            rows = result.coefficient_table(ALPHA).loc[names]
            shares.append(
                [means.mean(), *covered(rows, size * np.array([0.4, 0.3, 1]))]
            )
        found[design] = pd.Series(np.mean(shares, axis=0), ["mean", *names])
    show("Coverage of 90% intervals", table := pd.DataFrame(found).T)
    yield from within("Means", table["mean"], 0.87, 0.93)
    yield Target("Coefficients: least", table.iloc[:, 1:].min(axis=None), ">=", 0.85)


def tests(options: Options) -> Iterator[Target]:
    found, null, real = {}, ["b", "g[T.r]"], ["a", "g[T.q]", "g[T.s]"]
    for design, (_, family, *_) in DESIGNS.items():
        ours, theirs = [], []
        for seed in range(options.count(400)):
            data = table_of(design, seed, lambda x: x)[0]
            result = fit("y ~ x + a + b + g + offset(o)", data, family=family, **QUIET)
            ours.append(result.coefficient_table()["pvalue"] < LEVEL)
            glm = smf.glm("y ~ x + a + b + g", data, family=LAWS[family], offset=data.o)
            theirs.append(glm.fit(use_t=family == "gaussian").pvalues < LEVEL)
        found[design] = {
            f"{name}, {who}": pd.DataFrame(rows)[terms].mean(axis=None)
            for name, terms in (("size", null), ("power", real))
            for who, rows in (("ours", ours), ("glm", theirs))
        }
    show(f"Size and power at {LEVEL}", table := pd.DataFrame(found).T)
    yield Target("Largest size", table["size, ours"].max(), "<=", 0.06)
    valid = table[table["size, glm"] <= 0.06]
    lost = (valid["power, glm"] - valid["power, ours"]).max()
    yield Target("Most power lost to a GLM that holds its size", lost, "<=", 0.03)


def speed(options: Options) -> Iterator[Target]:
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.random((1000, 200))).add_prefix("x")
    data["y"] = rng.normal(np.sin(5 * data.x0) + 3 * data.x1 * data.x2, 0.5)
    fitted = seconds(lambda: fit("y ~ s(.)**2", data, **QUIET), 1)
    both = seconds(lambda: fit("y ~ s(.)**2", data, **QUIET).term_tests(), 1)
    name, detail = (
        "term_tests over the fit, 200 columns in pairs",
        f"fit {fitted:.3g} s",
    )
    yield Target(name, both / fitted - 1, "<=", 5, detail)


SECTIONS = {"coverage": coverage, "tests": tests, "speed": speed}

if __name__ == "__main__":
    main(__doc__, SECTIONS)
