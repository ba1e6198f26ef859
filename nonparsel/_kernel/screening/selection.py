"""From arrays to chosen variables and a smoother, for MEKRO and for IFBIS."""

from dataclasses import dataclass

import numpy as np

from ..._runtime.arrays import Floats, Ints
from ..._runtime.parallel import SERIAL, Runner
from ..._runtime.stored import stored
from ..order import search_order
from ..smoothing.scale import candidate_scales, rescaled, scale_named
from ..smoothing.smoother import Smoother
from .columns import ScreenedColumns, canonical_rows, to_unit
from .fbis import FBISSettings, Ranking, prepare_screen, rank
from .ifbis import IFBISSettings, Round, fit_ifbis, size_limit
from .importance import standardise
from .mekro import distinct, fit_mekro
from .rescreening import Step, refine

# Beside its variables, a fit keeps at most so many columns that move only the spread.
SPREAD_COLUMNS = 3


@stored("SelectionSettings")
@dataclass(frozen=True)
class SelectionSettings:
    """With ``iterate`` the search is IFBIS; without, MEKRO on every column."""

    iterate: bool
    search: IFBISSettings
    refine: bool
    seed: int

    @property
    def rough(self) -> bool:
        """Whether IFBIS only gives refinement its start, and so may sample the rows."""
        return self.iterate and self.refine and self.search.mekro.penalty is None


@stored("Selection")
@dataclass(frozen=True, eq=False)
class Selection:
    """The variables, ascending, with a scale and bandwidth each; and how they came.

    ``rounds[final]`` is where MEKRO ended, and ``steps`` are the refinement's.
    ``candidates`` lists every column that any of those tried; ``redundant`` those
    that were constant or copies of another.
    """

    variables: tuple[int, ...]
    scales: tuple[str, ...]
    bandwidths: Floats
    degree: int
    ranking: Ranking | None
    rounds: tuple[Round, ...]
    final: int
    stop: str
    steps: tuple[Step, ...]
    candidates: tuple[int, ...]
    redundant: tuple[int, ...]


@stored("SelectionState")
@dataclass(frozen=True, eq=False)
class SelectionState:
    """``selection`` counts columns as ``labels`` does; ``used`` as the design does.

    ``levels`` counts the codes of each of ``selection.candidates``. The design of IFBIS
    has only the kept columns and `spread_columns`, so ``tried`` holds the candidates at
    the fitted rows, and ``screened_rows`` counts the rows that had a response.
    """

    labels: tuple[str, ...]
    selection: Selection
    used: tuple[int, ...]
    smoother: Smoother
    levels: tuple[int, ...]
    tried: Floats | None = None
    screened_rows: int = 0
    filled: bool = False  # whether any candidate had a gap


def select(
    columns: ScreenedColumns,
    y: Floats,
    weights: Floats,
    settings: SelectionSettings,
    runner: Runner = SERIAL,
    groups: Ints | None = None,
) -> Selection:
    """Choose variables and bandwidths. The weights are positive."""
    rows, groups = search_order(canonical_rows(columns, y, weights), groups)
    columns, y, weights = columns.reordered(rows), y[rows], weights[rows]
    search, seed = settings.search, settings.seed
    transform, ranking = search.screening.transform, None
    crowded = False
    if settings.iterate:
        largest = size_limit(search, len(y))
        ranking, rounds, final, stop = fit_ifbis(
            columns, y, weights, search, seed, runner, groups, settings.rough
        )
    else:
        largest, every = len(columns), tuple(columns.by_name(range(len(columns))))
        x = columns.unit(every, transform)
        # A budget that the user gave is in shares of the range, so it keeps them.
        if settings.refine and transform == "minmax" and search.mekro.penalty is None:
            levels = columns.levels[list(every)]
            first = [
                scales[0] for scales in map(candidate_scales, x, levels, strict=False)
            ]
            crowded = any(scale.name != "range" for scale in first)
            x = np.ascontiguousarray(rescaled(x.T, first).T)
        path = fit_mekro(x, y, weights, search.mekro, runner, groups=groups)
        rounds, final, stop = (Round(every, every, path),), 0, "stable"
    bandwidths, degree = rounds[final].bandwidths, 0
    scales = dict.fromkeys(bandwidths, "rank" if transform == "rank" else "range")
    steps: tuple[Step, ...] = ()
    if settings.refine:
        screen = prepare_screen(
            columns, y, weights, search.screening, seed, runner, groups
        )
        bandwidths, scales, degree, steps = refine(
            screen, standardise(y, weights), bandwidths, largest, crowded
        )
    variables = tuple(sorted(bandwidths))
    tried = {j for r in rounds for j in r.candidates}.union(*(s.tried for s in steps))
    named = columns.by_name(list(tried))
    copies = np.flatnonzero(distinct(columns.unit(named, transform)) == 0)
    return Selection(
        variables,
        tuple(scales[j] for j in variables),
        np.array([bandwidths[j] for j in variables]),
        degree,
        ranking,
        rounds,
        final,
        stop,
        steps,
        tuple(sorted(tried)),
        tuple(sorted(named[k] for k in copies)),
    )


def smoother_of(
    selection: Selection,
    x: Floats,
    levels: Ints,
    y: Floats,
    weights: Floats,
    groups: Ints | None,
) -> Smoother:
    """The fit on complete rows; ``x`` holds the chosen variables in their own units."""
    values = np.ascontiguousarray(x.T)
    if selection.steps:
        unit = to_unit(values, levels, "minmax")
        placed = rescaled(
            unit.T, list(map(scale_named, selection.scales, unit, strict=False))
        )
    else:  # Without refinement there is one transform, and ranks are not smoothed.
        transform = "rank" if "rank" in selection.scales else "minmax"
        placed = to_unit(values, levels, transform).T
    return Smoother(
        placed,
        y,
        weights,
        tuple(levels.tolist()),
        selection.bandwidths,
        selection.degree,
        groups=groups,
    )


def spread_columns(
    columns: ScreenedColumns,
    selection: Selection,
    y: Floats,
    weights: Floats,
    groups: Ints | None,
    runner: Runner,
) -> list[int]:
    """Complete columns along which the residuals' size changes.

    Prediction intervals can follow the spread only in the columns that a fit keeps.
    """
    chosen = list(selection.variables)
    x, levels = columns.filled(chosen).T, columns.levels[chosen]
    residuals = smoother_of(selection, x, levels, y, weights, groups).loo_residuals(
        runner, binned=True
    )
    sizes, even = np.abs(residuals), np.ones(len(y))
    screen = prepare_screen(columns, sizes, even, FBISSettings(), 0, runner, groups)
    importance = screen.marginal(sizes, rough=True)
    ranking = rank(importance, columns, screen.bandwidth, FBISSettings())
    complete = ranking.kept[ranking.importance.rows[ranking.kept] == len(y)]
    return [j for j in complete.tolist() if j not in chosen][:SPREAD_COLUMNS]
