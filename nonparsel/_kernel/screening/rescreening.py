"""Refinement after MEKRO: screens of the residuals find the stepwise search candidates.

A local constant fit spends many degrees of freedom on each variable, so its BIC gives
up the weaker ones, and it knows nothing of how many columns were searched.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._runtime.arrays import Floats, Ints
from ..._runtime.parallel import Runner
from ..._runtime.stored import stored
from ..smoothing.scale import candidate_scales
from ..smoothing.smoother import Smoother
from ..stepwise.search import TRIAL_BANDWIDTHS, Group, Refinement
from .columns import ScreenedColumns
from .importance import Importance, Screen

# The most new columns that one screen puts forward.
LEADERS = 3


@stored("SelectionStep")
class Step(NamedTuple):
    """The columns that were tried, and the variables that the step left."""

    tried: tuple[int, ...]
    selected: tuple[int, ...]
    error: float


class Refined(NamedTuple):
    """Each variable's bandwidth and the name of its scale; and how they came."""

    bandwidths: dict[int, float]
    scales: dict[int, str]
    degree: int
    steps: tuple[Step, ...]


def refine(
    screen: Screen, y: Floats, start: dict[int, float], largest: int, also_ranks: bool
) -> Refined:
    """Improve on MEKRO's variables and bandwidths until no screen leads to more.

    With ``also_ranks``, residuals are screened by ranks as well as by ``screen``.
    """
    columns = screen.columns
    screens = [replace(screen, transform="rank")] * also_ranks + [screen]
    empty = replace(
        empty_search(y, screen.weights, screen.groups, screen.runner), largest=largest
    )
    # The search knows a column by its place among those that were tried.
    tried = columns.by_name(list(start))
    search = widened(empty, columns, tried, len(columns) * (1 + len(start)))
    choice = search.started(np.array([start[j] for j in tried]))
    steps: list[Step] = []
    leaders: list[int] = []
    while True:
        kept, residuals = [tried[k] for k in choice.curved], search.residuals(choice)
        error = float(search.data.losses(residuals).mean())
        steps.append(Step(tuple(leaders), tuple(columns.by_name(kept)), error))
        repeats = any(step.selected == steps[-1].selected for step in steps[:-1])
        if len(kept) >= largest or repeats:
            break
        kernel = choice.kernel(search.data)
        alone, pairs = _candidates(screens, residuals, kernel, kept)
        leaders = list(dict.fromkeys([*alone, *(j for _, j in pairs)]))
        if not leaders:
            break
        new = [j for j in leaders if j not in tried]
        tried += new
        search = widened(search, columns, new, len(columns) * (1 + len(kept)))
        scales = choice.scales + search.first_scales[len(choice.scales) :]
        choice = search.scored(replace(choice, scales=scales))
        places = [tuple(map(tried.index, pair)) for pair in pairs]
        choice = search.step(choice, list(map(tried.index, alone)), places) or choice
    # The error is flat in a wide bandwidth, so a search that starts there stays.
    narrow = replace(choice, bandwidths=choice.bandwidths.clip(max=TRIAL_BANDWIDTHS[0]))
    constant = replace(search, data=replace(search.data, degree=0)).settled(narrow)
    degree = int(choice.score <= constant.score + 1e-5 * len(y))
    choice = choice if degree else constant
    return Refined(
        dict(zip(kept, choice.bandwidths.tolist(), strict=True)),
        {tried[k]: choice.scales[k].name for k in choice.curved},
        degree,
        tuple(steps),
    )


def empty_search(
    y: Floats, weights: Floats, groups: Ints | None, runner: Runner
) -> Refinement:
    """A search with no linear part, and no columns yet."""
    x, weights = np.empty((len(y), 0)), weights / weights.mean()
    return Refinement(
        Smoother(x, y, weights, (), np.empty(0), groups=groups), (), False, runner
    )


def widened(
    search: Refinement, columns: ScreenedColumns, new: Sequence[int], tests: int
) -> Refinement:
    """The search with these columns too, which were the best in so many tests."""
    unit, data = columns.unit(new, "minmax"), search.data
    added = columns.levels[list(new)].tolist()
    x, levels = np.c_[data.x, unit.T], (*data.levels, *added)
    return replace(
        search,
        data=replace(data, x=x, levels=levels, bandwidths=np.ones(len(levels))),
        scales=(*search.scales, *map(candidate_scales, unit, added, strict=True)),
        screened=tests,
    )


def _candidates(
    screens: Sequence[Screen], residuals: Floats, kernel: Smoother, kept: list[int]
) -> tuple[list[int], list[Group]]:
    """Screen the residuals alone, then paired with each variable of the fit."""
    alone: list[int] = []
    pairs: list[Group] = []
    for screen in screens:
        alone += _leaders(screen.marginal(residuals, rough=True), screen.columns, kept)
        for k, x, levels in zip(kept, kernel.x.T.copy(), kernel.levels, strict=True):
            importance = screen.conditional(residuals, x, levels, rough=True)
            pairs += [(k, j) for j in _leaders(importance, screen.columns, kept)]
    return alone, list(dict.fromkeys(pairs))


def _leaders(
    importance: Importance, columns: ScreenedColumns, known: list[int]
) -> list[int]:
    """The few best new columns that beat every column of a typical permutation."""
    measure = np.round(importance.measure, 10)
    measure[known] = 0
    passed = np.flatnonzero(measure > max(importance.null.max(axis=1).mean(), 0))
    named = columns.by_name(passed.tolist())
    return sorted(named, key=lambda j: -float(measure[j]))[:LEADERS]
