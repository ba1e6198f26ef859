"""The linear part beside a kernel fit, and the score of the whole."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple, cast

import numpy as np
from scipy.special import chdtri

from ..._runtime.arrays import Floats, Ints
from ..._runtime.parallel import SERIAL, Runner
from ..smoothing.group_noise import GroupSums, group_sums
from ..smoothing.scale import RANGE, Scale
from ..smoothing.smoother import Smoother

# The chance, over all the variables, of keeping one that does not matter.
FALSE_ALARM = 0.05
# Noise below this share of the response's spread cannot be told from rounding.
RESOLUTION = 1e-7
# A line in the data's units is the easiest to read, so another scale must beat it by
# this much in twice the log-likelihood. Chance does that at most one time in forty.
# The ranks of a crowded variable are excused: a wrong line costs too much in its tail.
STRAIGHT_MARGIN = 4.0
# Additions this close to the best are scored again in full, lest rounding have decided.
NEAR_TIE = 1e-3
# Turns between the coefficients and what groups share. The third changes little.
GLS_STEPS = 3
# A likelihood ratio from few groups is too large. Bartlett's factor for a line beside
# an intercept and one or two others discounts about so many of them.
SPENT_GROUPS = 4


class Line(NamedTuple):
    """A variable of the linear part, and the scale on which it is straight."""

    variable: int
    scale: Scale


@dataclass(frozen=True, eq=False)
class LinearPart:
    """The cross products of columns and a response, each freed of some smooth."""

    gram: Floats
    xwy: Floats
    total: float
    starts: Ints  # each variable's first column
    penalties: Floats  # what each variable must gain, in twice the log-likelihood
    df: Ints  # each variable's degrees of freedom
    rows: int
    floor: float  # the least residual sum of squares that is believed

    @cached_property
    def _spans(self) -> list[Ints]:
        return [np.arange(*ends) for ends in pairwise(self.starts)]

    @cached_property
    def _ridged(self) -> Floats:
        # The ridge settles a factor's full set of indicators, and collinear columns.
        return self.gram + np.diag(1e-11 * self.gram.diagonal() + 1e-300)

    def columns(self, variables: Iterable[int]) -> Ints:
        spans = [self._spans[j] for j in variables]
        return np.concatenate(spans) if spans else np.empty(0, dtype=np.intp)

    def solve(self, variables: Iterable[int]) -> Floats:
        """A coefficient for every column, zero outside these variables."""
        columns = self.columns(variables)
        gram = self._ridged.take(columns, axis=0).take(columns, axis=1)
        coefficients = np.zeros(len(self.xwy))
        coefficients[columns] = np.linalg.solve(gram, self.xwy[columns])
        return coefficients

    def score(self, variables: Iterable[int]) -> float:
        """n log(cross-validation error), with the rest of each variable's penalty."""
        chosen = list(variables)
        return self._score(chosen, self._residual_squares(chosen))

    def _score(self, chosen: list[int], squares: float) -> float:
        df = self.df[chosen].sum()
        error = squares / (1 - df / self.rows) ** 2
        return self.rows * np.log(error) + self.penalties[chosen].sum() - 2 * df

    def restricted(self, variables: list[int]) -> LinearPart:
        """The problem in these variables alone."""
        columns = self.columns(variables)
        return replace(
            self,
            gram=self.gram[np.ix_(columns, columns)],
            xwy=self.xwy[columns],
            starts=np.r_[0, np.cumsum(np.diff(self.starts)[variables])],
            penalties=self.penalties[variables],
            df=self.df[variables],
        )

    def decorrelated(self) -> LinearPart:
        """The problem as one of independent rows."""
        return self

    def _residual_squares(self, variables: list[int]) -> float:
        residual = self.total - float(self.xwy @ self.solve(variables))
        return max(residual, 0.0) + self.floor

    def _best_additions(self, chosen: list[int], others: list[int]) -> list[int]:
        """Those of the others that would score best, or nearly, beside the chosen.

        One solve frees them all of the chosen, which leaves each a small problem.
        """
        inside = self.columns(chosen)
        rows = self._ridged[inside]
        explained = np.linalg.solve(rows[:, inside], rows)
        xwy = self.xwy - self.xwy[inside] @ explained
        left, scores = self._residual_squares(chosen) - self.floor, []
        for j in others:
            own = slice(*self.starts[j : j + 2])
            gram = self._ridged[own, own] - rows[:, own].T @ explained[:, own]
            gain = float(xwy[own] @ np.linalg.solve(gram, xwy[own]))
            scores.append(self._score([*chosen, j], max(left - gain, 0.0) + self.floor))
        bar = min(scores, default=0.0) + NEAR_TIE
        return [j for j, score in zip(others, scores, strict=True) if not score > bar]

    def stepwise(
        self, start: Iterable[int], allowed: Sequence[int], owners: Sequence[int]
    ) -> tuple[int, ...]:
        """Add or drop the one variable that helps most, until none does.

        A variable that is added takes the place of any other with the same owner.
        """
        best = tuple(j for j in start if j in allowed)
        while True:
            taken = {owners[k] for k in best}
            new = [j for j in allowed if owners[j] not in taken]
            leaders = self._best_additions(list(best), new)
            moves = [
                tuple(k for k in best if owners[k] != owners[j])
                + (j,) * (j not in best)
                for j in allowed
                if owners[j] in taken or j in leaders
            ]
            scores = [self.score(move) for move in moves]
            if not moves or min(scores) > self.score(best) - 1e-6:
                return best
            best = moves[int(np.argmin(scores))]


