"""The rodeo against Lafferty and Wasserman (2008), and against NumPy."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import product

import numpy as np
import pandas as pd

from nonparsel import datasets, fit
from nonparsel._kernel.smoothing.smoother import Smoother

from .harness import Options, Target, main, peak_megabytes, seconds, show
from .kernel_growth import growth
from .kernel_scales import skew_and_strays
from .rodeo_examples import (
    CHIRP,
    OTHERS,
    PRODUCT,
    TURLACH,
    WAVE,
    Example,
    numpy_rodeo,
)

rodeo = partial(fit, "y ~ .", method="rodeo", n_jobs=1, progress=False)
paper = partial(rodeo, refine=False, linear=None)
SECTION_4_1 = {"d = 10": PRODUCT, "d = 20": WAVE}


def generators(options: Options, runs: int) -> list[np.random.Generator]:
    return [np.random.default_rng([2008, run]) for run in range(options.count(runs))]


def centre(example: Example) -> pd.DataFrame:
    return example.frame(np.full((1, example.d), 0.5))


def shrinkage(options: Options) -> Iterator[Target]:
    """Figures 3 and 6: bandwidths at the centre, with sigma known and from pairs."""
    rows = {}
    for name, example in SECTION_4_1.items():
        for label, sigma in (("known", example.sigma), ("pairs", "pairs-median")):
            fits = [
                paper(
                    example.draw(rng),
                    variant="local",
                    sigma=sigma,
                    points=centre(example),
                )
                for rng in generators(options, 200)
            ]
            h = np.mean([result.bandwidths for result in fits], axis=0)
            rows[name, label] = {
                "h1": h[0],
                "h2": h[1],
                "others": h[2:].mean(),
                "least other": h[2:].min(),
                "sigma": np.mean([result.sigma for result in fits]),
            }
            figure = 3 if label == "known" else 6
            yield Target(
                f"Figure {figure}, {name}: wider true h / narrowest other",
                h[:2].max() / h[2:].min(),
                "<",
                1,
            )
    show("Figures 3 and 6: mean final bandwidths, from 1", pd.DataFrame(rows).T)


def single_bandwidth(data: pd.DataFrame, at: pd.DataFrame) -> float:
    """A local linear estimate whose one bandwidth minimises leave-one-out error."""
    x, y = data.drop(columns="y").to_numpy(), data["y"].to_numpy()
    n, d = x.shape
    grid = [
        Smoother(x, y, np.ones(n), (0,) * d, np.full(d, h))
        for h in (0.1, 0.15, 0.22, 0.33, 0.5, 0.75, 1.5)
    ]
    return min(grid, key=Smoother.loo_error).predict(at.to_numpy())[0]


def dimension(options: Options) -> Iterator[Target]:
    """Figure 4: squared error at the centre as irrelevant variables are added."""
    rows = {}
    for name, base in (("product", PRODUCT), ("wave", WAVE)):
        for d in range(5, 31, 5):
            example = replace(base, d=d)
            at, errors = centre(example), []
            for rng in generators(options, 30):
                data = example.draw(rng)
                local = paper(data, variant="local", sigma=example.sigma, points=at)
                estimates = single_bandwidth(data, at), local.predict(at).iloc[0]
                errors.append((estimates - example.truth(at)) ** 2)
            rows[name, d] = np.median(errors, axis=0)
        single, ours = rows[name, 30]
        yield Target(f"Figure 4, {name}, d = 30: error ratio", ours / single, "<", 1)
    table = pd.DataFrame(rows, index=["one bandwidth", "rodeo"]).T
    show("Figure 4: median squared error at the centre", table)


def one_dimension(options: Options) -> Iterator[Target]:
    """Figure 5: a narrower bandwidth where the function varies faster."""
    at = pd.DataFrame({"x1": [0.67 - 0.5, 1.3 - 0.5]}, index=["x = 0.67", "x = 1.3"])
    medians = {}
    # The paper gives neither the noise level nor the first bandwidth.
    for sigma, h0 in product((0.05, 0.5), (1.0, 0.05)):
        example, label = replace(CHIRP, sigma=sigma), f"sigma {sigma:g}, h0 {h0:g}"
        fits = (
            paper(example.draw(rng), variant="local", sigma=sigma, h0=h0, points=at)
            for rng in generators(options, 50)
        )
        h = pd.DataFrame([result.local_bandwidths(at)["x1"] for result in fits])
        fast, slow = medians[label] = h.median()
        yield Target(f"Figure 5, {label}: h(0.67) / h(1.3)", fast / slow, "<", 1)
    show("Figure 5: median final bandwidth", pd.DataFrame(medians))


def thresholds(options: Options) -> Iterator[Target]:
    """Figure 8: the loss of hard less that of soft thresholding, at a random point."""
    rows = {}
    for name, example in (("product", PRODUCT), ("wave", replace(WAVE, d=10))):
        losses = []
        for rng in generators(options, 100):
            data, at = example.draw(rng), example.points(rng, 1)
            local = partial(
                paper, data, variant="local", sigma=example.sigma, beta=0.9, points=at
            )
            estimates = [
                local(threshold=t).predict(at).iloc[0] for t in ("hard", "soft")
            ]
            losses.append((estimates - example.truth(at)) ** 2)
        hard, soft = np.transpose(losses)
        rows[name] = {
            "mean hard": hard.mean(),
            "mean soft": soft.mean(),
            "median difference": np.median(hard - soft),
            "soft better": np.mean(soft < hard),
            "hard better": np.mean(hard < soft),
        }
    show("Figure 8: squared error", pd.DataFrame(rows).T)
    ratio = rows["wave"]["mean soft"] / rows["wave"]["mean hard"]
    yield Target("Figure 8, wave: mean loss, soft / hard", ratio, "<", 1)


def greedy(options: Options) -> Iterator[Target]:
    """Figures 9 to 11: orders of entry, and the global rodeo after a linear fit."""
    search = partial(paper, variant="greedy", degree=0)
    diabetes = datasets.load_diabetes().rename(columns={"progression": "y"})
    orders = [search(diabetes, rng=rng).order for rng in generators(options, 20)]
    print(f"\nFigure 9: {', '.join(search(diabetes).order)}")
    share = np.mean([order[:2] == ["bmi", "s5"] for order in orders])
    begins = float(search(diabetes).order[:2] == ["bmi", "s5"])
    detail = f"and in {share:.0%} of other samples of points"
    yield Target("Figure 9: diabetes begins bmi, s5", begins, ">=", 1, detail)

    orders = [
        search(TURLACH.draw(rng), sigma=TURLACH.sigma).order
        for rng in generators(options, 100)
    ]
    first = np.mean([set(order[:4]) == {"x2", "x3", "x4", "x5"} for order in orders])
    fifth = np.mean([order[4:5] == ["x1"] for order in orders])
    detail = f"paper 0.72; x2 to x5 first in {first:.0%}"
    yield Target("Figure 10: x1 fifth", fifth, ">=", 0.6, detail)

    h = pd.DataFrame(
        paper(
            TURLACH.draw(rng), linear="ols", sigma=TURLACH.sigma, points=20
        ).bandwidths
        for rng in generators(options, 10)
    ).mean()
    show("Figure 11: mean final bandwidths", h.to_frame("h").T)
    yield Target("Figure 11: h1 / narrowest other", h.iloc[0] / h[1:].min(), "<", 1)


def score_default(example: Example, rng: np.random.Generator) -> dict[str, float]:
    result, at = rodeo(example.draw(rng)), example.points(rng, 500)
    true = set(at.columns[: example.relevant])
    return {
        "all true kept": true <= set(result.selected),
        "no other kept": true >= set(result.selected),
        "squared error": np.mean((result.predict(at) - example.truth(at)) ** 2),
        "sigma ratio": result.sigma / example.sigma,
    }


def default(options: Options) -> Iterator[Target]:
    """The default fit, sigma unknown, on the paper's functions and on others."""
    rows = {}
    for name, example in (SECTION_4_1 | {"Turlach": TURLACH} | OTHERS).items():
        count = 100 if name in SECTION_4_1 else 30
        runs = pd.DataFrame(
            score_default(example, g) for g in generators(options, count)
        )
        miss = (runs["sigma ratio"] - 1).abs().max()
        rows[name] = row = {**runs.mean(), "worst sigma miss": miss}
        if name in SECTION_4_1:
            bound = 0.03 if example is PRODUCT else 0.25
            label = f"Default, {name}:"
            yield Target(f"{label} both true kept", row["all true kept"], ">=", 0.95)
            yield Target(f"{label} no other kept", row["no other kept"], ">=", 0.7)
            yield Target(f"{label} squared error", row["squared error"], "<=", bound)
            yield Target(f"{label} worst miss of sigma", miss, "<=", 0.15)
    show("The default", pd.DataFrame(rows).T)


