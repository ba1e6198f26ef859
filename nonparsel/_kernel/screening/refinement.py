"""After MEKRO: a local linear fit, whose variables are checked one at a time.

A local constant fit spends many degrees of freedom on each variable, so its BIC
gives up the weaker ones, and it knows nothing of how many columns were searched.
Here a variable enters or stays only if it lowers n log(leave-one-out error) by more
than the best of p useless columns would.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._runtime.arrays import Floats
from ..._runtime.stored import stored
from ..smoother import Smoother
from .columns import mixed_unit
from .importance import Importance, Screen

# In ranges, where a search starts. A pure interaction shows only at the narrower.
ENTRY_BANDWIDTH, PAIR_BANDWIDTH = 0.25, 0.15
# New columns tried in a round. Each costs a search for bandwidths.
TRIALS = 3
# Ranks only add noise to a variable whose distribution is this close to uniform.
UNEVEN = 0.15


class RefinedFit(NamedTuple):
    """A smoother on some columns, each by rank or not, and its leave-one-out losses."""

    ranked: dict[int, bool]
    smoother: Smoother
    losses: Floats

    @property
    def error(self) -> float:
        return float(self.losses.mean()) + 1e-10

    @property
    def variables(self) -> tuple[int, ...]:
        return tuple(self.ranked)

    @property
    def bandwidths(self) -> dict[int, float]:
        return dict(zip(self.ranked, self.smoother.bandwidths.tolist(), strict=True))


@stored("SelectionStep")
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

    def refine(self, start: dict[int, float]) -> tuple[RefinedFit, tuple[Step, ...]]:
        """Improve on MEKRO's variables and bandwidths until no move helps."""
        fit = self.polish(start, {j: self.enters_by_rank(j) for j in start})
        steps: list[Step] = []
        tried: tuple[int, ...] = ()
        while all(fit.variables != step.selected for step in steps):
            current = self.retuned(fit)
            steps.append(Step(tried, current.variables, current.error))
            tried, fit = (), self.without_one(current)
            if fit is current and len(fit.variables) < self.largest:
                tried, fit = self.with_one_more(current)
        if tried:
            steps.append(Step(tried, current.variables, current.error))
        constant = self.polish(current.bandwidths, current.ranked, degree=0)
        return _best(current, constant), tuple(steps)

    def earns_its_place(self, larger: RefinedFit, smaller: RefinedFit) -> bool:
        """Whether one more variable gains more than the search could by chance.

        The likelihood ratio overstates a gain that a few wild rows make. Four times
        the squared paired t statistic agrees with it otherwise, and does not.
        """
        n, saved = len(self.y), smaller.losses - larger.losses
        ratio = n * np.log(smaller.error / larger.error)
        paired = 4 * n * saved.mean() ** 2 / max(saved.var(), 1e-300)
        bar = complexity_penalty(len(self.screen.columns), len(larger.variables))
        return bool(min(ratio, paired) > bar)

    def without_one(self, fit: RefinedFit) -> RefinedFit:
        """The fit less its weakest variable, if that does not earn its place."""
        if not fit.variables:
            return fit
        alternatives = [
            self.build({k: h for k, h in fit.bandwidths.items() if k != j}, fit.ranked)
            for j in fit.variables
        ]
        smaller = self.polish(_best(*alternatives).bandwidths, fit.ranked)
        return fit if self.earns_its_place(fit, smaller) else smaller

    def with_one_more(self, fit: RefinedFit) -> tuple[tuple[int, ...], RefinedFit]:
        """The columns tried, and the fit with the best of them that earns its place."""
        tried: tuple[int, ...] = ()
        for importance, start, bandwidth in self.screens(fit):
            leaders = self.leaders(importance, fit.variables)
            tried += tuple(j for j in leaders if j not in tried)
            alternatives = [
                self.polish(
                    start | {j: bandwidth}, fit.ranked | {j: self.enters_by_rank(j)}
                )
                for j in leaders
            ]
            if better := [r for r in alternatives if self.earns_its_place(r, fit)]:
                return tried, _best(*better)
        return tried, fit

    def screens(
        self, fit: RefinedFit
    ) -> Iterator[tuple[Importance, dict[int, float], float]]:
        """Screen the residuals alone, then paired with each variable of the fit.

        With each screen come the bandwidths to start from, for the fit's variables
        and for a new one. An interaction shows only if both of its own are narrow.
        """
        smoother, start = fit.smoother, fit.bandwidths
        residuals = smoother.loo_residuals(self.screen.runner)
        yield self.screen.marginal(residuals), start, ENTRY_BANDWIDTH
        for j, x, levels in zip(
            fit.variables, smoother.x.T, smoother.levels, strict=True
        ):
            narrow = start | {j: min(start[j], PAIR_BANDWIDTH)}
            yield self.screen.conditional(residuals, x, levels), narrow, PAIR_BANDWIDTH

    def leaders(
        self, importance: Importance, known: tuple[int, ...]
    ) -> tuple[int, ...]:
        """The few best new columns that beat every column of a typical permutation."""
        measure = np.round(importance.measure, 10)
        measure[list(known)] = 0
        passed = np.flatnonzero(measure > max(importance.null.max(axis=1).mean(), 0))
        named = self.screen.columns.by_name(passed.tolist())
        return tuple(sorted(named, key=lambda j: -float(measure[j]))[:TRIALS])

    def is_uneven(self, j: int) -> bool:
        columns = self.screen.columns
        gaps = columns.unit([j], "rank") - columns.unit([j], "minmax")
        return bool(np.abs(gaps).max() > UNEVEN)

    def enters_by_rank(self, j: int) -> bool:
        return self.screen.transform == "rank" and self.is_uneven(j)

    def retuned(self, fit: RefinedFit) -> RefinedFit:
        """Try narrow bandwidths afresh, and the other scale for uneven variables.

        The error is flat in a wide bandwidth, so polishing alone never narrows one.
        """
        narrow = {j: min(h, ENTRY_BANDWIDTH) for j, h in fit.bandwidths.items()}
        if narrow != fit.bandwidths:
            fit = _best(fit, self.polish(narrow, fit.ranked))
        for j in filter(self.is_uneven, fit.variables):
            start = fit.bandwidths | {j: min(fit.bandwidths[j], ENTRY_BANDWIDTH)}
            fit = _best(fit, self.polish(start, fit.ranked | {j: not fit.ranked[j]}))
        return fit

    def build(
        self,
        bandwidths: dict[int, float],
        ranked: dict[int, bool],
        degree: int = 1,
        polished: bool = False,
    ) -> RefinedFit:
        columns, runner = self.screen.columns, self.screen.runner
        flags = {j: ranked[j] for j in columns.by_name(list(bandwidths))}
        levels = columns.levels[list(flags)]
        smoother = Smoother(
            mixed_unit(columns.filled(list(flags)), levels, list(flags.values())),
            self.y,
            self.screen.weights / self.screen.weights.mean(),
            tuple(levels.tolist()),
            np.array([bandwidths[j] for j in flags]),
            degree,
        )
        if polished:
            smoother = smoother.polished(runner)
        return RefinedFit(
            flags, smoother, smoother.weights * smoother.loo_residuals(runner) ** 2
        )

    def polish(
        self, bandwidths: dict[int, float], ranked: dict[int, bool], degree: int = 1
    ) -> RefinedFit:
        # Starts are rounded, or each search would magnify the last one's rounding.
        start = {j: 2 ** (round(8 * np.log2(h)) / 8) for j, h in bandwidths.items()}
        return self.build(start, ranked, degree, polished=True)


def complexity_penalty(columns: int, variables: int) -> float:
    """What the last of so many variables must gain, in twice the log-likelihood.

    Each column is tried alone and beside each variable. The best of m chi-squares is
    near 2 log m, and 4 more is two of its scales.
    """
    return float(2 * np.log(columns * variables) + 4)


def _best(*fits: RefinedFit) -> RefinedFit:
    """The first of those with the lowest error, to rounding."""
    lowest = min(fit.error for fit in fits)
    return next(fit for fit in fits if fit.error <= lowest * (1 + 1e-5))
