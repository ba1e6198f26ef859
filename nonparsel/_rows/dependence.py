"""Which rows depend on each other: the one account that every method works from."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._formula import Cells, Design, WideDesign
from .._runtime.arrays import Floats, Ints
from .order import design_order
from .serial import Serial, Whitener

# One long series is cut into runs of this multiple of the root of its length, which
# leaves both many runs and little correlation between them.
RUN_LENGTH = 0.5
# Times closer than this share of the typical gap count as that far apart. One such pair
# would otherwise have to have all but equal errors, and would decide the correlation.
SHORTEST_STEP = 0.1


def is_dependent(design: Design | WideDesign) -> bool:
    formula = design.formula
    return bool(formula.groups or formula.time or formula.random)


@dataclass(frozen=True, eq=False)
class Dependence:
    """Rows of different ``units`` are independent, or nearly so.

    A unit is a group, or else a run of one series. Crossed random effects leave no
    such units, and each row is then its own. Units are numbered by what their rows
    hold, so neither their names nor the table's order matter.

    ``order`` has the rows unit by unit, and in time within each. If they have times,
    ``steps`` has the distance from each row of that order to the next, in typical gaps
    of ``gap`` each, and is infinite where a series ends.
    """

    units: Ints
    order: Ints
    steps: Floats | None = None
    gap: float = 1.0

    @classmethod
    def of(cls, design: Design) -> Dependence | None:
        """None if the rows are independent."""
        if not is_dependent(design):
            return None
        groups = design.series()[1]
        if groups is None and design.time is None:
            groups = _outermost(design)
        return cls.among(design_order(design), groups, design.time)

    @classmethod
    def among(
        cls, order: Ints, groups: Ints | None, time: Floats | None = None
    ) -> Dependence:
        """``order`` is one that depends on what the rows hold. It breaks all ties."""
        places = np.argsort(order)
        series = np.zeros_like(places) if groups is None else _renumbered(groups, order)
        if time is None:
            units = places if groups is None else series
            return cls(units, order[np.argsort(units[order], kind="stable")])
        order = np.lexsort([time, series])
        gaps = np.where(np.diff(series[order]) == 0, np.diff(time[order]), np.inf)
        gap = float(np.quantile(gaps[np.isfinite(gaps)], 0.5, method="lower"))
        if groups is None:
            runs = round(math.sqrt(len(order)) / RUN_LENGTH)
            series = np.argsort(order) * min(runs, len(order)) // len(order)
        return cls(
            series, order, np.append(np.maximum(gaps / gap, SHORTEST_STEP), np.inf), gap
        )

    @cached_property
    def count(self) -> int:
        """Of units."""
        return int(self.units.max()) + 1

    @cached_property
    def times(self) -> tuple[Floats, Floats]:
        """Each row's series, and its time in typical gaps."""
        assert self.steps is not None
        ends, places = np.isinf(self.steps[:-1]), np.argsort(self.order)
        series, clock = ends.cumsum(), np.where(ends, 0, self.steps[:-1]).cumsum()
        return np.append(0.0, series)[places], np.append(0.0, clock)[places]

    def whitener(self, serial: Serial, weights: Floats | float = 1.0) -> Whitener:
        """For values that have been put in ``order``."""
        assert self.steps is not None
        return Whitener(self.steps, serial, weights)


def is_nested(inner: Ints, outer: Ints) -> bool:
    """Whether rows that share an inner code always share their outer one."""
    parents = np.empty(inner.max() + 1, dtype=np.intp)
    parents[inner] = outer
    return bool(np.array_equal(parents[inner], outer))


def _outermost(design: Design) -> Ints | None:
    """The groups of the random term that holds all the others, if one does."""
    formula, x = design.formula, design.x
    codes = [Cells(formula, term, x).codes(x) for term in formula.random]
    outer = min(codes, key=np.max)
    return outer if all(is_nested(inner, outer) for inner in codes) else None


def _renumbered(codes: Ints, order: Ints) -> Ints:
    """The codes as 0, 1, ..., by where each first comes in ``order``."""
    _, first, inverse = np.unique(codes[order], return_index=True, return_inverse=True)
    numbers = np.empty(len(codes), dtype=np.intp)
    numbers[order] = np.argsort(np.argsort(first))[inverse]
    return numbers
