"""Checked arrays for a fit, and for new rows."""

import dataclasses
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from .._runtime.arrays import Bools, Floats, Ints
from .._runtime.stored import stored
from .._runtime.wording import listing
from .cells import Cells
from .gaps import NewGaps
from .spec import Formula, RandomTerm, Variable
from .terms.structure import repeated_time

Gaps = tuple[tuple[str, int], ...]


@dataclass(frozen=True, eq=False)
class Rows:
    """Rows to predict. ``x`` is NaN where missing, and in variables not asked for.

    ``unseen`` marks the cells of ``x`` that are to be averaged over the fitted levels.
    Their rows count as complete. ``gaps`` has any that COSSO filled in those rows.
    """

    x: Floats
    offset: Floats
    index: pd.Index
    complete: Bools
    unseen: Bools | None = None
    gaps: NewGaps | None = None

    def spread(self, values: Floats) -> Floats:
        """Values for the complete rows, with NaN in the others."""
        full = np.full((len(self.complete), *values.shape[1:]), np.nan)
        full[self.complete] = values
        return full


@stored("Design")
@dataclass(frozen=True, eq=False)
class Design:
    """The rows of a fit: complete, finite, with positive weights, and our own copy.

    ``x`` has a column for each of ``formula.variables``. ``gaps`` names what was
    missing in the dropped rows, with the number of rows. ``weight_type`` is as the user
    gave it; sampling weights are already scaled to serve as precisions, and rows with
    a frequency are repeated.
    ``groups`` has each row's position in ``formula.groups.levels``, and ``time`` its
    time, if those options were given. ``event`` is False where a survival time, in
    ``y``, was censored. Such a row may have a time of ``entry``, and a ``stratum``: the
    number of its combination of the levels of ``formula.strata``.
    """

    has_rows: ClassVar[bool] = True

    formula: Formula
    y: Floats
    x: Floats
    weights: Floats
    offset: Floats
    index: pd.Index
    n_missing: int = 0
    n_zero_weight: int = 0
    notes: tuple[str, ...] = ()
    gaps: Gaps = ()
    weight_type: str | None = None
    groups: Ints | None = None
    time: Floats | None = None
    event: Bools | None = None
    entry: Floats | None = None
    stratum: Ints | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(_unsigned(state))

    @property
    def nobs(self) -> int:
        return len(self.y)

    @property
    def weight(self) -> float:
        return float(self.weights.sum())

    def loss(self) -> str:
        """A sentence on the rows that were dropped for missing values."""
        count, total = self.n_missing, self.n_missing + self.nobs
        rows = f"{count:,} of {total:,} rows {'was' if count == 1 else 'were'}"
        causes = listing(f"{name} ({lost:,})" for name, lost in self.gaps)
        return f"{rows} dropped for missing values{' in ' * bool(causes)}{causes}."

    def take(self, rows: Ints) -> Design:
        """These rows alone, with every code as it was."""
        return dataclasses.replace(
            self,
            y=self.y[rows],
            x=np.asfortranarray(self.x[rows]),
            weights=self.weights[rows],
            offset=self.offset[rows],
            index=self.index[rows],
            groups=None if self.groups is None else self.groups[rows],
            time=None if self.time is None else self.time[rows],
            **follow_up(rows, self.event, self.entry, self.stratum),
        )

    def series(self) -> tuple[Variable | None, Ints | None]:
        """What tells one series of ``time`` from another, and its code in each row.

        That is ``groups``. Failing that, if times repeat, it is the first factor of a
        random effect within which they do not.
        """
        formula, time = self.formula, self.time
        if formula.groups or time is None or len(np.unique(time)) == len(time):
            return formula.groups, self.groups
        for term in formula.random:
            cells = self.cells(term)
            if repeated_time(time, codes := cells.codes(self.x)) is None:
                return Variable(cells.name, ()), codes
        return None, None

    def cells(self, term: RandomTerm) -> Cells:
        return Cells(self.formula, term, self.x)

    def level_shares(self, variables: list[int]) -> tuple[Floats, Floats]:
        """These variables' combinations of values, and their shares of the weight."""
        levels, codes = np.unique(self.x[:, variables], axis=0, return_inverse=True)
        return levels, np.bincount(codes.ravel(), self.weights) / self.weights.sum()

    def rows(self) -> Rows:
        return Rows(self.x, self.offset, self.index, np.ones(len(self.y), dtype=bool))


@stored("CountedDesign")
@dataclass(frozen=True, eq=False, kw_only=True)
class Counted(Design):
    """Some rows that stand for a table of ``count``, with that ``total_weight``."""

    count: int
    total_weight: float

    @property
    def nobs(self) -> int:
        return self.count

    @property
    def weight(self) -> float:
        return self.total_weight


def follow_up(rows: Bools | Ints | slice, *parts: Any) -> dict[str, Any]:
    """These rows' events, entries and strata, as fields of a design."""
    pairs = zip(("event", "entry", "stratum"), parts, strict=True)
    return {name: None if part is None else part[rows] for name, part in pairs}


def _unsigned(fields: dict[str, Any]) -> dict[str, Any]:
    """A pickled model's design from before version 3 has censored times negated."""
    if "event" in fields or fields["formula"].response.kind != "survival":
        return fields
    return fields | {"y": np.abs(fields["y"]), "event": ~np.signbit(fields["y"])}