def skew(options: Options) -> Iterator[Target]:
    others = {name: OTHERS[name] for name in ("linear", "step", "saddle")}
    examples = {"product": PRODUCT, "wave": replace(WAVE, d=10), "Turlach": TURLACH}
    yield from skew_and_strays("rodeo", examples | others, options.count(6))


def accuracy(options: Options) -> Iterator[Target]:
    for part in (shrinkage, dimension, one_dimension, thresholds, greedy, default):
        yield from part(options)
    yield from skew(options)


def speed(options: Options) -> Iterator[Target]:
    rng = np.random.default_rng(2008)
    data = WAVE.draw(rng)
    x = data.drop(columns="y")
    unit = ((x - x.min()) / (x.max() - x.min())).to_numpy()
    points = rng.random((200, WAVE.d))
    at = x.min() + WAVE.frame(points) * (x.max() - x.min())
    y = data["y"].to_numpy()
    result = paper(data, variant="local", sigma=1.0, points=1)

    def peer() -> np.ndarray:
        return np.array([numpy_rodeo(unit, y, point, 1.0) for point in points])

    same = np.isclose(result.local_bandwidths(at), peer()).all(axis=1).mean()
    ours, theirs = seconds(partial(result.local_bandwidths, at), 9), seconds(peer)
    detail = f"{ours * 5:.3f} against {theirs * 5:.2f} ms a point"
    yield Target(
        "Local rodeo: times faster than NumPy", theirs / ours, ">=", 15, detail
    )
    yield Target("Local rodeo: points with NumPy's bandwidths", same, ">=", 1)

    rows = {}
    for n, d in ((750, 20), (7500, 20), (750, 100)):
        example = replace(WAVE, n=n, d=d)
        data, at = example.draw(rng), example.points(rng, 200)
        local = partial(paper, data, variant="local", sigma=1.0, points=at)
        rows[n, d] = {
            "local, s": seconds(local, 1),
            "local, MB": peak_megabytes(local),
            "default, s": seconds(partial(rodeo, data), 1),
            "default, MB": peak_megabytes(partial(rodeo, data)),
        }
    show("Whole fits, by rows and variables", pd.DataFrame(rows).T)
    for name in ("local", "default"):
        ratio = rows[7500, 20][f"{name}, MB"] / rows[750, 20][f"{name}, MB"]
        yield Target(f"Memory at ten times the rows, {name}", ratio, "<=", 10)
    yield from growth("rodeo", 15, 50)  # half of what version 0.1 took


SECTIONS = {"accuracy": accuracy, "speed": speed, "skew": skew}

if __name__ == "__main__":
    main(__doc__, SECTIONS, default=["accuracy", "speed"])
