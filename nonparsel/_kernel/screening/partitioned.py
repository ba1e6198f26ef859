"""FBIS on a Dask table: one pass sums the response in fine bins of each column.

A permutation would need the rows together. So the response's deviations are shuffled
within a partition, and get random signs, lest the partitions differ in their means.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._base.partitions.first_look import columns_of, first_look, quietly, read_look
from ..._base.partitions.passes import Partitions
from ..._base.partitions.reading import Reader
from ..._formula import Design, WideDesign
from ..._formula.design import Counted
from ..._formula.lost_rows import Lost
from ..._runtime.arrays import Floats, Ints
from ..._runtime.parallel import CALLERS, Runner
from ..smoothing.group_noise import decorrelated
from .columns import ScreenedColumns
from .fbis import FBISSettings, Ranking, default_bandwidth, null_count, rank
from .importance import importance_of

# A bin is a sampled quantile or an even step, or lies between two. So many of each kind
# give three bins to a bandwidth at a hundred million rows.
EDGES = 128


class Binned(NamedTuple):
    """``sums`` has, for each column, these by its bins: the rows, their total value and
    their weight; and each response's weighted sum, plain and under each set of signs.

    ``squares`` is columns by responses.
    """

    sums: list[Floats]
    squares: Floats
    rows: int
    weight: float
    lost: Lost

    def plus(self, other: Binned) -> Binned:
        return Binned(
            [*map(np.add, self.sums, other.sums, strict=True)],
            self.squares + other.squares,
            self.rows + other.rows,
            self.weight + other.weight,
            self.lost.plus(other.lost),
        )


@dataclass(frozen=True, eq=False)
class Binning:
    """A factor's ``edges`` are its codes. With ``classes``, each is a response."""

    reader: Reader
    edges: list[Floats]
    classes: int
    means: Floats
    signs: int
    seed: int

    def __call__(self, frame: pd.DataFrame, number: int) -> Binned:
        own, _, lost = self.reader(frame)
        weights, rng = own.weights, np.random.default_rng([self.seed, number])
        ys = responses(own.y, self.classes) - self.means[:, None]
        if own.groups is not None and own.nobs:
            groups = pd.factorize(own.groups)[0]
            levels = ys @ weights / own.weight
            ys = (
                np.array([decorrelated(y, weights, groups) for y in ys])
                + levels[:, None]
            )
        signs = rng.integers(2, size=(self.signs, own.nobs), dtype=np.int8) * 2 - 1
        shuffled = ys[:, rng.permutation(own.nobs)] * weights
        sums: list[Any] = []
        squares = np.empty((len(self.edges), len(ys)))
        for j, (x, edges) in enumerate(zip(own.x.T, self.edges, strict=True)):
            seen: Any = ~np.isnan(x) if np.isnan(x).any() else slice(None)
            x, loads = x[seen], ys[:, seen] * weights[seen]
            below = edges.searchsorted(x)
            codes = 2 * below + (edges.take(below, mode="clip") == x)
            nulls = (own * sign for sign in signs[:, seen] for own in shuffled[:, seen])
            signed = chain(loads, nulls)
            size = 2 * len(edges) + 1
            each = [np.bincount(codes, w, size) for w in (None, x, weights[seen])]
            sums.append(np.array(each + [np.bincount(codes, w, size) for w in signed]))
            squares[j] = np.einsum("ij,ij->i", loads, ys[:, seen])
        return Binned(sums, squares, own.nobs, own.weight, lost)