@dataclass(frozen=True, eq=False)
class GroupedPart(LinearPart):
    """The same, fitted and scored as generalised least squares.

    ``sums`` is groups by columns, with the response last; ``totals`` has their weights.
    """

    sums: Floats
    totals: Floats

    def solve(self, variables: Iterable[int]) -> Floats:
        return self._fit(list(variables))[0]

    def restricted(self, variables: list[int]) -> LinearPart:
        sums = self.sums[:, np.append(self.columns(variables), -1)]
        return replace(cast(GroupedPart, super().restricted(variables)), sums=sums)

    def decorrelated(self, ratio: float | None = None) -> LinearPart:
        """Without what groups share: by default, as much as the response does."""
        if ratio is None:
            ratio = self._residuals(np.zeros(len(self.xwy))).best_ratio(self.floor)
        shares = 1 / (1 + ratio * self.totals)
        level = shares @ self.sums
        cross = ratio * (self.sums.T * shares) @ self.sums
        # The intercept's part.
        cross += np.outer(level, level) / (shares @ self.totals)
        return LinearPart(
            self.gram - cross[:-1, :-1],
            self.xwy - cross[:-1, -1],
            max(self.total - cross[-1, -1], 0.0),
            self.starts,
            self.penalties,
            self.df,
            self.rows,
            self.floor,
        )

    def _residual_squares(self, variables: list[int]) -> float:
        return self._fit(variables)[1]

    def _best_additions(self, chosen: list[int], others: list[int]) -> list[int]:
        """Each changes what the groups share, so none can be ruled out unfitted."""
        return others

    def _fit(self, variables: list[int]) -> tuple[Floats, float]:
        """The coefficients and the error. They and the ratio are found in turn."""
        own = cast(GroupedPart, self.restricted(variables))
        beta = np.zeros(len(own.xwy))
        for _ in range(GLS_STEPS):
            residuals = own._residuals(beta)
            ratio = residuals.best_ratio(self.floor)
            plain = own.decorrelated(ratio)
            beta = plain.solve(range(len(variables)))
        coefficients = np.zeros(len(self.xwy))
        coefficients[self.columns(variables)] = beta
        left = max(plain.total - float(plain.xwy @ beta), 0.0) + self.floor
        return coefficients, left * residuals.inflation(ratio)

    def _residuals(self, beta: Floats) -> GroupSums:
        squares = self.total - 2 * self.xwy @ beta + beta @ self.gram @ beta
        sums = self.sums @ np.append(-beta, 1.0)
        return GroupSums(float(squares), sums, self.totals, self.rows)


