"""Draws of the gaps in predictors given the response, for Rubin's rules.

A column's candidates come from its law given the other predictors, and are weighted by
the fit's likelihood, as in Bartlett, Seaman, White and Carpenter (2015). That law and
the fit are both drawn afresh from the completed rows, in turn with the gaps.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from .._formula import Design
from .._formula.copula.donors import Donors, quantiles, tilted
from .._formula.copula.imputation import CHUNK_ROWS
from .._formula.gaps import gaps_in
from .._rows import Dependence
from .._runtime.arrays import Bools, Floats, Ints
from .._runtime.parallel import blocks

# With half of the information missing, so many draws add 2.5% to a variance.
DRAWS = 20
# A sweep keeps about the missing share of the last one's error. With half missing, the
# start then leaves a thousandth, and two draws have a correlation of a quarter.
BURN_IN, SPACING = 10, 2
# Any number gives the right law, as the present value is among them. More mix faster.
CANDIDATES = 12
# The other predictors may follow a cubic in a number's normal score.
DEGREE = 3
# A column's law rests on one other for so many of its rows, and on at most so many.
ROWS_A_COLUMN, MOST_COLUMNS = 10, 100


class Candidates(NamedTuple):
    """For these ``rows`` of ``x``, ``values`` is rows by candidates by ``variables``.

    Each row's first candidate is the value that it has.
    """

    x: Floats
    rows: Ints
    variables: tuple[int, ...]
    values: Floats

    def points(self, needed: Iterable[int] | None = None) -> Floats:
        """Each row at each of its candidates. Variables not ``needed`` are zero."""
        count, width = self.values.shape[1], self.x.shape[1]
        points = np.zeros((len(self.rows) * count, width), order="F")
        for j in range(width) if needed is None else needed:
            points[:, j] = self.x[self.rows, j].repeat(count)
        points[:, self.variables] = self.values.reshape(len(points), -1)
        return points


#: Rows by candidates, up to a constant for each row.
LogLikelihood = Callable[[Candidates], Floats]


def completed_fits[Fitted](
    design: Design,
    order: Ints,
    fit: Callable[[Floats, np.random.Generator], tuple[Fitted, LogLikelihood]],
) -> Iterator[Fitted]:
    """What ``fit`` makes of each of `DRAWS` tables that have no gaps and no flags set.

    It must also give the likelihood under a draw of its parameters, and is called
    between the draws too.
    """
    sampler = GapSampler(design, order)
    sampler.sweep(None)
    for step in range(BURN_IN + SPACING * (DRAWS - 1), -1, -1):
        fitted, log_likelihood = fit(sampler.x.copy(order="F"), sampler.rng)
        if step < SPACING * DRAWS and not step % SPACING:
            yield fitted
        if step:
            sampler.sweep(log_likelihood)


def units_of(design: Design, order: Ints) -> Ints:
    """Each row's independent unit, numbered without regard to where the rows stand."""
    dependence = Dependence.of(design)
    return np.argsort(order) if dependence is None else dependence.units


class _Column(NamedTuple):
    """``donors`` has each row's, and changes in the ``gaps``."""

    margin: Donors
    own: slice
    others: Ints
    gaps: Ints
    donors: Ints


