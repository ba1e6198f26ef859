"""Choose among the variables that the rodeo narrowed, by leave-one-out error.

The rodeo's tests let some irrelevant variables through, and stop while bandwidths
are still too wide to predict well. Here each variable must earn its place, either
in the kernel or, more cheaply, in a linear part.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from ..._runtime.arrays import Floats
from ..._runtime.parallel import Runner
from ..._runtime.stored import stored
from ..smoother import TUNING_ROWS, Smoother
from .linear import least_squares
from .patterns import patterns

# Candidates are ranked on this many rows, before the best is judged on all.
RANKING_ROWS = 800
# In ranges, from a gentle bend to a narrow peak. The best is then polished.
TRIAL_BANDWIDTHS = (0.3, 0.12, 0.05, 0.02, 0.008)
# Pure interactions are sought among this many of the leading candidates.
PARTNERS = 4
# A gain must be this many standard errors, lest a few lucky rows have made it.
CONVINCING = 1.645


@stored("RodeoChoice")
@dataclass(frozen=True, eq=False)
class Choice:
    """Variables in the kernel, with bandwidths, and variables in the linear part."""

    curved: tuple[int, ...]
    bandwidths: Floats
    linear: tuple[int, ...]
    coefficients: Floats  # one for every column of the data
    score: float = np.inf

    def smoother(self, data: Smoother) -> Smoother:
        """The kernel fit to what the linear part leaves."""
        rest = data.y - data.expand(data.x)[0] @ self.coefficients
        curved = np.array(self.curved, dtype=np.intp)
        return replace(data, y=rest).restricted(curved, self.bandwidths)


@dataclass(frozen=True, eq=False)
class Refinement:
    """A forward search with backward steps, on one set of rows."""

    data: Smoother
    linear: bool  # whether there is a linear part
    runner: Runner

    def search(self, choice: Choice, candidates: Sequence[int]) -> Choice:
        choice = self.settled(choice)
        for _ in range(2 * len(self.data.levels)):
            better = self.forward(choice, candidates)
            if better is None:
                break
            choice = self.backward(better)
        return choice

    def forward(self, choice: Choice, candidates: Sequence[int]) -> Choice | None:
        """Add one variable to the kernel or, failing that, an interacting few."""
        residuals = choice.smoother(self.data).loo_residuals(self.runner)
        suspects, pairs = patterns(self.data.x, residuals, self.data.weights)
        pool = [
            j for j in dict.fromkeys([*candidates, *suspects]) if j not in choice.curved
        ]
        groups = [tuple(j for j in pair if j not in choice.curved) for pair in pairs]
        groups += [g for size in (2, 3) for g in combinations(pool[:PARTNERS], size)]
        singles: list[tuple[int, ...]] = [(j,) for j in pool]
        for additions in (singles, [g for g in groups if g]):
            for trial in self.promising(choice, additions, suspects):
                trial = self.settled(trial)
                if trial.score < choice.score and self.convincing(trial, residuals):
                    return trial
        return None

    def convincing(self, trial: Choice, before: Floats) -> bool:
        """A paired test of the rows' squared leave-one-out residuals."""
        after = trial.smoother(self.data).loo_residuals(self.runner)
        gains = self.data.weights * (before**2 - after**2)
        return bool(gains.sum() > CONVINCING * np.linalg.norm(gains))

    def backward(self, choice: Choice) -> Choice:
        """Drop from the kernel what later variables have made needless."""
        while len(choice.curved) > 1:
            trials = [self.scored(self.without(choice, j)) for j in choice.curved]
            trial = self.settled(min(trials, key=lambda trial: trial.score))
            if trial.score >= choice.score:
                break
            choice = trial
        return choice

    def promising(
        self, choice: Choice, additions: list[tuple[int, ...]], suspects: list[int]
    ) -> list[Choice]:
        """The two best additions, each at the best of a few rough bandwidths."""
        sample = replace(self, data=self.data.thinned(RANKING_ROWS))
        trials = []
        for group in additions:
            best = choice
            for h in TRIAL_BANDWIDTHS:
                trial = sample.scored(self.including(choice, group, h))
                if best is choice or trial.score < best.score:
                    best = trial
                elif len(group) > 1 or group[0] not in suspects:
                    break
            trials.append(best)
        return sorted(trials, key=lambda trial: trial.score)[:2]

    def including(self, choice: Choice, group: tuple[int, ...], h: float) -> Choice:
        # A factor's distances are all 0 or 1, so its useful bandwidths are wider.
        added = [np.sqrt(h) if self.data.levels[j] else h for j in group]
        absorbed = group if self.data.degree == 1 else ()
        return replace(
            choice,
            curved=choice.curved + group,
            bandwidths=np.r_[choice.bandwidths, added],
            linear=tuple(j for j in choice.linear if j not in absorbed),
        )

    def without(self, choice: Choice, variable: int) -> Choice:
        moved = (variable,) if self.linear and variable not in choice.linear else ()
        return replace(
            choice,
            curved=tuple(j for j in choice.curved if j != variable),
            bandwidths=choice.bandwidths[np.array(choice.curved) != variable],
            linear=choice.linear + moved,
        )

    def settled(self, choice: Choice) -> Choice:
        """Polish the bandwidths, and choose the linear part again."""
        for _ in range(3):
            polished = choice.smoother(self.data).polished(self.runner)
            before = set(choice.linear)
            choice = replace(choice, bandwidths=polished.bandwidths)
            choice = self.scored(choice, reselect=True)
            if set(choice.linear) == before:
                break
        return choice

    def scored(self, choice: Choice, reselect: bool = False) -> Choice:
        """The choice with its coefficients and its penalised leave-one-out error."""
        problem = least_squares(self.data, choice.smoother(self.data), self.runner)
        linear = choice.linear
        if reselect and self.linear:
            absorbed = choice.curved if self.data.degree == 1 else ()
            allowed = (j for j in range(len(self.data.levels)) if j not in absorbed)
            linear = problem.stepwise(linear, allowed)
        # Leave-one-out error already counts 2 for each degree of freedom.
        curved = list(choice.curved)
        penalty = np.sum(problem.penalties[curved] - 2 * problem.df[curved] + 2)
        return replace(
            choice,
            linear=linear,
            coefficients=problem.solve(linear),
            score=problem.score(linear) + penalty,
        )


def on_all_rows(data: Smoother, choice: Choice, linear: bool, runner: Runner) -> Choice:
    """Carry a choice made on `TUNING_ROWS` rows over to all of them."""
    if np.count_nonzero(data.weights) <= TUNING_ROWS:
        return choice
    bandwidths = choice.smoother(data).polished(runner).bandwidths
    choice = replace(choice, bandwidths=bandwidths)
    return Refinement(data, linear, runner).scored(choice, reselect=True)
