"""The whole rodeo on plain arrays: linear part, noise level, search, refinement."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..._rows import subsample
from ..._runtime.arrays import Floats
from ..._runtime.parallel import SERIAL, Runner
from ..._runtime.stored import stored
from ..smoother import TUNING_ROWS, Smoother
from .linear import RESOLUTION, lasso, least_squares
from .pairs import pair_sigma
from .refinement import Choice, Refinement, on_all_rows
from .search import Rule, Trace, global_rodeo, greedy_rodeo, local_paths, median_rodeo

SEARCHES = {"global": global_rodeo, "local": median_rodeo, "greedy": greedy_rodeo}
# Evaluation points: enough for a stable median, since each costs a pass a step.
POINTS = 100
FAR = 1e6  # in ranges; beyond it, squared distances would lose the data altogether
# The most times that the noise level is estimated again from the variables kept.
ROUNDS = 4
# After refinement, local paths start at this multiple of the polished bandwidths.
HEADROOM = 2.0


@stored("RodeoSettings")
@dataclass(frozen=True)
class RodeoSettings:
    """The options of `Rodeo`, apart from the evaluation points."""

    variant: str = "global"
    threshold: str = "hard"
    degree: int = 1
    kernel: str = "gaussian"
    sigma: float | str | None = None
    h0: float = 1.0
    beta: float = 0.8
    cutoff: float | None = None
    linear: str | None = "lasso"
    refine: bool = True


@stored("RodeoState")
@dataclass(frozen=True, eq=False)
class RodeoState:
    """The data, the path that the rodeo took, and the fit that it led to."""

    data: Smoother
    settings: RodeoSettings
    points: Floats
    rule: Rule
    prefit: Choice  # the linear fit subtracted first, with every variable at h0
    trace: Trace
    choice: Choice  # the final fit

    @property
    def curved(self) -> list[int]:
        """The variables that were selected for the kernel."""
        if self.settings.refine:
            return sorted(self.choice.curved)
        return np.flatnonzero(self.bandwidths < self.settings.h0).tolist()

    @property
    def selected(self) -> list[int]:
        """The curved variables, and the linear ones if anything chose among them."""
        chosen = self.settings.refine or self.settings.linear == "lasso"
        return sorted({*self.curved, *(self.choice.linear if chosen else ())})

    @property
    def order(self) -> list[int]:
        """The variables in order of entry: by the lasso, and then by the rodeo."""
        first = self.prefit.linear if self.settings.linear == "lasso" else ()
        return list(dict.fromkeys([*first, *self.trace.order.tolist()]))

    def predict(self, points: Floats, runner: Runner = SERIAL) -> Floats:
        """The fit at finite points, each first moved to the nearest in the cube."""
        points = self.data.inside(points)
        line = self.data.expand(points)[0] @ self.choice.coefficients
        smoother = self.choice.smoother(self.data)
        at = points[:, list(self.choice.curved)]
        local = self.settings.variant == "local"
        if not self.choice.curved:
            return line + smoother.predict(at)
        if self.settings.threshold == "soft":
            until = None if local else self.choice.bandwidths
            return (
                line + local_paths(smoother, at, self._local_rule, runner, until).soft
            )
        h = self._local_bandwidths(smoother, at, runner) if local else None
        return line + smoother.evaluate(at, h, runner=runner).estimate

    @property
    def bandwidths(self) -> Floats:
        """The final fit's bandwidths; inf for the variables not in the kernel."""
        bandwidths = np.full(len(self.data.levels), np.inf)
        bandwidths[list(self.choice.curved)] = self.choice.bandwidths
        return bandwidths

    def local_bandwidths(self, points: Floats, runner: Runner = SERIAL) -> Floats:
        """The local rodeo's bandwidths; inf for the variables not in the kernel."""
        curved = list(self.choice.curved)
        bandwidths = np.full(points.shape, np.inf)
        bandwidths[:, curved] = self._local_bandwidths(
            self.choice.smoother(self.data), self.data.inside(points)[:, curved], runner
        )
        return bandwidths

    def derivatives(self, points: Floats, bandwidths: Floats) -> tuple[Floats, Floats]:
        """Z of (3.6) and its standard error, for the response that the search saw."""
        fits = self.prefit.smoother(self.data).evaluate(
            np.clip(points, -FAR, FAR),
            bandwidths,
            wanted=np.isfinite(bandwidths),
            limit=np.inf,
        )
        return fits.z, self.rule.sigma * fits.s

    def coefficients_under(self, weights: Floats) -> Floats:
        """The linear part's coefficients under other row weights."""
        data, choice = replace(self.data, weights=weights), self.choice
        if not choice.linear:
            return choice.coefficients
        smoother = choice.smoother(data) if self.settings.refine else None
        return least_squares(data, smoother).solve(choice.linear)

    @property
    def _local_rule(self) -> Rule:
        if not self.settings.refine:
            return self.rule
        return replace(self.rule, h0=HEADROOM * self.choice.bandwidths)

    def _local_bandwidths(self, data: Smoother, at: Floats, runner: Runner) -> Floats:
        rule = self._local_rule
        return rule.h0 * rule.beta ** local_paths(data, at, rule, runner).steps


