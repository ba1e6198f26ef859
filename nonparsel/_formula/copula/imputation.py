"""A fit's one model of its predictors, and what it says of a row's gaps."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._runtime.arrays import Bools, Floats, Ints
from ..._runtime.parallel import blocks
from ..._runtime.stored import stored
from .donors import Donors, quantiles
from .normal import CHUNK_CELLS, Normal

# A curve is averaged over the laws with these mean scores, and is straight between.
MEAN_SCORES = np.linspace(-3, 3, 25)
# So many evenly spread values give a normal law's variance to within 4%.
COMPLETIONS = 32
# This only trades memory for speed.
CHUNK_ROWS = 4096


class GapLaws(NamedTuple):
    """The ``chances`` of a gap's ``values``, for each of the rising ``fills``.

    ``flag`` is the position of the variable that marks the gaps.
    """

    flag: int
    fills: Floats
    values: Floats
    chances: Floats


@stored("Imputation")
@dataclass(frozen=True, eq=False)
class Imputation:
    """A normal copula: ``normal`` is the law of the ``margins``' scores, side by side.

    ``counts`` has each variable's gaps in the fit, and ``variances`` each score's mean
    variance in them. Under COSSO ``flags`` pairs each number that had gaps with the
    variable that marks them. The other methods take fills as known, and have None.
    """

    margins: tuple[Donors, ...]
    normal: Normal
    counts: Ints
    variances: Floats
    flags: tuple[tuple[int, int], ...] | None = None

    def places(self) -> Iterator[tuple[Donors, slice]]:
        """Each margin, and where its scores are."""
        end = 0
        for margin in self.margins:
            yield margin, slice(end, end := end + margin.scores.shape[1])

    def scores(self, x: Floats) -> Floats:
        return np.hstack(
            [np.empty((len(x), 0)), *(m.scores_at(x) for m in self.margins)]
        )

    def laws(self, x: Floats, cells: Bools) -> Iterator[tuple[Donors, Ints, Floats]]:
        """Margins, their rows among ``cells``, and in those each donor's chance."""
        every = np.flatnonzero(cells.any(axis=1))
        size = min(max(CHUNK_CELLS // x.shape[1], 1), CHUNK_ROWS)
        for rows in (every[part] for part in blocks(len(every), size)):
            means, variances = self.normal.conditional(self.scores(x[rows]))
            wanted = cells[rows]
            for margin, own in self.places():
                if (at := wanted[:, margin.variables].any(axis=1)).any():
                    chances = margin.chances(means[at, own], variances[at, own])
                    yield margin, rows[at], chances

    def fill(self, x: Floats, cells: Bools, is_factor: Bools) -> None:
        """Put a number's mean into the cells, or a factor's likeliest level."""
        for margin, rows, chances in self.laws(x, cells):
            for j, values in zip(margin.variables, margin.values.T, strict=True):
                own = cells[rows, j]
                if is_factor[j]:
                    fills = values[chances.argmax(axis=1)]
                else:
                    fills = values[0] + chances @ (values - values[0])
                x[rows[own], j] = fills[own]

    def completions(self, x: Floats, cells: Bools) -> Iterator[Floats]:
        """``x`` with values in the cells, as a Latin hypercube over their laws."""
        chosen = []
        for margin, rows, chances in self.laws(x, cells):
            levels = self.levels_of(margin)
            chosen.append((margin, rows, quantiles(chances, levels[None])))
        for k in range(COMPLETIONS):
            found = x.copy(order="F")
            for margin, rows, donors in chosen:
                at = rows[:, None], margin.variables
                found[at] = np.where(cells[at], margin.values[donors[:, k]], found[at])
            yield found

    def levels_of(self, margin: Donors) -> Floats:
        """The quantile of its law that a gap takes in each completion."""
        strata = np.random.default_rng(self.margins.index(margin))
        return (strata.permutation(COMPLETIONS) + 0.5) / COMPLETIONS

    def gap_laws(self, j: int) -> GapLaws | None:
        """Of a flagged variable. None unless its fill tells which law a gap has."""
        flag, margin, own = self._flagged[j]
        values = margin.values[:, margin.variables.index(j)]
        steps = np.diff(values)
        if margin.is_factor or len(values) < 3 or steps.min() < 0 < steps.max():
            return None
        chances = margin.chances(MEAN_SCORES[:, None], self.variances[None, own])
        chances = np.vstack([np.eye(len(values))[[0, -1]], chances])
        fills = values[0] + chances @ (values - values[0])
        order = np.argsort(fills, kind="stable")
        return GapLaws(flag, fills[order], values, chances[order])

    @cached_property
    def _flagged(self) -> dict[int, tuple[int, Donors, slice]]:
        places = {j: pair for pair in self.places() for j in pair[0].variables}
        return {j: (flag, *places[j]) for j, flag in self.flags or ()}