def least_squares(
    data: Smoother,
    smoother: Smoother | None = None,
    runner: Runner = SERIAL,
    binned: bool = False,
) -> LinearPart:
    """Regress on what ``smoother`` leaves of each column; by default, centre them.

    With leave-one-out residuals, this is Speckman's partly linear estimator.
    """
    table = np.c_[data.expand(data.x), data.y]
    table -= table[0].copy()
    table -= np.average(table, axis=0, weights=data.weights)
    sizes = data.weights @ table**2
    rows = int(np.count_nonzero(data.weights))
    if smoother is not None and not smoother.levels and data.groups is None:
        table *= rows / (rows - 1)  # what leaving a row out does to a mean
    elif smoother is not None:
        table = smoother.loo_residuals(runner, table, binned=binned)
        # Of a column that the smoother reproduces, only rounding is left.
        table[:, data.weights @ table**2 <= RESOLUTION**2 * sizes] = 0
    cross = (table.T * data.weights) @ table
    df = degrees_of_freedom(data.levels)
    problem = LinearPart(
        cross[:-1, :-1],
        cross[:-1, -1],
        cross[-1, -1],
        data.starts,
        penalties(df, len(df), rows, data.groups),
        df,
        rows,
        1e4 * RESOLUTION**2 * sizes[-1] + 1e-300,
    )
    if data.groups is None:
        return problem
    return GroupedPart(
        **vars(replace(problem, floor=data.floor)),
        sums=group_sums(table.T * data.weights, data.groups).T,
        totals=group_sums(data.weights, data.groups),
    )


def choose_lines(
    data: Smoother,
    smoother: Smoother,
    start: Sequence[Line],
    allowed: Sequence[Line],
    runner: Runner,
    binned: bool = False,
) -> tuple[list[Line], LinearPart]:
    """The best of the allowed lines, one at most for a variable, and their problem.

    A variable's first scale comes first in ``allowed``. Each scale is one more column
    of a single smoothing pass.
    """
    count = len(data.levels)
    others = [line for line in allowed if line.scale is not RANGE]
    lines = [*(Line(j, RANGE) for j in range(count)), *others]
    owners = [line.variable for line in lines]
    x = np.column_stack([data.x, *(scale(data.x[:, j]) for j, scale in others)])
    wide = replace(data, x=x, levels=data.levels + (0,) * len(others))
    problem = least_squares(wide, smoother, runner, binned)
    problem = replace(
        problem,
        penalties=penalties(problem.df, count, problem.rows, data.groups),
    )
    place = {line: k for k, line in enumerate(lines)}
    free = [place[line] for line in allowed]
    best = problem.stepwise((place[s] for s in start if s in place), free, owners)
    for k in best:
        straight = tuple(owners[k] if i == k else i for i in best)
        gain = problem.score(straight) - problem.score(best)
        first = next(line for line in allowed if line.variable == owners[k])
        crowded = lines[k] == first and first.scale.name == "rank"
        if owners[k] in free and not crowded and gain < STRAIGHT_MARGIN:
            best = straight
    chosen = {owners[k]: k for k in best}
    kept = problem.restricted([chosen.get(j, j) for j in range(count)])
    return [lines[k] for k in best], kept


def degrees_of_freedom(levels: Sequence[int]) -> Ints:
    return np.maximum(np.array(levels, dtype=np.intp) - 1, 1)


def penalties(df: Ints, tests: int, rows: int, groups: Ints | None) -> Floats:
    """Bonferroni's critical values, made stricter as the rows grow, as BIC is."""
    level = min(FALSE_ALARM / max(tests, 1), 1 / np.sqrt(rows * np.log(rows + 1)))
    if groups is None:
        return chdtri(df, level)
    count = np.count_nonzero(np.bincount(groups))
    return chdtri(df, level) * count / max(count - SPENT_GROUPS, 0.5)
