"""The kernel methods on rows that share noise within groups."""

import warnings
from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr

from nonparsel import fit, screen

from .coverage import ALPHA, QUIET, covered, within
from .harness import Options, Target, main, show

DATA_SETS, USELESS, WIDE = 40, 9, 300
METHODS = ("rodeo", "mekro", "ifbis")


class Setting(NamedTuple):
    """Shares of variance that are common to a group: the noise's, and the columns'."""

    noise: float = 0.5
    true: float = 0.0
    useless: tuple[float, ...] = (1.0,)
    groups: int = 40
    size: int = 8
    unequal: bool = False
    wandering: bool = False

    def sample(self, seed: int, useless: int = USELESS) -> pd.DataFrame:
        rng = np.random.default_rng([15, seed])
        sizes = np.full(self.groups, self.size)
        if self.unequal:
            sizes = rng.geometric(1 / self.size, self.groups)
        groups = np.repeat(np.arange(self.groups), sizes)
        place = rng.normal(size=len(groups))

        def normal(share: float) -> np.ndarray:
            common, slopes = rng.normal(size=(2, self.groups))[:, groups]
            if (
                self.wandering
            ):  # Each group also has its own slope in a hidden variable.
                common = (common + slopes * place) / 2**0.5
            return share**0.5 * common + (1 - share) ** 0.5 * rng.normal(
                size=len(groups)
            )

        shares = [self.true, *np.resize(self.useless, useless)]
        data = pd.DataFrame({f"x{j}": ndtr(normal(s)) for j, s in enumerate(shares)})
        return data.assign(y=truth(data) + normal(self.noise), g=groups)


SETTINGS = {
    "group-level columns": Setting(),
    "group-level truth": Setting(true=1.0),
    "unequal, mixed columns": Setting(0.7, 0.5, (1.0, 0.5, 0.0), unequal=True),
    "15 large groups": Setting(0.3, 0.0, (1.0, 0.8), 15, 25),
    "pairs": Setting(0.8, 0.5, (1.0, 0.5), 150, 2),
    "own slopes": Setting(0.6, 0.0, (0.9,), wandering=True),
}
INDEPENDENT = {
    "columns vary": Setting(0.0, 0.0, (0.0,)),
    "group-level columns": Setting(0.0, 1.0),
}


def truth(data: pd.DataFrame) -> pd.Series:
    return 1.5 * np.sin(5 * data["x0"]) - data["x0"]


def _run(setting: Setting, method: str, seed: int, grouped: bool) -> dict[str, float]:
    data = setting.sample(seed, WIDE if method in ("ifbis", "fbis") else USELESS)
    data, options = (data, {"groups": "g"}) if grouped else (data.drop(columns="g"), {})
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*groups")
        if method == "fbis":
            result = screen("y ~ .", data, **options, **QUIET)
        else:
            result = fit("y ~ .", data, method=method, **options, **QUIET)
    kept = "x0" in result.selected
    found = {"false": len(result.selected) - kept, "kept": kept}
    if method == "fbis":
        return found
    new = setting._replace(groups=200, size=1).sample(10_000 + seed, data.shape[1])
    limits = result.predict_interval(new, ALPHA)
    return found | {
        "error": np.mean((limits["estimate"] - truth(new)) ** 2),
        "covered": covered(limits, truth(new)).mean(),
        "predicted": covered(
            result.predict_interval(new, ALPHA, "prediction"), new.y
        ).mean(),
    }


def _mean(setting: Setting, method: str, runs: int, grouped: bool = True) -> pd.Series:
    return pd.DataFrame(_run(setting, method, k, grouped) for k in range(runs)).mean()


def shared(options: Options) -> Iterator[Target]:
    runs, cases = options.count(DATA_SETS), product((*METHODS, "fbis"), SETTINGS)
    table = pd.DataFrame({(m, s): _mean(SETTINGS[s], m, runs) for m, s in cases}).T
    show("With groups: false terms a run, and 90% intervals", table)
    yield Target("Groups: most false terms a run", table["false"].max(), "<=", 0.4)
    yield Target("Groups: true term kept", table["kept"].min(), ">=", 0.95)
    yield from within("Groups, the mean", table["covered"].dropna(), 0.85, 0.95)
    yield from within("Groups, a new response", table["predicted"].dropna(), 0.85, 0.95)


def ignored(options: Options) -> Iterator[Target]:
    """What the option is for: the first setting without it."""
    runs = options.count(DATA_SETS // 4)
    found = {m: _mean(Setting(), m, runs, False) for m in (*METHODS, "fbis")}
    show("The same rows without groups", pd.DataFrame(found).T)
    yield from ()


def independent(options: Options) -> Iterator[Target]:
    runs = options.count(DATA_SETS)
    for method, name in product(METHODS, INDEPENDENT):
        ours, plain = (_mean(INDEPENDENT[name], method, runs, g) for g in (True, False))
        ratio = ours["error"] / plain["error"]
        yield Target(f"Independent rows, {method}, {name}: error", ratio, "<=", 1.1)


SECTIONS = {f.__name__: f for f in (shared, ignored, independent)}

if __name__ == "__main__":
    main(__doc__, SECTIONS)
