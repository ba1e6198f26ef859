"""After MEKRO: a local linear fit, whose variables are checked one at a time.

A local constant fit spends many degrees of freedom on each variable, so its BIC
gives up the weaker ones, and it knows nothing of how many columns were searched.
Here a variable enters or stays only if it lowers n log(leave-one-out error) by more
than the best of p useless columns would.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._arrays import Floats
from .._smoother import Smoother
from .columns import mixed_unit
from .fbis import tail_threshold
from .importance import Importance, Screen

ENTRY_BANDWIDTH = 0.25
TRIALS = 3
# Ranks are tried for a variable whose distribution is this far from uniform.
UNEVEN = 0.15


class Fit(NamedTuple):
    """A smoother on some columns, each by rank or not; ``score`` is its criterion."""

    ranked: dict[int, bool]
    smoother: Smoother
    score: float

    @property
    def variables(self) -> tuple[int, ...]:
        return tuple(self.ranked)

    @property
    def bandwidths(self) -> dict[int, float]:
        return dict(zip(self.ranked, self.smoother.bandwidths.tolist(), strict=True))


class Step(NamedTuple):
    """The columns that were tried, and the variables that the step left."""

    tried: tuple[int, ...]
    selected: tuple[int, ...]
    error: float


@dataclass(frozen=True, eq=False)
class Refiner:
    screen: Screen
    y: Floats
    largest: int

    def refine(self, start: dict[int, float]) -> tuple[Fit, tuple[Step, ...]]:
        """Improve on MEKRO's variables and bandwidths until no move helps."""
        ranked = dict.fromkeys(start, self.screen.transform == "rank")
        fit = self.rescaled(self.polish(start, ranked))
        steps = [self.step((), fit)]
        # Every move lowers the score, so the search cannot cycle.
        while True:
            tried: tuple[int, ...] = ()
            moved = self.without_one(fit)
            fewer = len(moved.ranked) < len(fit.ranked) and moved.score < fit.score
            if not fewer and len(fit.variables) < self.largest:
                tried, moved = self.with_one_more(fit)
            if moved.variables == fit.variables or moved.score >= fit.score:
                if tried:
                    steps.append(self.step(tried, fit))
                break
            fit = self.rescaled(moved)
            steps.append(self.step(tried, fit))
        constant = self.polish(fit.bandwidths, fit.ranked, degree=0)
        return _best(fit, constant), tuple(steps)

    def without_one(self, fit: Fit) -> Fit:
        bandwidths, ranked = fit.bandwidths, fit.ranked
        rivals = [
            self.build({k: h for k, h in bandwidths.items() if k != j}, ranked)
            for j in fit.variables
        ]
        best = _best(*rivals) if rivals else fit
        return self.polish(best.bandwidths, best.ranked)

    def with_one_more(self, fit: Fit) -> tuple[tuple[int, ...], Fit]:
        """Screen the residuals alone, then paired with each variable of the fit."""
        bandwidths, ranked = fit.bandwidths, fit.ranked
        smoother, tried = fit.smoother, ()
        residuals = smoother.loo_residuals(self.screen.runner)
        for k in range(-1, len(fit.variables)):
            importance = (
                self.screen.marginal(residuals)
                if k < 0
                else self.screen.conditional(
                    residuals, smoother.x[:, k], smoother.levels[k]
                )
            )
            leaders = self.leaders(importance, fit.variables + tried)
            tried += leaders
            by_rank = self.screen.transform == "rank"
            rivals = [
                self.polish(bandwidths | {j: ENTRY_BANDWIDTH}, ranked | {j: by_rank})
                for j in leaders
            ]
            if (best := _best(fit, *rivals)) is not fit:
                return tried, best
        return tried, fit

    def leaders(
        self, importance: Importance, known: tuple[int, ...]
    ) -> tuple[int, ...]:
        measure = importance.measure.copy()
        measure[list(known)] = 0
        passed = np.flatnonzero(measure > max(tail_threshold(importance.null), 0))
        named = self.screen.columns.by_name(passed.tolist())
        return tuple(sorted(named, key=lambda j: -round(measure[j], 10))[:TRIALS])

    def rescaled(self, fit: Fit) -> Fit:
        """Give each variable the scale, ranks or values, that predicts best."""
        columns = self.screen.columns
        for j in fit.variables:
            bandwidths, ranked = fit.bandwidths, fit.ranked
            gap = np.abs(columns.unit([j], "rank") - columns.unit([j], "minmax")).max()
            if gap > UNEVEN:
                fit = _best(fit, self.polish(bandwidths, ranked | {j: not ranked[j]}))
            elif ranked[j]:
                fit = _best(self.build(bandwidths, ranked | {j: False}), fit)
        return fit

    def build(
        self, bandwidths: dict[int, float], ranked: dict[int, bool], degree: int = 1
    ) -> Fit:
        columns = self.screen.columns
        variables = tuple(columns.by_name(list(bandwidths)))
        flags = {j: ranked[j] for j in variables}
        levels = columns.levels[list(variables)]
        smoother = Smoother(
            mixed_unit(columns.filled(variables), levels, list(flags.values())),
            self.y,
            self.screen.weights,
            tuple(levels.tolist()),
            np.array([bandwidths[j] for j in variables]),
            degree,
        )
        return Fit(flags, smoother, self.score(smoother))

    def polish(
        self, bandwidths: dict[int, float], ranked: dict[int, bool], degree: int = 1
    ) -> Fit:
        fit = self.build(bandwidths, ranked, degree)
        smoother = fit.smoother.polished(self.screen.runner)
        return fit._replace(smoother=smoother, score=self.score(smoother))

    def score(self, smoother: Smoother) -> float:
        # The best of p chi-squares is near 2 log p; 4 more is two of its scales.
        charge = 2 * np.log(len(self.screen.columns)) + 4
        error = smoother.loo_error(self.screen.runner) + 1e-10
        return float(len(self.y) * np.log(error) + charge * len(smoother.levels))

    def step(self, tried: tuple[int, ...], fit: Fit) -> Step:
        return Step(tried, fit.variables, fit.smoother.loo_error(self.screen.runner))


def _best(*fits: Fit) -> Fit:
    """The first of those with the lowest score, to rounding."""
    lowest = min(fit.score for fit in fits)
    return next(fit for fit in fits if fit.score <= lowest + 1e-6)
