"""The form of the errors' covariance, and its parameters.

Z has a column for each effect of each group, and G is the covariance of the effects.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._formula import Cells, Design
from .._runtime.arrays import Floats, Ints
from .._runtime.stored import stored
from .dependence import Dependence, is_nested
from .folds import assign_folds
from .sampling import subsample
from .serial import Serial

# A sample has at least so many units, which give a variance to within about 15%.
FEWEST_UNITS = 100


@stored("Covariance")
class Covariance(NamedTuple):
    """A term's effects have the covariance ``root @ root.T`` times the dispersion."""

    roots: tuple[Floats, ...]
    serial: Serial | None = None


@dataclass(frozen=True, eq=False)
class GroupTerm:
    """Each row's group, and its ``values`` of the effects that a group has."""

    codes: Ints
    values: Floats

    @cached_property
    def count(self) -> int:
        return int(self.codes.max()) + 1

    @property
    def size(self) -> int:
        return int(self.values.shape[1])


@dataclass(frozen=True, eq=False)
class Structure:
    """The ``terms`` have their rows in the order of the ``dependence``.

    The first ``predicted`` of them are random effects, and so part of the fit. One more
    may stand for ``groups``. It only shapes the errors, so that the fit remains that of
    the mean over all groups.
    """

    dependence: Dependence
    terms: tuple[GroupTerm, ...]
    predicted: int

    @classmethod
    def of(cls, design: Design) -> Structure:
        dependence, formula = Dependence.of(design), design.formula
        assert dependence is not None
        x, terms, intercepts = design.x[dependence.order], [], []
        for term in formula.random:
            cells = Cells(formula, term, x)
            terms.append(GroupTerm(cells.codes(x), cells.values(x)))
            intercepts += [terms[-1].codes] * (() in term.effects)
        # Cox's weights depend on the responses, so mixing a group's rows would bias it.
        shares_level = formula.groups and formula.response.kind != "survival"
        if shares_level and dependence.count < len(x):
            units = dependence.units[dependence.order]
            if not any(is_nested(c, units) and is_nested(units, c) for c in intercepts):
                terms.append(GroupTerm(units, np.ones((len(x), 1))))
        return cls(dependence, tuple(terms), len(formula.random))

    @property
    def has_time(self) -> bool:
        return self.dependence.steps is not None

    @property
    def is_complete(self) -> bool:
        """Whether random effects are the whole of it, so that there is a likelihood."""
        return 0 < self.predicted == len(self.terms) and not self.has_time

    @property
    def width(self) -> int:
        """The number of effects."""
        return sum(term.count * term.size for term in self.terms)

    @cached_property
    def slices(self) -> list[slice]:
        """Where each term's effects are, group by group.

        Those of many groups come first, which keeps their Cholesky factor sparse.
        """
        slices, start = [slice(0)] * len(self.terms), 0
        for k in sorted(range(len(self.terms)), key=lambda k: -self.terms[k].count):
            slices[k] = slice(start, start + self.terms[k].count * self.terms[k].size)
            start = slices[k].stop
        return slices

    @cached_property
    def columns(self) -> Ints:
        """Rows by the effects that each has: their places among all effects."""
        parts = [
            own.start + term.size * term.codes[:, None] + np.arange(term.size)
            for term, own in zip(self.terms, self.slices, strict=True)
        ]
        return np.hstack([np.empty((len(self.dependence.order), 0), np.intp), *parts])

    @cached_property
    def is_nested(self) -> bool:
        """Whether no group spans two units, so that the units are independent."""
        units = self.dependence.units[self.dependence.order]
        return all(is_nested(term.codes, units) for term in self.terms)

    @cached_property
    def is_steady(self) -> bool:
        """Whether each series stays in one group of every term."""
        steps = self.dependence.steps
        assert steps is not None
        within = np.isfinite(steps[:-1])
        return not any(np.diff(term.codes)[within].any() for term in self.terms)

    @cached_property
    def units(self) -> Ints:
        """Those of the rows, then of the effects. Crossed effects have their own."""
        units = self.dependence.units[self.dependence.order]
        own = self.dependence.count + np.arange(self.width)
        if self.is_nested:
            own[self.columns] = units[:, None]
        return np.append(units, own)

    def folds(self, count: int, seed: int) -> Floats:
        """At most ``count`` folds by the `units`: one where a fold holds the unit."""
        units = np.arange(self.units.max() + 1)
        dealt = assign_folds(units, min(count, len(units)), seed)
        return np.array([np.isin(units, own) for own in dealt], dtype=float)

    def sample(self, size: int) -> tuple[Ints, int]:
        """About ``size`` rows to stand for all, and how many of its unit's each is for.

        They are whole units where those are small enough. A series is never thinned.
        """
        dependence, rows = self.dependence, self.dependence.order
        if self.is_nested:
            count = max(dependence.count * size // len(rows), FEWEST_UNITS)
            units = subsample(np.arange(dependence.count), count)
            rows = rows[np.isin(dependence.units[rows], units)]
        thinning = 1 if self.has_time else max(len(rows) // size, 1)
        return rows[thinning // 2 :: thinning], thinning

    def take(self, rows: Ints) -> Structure:
        """Of these rows, which are in the order of the dependence."""
        dependence = self.dependence
        places = np.argsort(dependence.order)[rows]
        steps = dependence.steps
        if steps is not None:
            steps = np.where(np.diff(places, append=-1) == 1, steps[places], np.inf)
        units = np.unique(dependence.units[rows], return_inverse=True)[1]
        terms = tuple(
            GroupTerm(
                np.unique(t.codes[places], return_inverse=True)[1], t.values[places]
            )
            for t in self.terms
        )
        part = Dependence(units, np.arange(len(rows)), steps, dependence.gap)
        return Structure(part, terms, self.predicted)

    def add_by_unit(self, totals: Floats, rows: slice, xt: Floats) -> None:
        """Add to ``totals``, units by columns, some columns at a run of `units`."""
        used, places = np.unique(self.units[rows], return_inverse=True)
        parts = np.ones(len(places)), places, np.arange(len(places) + 1)
        totals[used] += sparse.csc_array(parts) @ xt.T

    def matrix(self, values: Sequence[Floats]) -> sparse.csr_array:
        """Z, with these values for each term."""
        rows, each = self.columns.shape
        data = np.hstack([np.empty((rows, 0)), *values]).ravel()
        parts = data, self.columns.ravel(), np.arange(rows + 1) * each
        return sparse.csr_array(parts, shape=(rows, self.width), copy=True)

    def root(self, roots: Sequence[Floats]) -> sparse.csr_array:
        """The block-diagonal root of G."""
        pairs = zip(roots, self.terms, self.slices, strict=True)
        ordered = sorted(pairs, key=lambda found: found[2].start)
        data = [np.tile(root.ravel(), term.count) for root, term, _ in ordered]
        parts = np.concatenate([np.empty(0), *data]), *self._pattern
        return sparse.csr_array(parts, shape=(self.width, self.width))

    @cached_property
    def identity(self) -> sparse.csr_array:
        return sparse.eye_array(self.width, format="csr")

    def independent(self) -> Covariance:
        roots = tuple(np.zeros((term.size, term.size)) for term in self.terms)
        return Covariance(roots, Serial() if self.has_time else None)

    @cached_property
    def _pattern(self) -> tuple[Ints, Ints]:
        sizes, firsts = np.empty((2, self.width), dtype=np.intp)
        for term, own in zip(self.terms, self.slices, strict=True):
            sizes[own] = term.size
            firsts[own] = np.arange(own.start, own.stop, term.size).repeat(term.size)
        starts = np.append(0, sizes.cumsum())
        return (firsts - starts[:-1]).repeat(sizes) + np.arange(starts[-1]), starts