class GapSampler:
    """Gibbs's sampler. All but ``x`` has its rows in ``order``."""

    def __init__(self, design: Design, order: Ints) -> None:
        formula, x = design.formula, design.x[order]
        assert formula.imputation is not None
        self.order, self.rng = order, np.random.default_rng(0)
        self.x = design.x.copy(order="F")
        self.x[:, list(formula.flags)] = 0.0
        self.scores = np.nan_to_num(formula.imputation.scores(x))
        is_sample = design.weight_type == "sampling"
        self.weights = design.weights[order] if is_sample else np.ones(len(x))
        self.units = units_of(design, order)[order]
        found, self._is_drawn = [], np.zeros(self.scores.shape, dtype=bool)
        for margin, own in formula.imputation.places():
            if (gaps := gaps_in(formula, x, margin.variables[0])).any():
                self.scores[gaps, own], donors = 0.0, margin.nearest(x)
                self._is_drawn[gaps, own] = True
                found.append((margin, own, gaps, donors))
        self._columns = [
            _Column(
                m, own, self._related(m, own, donors, ~gaps), gaps.nonzero()[0], donors
            )
            for m, own, gaps, donors in found
        ]

    def sweep(self, log_likelihood: LogLikelihood | None) -> None:
        """Draw each column's gaps. With no likelihood, start from its seen rows."""
        weights = self.weights * self.rng.exponential(size=len(self.x))[self.units]
        for column in self._columns:
            margin, own, others, gaps, donors = column
            used = weights.copy()
            used[gaps] *= log_likelihood is not None
            shares, slopes, levels = self._law(column, used / used.sum())
            for at in (gaps[part] for part in blocks(len(gaps), CHUNK_ROWS)):
                chances = tilted(
                    shares, self.scores[np.ix_(at, others)] @ slopes + levels
                )
                tried = quantiles(chances, self.rng.random((len(at), CANDIDATES)))
                rows, chosen = self.order[at], tried[:, 0]
                if log_likelihood is not None:
                    tried[:, 0] = donors[at]
                    logs = log_likelihood(
                        Candidates(self.x, rows, margin.variables, margin.values[tried])
                    )
                    logs = np.fmax(logs, -np.inf) + self.rng.gumbel(size=logs.shape)
                    chosen = tried[np.arange(len(at)), logs.argmax(axis=1)]
                donors[at], self.scores[at, own] = chosen, margin.scores[chosen]
                self.x[rows[:, None], margin.variables] = margin.values[chosen]

    def _law(self, column: _Column, weights: Floats) -> tuple[Floats, Floats, Floats]:
        """The donors' shares, and the log density of the other scores given each donor.

        That is a line in the scores, since they are normal about their regression.
        """
        shares = np.bincount(column.donors, weights).astype(float)
        codes = column.margin.coded(shares, DEGREE)
        scores = self.scores[:, column.others]
        mean, (rows, width) = weights @ scores, scores.shape
        weighted = (scores - mean).T * weights
        effects = weighted @ codes[column.donors]
        left = weighted @ scores - effects @ effects.T + np.eye(width) / rows
        if not column.margin.is_factor:
            unused = effects[:, 1:] * self._shares_gaps(column)[:, None]
            effects[:, 1:] -= unused
            left += unused @ unused.T
        # The fit, and again the random weights, each cost a row for every column.
        left /= max(1 - 2 * width / rows, 0.5)
        means = effects @ codes.T
        slopes = np.linalg.solve(left, means)
        return shares, slopes, -((mean[:, None] + means / 2) * slopes).sum(axis=0)

    def _shares_gaps(self, column: _Column) -> Floats:
        """For each other score, the share of these gaps in which it is drawn too.

        There it follows only a line. Two columns that each followed a cubic in the
        other would have no joint law, and their draws would drift apart.
        """
        return np.asarray(
            self._is_drawn[np.ix_(column.gaps, column.others)].mean(axis=0)
        )

    def _related(self, margin: Donors, own: slice, donors: Ints, seen: Bools) -> Ints:
        """All other scores, or of many those more correlated than chance would make."""
        codes, count = margin.coded(margin.shares, DEGREE)[donors], int(seen.sum())
        codes = (codes - codes[seen].mean(axis=0)) * seen[:, None]
        squares = ((codes.T @ self.scores) ** 2).max(axis=0, initial=0.0) / count
        squares[own], allowed = 0.0, min(count / ROWS_A_COLUMN, MOST_COLUMNS)
        least = 2 * np.log(max(len(squares) / allowed, 1.0))
        strongest = np.argsort(-squares, kind="stable")[: math.ceil(allowed)]
        return np.sort(strongest[squares[strongest] > least])