class _Refined(NamedTuple):
    choice: Choice
    tried: list[int]  # the variables that were candidates for the kernel


def fit_rodeo(
    data: Smoother, points: Floats, settings: RodeoSettings, runner: Runner = SERIAL
) -> RodeoState:
    """Fit the rodeo, testing derivatives at ``points``."""
    data = replace(data, degree=settings.degree, kernel=settings.kernel)
    prefit = _prefit(data, settings)
    rest = prefit.smoother(data)
    pilot = None
    if settings.sigma is None:
        pilot, sigma = _pilot(data, runner)
    elif isinstance(settings.sigma, str):
        sigma = pair_sigma(rest, median=settings.sigma == "pairs-median")
    else:
        sigma = settings.sigma
    rule = _rule(data, settings, sigma)
    trace = SEARCHES[settings.variant](rest, points, rule, runner)
    if settings.refine:
        choice = _final_choice(data, settings, prefit, trace, pilot, runner)
    else:
        choice = replace(prefit, bandwidths=trace.bandwidths[trace.stop])
    return RodeoState(data, settings, points, rule, prefit, trace, choice)


def sample_points(data: Smoother, count: int, rng: np.random.Generator) -> Floats:
    """Random rows, the same ones however the data were ordered."""
    return data.x[subsample(data.row_order(), count, rng)]


def _prefit(data: Smoother, settings: RodeoSettings) -> Choice:
    """Section 6.1, with least squares on the variables that the lasso keeps."""
    problem = least_squares(data)
    everything = tuple(range(len(data.levels)))
    linear = everything if settings.linear == "ols" else ()
    if settings.linear == "lasso":
        linear = lasso(problem)
    start = np.full(len(everything), settings.h0)
    return Choice(everything, start, linear, problem.solve(linear))


def _rule(data: Smoother, settings: RodeoSettings, sigma: float) -> Rule:
    cutoff = settings.cutoff
    if cutoff is None:
        cutoff = np.sqrt(2 * np.log(np.count_nonzero(data.weights)))
    if not isinstance(settings.sigma, float):
        spread = np.std(data.y - data.y[0]) * np.sqrt(np.mean(data.weights))
        sigma = max(sigma, RESOLUTION * spread)
    return Rule(
        settings.h0, settings.beta, float(cutoff), float(sigma), settings.refine
    )


def _pilot(data: Smoother, runner: Runner) -> tuple[_Refined, float]:
    """The default fit, whose cautious search needs no sigma, and its noise level."""
    settings = RodeoSettings()
    data = replace(data.thinned(TUNING_ROWS), degree=1, kernel="gaussian")
    prefit = _prefit(data, settings)
    narrowed = _narrowed(prefit.smoother(data), _rule(data, settings, 0.0), runner)
    pilot = _refine(data, settings, _linear_only(prefit), narrowed, runner)
    smoother = pilot.choice.smoother(data)
    residuals = smoother.y - smoother.predict(smoother.x, runner)
    # Residuals are too small by 1 - leverage, and left-out ones too large by it.
    squares = data.weights @ np.abs(residuals * smoother.loo_residuals(runner))
    df = len(data.y) - int(np.count_nonzero(pilot.choice.coefficients))
    return pilot, float(np.sqrt(squares / max(df, 1)))


def _final_choice(
    data: Smoother,
    settings: RodeoSettings,
    prefit: Choice,
    trace: Trace,
    pilot: _Refined | None,
    runner: Runner,
) -> Choice:
    """Refine, without repeating what the pilot has done already."""
    narrowed, linear = trace.order.tolist(), settings.linear is not None
    sample = data.thinned(TUNING_ROWS)
    if pilot is None or not linear or settings.degree == 0:
        choice = _refine(sample, settings, _linear_only(prefit), narrowed, runner)[0]
    elif settings.kernel != "gaussian" or set(narrowed) - set(pilot.tried):
        choice = _refine(sample, settings, pilot.choice, narrowed, runner)[0]
    else:
        choice = pilot.choice
    return on_all_rows(data, choice, linear, runner)


def _refine(
    data: Smoother,
    settings: RodeoSettings,
    choice: Choice,
    narrowed: list[int],
    runner: Runner,
) -> _Refined:
    """Choose among the candidates; then look in the residuals for weaker ones."""
    refinement = Refinement(data, settings.linear is not None, runner)
    rule = _rule(data, settings, 0.0)
    tried: list[int] = []
    for _ in range(ROUNDS):
        tried = list(dict.fromkeys([*narrowed, *tried]))
        choice = refinement.search(choice, tried)
        residuals = choice.smoother(data).loo_residuals(runner)
        narrowed = _narrowed(replace(data, y=residuals), rule, runner)
        if {*tried, *choice.curved}.issuperset(narrowed):
            break
    return _Refined(choice, tried)


def _narrowed(data: Smoother, rule: Rule, runner: Runner) -> list[int]:
    points = data.x[data.spread_rows(POINTS)]
    return global_rodeo(data, points, rule, runner).order.tolist()


def _linear_only(prefit: Choice) -> Choice:
    return replace(prefit, curved=(), bandwidths=np.empty(0))
