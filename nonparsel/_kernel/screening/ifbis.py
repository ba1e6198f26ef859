"""Iterative FBIS: screen, select by MEKRO, and screen again given the fit."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..._rows import subsample
from ..._runtime.arrays import Floats, Ints
from ..._runtime.parallel import SERIAL, Runner
from ..._runtime.stored import stored
from ..smoothing.grid import EXACT_ROWS
from ..smoothing.smoother import Smoother
from .columns import ScreenedColumns, canonical_rows
from .fbis import FBISSettings, Ranking, prepare_screen, rank
from .importance import standardise
from .mekro import BudgetPath, MEKROSettings, fit_mekro, fitted_values

# A guard against wandering. The search usually repeats itself in a few rounds.
MAX_ROUNDS = 20
# The fewest and most columns admitted in a round: MEKRO slows down with each.
NEW_COLUMNS = 10, 25
# MEKRO finds the strong variables in so many rows, and refinement the rest in all.
SAMPLE_ROWS = 400


@stored("IFBISSettings")
@dataclass(frozen=True)
class IFBISSettings:
    screening: FBISSettings = field(default_factory=FBISSettings)
    mekro: MEKROSettings = field(default_factory=MEKROSettings)
    max_variables: int | None = None


@stored("IFBISRound")
class Round(NamedTuple):
    """The columns that were screened in, all that MEKRO saw, and its path on those."""

    screened: tuple[int, ...]
    candidates: tuple[int, ...]
    path: BudgetPath

    @property
    def bandwidths(self) -> dict[int, float]:
        """The bandwidth of each column that MEKRO kept."""
        pairs = zip(self.candidates, self.path.chosen.inverse_bandwidths, strict=True)
        return {j: float(1 / inverse) for j, inverse in pairs if inverse > 0}

    @property
    def selected(self) -> tuple[int, ...]:
        return tuple(self.bandwidths)


class Iteration(NamedTuple):
    """``stop`` is "stable", "size", "cycle" or "limit"; ``final`` indexes a round."""

    ranking: Ranking
    rounds: tuple[Round, ...]
    final: int
    stop: str


def fit_ifbis(
    columns: ScreenedColumns,
    y: Floats,
    weights: Floats,
    settings: IFBISSettings,
    seed: int,
    runner: Runner = SERIAL,
    groups: Ints | None = None,
    rough: bool = False,
) -> Iteration:
    """Steps 1 to 6 of Feng, Wu and Stefanski's section 4.3.

    With ``rough``, MEKRO stops sooner, and sees a sample of the rows if they are many.
    """
    rule, largest = settings.screening, size_limit(settings, len(y))
    screen = prepare_screen(columns, y, weights, rule, seed, runner, groups)
    first = ranking = rank(screen.marginal(y), columns, screen.bandwidth, rule)
    rounds: list[Round] = []
    rows = _sample(columns, y, weights, groups) if rough else np.arange(len(y))
    sampled = len(rows) < len(y)
    sample = y[rows], weights[rows]
    among = None if groups is None else groups[rows]
    selected: tuple[int, ...] = ()
    while True:
        screened = _newcomers(ranking, selected, rule, len(y))
        if rounds and not screened:
            rounds.append(rounds[-1]._replace(screened=()))
            return Iteration(first, tuple(rounds), len(rounds) - 1, "stable")
        candidates = tuple(columns.by_name(selected + screened))
        x = columns.unit(candidates, rule.transform)
        seen = np.ascontiguousarray(x[:, rows])
        path = fit_mekro(seen, *sample, settings.mekro, runner, largest, among, rough)
        rounds.append(Round(screened, candidates, path))
        selected = rounds[-1].selected
        if ending := stopping(rounds, largest):
            return Iteration(first, tuple(rounds), *ending)
        if not sampled:
            surrogate = fitted_values(x, y, weights, path.chosen, runner)
        else:
            surrogate = _left_out_fit(columns, x, y, weights, rounds[-1], runner)
        importance = screen.conditional(y, surrogate, rough=rough)
        ranking = rank(importance, columns, screen.bandwidth, rule)


def stopping(rounds: list[Round], largest: int) -> tuple[int, str] | None:
    """The round to keep and the reason to stop, if there is one."""
    *earlier, latest = [(), *(r.selected for r in rounds)]
    last = len(rounds) - 1
    if latest == earlier[-1]:
        return last, "stable"
    if len(latest) >= largest:
        return last, "size"
    if latest in earlier or len(rounds) == MAX_ROUNDS:
        best = min(range(len(rounds)), key=lambda k: rounds[k].path.chosen.criterion)
        return best, "cycle" if latest in earlier else "limit"
    return None


def size_limit(settings: IFBISSettings, n: int) -> int:
    """The paper's s0."""
    return settings.max_variables or max(int(n / np.log(n)), 2)


def sample_size(n: int) -> int:
    """The rows that MEKRO sees in a rough search. Its cost grows as the root of n."""
    return n if n <= EXACT_ROWS else int(SAMPLE_ROWS * (n / EXACT_ROWS) ** 0.25)


def _sample(
    columns: ScreenedColumns, y: Floats, weights: Floats, groups: Ints | None
) -> Ints:
    """Rows spread over the response, or all if those would be of one group."""
    if sample_size(len(y)) < len(y):
        rows = subsample(canonical_rows(columns, y, weights), sample_size(len(y)))
        if np.ptp(y[rows]) and (groups is None or np.ptp(groups[rows])):
            return rows
    return np.arange(len(y))


def _left_out_fit(
    columns: ScreenedColumns,
    x: Floats,
    y: Floats,
    weights: Floats,
    latest: Round,
    runner: Runner,
) -> Floats:
    """MEKRO's fit at every row, in linear time. ``x`` has the round's candidates."""
    levels = tuple(columns.levels[list(latest.selected)].tolist())
    kept = x[latest.path.chosen.inverse_bandwidths > 0].T
    h, y = np.array(list(latest.bandwidths.values())), standardise(y, weights)
    smoother = Smoother(kept, y, weights, levels, h, degree=0)
    return y - smoother.loo_residuals(runner, binned=True)


def _newcomers(
    ranking: Ranking, selected: tuple[int, ...], rule: FBISSettings, n: int
) -> tuple[int, ...]:
    """The best columns that passed and are not in yet.

    Without ``top`` they are held to about n / (4 log n), Fan and Lv's smaller size:
    a block of correlated columns would swamp MEKRO, and later rounds find the rest.
    """
    if rule.top is None:
        passed, count = ranking.kept, int(np.clip(n / (4 * np.log(n)), *NEW_COLUMNS))
    else:
        passed = ranking.order[ranking.importance.measure[ranking.order] != 0]
        count = rule.top
    return tuple(passed[~np.isin(passed, selected)][:count].tolist())
