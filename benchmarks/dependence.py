"""COSSO on grouped and serial rows: selection, tests, intervals, cost and scale."""

import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from time import process_time

import numpy as np
import pandas as pd

from nonparsel import fit

from . import mgcv
from .dependence_examples import COLUMNS, CURVES, EXAMPLES, Example, grouped
from .harness import Options, Target, main, peak_megabytes, seconds, show

ALPHA = 0.1
LINES = " + ".join(COLUMNS[:5])
GLMER = """
suppressMessages(library(lme4))
args <- commandArgs(TRUE)
d <- read.csv(file.path(args[1], "table"))
time <- system.time(m <- glmer(as.formula(args[2]), d, binomial))
writeBin(c(sum(time[1:2]), sqrt(unlist(VarCorr(m)))), file.path(args[1], "out"))
"""


def one_run(example: Example, rng: np.random.Generator) -> dict[str, float]:
    """x0 is a line, unless it is the time."""
    data = example.table(rng)
    slope, level = np.polyfit(data["x0"], data["truth"], 1)
    is_line = np.allclose(data["truth"], level + slope * data["x0"])
    terms = CURVES.replace("s(x0)", "x0") if is_line else CURVES
    formula = " + ".join(filter(None, [f"y ~ {terms}", example.random]))
    result = fit(formula, data, **example.options)
    kept, pvalues = result.table["selected"], result.term_tests()["pvalue"]
    if is_line:
        limits, truth = result.coefficient_table(ALPHA).loc["x0"], slope
    else:
        limits, truth = result.predict_interval(alpha=ALPHA), data["truth"]
    return {
        "false terms": kept.iloc[1:].sum(),
        "true kept": kept.iloc[0],
        "size at 0.05": (pvalues.iloc[1:] < 0.05).mean(),
        "coverage": np.mean((limits["lower"] <= truth) & (truth <= limits["upper"])),
    }


def accuracy(options: Options) -> Iterator[Target]:
    rows = {
        name: pd.DataFrame(
            one_run(example, np.random.default_rng([15, k, run]))
            for run in range(options.count(100))
        ).mean()
        for k, (name, example) in enumerate(EXAMPLES.items())
    }
    show("Dependent rows, with 90% intervals", table := pd.DataFrame(rows).T)
    yield Target("Most false terms a run", table["false terms"].max(), "<=", 0.4)
    yield Target("True term kept, least", table["true kept"].min(), ">=", 0.95)
    yield Target("Size of term_tests, most", table["size at 0.05"].max(), "<=", 0.07)
    yield Target("Coverage, least", table["coverage"].min(), ">=", 0.85)
    yield Target("Coverage, most", table["coverage"].max(), "<=", 0.95)


def cost(options: Options) -> Iterator[Target]:
    """On independent rows, where x0 is the time and x1 belongs to the group."""
    asked = {"groups": {"groups": "g"}, "time": {"time": "x0"}, "(1 | g)": {}}
    errors = dict.fromkeys(["nothing", *asked], 0.0)
    for run in range(options.count(60)):
        rng = np.random.default_rng([15, run])
        data = pd.DataFrame(rng.uniform(size=(400, 10)), columns=COLUMNS)
        data["x0"], data["g"] = np.linspace(0, 1, 400), rng.integers(40, size=400)
        data["x1"] = rng.uniform(size=40)[data["g"]]
        truth = np.sin(7 * data["x0"]) + 2 * data["x1"] + 6 * (data["x2"] - 0.5) ** 2
        data["y"] = truth + rng.normal(size=400)
        for name in errors:
            formula = f"y ~ {CURVES}" + f" + {name}" * name.startswith("(")
            fitted = fit(formula, data, **asked.get(name, {})).fittedvalues
            errors[name] += np.mean((fitted - truth) ** 2)
    for name in asked:
        ratio = errors[name] / errors["nothing"]
        yield Target(f"Error on independent rows, with {name}", ratio, "<=", 1.1)


def speed(options: Options) -> Iterator[Target]:
    calls = []
    for count in (1000, 10_000):
        data = grouped(np.random.default_rng(0), count, 20, shared=0.5)
        data["y"] += np.sin(2 * data["x1"])
        calls.append(partial(fit, f"y ~ {CURVES} + (1 | g)", data, n_jobs=1))
    small, large = (seconds(call, 2) for call in calls)
    detail = f"{small:.1f} s and {large:.1f} s"
    yield Target("10,000 groups over 1,000: time", large / small, "<=", 12, detail)
    yield Target("10,000 groups: MB", peak_megabytes(calls[1]), "<", 1000)
    yield from many_groups(options)


def many_groups(options: Options) -> Iterator[Target]:
    """20,000 rows in 4,000 groups, in processor time."""
    rng = np.random.default_rng(0)
    data = grouped(rng, 4000, 5, shared=0.5, family="binomial")
    formula, ratio, detail = f"y ~ {LINES} + (1 | g)", None, ""
    call = partial(fit, formula, data, family="binomial", n_jobs=1)
    if mgcv.available("lme4"):
        with tempfile.TemporaryDirectory() as name:
            data.to_csv(Path(name, "table"))
            theirs, sd = mgcv.run(GLMER, Path(name), formula)
        ours, own = seconds(call, 3, process_time), call().variance_components.item()
        ratio = theirs / ours
        detail = f"{ours:.2f} s and {theirs:.2f} s; sd {own:.3f} and {sd:.3f}"
    yield Target("Binomial (1 | g): times glmer's speed", ratio, ">=", 5, detail)

    risks = data.truth / 2 + np.sin(data.x1) + rng.normal(0, 0.5, 4000)[data.g]
    times, ends = rng.exponential(np.exp(-risks)), rng.exponential(2, len(data))
    data = data.assign(t=np.minimum(times, ends), event=times < ends)
    for name, terms in {"ten curves": CURVES, "five lines": LINES}.items():
        call = partial(fit, f"Surv(t, event) ~ {terms}", data, n_jobs=1)
        plain, ours = (
            seconds(partial(call, groups=g), 5, process_time) for g in (None, "g")
        )
        detail = f"{ours:.2f} s and {plain:.2f} s"
        yield Target(f"Cox, {name}: groups over none", ours / plain, "<=", 3, detail)


SECTIONS = {"accuracy": accuracy, "cost": cost, "speed": speed}

if __name__ == "__main__":
    main(__doc__, SECTIONS | {"many_groups": many_groups}, default=SECTIONS)
