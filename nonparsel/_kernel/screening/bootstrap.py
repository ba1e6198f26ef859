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
from ..inclusion import ResampledLosses, resample_losses
from ..smoothing.scale import scale_named
from ..smoothing.smoother import TUNING_ROWS
from ..stepwise.choice import Choice
from ..stepwise.neighbours import neighbour
from .columns import ScreenedColumns
from .importance import standardise
from .mekro import MEKROProblem
from .rescreening import empty_search, widened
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
            self.losses = self._neighbours(runner)

    def _neighbours(self, runner: Runner) -> ResampledLosses:
        selection, every = self.state.selection, range(len(self.candidates))
        kept = tuple(map(self.candidates.index, selection.variables))
        y, weights = self.sample.y, self.sample.weights
        search = empty_search(
            standardise(y, weights), weights, self.sample.groups, SERIAL
        )
        search = widened(
            search, self.columns, every, len(self.state.labels) * (1 + len(kept))
        )
        scales = {
            k: scale_named(name, search.data.x[:, k])
            for k, name in zip(kept, selection.scales, strict=True)
        }
        choice = Choice(
            kept, self.sample.bandwidths, (), np.empty(0), search.first_scales
        )
        choice = search.settled(search.scored(choice.moved(scales)))
        x = self.columns.unit(every, "rank").T
        return resample_losses(x, kept, partial(neighbour, search, choice), runner)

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