@dataclass(frozen=True, eq=False)
class Spread:
    """A Dask ``table`` of so many ``rows``, and how to read it."""

    table: Any
    reader: Reader
    rows: int

    def screen(
        self,
        look: ScreenedColumns,
        y: Floats,
        settings: FBISSettings,
        seed: int,
        runner: Runner,
    ) -> tuple[Ranking, Design]:
        """``look`` and ``y`` are a sample's. The design that it gives has no rows."""
        reader, formula = self.reader, self.reader.empty.formula
        classes = len(formula.response.levels) * (len(formula.response.levels) > 2)
        edges = [_edges(look.take([j])[0], look.levels[j]) for j in range(len(look))]
        means = responses(y, classes).mean(axis=1)
        signs = null_count(self.rows, len(look))
        names = columns_of(formula, reader.weights, reader.groups)
        table = Partitions(self.table, runner).with_columns(names)
        binning = Binning(reader, edges, classes, means, signs, seed)
        found = table.merged(binning, Binned.plus, "Screening")
        bandwidth = settings.bandwidth or default_bandwidth(found.rows, len(look))
        # As in `Screen`, a response has unit variance and a class counts by rarity.
        each = zip(found.sums, found.squares, look.levels, strict=True)
        fits = np.array([_fits(*own, bandwidth, settings.transform) for own in each])
        shares = means if classes else np.zeros(1)
        variances = fits[..., 0].max(axis=0)[0] / found.rows + 1e-300
        fits[..., ::2] /= variances[:, None]
        fits = np.average(fits, axis=2, weights=1 - shares).swapaxes(0, 1)
        rows: Ints = np.array([own[0].sum() for own in found.sums], dtype=np.intp)
        importance = importance_of(fits, rows, fits[..., 3], found.rows, bandwidth)
        empty = replace(reader.empty, y=np.array([y.min(), y.max()]))
        design = found.lost.counted(empty, found.rows, found.weight)
        return rank(importance, look, bandwidth, settings), design


def read_partitions(
    formula: str,
    data: Any,
    read: Callable[[pd.DataFrame], WideDesign],
    weights: Any,
    groups: Any,
    refuses_gaps: bool,
) -> tuple[WideDesign, Spread | None]:
    """The design of a sample, and the table unless that sample has all of its rows."""
    table = Partitions(data, CALLERS.get())
    look = first_look(table, formula, weights, groups, has_ends=False)
    wide = read_look(look, read)
    if look.is_whole:
        return wide, None
    reader = Reader(_without_rows(wide), weights, groups, refuses_gaps, False)
    return wide, Spread(data, reader, look.rows)


def counted(wide: WideDesign, design: Design) -> Counted:
    """A small table's design as a large one's would be: a count in place of rows."""
    ends = np.array([wide.y.min(), wide.y.max()])
    fields: dict[str, Any] = vars(_without_rows(wide)) | {"y": ends}
    return Counted(**fields, count=design.nobs, total_weight=design.weight)


def _without_rows(wide: WideDesign) -> Design:
    design = quietly(lambda: wide.narrow(())).take(np.arange(0))
    x, index = np.empty((0, len(wide.formula.variables))), pd.RangeIndex(0)
    return replace(design, formula=wide.formula, x=x, index=index)


def responses(y: Floats, classes: int) -> Floats:
    return (y == np.arange(classes)[:, None]) * 1.0 if classes else y[None]


def _edges(x: Floats, levels: int) -> Floats:
    if levels or not len(x := x[~np.isnan(x)]):
        return np.arange(max(levels, 1), dtype=float)
    quantiles = np.quantile(x, np.linspace(0, 1, EDGES), method="lower")
    return np.union1d(quantiles, np.linspace(x.min(), x.max(), EDGES))


def _fits(
    sums: Floats, squares: Floats, levels: int, bandwidth: float, transform: str
) -> Floats:
    """Sets of signs by responses, by `_scored` without and with the column."""
    sums = sums[:, sums[0] > 0]
    (counts, totals, weights), loads = sums[:3], sums[3:]
    shape = len(loads) // len(squares), len(squares)
    if not len(counts):
        return np.zeros((*shape, 4))
    places = totals / counts if transform != "rank" else counts.cumsum() - counts / 2
    distances = (places[:, None] - places) / (np.ptp(places) or 1.0) / bandwidth
    kernel = np.eye(len(counts)) if levels else np.exp(-(distances**2) / 2)
    unit = weights.sum() / counts.sum()
    weights, loads = weights / unit, loads.reshape(*shape, -1) / unit
    squares = squares / unit
    flat = np.ones_like(kernel)
    fits = [
        part for k in (flat, kernel) for part in _scored(weights, loads, squares, k)
    ]
    return np.stack(np.broadcast_arrays(*fits), axis=-1)


def _scored(
    weights: Floats, loads: Floats, squares: Floats, kernel: Floats
) -> tuple[Floats, Floats]:
    """A kernel fit's residual sums of squares and trace; bins are on the last axis."""
    mass = weights @ kernel
    fitted = loads @ kernel / mass
    explained = np.sum(fitted * (2 * loads - fitted * weights), axis=-1)
    return squares - explained, np.sum(weights / mass)
