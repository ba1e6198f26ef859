"""MEKRO and IFBIS under random row weights.

A draw chooses among the columns that the fit tried. It does not screen again.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ..._inference import Refit, RowWeights
from ..._runtime.arrays import Bools, Floats
from ..._runtime.parallel import SERIAL, Runner
from ..bootstrap import KernelResampler, PartlyLinear
from ..inclusion import NONE, Losses, resample_losses
from ..smoothing.smoother import TUNING_ROWS
from .columns import ScreenedColumns
from .fbis import prepare_screen
from .importance import standardise
from .mekro import MEKROProblem
from .refinement import ENTRY_BANDWIDTH, Refiner, complexity_penalty
from .selection import SelectionSettings, SelectionState


class SelectionResampler(KernelResampler):
    """``tried`` has the columns ``state.selection.candidates``, at the fitted rows."""

    def __init__(
        self,
        state: SelectionState,
        settings: SelectionSettings,
        tried: Floats,
        unit: Callable[[Floats], Floats],
        weights: RowWeights,
        runner: Runner,
    ) -> None:
        smoother, selection = state.smoother, state.selection
        variables = range(len(smoother.levels))
        model = PartlyLinear(smoother, variables, smoother.bandwidths, ())
        super().__init__(model, unit, weights)
        self.state, self.settings, self.losses = state, settings, None
        self.candidates = list(selection.candidates)
        self.rows = smoother.spread_rows(TUNING_ROWS)
        names = [state.labels[j] for j in self.candidates]
        self.columns = ScreenedColumns.of(
            tried[self.rows], np.array(state.levels, dtype=np.intp), names
        )
        self.sample = smoother.thinned(TUNING_ROWS)
        if settings.refine and weights.plan.inclusion and self.candidates:
            y, given = self.sample.y, self.sample.weights
            screen = prepare_screen(
                self.columns,
                y,
                given,
                settings.search.screening,
                0,
                groups=self.sample.groups,
            )
            kept = [self.candidates.index(j) for j in selection.variables]
            neighbour = partial(
                _neighbour,
                Refiner(screen, standardise(y, given), len(names)),
                dict(zip(kept, self.sample.bandwidths.tolist(), strict=True)),
                dict(zip(kept, selection.scales, strict=True)),
                len(state.labels),
            )
            x = self.columns.unit(range(len(names)), "rank").T
            self.losses = resample_losses(x, kept, neighbour, runner)

    def refit(self, draw: int) -> Refit:
        kept = np.zeros(
            len(self.state.labels) * self.weights.plan.inclusion, dtype=bool
        )
        if self.weights.plan.inclusion and self.candidates:
            kept[self.candidates] = self._kept(self.weights[draw][self.rows])
        return Refit(kept, np.empty(0))

    def estimate(self, points: Floats) -> Floats:
        return self.state.smoother.predict(points)

    def reweighted(self, weights: Floats, parameters: Floats, points: Floats) -> Floats:
        return replace(self.state.smoother, weights=weights).predict(points)

    def held_out(self) -> Floats:
        return self.state.smoother.y - self.state.smoother.loo_residuals()

    def _kept(self, weights: Floats) -> Bools:
        """Which of the candidates the refinement keeps, or else MEKRO at its budget."""
        if self.losses is not None:
            return self.losses.selection(weights)
        selection, search = self.state.selection, self.settings.search
        final = selection.rounds[selection.final]
        kept, chosen = np.zeros(len(self.candidates), dtype=bool), final.path.chosen
        if chosen.inverse_bandwidths.any():
            seen = [self.candidates.index(j) for j in final.candidates]
            x = self.columns.unit(seen, search.screening.transform)
            weights = self.sample.weights * weights
            problem = MEKROProblem.of(
                x,
                self.sample.y,
                weights,
                "bic",
                SERIAL,
                search.max_variables,
                self.sample.groups,
            )
            kept[seen] = problem.solve(chosen.budget, chosen).inverse_bandwidths > 0
        return kept


def _neighbour(
    refiner: Refiner,
    bandwidths: dict[int, float],
    scales: dict[int, str],
    columns: int,
    leaves: int,
    enters: int,
) -> Losses:
    start = {j: h for j, h in bandwidths.items() if j != leaves}
    if enters != NONE:
        start[enters] = bandwidths.get(leaves, ENTRY_BANDWIDTH)
    total = sum(complexity_penalty(columns, count + 1) for count in range(len(start)))
    return Losses(refiner.entered(start, scales).losses + 1e-10, total)
