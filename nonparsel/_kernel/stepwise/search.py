"""Choose variables, scales and bandwidths by penalised leave-one-out error.

Each variable must earn its place, either in the kernel or, more cheaply, in a linear
part, and on the scale that suits it. The method that calls this finds the candidates.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations

import numpy as np

from ..._runtime.arrays import Floats
from ..._runtime.parallel import Runner
from ..smoothing.group_noise import by_group, decorrelated
from ..smoothing.scale import RANGE, Candidates, Scale, crowding_penalty
from ..smoothing.smoother import TUNING_ROWS, Smoother
from .choice import Choice
from .linear import Line, choose_lines, degrees_of_freedom, least_squares, penalties
from .patterns import patterns

# Candidates are ranked on this many rows, or this share if it is more, before the best
# is judged on all.
RANKING_ROWS, RANKING_SHARE = 800, 0.25
# From a gentle bend to a narrow peak. The best is then polished.
TRIAL_BANDWIDTHS = (0.3, 0.12, 0.05, 0.02, 0.008)
# With no linear part, a line is tried in the kernel, at this bandwidth.
STRAIGHT_BANDWIDTH = 1.0
# Pure interactions are sought among this many of the leading candidates.
PARTNERS = 4
# A gain must be this many standard errors, lest a few lucky rows have made it.
CONVINCING = 1.645

# Variables that enter the kernel together.
Group = tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Refinement:
    """A forward search with backward steps, on one set of rows."""

    data: Smoother
    scales: Candidates
    linear: bool  # whether there is a linear part
    runner: Runner
    approximate: bool = True  # whether shortcuts may be taken with many rows
    screened: int = 0  # the tests that chose the variables, if they were more
    largest: float = np.inf  # the most variables in the kernel

    @property
    def first_scales(self) -> tuple[Scale, ...]:
        return tuple(scales[0] for scales in self.scales)

    def residuals(self, choice: Choice) -> Floats:
        smoother = choice.smoother(self.data)
        return smoother.loo_residuals(self.runner, binned=self.approximate)

    @cached_property
    def penalties(self) -> Floats:
        """What each variable must gain, in twice the log-likelihood."""
        df, rows = degrees_of_freedom(self.data.levels), self.data.weights > 0
        tests = max(self.screened, len(df))
        return penalties(df, tests, int(rows.sum()), self.data.groups)

    @cached_property
    def sample(self) -> Refinement:
        rows = max(RANKING_ROWS, int(RANKING_SHARE * len(self.data.y)))
        return replace(self, data=self.data.thinned(rows))

    def each[T](self, fit: Callable[[T], Choice], items: list[T]) -> Iterable[Choice]:
        """A thread cannot be interrupted, so it takes whole fits only of few rows."""
        few = len(self.data.y) <= TUNING_ROWS
        return self.runner.share(fit, items) if few else map(fit, items)

    def search(self, choice: Choice, candidates: Sequence[int]) -> Choice:
        choice = self.settled(choice)
        for _ in range(2 * len(self.data.levels)):
            if (better := self.step(choice, candidates)) is None:
                break
            choice = better
        return choice

    def started(self, bandwidths: Floats) -> Choice:
        """The best that can be made of a kernel in all of the variables."""
        every = tuple(range(len(bandwidths)))
        none = self.scored(Choice((), np.empty(0), (), np.empty(0), self.first_scales))
        starts = [
            replace(start, curved=every, bandwidths=bandwidths)
            for start in self.entry_scales(none, every)
        ]
        return self.backward(self.rescaled(_best(map(self.settled, starts))))

    def step(
        self, choice: Choice, candidates: Sequence[int], pairs: Sequence[Group] = ()
    ) -> Choice | None:
        """A better choice, if there is one. ``pairs`` may act only together."""
        better = self.forward(choice, candidates, pairs)
        return better and self.backward(self.rescaled(better))

    def forward(
        self, choice: Choice, candidates: Sequence[int], pairs: Sequence[Group]
    ) -> Choice | None:
        """Add one variable to the kernel or, failing that, an interacting few."""
        residuals = self.residuals(choice)
        data, own = self.data, residuals
        if data.groups is not None:
            # What groups share would show as a pattern. Without it a real bend may
            # not show, so each line is a candidate.
            own = decorrelated(residuals, data.weights, data.groups)
            candidates = [*candidates, *choice.linear]
        suspects, suspect_pairs = patterns(data.x, own, data.weights)
        pool = [
            j for j in dict.fromkeys([*candidates, *suspects]) if j not in choice.curved
        ]
        groups = [*pairs, *suspect_pairs]
        groups += [g for size in (2, 3) for g in combinations(pool[:PARTNERS], size)]
        singles: list[Group] = [(j,) for j in pool]
        room = self.largest - len(choice.curved)
        for additions in (singles, groups):
            allowed = [g for g in additions if 0 < len({*g} - {*choice.curved}) <= room]
            for trial in self.promising(choice, allowed, suspects):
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
        # Where no few rows make a gain, its likelihood ratio is near 4 t squared.
        bar = max(CONVINCING, np.sqrt(self.penalties.min()) / 2)
        return bool(gains.sum() > bar * np.linalg.norm(gains))

    def rescaled(self, choice: Choice) -> Choice:
        """Try each variable of the kernel on its other scales."""
        for j in choice.curved:
            if others := [s for s in self.scales[j] if s is not choice.scales[j]]:
                rest = self.without(choice, j)
                trials = [
                    self.sample.roughly(rest.moved({j: s}), (j,), False) for s in others
                ]
                trial = self.settled(_best(trials))
                choice = _best([choice, trial])
        return choice

    def backward(self, choice: Choice) -> Choice:
        """Drop from the kernel what later variables have made needless."""
        while choice.curved:
            smaller = [self.without(choice, j) for j in choice.curved]
            trials = self.each(self.scored, smaller)
            trial = self.settled(_best(trials))
            if trial.score >= choice.score:
                break
            choice = trial
        return choice

    def promising(
        self, choice: Choice, additions: list[Group], suspects: list[int]
    ) -> list[Choice]:
        """The two best additions, each at a rough bandwidth and scale."""

        def best_start(group: Group) -> Choice:
            thorough = len(group) == 1 and group[0] in suspects
            starts = self.entry_scales(choice, group)
            return _best(self.sample.roughly(c, group, thorough) for c in starts)

        trials = self.sample.each(best_start, additions)
        return sorted(trials, key=lambda trial: trial.score)[:2]

    def entry_scales(self, choice: Choice, group: Group) -> list[Choice]:
        """The group on its first scales, on those of its lines, and on the range."""
        group = tuple(j for j in group if j not in choice.curved)
        first = {j: self.scales[j][0] for j in group}
        lines = first | {j: choice.scales[j] for j in group if j in choice.linear}
        trials = map(choice.moved, (first, lines, dict.fromkeys(group, RANGE)))
        return list({trial.scales: trial for trial in trials}.values())

    def roughly(self, choice: Choice, group: Group, thorough: bool) -> Choice:
        """Add the group at the best trial bandwidth, or else the first minimum."""
        best = choice
        for h in TRIAL_BANDWIDTHS:
            trial = self.scored(self.including(choice, group, h))
            if best is choice or trial.score < best.score:
                best = trial
            elif not thorough:
                break
        if not self.linear and len(group) == 1:
            line = self.scored(self.including(choice, group, STRAIGHT_BANDWIDTH))
            best = _best([best, line])
        return best

    def including(self, choice: Choice, group: Group, h: float) -> Choice:
        """An interaction shows only if all of its bandwidths are narrow."""
        kernel = dict(zip(choice.curved, choice.bandwidths.tolist(), strict=True))
        for j in group:
            # A factor's distances are all 0 or 1, so its useful bandwidths are wider.
            kernel[j] = min(h**0.5 if self.data.levels[j] else h, kernel.get(j, np.inf))
        absorbed = group if self.data.degree == 1 else ()
        return replace(
            choice,
            curved=tuple(kernel),
            bandwidths=np.array(list(kernel.values())),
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
            choice.kernel(self.data),
            start,
            allowed,
            self.runner,
            self.approximate,
        )
        choice = replace(choice.moved(dict(lines)), linear=tuple(j for j, _ in lines))
        score = problem.score(choice.linear) + self.kernel_penalty(choice)
        return replace(choice, coefficients=problem.solve(choice.linear), score=score)

    def scored(self, choice: Choice) -> Choice:
        """The choice with its coefficients and its penalised leave-one-out error."""
        lines, every = np.array(choice.linear, dtype=np.intp), range(len(choice.linear))
        data = self.data.restricted(lines, np.ones(len(lines)))
        data = data.rescaled([choice.scales[j] for j in lines])
        kernel = choice.kernel(self.data)
        problem = least_squares(data, kernel, self.runner, self.approximate)
        problem = replace(problem, penalties=self.penalties[lines])
        starts, coefficients = self.data.starts, np.zeros(self.data.starts[-1])
        columns = [k for j in lines for k in range(starts[j], starts[j + 1])]
        coefficients[columns] = problem.solve(every)
        score = problem.score(every) + self.kernel_penalty(choice)
        return replace(choice, coefficients=coefficients, score=score)

    def kernel_penalty(self, choice: Choice) -> float:
        # Leave-one-out error already counts 2 for each degree of freedom.
        rest = self.penalties - 2 * degrees_of_freedom(self.data.levels) + 2
        return sum(
            rest[j] + crowding_penalty(choice.scales[j].name, self.scales[j][0].name, h)
            for j, h in zip(choice.curved, choice.bandwidths, strict=True)
        )


def _best(choices: Iterable[Choice]) -> Choice:
    return min(choices, key=lambda choice: choice.score)
