"""MEKRO: a Nadaraya-Watson fit whose inverse bandwidths share a budget xi."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy.optimize import minimize

from ..._core.mekro import left_out_fits, objective
from ..._rows import row_order, subsample
from ..._runtime.arrays import Floats, Ints
from ..._runtime.parallel import SERIAL, Runner, blocks, single_threaded_blas
from ..._runtime.stored import stored
from ..smoothing.group_noise import floor_of, grouped_losses
from ..smoothing.local import even_blocks
from .importance import standardise

# Budgets run from one nearly flat variable to bandwidths of a two-thousandth.
BUDGET_STEP = 1.3
BUDGETS = 2.0 * BUDGET_STEP ** np.arange(27)
# An interaction without main effects shows only once two bandwidths are small, so
# the criterion may rise at first and fall later.
EXPLORED_BUDGET, PATIENCE = 16.0, 2
MAX_ITERATIONS = 300
# In the log of the error: for an answer, and for a start that refinement will polish.
TOLERANCE, ROUGH_TOLERANCE = 1e-9, 1e-4
# With over twice this many rows, the starts are compared on this many.
PILOT_ROWS = 1000
# Rows times rows times variables in one task: of a full search, and of a rough one,
# whose few rows must still make a task for each thread.
BLOCK_OPERATIONS, ROUGH_OPERATIONS = 2**25, 2**21


@stored("MEKROSettings")
@dataclass(frozen=True)
class MEKROSettings:
    penalty: float | None = None
    criterion: str = "bic"


@stored("MEKROSolution")
@dataclass(frozen=True, eq=False)
class Solution:
    """The fit at one budget. ``error`` is its mean square over the variance of y."""

    budget: float
    inverse_bandwidths: Floats
    error: float
    trace: float
    criterion: float
    converged: bool = True


@stored("MEKROPath")
@dataclass(frozen=True, eq=False)
class BudgetPath:
    """Solutions by rising budget, from zero, and the one that is chosen."""

    solutions: tuple[Solution, ...]
    chosen: Solution


def fit_mekro(
    x: Floats,
    y: Floats,
    weights: Floats,
    settings: MEKROSettings,
    runner: Runner = SERIAL,
    largest: int | None = None,
    groups: Ints | None = None,
    rough: bool = False,
) -> BudgetPath:
    """Follow the solutions as the budget grows, and choose one by the criterion.

    ``x`` has a row for each variable: values in [0, 1], or a factor's codes. The
    weights are positive. No solution has more than ``largest`` variables. A
    ``rough`` search stops its descents sooner.
    """
    problem = MEKROProblem.of(
        x, y, weights, settings.criterion, runner, largest, groups
    )
    problem = replace(problem, rough=rough)
    path = [problem.evaluate(0.0, np.zeros(len(x)))]
    if not (problem.usable.any() and problem.y.any()):
        return BudgetPath(tuple(path), path[0])
    with single_threaded_blas():
        budgets = BUDGETS[(settings.penalty or np.inf) > BUDGETS].tolist()
        for solution in replace(runner, n_jobs=1).map(
            lambda budget: problem.solve(budget, path[-1]), budgets, "MEKRO"
        ):
            path.append(solution)
            if solution.trace > len(y) / 2 or (not settings.penalty and _stalled(path)):
                break
        if settings.penalty is not None:
            path.append(problem.solve(settings.penalty, path[-1]))
            return BudgetPath(tuple(path), path[-1])
        _sweep_back(problem, path)
        _search_near_best(problem, path)
    return BudgetPath(tuple(sorted(path, key=lambda s: s.budget)), _best(path))


def fitted_values(
    x: Floats, y: Floats, weights: Floats, solution: Solution, runner: Runner = SERIAL
) -> Floats:
    """The solution's fit to the standardised response."""
    problem = MEKROProblem.of(x, y, weights, "bic", runner)
    return problem.smooth(x, solution.inverse_bandwidths, False)[0]


def information(error: float, trace: float, n: int, criterion: str) -> float:
    fit = n * np.log(max(error, 1e-24))
    if criterion == "bic":
        # Near interpolation BIC falls without limit, and means nothing.
        return float(fit + np.log(n) * trace) if trace <= n / 2 else np.inf
    # Hurvich, Simonoff and Tsai's corrected AIC, less its constant.
    spare = n - trace - 2
    return float(fit + 2 * n * (trace + 1) / spare) if spare > 0 else np.inf


