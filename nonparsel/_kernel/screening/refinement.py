"""After MEKRO: a local linear fit, whose variables are checked one at a time.

A local constant fit spends many degrees of freedom on each variable, so its BIC
gives up the weaker ones, and it knows nothing of how many columns were searched.
Here a variable enters or stays only if it lowers n log(leave-one-out error) by more
than the best of p useless columns would.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._runtime.arrays import Floats
from ..._runtime.stored import stored
from ..smoothing.grid import EXACT_ROWS
from ..smoothing.group_noise import by_group
from ..smoothing.scale import candidate_scales, crowding_penalty
from ..smoothing.smoother import WIDEST, Smoother
from .importance import Importance, Screen

# Where a search starts. A pure interaction shows only at the narrower.
ENTRY_BANDWIDTH, PAIR_BANDWIDTH = 0.25, 0.15
# New columns tried in a round. Each costs a search for bandwidths.
TRIALS = 3
# A curve on one scale may be straight on another, so that is tried from here too.
STRAIGHT_BANDWIDTH = 1.0
# The share of rows in a skewed variable's far tail, whose gains may dwarf the rest.
FAR_ROWS = 0.02
# A new column is probed as a line and as a bend, and where its search would start. One
# probe must gain this share of what the polished fit has to.
PROBES, PROMISE = (WIDEST, 0.4), 0.25


class RefinedFit(NamedTuple):
    """A smoother on some columns, each on a named scale, and its left-out losses."""

    scales: dict[int, str]
    smoother: Smoother
    losses: Floats
    crowding: float  # the penalty on its scales, in twice the log-likelihood

    @property
    def error(self) -> float:
        return float(self.losses.mean()) + 1e-10

    @property
    def variables(self) -> tuple[int, ...]:
        return tuple(self.scales)

    @property
    def bandwidths(self) -> dict[int, float]:
        return dict(zip(self.scales, self.smoother.bandwidths.tolist(), strict=True))

    @property
    def narrowed(self) -> dict[int, float]:
        """A fresh start. The error is flat in a wide bandwidth, so a search stays."""
        return {j: min(h, ENTRY_BANDWIDTH) for j, h in self.bandwidths.items()}


@stored("SelectionStep")
class Step(NamedTuple):
    """The columns that were tried, and the variables that the step left."""

    tried: tuple[int, ...]
    selected: tuple[int, ...]
    error: float


@dataclass(frozen=True, eq=False)
class Refiner:
    """With ``also_ranks``, residuals are screened by ranks as well as by ``screen``."""

    screen: Screen
    y: Floats
    largest: int
    also_ranks: bool = False
    _placed: dict[int, dict[str, Floats]] = field(default_factory=dict)

    def refine(self, start: dict[int, float]) -> tuple[RefinedFit, tuple[Step, ...]]:
        """Improve on MEKRO's variables and bandwidths until no move helps."""
        fit = self.entered(start, {})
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
        constant = self.polish(current.narrowed, current.scales, degree=0)
        return _best(current, constant), tuple(steps)

    def earns_its_place(self, larger: RefinedFit, smaller: RefinedFit) -> bool:
        """Whether one more variable gains more than the search could by chance.

        The likelihood ratio overstates a gain that a few wild rows make. Four times
        the squared paired t statistic agrees with it otherwise, and does not. Real
        gains in a long tail can swamp that statistic, so it is also taken with them
        capped.
        """
        n, saved = len(self.y), smaller.losses - larger.losses
        ratio = n * np.log(smaller.error / larger.error)
        paired = _paired(by_group(saved, self.screen.groups))
        if any(self.first_scale(j) != "range" for j in larger.variables):
            capped = np.minimum(saved, np.quantile(saved, 1 - FAR_ROWS))
            paired = max(
                paired,
                _paired(by_group(capped, self.screen.groups)) * (capped.mean() > 0),
            )
        bar = complexity_penalty(len(self.screen.columns), len(larger.variables))
        return bool(min(ratio, paired) > bar)

    def without_one(self, fit: RefinedFit) -> RefinedFit:
        """The fit less its weakest variable, if that does not earn its place."""
        if not fit.variables:
            return fit
        starts = [
            {k: h for k, h in fit.bandwidths.items() if k != j} for j in fit.variables
        ]
        alternatives = self.screen.runner.share(
            partial(self.build, scales=fit.scales), starts
        )
        smaller = self.polish(_best(*alternatives).bandwidths, fit.scales)
        return fit if self.earns_its_place(fit, smaller) else smaller

    def with_one_more(self, fit: RefinedFit) -> tuple[tuple[int, ...], RefinedFit]:
        """The columns tried, and the fit with the best of them that earns its place."""
        tried: tuple[int, ...] = ()
        for importance, start, bandwidth in self.screens(fit):
            leaders = self.leaders(importance, fit.variables)
            tried += tuple(j for j in leaders if j not in tried)
            trial = partial(self.trial, fit, start, bandwidth)
            alternatives = filter(None, self.screen.runner.share(trial, leaders))
            if better := [r for r in alternatives if self.earns_its_place(r, fit)]:
                return tried, _best(*better)
        return tried, fit

    def trial(
        self, fit: RefinedFit, start: dict[int, float], bandwidth: float, j: int
    ) -> RefinedFit | None:
        """The fit with column j, unless there are many rows and it shows no promise."""
        start = start | {j: bandwidth}
        gain = PROMISE * complexity_penalty(len(self.screen.columns), len(start))
        probes = (
            self.build(bandwidths, fit.scales | {j: name})
            for bandwidths in (start, *(fit.bandwidths | {j: h} for h in PROBES))
            for name in dict.fromkeys([self.first_scale(j), "range"])
        )
        bar = fit.error * np.exp(-gain / len(self.y))
        if len(self.y) > EXACT_ROWS and all(probe.error > bar for probe in probes):
            return None
        return self.entered(start, fit.scales)

    def screens(
        self, fit: RefinedFit
    ) -> Iterator[tuple[Importance, dict[int, float], float]]:
        """Screen the residuals alone, then paired with each variable of the fit.

        With each screen come the bandwidths to start from, for the fit's variables
        and for a new one. An interaction shows only if both of its own are narrow.
        """
        smoother, start = fit.smoother, fit.bandwidths
        residuals = smoother.loo_residuals(self.screen.runner, binned=True)
        passes = [replace(self.screen, transform="rank")] * self.also_ranks
        passes.append(self.screen)
        for screen in passes:
            yield screen.marginal(residuals, rough=True), start, ENTRY_BANDWIDTH
        for j, x, levels in zip(
            fit.variables, smoother.x.T, smoother.levels, strict=True
        ):
            narrow = start | {j: min(start[j], PAIR_BANDWIDTH)}
            for screen in passes:
                yield (
                    screen.conditional(residuals, x, levels, rough=True),
                    narrow,
                    PAIR_BANDWIDTH,
                )

    def leaders(
        self, importance: Importance, known: tuple[int, ...]
    ) -> tuple[int, ...]:
        """The few best new columns that beat every column of a typical permutation."""
        measure = np.round(importance.measure, 10)
        measure[list(known)] = 0
        passed = np.flatnonzero(measure > max(importance.null.max(axis=1).mean(), 0))
        named = self.screen.columns.by_name(passed.tolist())
        return tuple(sorted(named, key=lambda j: -float(measure[j]))[:TRIALS])

    def placed(self, j: int) -> dict[str, Floats]:
        """Column j on each scale that it may take, the one to start from first."""
        if j not in self._placed:
            columns = self.screen.columns
            unit = columns.unit([j], "minmax")[0]
            scales = candidate_scales(unit, columns.levels[j])
            self._placed[j] = {scale.name: scale(unit) for scale in scales}
        return self._placed[j]

    def first_scale(self, j: int) -> str:
        return next(iter(self.placed(j)))

    def entered(self, start: dict[int, float], scales: dict[int, str]) -> RefinedFit:
        """The better fit with the new variables on their first scales, or the range."""
        first = {j: self.first_scale(j) for j in start} | scales
        ranges = dict.fromkeys(start, "range") | scales
        tried = [first] if first == ranges else [first, ranges]
        return _best(*(self.polish(start, names) for names in tried))

    def retuned(self, fit: RefinedFit) -> RefinedFit:
        """Try narrow bandwidths afresh, and the other scales of uneven variables."""
        if fit.narrowed != fit.bandwidths:
            fit = _best(fit, self.polish(fit.narrowed, fit.scales))
        for j in fit.variables:
            others = [name for name in self.placed(j) if name != fit.scales[j]]
            fit = _best(fit, *(self.moved(fit, j, name) for name in others))
        return fit

    def moved(self, fit: RefinedFit, j: int, name: str) -> RefinedFit:
        """The fit with variable j on another scale."""
        scales = fit.scales | {j: name}
        starts = fit.narrowed[j], STRAIGHT_BANDWIDTH
        rough = _best(*(self.build(fit.bandwidths | {j: h}, scales) for h in starts))
        return self.polish(rough.bandwidths, scales)

    def build(
        self,
        bandwidths: dict[int, float],
        scales: dict[int, str],
        degree: int = 1,
        polished: bool = False,
    ) -> RefinedFit:
        columns, runner = self.screen.columns, self.screen.runner
        scales = {j: scales[j] for j in columns.by_name(list(bandwidths))}
        levels = columns.levels[list(scales)]
        x = np.empty((len(self.y), len(scales)), order="F")
        for k, (j, name) in enumerate(scales.items()):
            x[:, k] = self.placed(j)[name]
        smoother = Smoother(
            x,
            self.y,
            self.screen.weights / self.screen.weights.mean(),
            tuple(levels.tolist()),
            np.array([bandwidths[j] for j in scales]),
            degree,
            groups=self.screen.groups,
        )
        if polished:
            smoother = smoother.polished(runner, binned=True)
        losses = smoother.losses(smoother.loo_residuals(runner, binned=True))
        crowding = sum(
            crowding_penalty(scales[j], self.first_scale(j), h)
            for j, h in zip(scales, smoother.bandwidths.tolist(), strict=True)
        )
        return RefinedFit(scales, smoother, losses, crowding)

    def polish(
        self, bandwidths: dict[int, float], scales: dict[int, str], degree: int = 1
    ) -> RefinedFit:
        # Starts are rounded, or each search would magnify the last one's rounding.
        start = {j: 2 ** (round(8 * np.log2(h)) / 8) for j, h in bandwidths.items()}
        return self.build(start, scales, degree, polished=True)


def complexity_penalty(columns: int, variables: int) -> float:
    """What the last of so many variables must gain, in twice the log-likelihood.

    Each column is tried alone and beside each variable. The best of m chi-squares is
    near 2 log m, and 4 more is two of its scales.
    """
    return float(2 * np.log(columns * variables) + 4)


def _paired(gains: Floats) -> float:
    return float(4 * len(gains) * gains.mean() ** 2 / max(gains.var(), 1e-300))


def _best(*fits: RefinedFit) -> RefinedFit:
    """The first of those with the lowest penalised error, to rounding."""
    errors = np.array([f.error * np.exp(f.crowding / len(f.losses)) for f in fits])
    return fits[int(np.argmax(errors <= errors.min() * (1 + 1e-5)))]
