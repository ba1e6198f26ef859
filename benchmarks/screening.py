"""FBIS, MEKRO and IFBIS against the tables of Feng, Wu and Stefanski, and NumPy."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import ndtri

from nonparsel import IFBISResults, fit, screen

from .harness import Options, Target, main, peak_megabytes, seconds, show
from .kernel_growth import growth
from .kernel_scales import skew_and_strays
from .rodeo_examples import Example
from .screening_examples import EXAMPLES, PAPER, predictors, simulate, table

PAPER_SCREEN = {"transform": "minmax"}
PAPER_FIT = {"transform": "minmax", "quantile": 1.0, "refine": False}
VARIANTS = {"paper's": PAPER_FIT, "default": {}}
TEST_ROWS = 10_000


def friedman(x: np.ndarray) -> np.ndarray:
    return (
        10 * np.sin(np.pi * x[0] * x[1]) + 20 * (x[2] - 0.5) ** 2 + 10 * x[3] + 5 * x[4]
    )


def as_is(x: np.ndarray) -> np.ndarray:
    return x


def lognormal(x: np.ndarray) -> np.ndarray:
    return np.exp(1.5 * ndtri(x))


def genotype(x: np.ndarray) -> np.ndarray:
    return np.digitize(x, [0.45, 0.85]).astype(float)


def epistasis(x: np.ndarray) -> np.ndarray:
    g = genotype(x[:3])
    return g[0] + 2 * (g[0] > 0) * (g[1] - 0.7) + 0.8 * g[2]


# Not in the paper: function of uniforms, true variables, how they are recorded, rows.
OTHERS = {
    "Friedman 1": (friedman, 5, as_is, 400),
    "seven linear": (lambda x: 2 * x[:7].sum(axis=0), 7, as_is, 400),
    "Example 3, lognormal": (*EXAMPLES[3], lognormal, 400),
    "genotypes": (epistasis, 3, genotype, 400),
    "Example 1, n = 150": (*EXAMPLES[1], as_is, 150),
}


def errors(
    result: IFBISResults,
    function: Callable,
    true: int,
    rho: float,
    variance: float,
    rng: np.random.Generator,
    record: Callable = as_is,
) -> tuple[int, int, float]:
    """False positives, false negatives and mean square prediction error."""
    chosen = {int(name[1:]) for name in result.selected}
    x = predictors(TEST_ROWS, max(chosen | {true}), rho, rng)
    missed = result.predict(table(record(x), 0.0)) - function(x)
    truth = set(range(1, true + 1))
    return len(chosen - truth), len(truth - chosen), variance + np.mean(missed**2)


def by_variant(rows: dict) -> pd.DataFrame:
    columns = pd.MultiIndex.from_product([VARIANTS, ["FP", "FN", "MSPE"]])
    means = {key: np.mean(runs, axis=0).ravel() for key, runs in rows.items()}
    return pd.DataFrame(list(means.values()), list(map(str, means)), columns)


def fit_variants(data: pd.DataFrame) -> list[IFBISResults]:
    return [
        fit("y ~ .", data, method="ifbis", n_jobs=1, **options)
        for options in VARIANTS.values()
    ]


def table_1(runs: int) -> Iterator[Target]:
    found = pd.DataFrame(0.0, list(map(str, PAPER)), list(VARIANTS))
    for number, setting in enumerate(PAPER):
        truth = {f"x{j + 1}" for j in range(EXAMPLES[setting[0]][1])}
        for run in range(runs):
            data = simulate(*setting, np.random.default_rng([1, number, run]))
            for place, options in enumerate([PAPER_SCREEN, {}]):
                kept = screen("y ~ .", data, top=20, n_jobs=1, **options).selected
                found.iloc[number, place] += len(truth.intersection(kept)) / runs
    found["printed"] = [count for count, _ in PAPER.values()]
    show(f"Table 1: true variables in the top 20, {runs} data sets", found)
    for name in VARIANTS:
        gap = (found[name] - found["printed"]).abs().max()
        yield Target(f"Table 1, {name}: largest gap", gap, "<=", 0.15)


def table_2(runs: int) -> Iterator[Target]:
    rows = {setting: [] for setting in PAPER}
    for number, (example, rho, variance) in enumerate(PAPER):
        for run in range(runs):
            rng = np.random.default_rng([2, number, run])
            results = fit_variants(simulate(example, rho, variance, rng))
            rows[example, rho, variance].append(
                [errors(r, *EXAMPLES[example], rho, variance, rng) for r in results]
            )
    found = by_variant(rows)
    found["printed", "MSPE"] = [error for _, error in PAPER.values()]
    show(f"Table 2: IFBIS, {runs} data sets", found)
    for name in VARIANTS:
        for kind in ("FP", "FN"):
            worst = found[name, kind].max()
            yield Target(f"Table 2, {name}: {kind}, worst setting", worst, "<=", 0.1)
        ratio = (found[name, "MSPE"] / found["printed", "MSPE"]).max()
        yield Target(f"Table 2, {name}: MSPE / printed, worst", ratio, "<=", 1.03)
    first = found["default", "MSPE"].iloc[0]
    yield Target("Example 1 (0, 1), default: MSPE", first, "<=", 1.6)


def other_problems(runs: int) -> None:
    rows = {name: [] for name in OTHERS}
    for number, (name, (function, true, record, n)) in enumerate(OTHERS.items()):
        for run in range(runs):
            rng = np.random.default_rng([3, number, run])
            x = predictors(n, 1000, 0.0, rng)
            data = table(record(x), function(x) + rng.standard_normal(n))
            rows[name].append(
                [
                    errors(r, function, true, 0.0, 1, rng, record)
                    for r in fit_variants(data)
                ]
            )
    show(f"Other problems, noise variance 1, {runs} data sets", by_variant(rows))


def pure_noise(runs: int) -> Iterator[Target]:
    empty = []
    for run in range(runs):
        rng = np.random.default_rng([4, run])
        data = table(predictors(400, 1000, 0.0, rng), rng.standard_normal(400))
        results = [*fit_variants(data), screen("y ~ .", data, n_jobs=1)]
        empty.append([not result.selected for result in results])
    shares = pd.Series(np.mean(empty, axis=0), [*VARIANTS, "screen"], name="share")
    show(f"Pure noise: nothing kept, {runs} data sets", shares.to_frame())
    yield Target("IFBIS keeps nothing from noise", shares["default"], ">=", 0.8)


def skew(options: Options) -> Iterator[Target]:
    for method, columns in (("mekro", 6), ("ifbis", 200)):
        examples = {
            f"Example {number}": Example(function, 400, columns, 1, true)
            for number, (function, true) in EXAMPLES.items()
        }
        yield from skew_and_strays(method, examples, options.count(5))


def accuracy(options: Options) -> Iterator[Target]:
    runs = options.count(20)
    yield from table_1(5 * runs)
    yield from table_2(runs)
    other_problems(max(runs // 2, 1))
    yield from pure_noise(5 * runs)
    yield from skew(options)


def dense_pass(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Equation (18) for each row of x, from its n-by-n kernel, with no permutation."""
    p, n = x.shape
    h = 0.4 * (np.log(p) / n) ** 0.2
    measure = np.empty(p)
    for j, u in enumerate(x / h):
        kernel = np.exp(-0.5 * (u[:, None] - u) ** 2)
        mass = kernel.sum(axis=1)
        error = np.mean((y - kernel @ y / mass) ** 2)
        measure[j] = np.log(y.var() / error) / np.sum(1 / mass)
    return measure / np.sqrt(np.log(p) / n * h)


