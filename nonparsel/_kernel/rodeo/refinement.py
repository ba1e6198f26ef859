"""Choose among the variables that the rodeo narrowed, by leave-one-out error.

The rodeo's tests let some irrelevant variables through, and stop while bandwidths
are still too wide to predict well. Here each variable must earn its place, either
in the kernel or, more cheaply, in a linear part, and on the scale that suits it.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from ..._runtime.arrays import Floats
from ..._runtime.parallel import Runner
from ..._runtime.stored import stored
from ..smoothing.group_noise import by_group, decorrelated
from ..smoothing.scale import RANGE, Candidates, Scale, crowding_penalty
from ..smoothing.smoother import TUNING_ROWS, Smoother
from .linear import Line, LinearPart, choose_lines, least_squares
from .patterns import patterns

# Candidates are ranked on this many rows, before the best is judged on all.
RANKING_ROWS = 800
# From a gentle bend to a narrow peak. The best is then polished.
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
    scales: tuple[Scale, ...]  # one for every variable
    score: float = np.inf

    def smoother(self, data: Smoother) -> Smoother:
        """The kernel fit to what the linear part leaves."""
        data = data.rescaled(self.scales)
        rest = data.y - data.expand(data.x)[0] @ self.coefficients
        curved = np.array(self.curved, dtype=np.intp)
        return replace(data, y=rest).restricted(curved, self.bandwidths)

    def moved(self, scales: dict[int, Scale]) -> Choice:
        """The choice with some variables on other scales."""
        every = tuple(scales.get(j, scale) for j, scale in enumerate(self.scales))
        return replace(self, scales=every)


@dataclass(frozen=True, eq=False)
class Refinement:
    """A forward search with backward steps, on one set of rows."""

    data: Smoother
    scales: Candidates
    linear: bool  # whether there is a linear part
    runner: Runner
    approximate: bool = True  # whether shortcuts may be taken with many rows

    @property
    def first_scales(self) -> tuple[Scale, ...]:
        return tuple(scales[0] for scales in self.scales)

    def residuals(self, choice: Choice) -> Floats:
        smoother = choice.smoother(self.data)
        return smoother.loo_residuals(self.runner, binned=self.approximate)

    def search(self, choice: Choice, candidates: Sequence[int]) -> Choice:
        choice = self.settled(choice)
        for _ in range(2 * len(self.data.levels)):
            better = self.forward(choice, candidates)
            if better is None:
                break
            choice = self.backward(self.rescaled(better))
        return choice

    def forward(self, choice: Choice, candidates: Sequence[int]) -> Choice | None:
        """Add one variable to the kernel or, failing that, an interacting few."""
        residuals = self.residuals(choice)
        data, own = self.data, residuals
        if data.groups is not None:
            # What groups share would show as a pattern. Without it a real bend may
            # not show, so each line is a candidate.
            own = decorrelated(residuals, data.weights, data.groups)
            candidates = [*candidates, *choice.linear]
        suspects, pairs = patterns(data.x, own, data.weights)
        pool = [
            j for j in dict.fromkeys([*candidates, *suspects]) if j not in choice.curved
        ]
        groups = [tuple(j for j in pair if j not in choice.curved) for pair in pairs]
        groups += [g for size in (2, 3) for g in combinations(pool[:PARTNERS], size)]
        singles: list[tuple[int, ...]] = [(j,) for j in pool]
        for additions in (singles, [g for g in groups if g]):
            for trial in self.promising(choice, additions, suspects):
                trial = self.settled(trial)
                if trial.score < choice.score and (
                    self.only_bends(trial, choice) or self.convincing(trial, residuals)
                ):
                    return trial
        return None

    def only_bends(self, trial: Choice, choice: Choice) -> bool:
        """A paired test of groups has little power, and a bend adds no variable."""
        known = {*choice.curved, *choice.linear}
        return self.data.groups is not None and known >= {*trial.curved, *trial.linear}

    def convincing(self, trial: Choice, before: Floats) -> bool:
        """A paired test of the left-out losses of the rows, or of the groups."""
        after = self.residuals(trial)
        gains = self.data.losses(before) - self.data.losses(after)
        gains = by_group(gains, self.data.groups)
        return bool(gains.sum() > CONVINCING * np.linalg.norm(gains))

    def rescaled(self, choice: Choice) -> Choice:
        """Try each variable of the kernel on its other scales."""
        sample = replace(self, data=self.data.thinned(RANKING_ROWS))
        for j in choice.curved:
            if others := [s for s in self.scales[j] if s is not choice.scales[j]]:
                rest = self.without(choice, j)
                trials = [
                    sample.roughly(rest.moved({j: s}), (j,), False) for s in others
                ]
                trial = self.settled(_best(trials))
                choice = _best([choice, trial])
        return choice

    def backward(self, choice: Choice) -> Choice:
        """Drop from the kernel what later variables have made needless."""
        while len(choice.curved) > 1:
            smaller = [self.without(choice, j) for j in choice.curved]
            trials = self.runner.share(self.scored, smaller)
            trial = self.settled(_best(trials))
            if trial.score >= choice.score:
                break
            choice = trial
        return choice

    def promising(
        self, choice: Choice, additions: list[tuple[int, ...]], suspects: list[int]
    ) -> list[Choice]:
        """The two best additions, each at a rough bandwidth and scale."""
        sample = replace(self, data=self.data.thinned(RANKING_ROWS))

        def best_start(group: tuple[int, ...]) -> Choice:
            thorough = len(group) == 1 and group[0] in suspects
            starts = self.entry_scales(choice, group)
            return _best(sample.roughly(c, group, thorough) for c in starts)

        trials = self.runner.share(best_start, additions)
        return sorted(trials, key=lambda trial: trial.score)[:2]

    def entry_scales(self, choice: Choice, group: tuple[int, ...]) -> list[Choice]:
        """The group on its first scales, on those of its lines, and on the range."""
        first = {j: self.scales[j][0] for j in group}
        lines = first | {j: choice.scales[j] for j in group if j in choice.linear}
        trials = map(choice.moved, (first, lines, dict.fromkeys(group, RANGE)))
        return list({trial.scales: trial for trial in trials}.values())

    def roughly(self, choice: Choice, group: tuple[int, ...], thorough: bool) -> Choice:
        """Add the group at the best trial bandwidth, or else the first minimum."""
        best = choice
        for h in TRIAL_BANDWIDTHS:
            trial = self.scored(self.including(choice, group, h))
            if best is choice or trial.score < best.score:
                best = trial
            elif not thorough:
                break
        return best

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
            before = choice
            choice = self.with_best_lines(self.polished(choice))
            if set(choice.linear) == set(before.linear) and all(
                choice.scales[j] is before.scales[j] for j in choice.linear
            ):
                break
        return choice

    def on_all_rows(self, choice: Choice) -> Choice:
        """Carry a choice made on `TUNING_ROWS` rows over to all of them."""
        if np.count_nonzero(self.data.weights) <= TUNING_ROWS:
            return choice
        return self.with_best_lines(self.polished(choice))

    def polished(self, choice: Choice) -> Choice:
        smoother = choice.smoother(self.data)
        smoother = smoother.polished(self.runner, binned=self.approximate)
        return replace(choice, bandwidths=smoother.bandwidths)

    def with_best_lines(self, choice: Choice) -> Choice:
        """Choose the linear part's variables and their scales, and score the whole."""
        if not self.linear:
            return self.scored(choice)
        allowed = [
            Line(j, scale)
            for j, scales in enumerate(self.scales)
            for scale in (
                scales if j not in choice.curved else choice.scales[j : j + 1]
            )
            if j not in choice.curved or self.data.degree == 0
        ]
        start = [Line(j, choice.scales[j]) for j in choice.linear]
        lines, problem = choose_lines(
            self.data,
            choice.smoother(self.data),
            start,
            allowed,
            self.runner,
            self.approximate,
        )
        choice = replace(choice.moved(dict(lines)), linear=tuple(j for j, _ in lines))
        return self.scored_by(choice, problem)

    def scored(self, choice: Choice) -> Choice:
        """The choice with its coefficients and its penalised leave-one-out error."""
        data = self.data.rescaled(choice.scales)
        problem = least_squares(
            data, choice.smoother(self.data), self.runner, self.approximate
        )
        return self.scored_by(choice, problem)

    def scored_by(self, choice: Choice, problem: LinearPart) -> Choice:
        # Leave-one-out error already counts 2 for each degree of freedom.
        curved = list(choice.curved)
        penalty = np.sum(problem.penalties[curved] - 2 * problem.df[curved] + 2)
        for j, h in zip(curved, choice.bandwidths, strict=True):
            penalty += crowding_penalty(
                choice.scales[j].name, self.scales[j][0].name, h
            )
        return replace(
            choice,
            coefficients=problem.solve(choice.linear),
            score=problem.score(choice.linear) + penalty,
        )


def _best(choices: Iterable[Choice]) -> Choice:
    return min(choices, key=lambda choice: choice.score)