@dataclass(frozen=True, eq=False)
class MEKROProblem:
    """Minimise the residual sum of squares over lambda >= 0, sum(lambda) <= xi.

    The sum runs over the first ``scored`` rows. With ``groups``, each row's residual is
    that of a fit to the other groups, and what a group's residuals share counts once.
    """

    x: Floats
    y: Floats
    weights: Floats
    usable: Floats
    criterion: str
    runner: Runner
    largest: int
    scored: int
    groups: Ints | None
    rough: bool = False

    @classmethod
    def of(
        cls,
        x: Floats,
        y: Floats,
        weights: Floats,
        criterion: str,
        runner: Runner,
        largest: int | None = None,
        groups: Ints | None = None,
    ) -> MEKROProblem:
        weights = weights / weights.mean()
        y, quiet = standardise(y, weights), replace(runner, progress=False)
        return cls(
            x,
            y,
            weights,
            distinct(x),
            criterion,
            quiet,
            largest or len(x),
            len(y),
            groups,
        )

    @cached_property
    def pilot(self) -> MEKROProblem:
        """The problem scored on a spread of its rows, each still smoothed over all."""
        order = row_order([self.y, self.weights, *self.x[::-1]])
        places = subsample(np.arange(len(order)), PILOT_ROWS)
        rows = np.r_[order[places], np.delete(order, places)]
        x = np.ascontiguousarray(self.x[:, rows])
        y, weights = self.y[rows], self.weights[rows]
        groups = None if self.groups is None else self.groups[rows]
        return replace(
            self, x=x, y=y, weights=weights, scored=PILOT_ROWS, groups=groups
        )

    def solve(self, budget: float, previous: Solution) -> Solution:
        """The best of several local minima.

        The gradient in a variable vanishes where its lambda is 0, so descent never
        brings a dropped variable back. Hence the fresh start from equal shares, and
        the offer of a share to each variable that is out.
        """
        if self.scored > 2 * PILOT_ROWS:
            start = self.pilot.solve(budget, previous).inverse_bandwidths
            return self.descend(budget, start if start.any() else self.usable)
        best = self.descend(budget, self.usable)
        kept = previous.inverse_bandwidths > 0
        if kept.any() and not np.array_equal(kept, best.inverse_bandwidths > 0):
            best = _lower(best, self.descend(budget, previous.inverse_bandwidths))
        while (better := _lower(best, self.revive(best))) is not best:
            best, before = better, best
            if self.rough and best.error > before.error * (1 - ROUGH_TOLERANCE):
                break
        return best

    def revive(self, solution: Solution) -> Solution:
        inverse, budget = solution.inverse_bandwidths, solution.budget
        share = 1 / (np.count_nonzero(inverse) + 1)
        trials = []
        for j in np.flatnonzero((inverse == 0) & (self.usable > 0)):
            trial = (1 - share) * inverse
            trial[j] = share * budget
            trials.append(self.evaluate(budget, trial))
        if not trials:
            return solution
        start = min(trials, key=lambda s: s.error).inverse_bandwidths
        return self.descend(budget, start)

    def descend(self, budget: float, shares: Floats) -> Solution:
        """The local minimum below ``shares``, stretched to use the whole budget."""
        inverse = budget * shares / shares.sum()
        active = inverse > 0
        size = np.count_nonzero(active)
        # Steps in these units suit the identity matrix that SLSQP starts from.
        unit = 2 * budget / size
        result = minimize(
            partial(self._log_error, self.x[active], unit),
            inverse[active] / unit,
            jac=True,
            method="SLSQP",
            bounds=[(0, None)] * size,
            constraints={
                "type": "ineq",
                "fun": lambda v: budget / unit - v.sum(),
                "jac": lambda v: -np.ones(size),
            },
            options={
                "ftol": ROUGH_TOLERANCE if self.rough else TOLERANCE,
                "maxiter": MAX_ITERATIONS,
            },
        )
        inverse[active] = np.where(result.x > 1e-6, result.x * unit, 0.0)
        if np.count_nonzero(inverse) > self.largest:
            inverse[np.argsort(-inverse, kind="stable")[self.largest :]] = 0
            return self.descend(budget, inverse)
        if inverse.sum() > budget:
            inverse *= budget / inverse.sum()
        return self.evaluate(budget, inverse, result.nit < MAX_ITERATIONS)

    def evaluate(self, budget: float, inverse: Floats, done: bool = True) -> Solution:
        _, error, trace, _ = self.smooth(self.x, inverse, False)
        criterion = information(error, trace, len(self.y), self.criterion)
        if self.groups is not None:  # A left-out error already counts 2 for each.
            criterion -= 2 * trace
        return Solution(budget, inverse, error, trace, criterion, done)

    def smooth(
        self, x: Floats, inverse: Floats, differentiate: bool
    ) -> tuple[Floats, float, float, Floats]:
        """Fitted values, mean square error, trace, and the error's gradient."""
        n, active, gradient = self.scored, inverse > 1e-10, np.zeros(len(x))
        if self.groups is not None:
            return self._left_out(x, inverse, differentiate, self.groups)
        if not active.any():
            return np.zeros(n), 1.0, 1.0, gradient
        rows = partial(
            objective, x[active], self.y, self.weights, inverse[active], differentiate
        )
        fitted, rss, trace, slopes = self._in_blocks(rows, int(active.sum()))
        gradient[active] = sum(slopes) / n
        return np.concatenate(fitted), sum(rss) / n, sum(trace), gradient

    def _left_out(
        self, x: Floats, inverse: Floats, differentiate: bool, groups: Ints
    ) -> tuple[Floats, float, float, Floats]:
        n, active, gradient = self.scored, inverse > 1e-10, np.zeros(len(x))
        y, weights, x, inverse = self.y, self.weights, x[active], inverse[active]
        if not active.any():  # A flat kernel gives the other groups' mean.
            x, inverse = np.zeros((1, len(y))), np.zeros(1)
        rows = partial(left_out_fits, x, y, weights, groups, inverse, differentiate)
        parts = self._in_blocks(rows, int(active.sum()))
        fitted, leverages, slopes = map(np.concatenate, parts)
        losses, scores = grouped_losses(
            y[:n] - fitted, weights[:n], groups[:n], floor_of(y, weights)
        )
        gradient[active] = -2 * scores @ slopes / n
        return fitted, float(losses.mean()), float(leverages.sum()), gradient

    def _in_blocks(
        self, rows: Callable[[slice], tuple[Any, ...]], variables: int
    ) -> Iterator[tuple[Any, ...]]:
        """Each of the outputs of ``rows``, for every block of the scored rows."""
        operations = len(self.y) * (variables + 8)
        cuts = blocks(self.scored, max(1, BLOCK_OPERATIONS // operations))
        if self.rough:
            cuts = even_blocks(self.scored, ROUGH_OPERATIONS // operations)
        parts = (
            [rows(*cuts)] if len(cuts) == 1 else self.runner.map(rows, cuts, "MEKRO")
        )
        return zip(*parts, strict=True)

    def _log_error(self, x: Floats, unit: float, v: Floats) -> tuple[float, Floats]:
        _, error, _, gradient = self.smooth(x, v * unit, True)
        error += 1e-12
        return np.log(error), gradient * unit / error


def distinct(x: Floats) -> Floats:
    """1 for each variable, but 0 if it is constant or repeats an earlier one.

    Twins would share their part of the budget for ever, since no gradient parts them.
    """
    usable = np.ptp(x, axis=1) > 0
    seen = np.empty((0, x.shape[1]))
    for j in np.flatnonzero(usable):
        form = x[j]
        if form.max() > 1:  # A factor: name each level by its first row.
            _, first, codes = np.unique(form, return_index=True, return_inverse=True)
            form = first[codes]
        gaps = np.minimum(
            abs(seen - form).max(axis=1), abs(seen + form - 1).max(axis=1)
        )
        usable[j] = np.all(gaps > 1e-6)
        seen = np.vstack([seen, form])
    return usable.astype(float)


def _stalled(path: list[Solution]) -> bool:
    since_best = len(path) - 1 - path.index(_best(path))
    return since_best >= PATIENCE and path[-1].budget >= EXPLORED_BUDGET


def _sweep_back(problem: MEKROProblem, path: list[Solution]) -> None:
    """Offer each budget the variables that the next larger one found."""
    for k in range(len(path) - 2, 0, -1):
        above = path[k + 1].inverse_bandwidths
        if above.any() and not np.array_equal(
            above > 0, path[k].inverse_bandwidths > 0
        ):
            path[k] = _lower(path[k], problem.descend(path[k].budget, above))


def _search_near_best(problem: MEKROProblem, path: list[Solution]) -> None:
    """Halve the steps in the budget, twice, around the best solution."""
    for step in (BUDGET_STEP**0.5, BUDGET_STEP**0.25):
        best = _best(path)
        if best.inverse_bandwidths.any():
            for budget in (best.budget / step, best.budget * step):
                path.append(problem.descend(budget, best.inverse_bandwidths))


def _best(path: list[Solution]) -> Solution:
    """The smallest budget whose criterion is as low as any, to rounding."""
    lowest = min(s.criterion for s in path)
    return min(
        (s for s in path if s.criterion <= lowest + 1e-3), key=lambda s: s.budget
    )


def _lower(current: Solution, other: Solution) -> Solution:
    return other if other.error < current.error * (1 - 1e-6) - 1e-12 else current