def speed(options: Options) -> Iterator[Target]:
    rng = np.random.default_rng(5)
    run_screen = partial(screen, "y ~ .", n_jobs=1)
    data = simulate(1, 0.0, 1, rng)
    x, y = data.drop(columns="y").to_numpy().T, data["y"].to_numpy()
    dense = seconds(partial(dense_pass, x, y), 3)
    base = seconds(partial(run_screen, data), 20)
    detail = f"{base * 1e3:.1f} ms against {dense * 1e3:.0f} ms"
    yield Target("dense pass / screen", dense / base, ">=", 40, detail)
    for name, other, settings in (
        ("tied columns", data.round(2), {}),
        ("minmax", data, PAPER_SCREEN),
    ):
        taken = seconds(partial(run_screen, other, **settings), 10)
        detail = f"{taken * 1e3:.1f} ms"
        yield Target(f"dense pass / screen, {name}", dense / taken, ">=", 15, detail)
    for name, size in (("rows", {"n": 4000}), ("columns", {"p": 10_000})):
        taken = seconds(partial(run_screen, simulate(1, 0.0, 1, rng, **size)))
        detail = f"{taken * 1e3:.0f} ms"
        yield Target(f"screen, growth at 10 x {name}", taken / base, "<=", 12, detail)
    for example in EXAMPLES:
        data = simulate(example, 0.5, 1, rng)
        taken = seconds(partial(fit, "y ~ .", data, method="ifbis", n_jobs=1), 1)
        name = f"IFBIS, Example {example} / dense pass"
        yield Target(name, taken / dense, "<=", 10, f"{taken:.2f} s")
    yield from growth("ifbis", 200, 75)  # a quarter of what version 0.1 took
    yield from memory(rng)


def memory(rng: np.random.Generator) -> Iterator[Target]:
    wide = table(rng.random((100_000, 400)), rng.standard_normal(400))
    size = wide.memory_usage().sum() / 1e6
    run = partial(screen, "y ~ .", wide, n_jobs=1)
    extra = peak_megabytes(run)
    detail = f"{extra:.0f} MB beside {size:.0f} MB, {seconds(run, 1):.2f} s"
    yield Target("400 by 100,000: memory / data", 1 + extra / size, "<=", 2, detail)
    peaks = [
        peak_megabytes(partial(fit, "y ~ .", data, method="mekro", penalty=3, n_jobs=1))
        for data in (simulate(1, 0.0, 1, rng, n=n, p=4) for n in (500, 5000))
    ]
    detail = f"{peaks[1]:.1f} MB at 5,000 rows"
    yield Target("MEKRO memory at 10 x rows", peaks[1] / peaks[0], "<=", 12, detail)


SECTIONS = {"accuracy": accuracy, "speed": speed, "skew": skew}

if __name__ == "__main__":
    main(__doc__, SECTIONS, default=["accuracy", "speed"])
