"""Favoured bandwidth independence screening: rank the columns and cut the list."""

from dataclasses import dataclass

import numpy as np

from ..._rows import Dependence
from ..._runtime.arrays import Floats, Ints
from ..._runtime.parallel import SERIAL, Runner
from ..._runtime.stored import stored
from .classes import canonical_classes
from .columns import ScreenedColumns, canonical_rows
from .importance import Importance, Screen

# The default threshold aims to let pure noise through in this share of tables.
FALSE_ALARM = 0.05
# The null tail is fitted to this share of at least so many values: twenty of them.
NULL_VALUES = 400
TAIL_SHARE = 0.05
# The paper names no kernel. This multiple of its bandwidth reproduces its tables.
KERNEL_SCALE = 0.4


@stored("FBISSettings")
@dataclass(frozen=True)
class FBISSettings:
    """At most one of ``top``, ``quantile`` and ``tau`` is given."""

    top: int | None = None
    quantile: float | None = None
    tau: float | None = None
    bandwidth: float | None = None
    transform: str = "rank"


@stored("FBISRanking")
@dataclass(frozen=True, eq=False)
class Ranking:
    """``order`` lists the columns, most important first; ``kept`` is a part of it."""

    importance: Importance
    order: Ints
    kept: Ints
    threshold: float
    bandwidth: float


def fit_fbis(
    columns: ScreenedColumns,
    y: Floats,
    weights: Floats,
    settings: FBISSettings,
    seed: int,
    runner: Runner = SERIAL,
    groups: Ints | None = None,
    classes: bool = False,
) -> Ranking:
    """With ``classes``, ``y`` holds codes whose order means nothing."""
    y = canonical_classes(columns, y) if classes else y
    screen = prepare_screen(columns, y, weights, settings, seed, runner, groups)
    importance = screen.of_classes(y) if classes else screen.marginal(y)
    return rank(importance, columns, screen.bandwidth, settings)


def rank(
    importance: Importance,
    columns: ScreenedColumns,
    bandwidth: float,
    settings: FBISSettings,
) -> Ranking:
    """Order the columns by importance, and keep those that pass the chosen rule."""
    measure = importance.measure
    order = _descending(measure, columns)
    if settings.top is not None:
        kept = order[: settings.top]
        threshold = measure[kept[-1]]
    elif settings.tau is not None:  # IC(h) < IC(infinity), equations (4) and (5)
        kept = order[importance.favoured_below[order] > settings.tau]
        threshold = settings.tau * (1 - 1 / max(np.median(importance.trace), 1.0))
    else:
        if settings.quantile is not None:  # equation (19)
            threshold = np.quantile(importance.null[0], settings.quantile)
        else:
            threshold = tail_threshold(importance.null)
        kept = order[measure[order] >= threshold]
    kept = kept[measure[kept] != 0]
    return Ranking(importance, order, kept, float(threshold), bandwidth)


def tail_threshold(null: Floats) -> float:
    """The level that the best of p null columns passes with chance ``FALSE_ALARM``.

    The best of one permutation is passed half of the time. The measure is close to
    a sum of chi-squares, so an exponential tail reaches further at no more cost.
    """
    count = int(np.clip(TAIL_SHARE * null.size, 1, 100))
    tail = np.sort(null, axis=None)[-count - 1 :]
    scale = np.mean(tail[1:] - tail[0]) if len(tail) > 1 else 0.0
    return float(tail[0] + scale * np.log(max(count / len(null) / FALSE_ALARM, 1.0)))


def default_bandwidth(n: int, p: int) -> float:
    """The s.d. of the Gaussian kernel, at the rate that Feng et al. give."""
    return float(KERNEL_SCALE * (np.log(max(n, p)) / n) ** 0.2)


def null_count(n: int, p: int) -> int:
    """Of permutations: enough for the null tail, but few if the rows are many."""
    return min(-(-NULL_VALUES // p), max(10**7 // n, 2))


def prepare_screen(
    columns: ScreenedColumns,
    y: Floats,
    weights: Floats,
    settings: FBISSettings,
    seed: int,
    runner: Runner = SERIAL,
    groups: Ints | None = None,
) -> Screen:
    """Fix the bandwidth and draw the permutations: one, unless the table is narrow."""
    n, p = len(y), len(columns)
    rows, rng = canonical_rows(columns, y, weights), np.random.default_rng(seed)
    count = null_count(n, p)
    permutations = np.empty((count, n), dtype=np.intp)
    permutations[:, rows] = rng.permuted(np.tile(rows, (count, 1)), axis=1)
    if groups is not None:
        _keep_together(permutations, Dependence.among(rows, groups), rng)
    bandwidth = settings.bandwidth or default_bandwidth(n, p)
    return Screen(
        columns, weights, bandwidth, settings.transform, permutations, runner, groups
    )


def _keep_together(
    permutations: Ints, dependence: Dependence, rng: np.random.Generator
) -> None:
    """Make each permutation move whole groups, with their rows still shuffled.

    The groups are laid end to end in a random order, against their usual one. Groups of
    one size then trade places, and those of unequal size overlap their neighbours.
    """
    for permutation in permutations:
        shuffled = permutation[dependence.order]
        places = rng.permutation(dependence.count)[dependence.units[shuffled]]
        permutation[dependence.order] = shuffled[np.argsort(places, kind="stable")]


def _descending(measure: Floats, columns: ScreenedColumns) -> Ints:
    rounded = -np.round(measure, 10)
    order = np.argsort(rounded)
    level = np.diff(rounded[order]) == 0
    if level.any():
        places = np.flatnonzero(np.r_[level, False] | np.r_[False, level])
        tied = np.array(columns.by_name(order[places].tolist()))
        order[places] = tied[np.argsort(rounded[tied], kind="stable")]
    return order
