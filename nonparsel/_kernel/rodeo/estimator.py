"""The whole rodeo on plain arrays: linear part, noise level, search, refinement."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._rows import subsample
from ..._runtime.arrays import Floats
from ..._runtime.parallel import SERIAL, Runner
from ..smoothing.scale import RANGE, Candidates, Scale, candidate_scales
from ..smoothing.smoother import TUNING_ROWS, Smoother
from ..stepwise.choice import Choice
from ..stepwise.linear import RESOLUTION, least_squares
from ..stepwise.search import Refinement
from .lasso import lasso
from .pairs import pair_sigma
from .search import Rule, Trace, global_rodeo, greedy_rodeo, median_rodeo
from .state import RodeoSettings, RodeoState

SEARCHES: dict[str, Callable[[Smoother, Floats, Rule, Runner], Trace]] = {
    "global": global_rodeo,
    "local": median_rodeo,
    "greedy": greedy_rodeo,
}
# Evaluation points: enough for a stable median, since each costs a pass a step.
POINTS = 100
# The most times that the residuals are searched for weaker variables.
ROUNDS = 4


def fit_rodeo(
    data: Smoother, points: Floats, settings: RodeoSettings, runner: Runner = SERIAL
) -> RodeoState:
    """Fit the rodeo, testing derivatives at ``points``."""
    data = replace(data, degree=settings.degree, kernel=settings.kernel)
    scales = allowed_scales(data, settings)
    # 1. Subtract a linear fit, which a local linear rodeo cannot see (section 6.1).
    prefit = _prefit(data, settings, (RANGE,) * len(scales))
    rest = prefit.smoother(data)
    # 2. Find the noise level: given, from close pairs (section 4.3), or from a pilot.
    sigma, pilot = _noise_level(data, rest, settings, scales, runner)
    # 3. Narrow each bandwidth while the estimate's derivative in it is significant.
    rule = replace(_rule(data, settings, sigma), shared=pilot.shared if pilot else 0.0)
    search = SEARCHES[settings.variant]
    if search is global_rodeo:
        search = partial(global_rodeo, approximate=settings.refine)
    trace = search(rest, points, rule, runner)
    # 4. The paper stops there. Refinement goes on, by leave-one-out error.
    if settings.refine:
        narrowed = trace.order.tolist()
        choice = _final_choice(data, settings, scales, prefit, narrowed, pilot, runner)
    else:
        choice = replace(prefit, bandwidths=trace.bandwidths[trace.stop])
    return RodeoState(data, settings, points, rule, prefit, trace, choice)


class _Refined(NamedTuple):
    choice: Choice
    tried: list[int]  # the variables that were candidates for the kernel
    shared: float = 0.0  # the variance that a group's residuals share, over their own


def allowed_scales(data: Smoother, settings: RodeoSettings) -> Candidates:
    """The scales that each variable may take; the paper has only the range."""
    if not settings.refine:
        return ((RANGE,),) * len(data.levels)
    return tuple(map(candidate_scales, data.x.T, data.levels, strict=False))


def sample_points(data: Smoother, count: int, rng: np.random.Generator) -> Floats:
    """Random rows, the same ones however the data were ordered."""
    return data.x[subsample(data.row_order(), count, rng)]


def _prefit(
    data: Smoother, settings: RodeoSettings, scales: tuple[Scale, ...]
) -> Choice:
    """Section 6.1, with least squares on the variables that the lasso keeps."""
    problem = least_squares(data.rescaled(scales))
    everything = tuple(range(len(data.levels)))
    linear = everything if settings.linear == "ols" else ()
    if settings.linear == "lasso":
        linear = lasso(problem)
    start = np.full(len(everything), settings.h0)
    return Choice(everything, start, linear, problem.solve(linear), scales)


def _noise_level(
    data: Smoother,
    rest: Smoother,
    settings: RodeoSettings,
    scales: Candidates,
    runner: Runner,
) -> tuple[float, _Refined | None]:
    """Sigma, and the pilot fit if it took one."""
    if settings.sigma is None:
        return _pilot(data, scales, runner, settings.refine)
    if isinstance(settings.sigma, str):
        return pair_sigma(rest, median=settings.sigma == "pairs-median"), None
    if data.groups is None:
        return settings.sigma, None
    # What the groups share is not given with sigma, so it still takes a pilot.
    return settings.sigma, _pilot(data, scales, runner, settings.refine)[1]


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


def _pilot(
    data: Smoother, scales: Candidates, runner: Runner, approximate: bool
) -> tuple[float, _Refined]:
    """The noise level of the default fit, whose cautious search needs no sigma."""
    settings = RodeoSettings()
    data = replace(data.thinned(TUNING_ROWS), degree=1, kernel="gaussian")
    refinement = Refinement(data, scales, True, runner, approximate)
    prefit = _prefit(data, settings, refinement.first_scales)
    start, rest = _linear_only(prefit), prefit.smoother(data)
    if any(scale is not RANGE for scale in prefit.scales):
        # A line in a skewed variable would otherwise pass for a curve in its ranks.
        start = refinement.with_best_lines(start)
        rest = replace(rest, y=start.smoother(data).y)
    narrowed = _narrowed(rest, _rule(data, settings, 0.0), refinement)
    pilot = _refine(refinement, settings, start, narrowed)
    smoother = pilot.choice.smoother(data)
    residuals = smoother.y - smoother.estimates(smoother.x, runner=runner)[0]
    # Residuals are too small by 1 - leverage, and left-out ones too large by it.
    left_out = refinement.residuals(pilot.choice)
    squares = data.weights @ np.abs(residuals * left_out)
    pilot = pilot._replace(shared=data.shared_ratio(left_out))
    df = len(data.y) - int(np.count_nonzero(pilot.choice.coefficients))
    return float(np.sqrt(squares / max(df, 1))), pilot


def _final_choice(
    data: Smoother,
    settings: RodeoSettings,
    scales: Candidates,
    prefit: Choice,
    narrowed: list[int],
    pilot: _Refined | None,
    runner: Runner,
) -> Choice:
    """Refine, without repeating what the pilot has done already."""
    linear = settings.linear is not None
    sample = Refinement(data.thinned(TUNING_ROWS), scales, linear, runner)
    if pilot is None or not linear or settings.degree == 0:
        choice = _refine(sample, settings, _linear_only(prefit), narrowed).choice
    elif settings.kernel != "gaussian" or set(narrowed) - set(pilot.tried):
        choice = _refine(sample, settings, pilot.choice, narrowed).choice
    else:
        choice = pilot.choice
    return replace(sample, data=data).on_all_rows(choice)


def _refine(
    refinement: Refinement, settings: RodeoSettings, choice: Choice, narrowed: list[int]
) -> _Refined:
    """Choose among the candidates; then look in the residuals for weaker ones."""
    data = refinement.data
    rule, spread = _rule(data, settings, 0.0), data.rescaled(refinement.first_scales)
    tried: list[int] = []
    for _ in range(ROUNDS):
        tried = list(dict.fromkeys([*narrowed, *tried]))
        choice = refinement.search(choice, tried)
        residuals = refinement.residuals(choice)
        narrowed = _narrowed(replace(spread, y=residuals), rule, refinement)
        if {*tried, *choice.curved}.issuperset(narrowed):
            break
    return _Refined(choice, tried)


def _narrowed(data: Smoother, rule: Rule, refinement: Refinement) -> list[int]:
    points = data.x[data.spread_rows(POINTS)]
    trace = global_rodeo(data, points, rule, refinement.runner, refinement.approximate)
    return trace.order.tolist()


def _linear_only(prefit: Choice) -> Choice:
    return replace(prefit, curved=(), bandwidths=np.empty(0))
