"""The rodeo under random row weights."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ..._inference import Refit, RowWeights
from ..._runtime.arrays import Bools, Floats
from ..._runtime.parallel import SERIAL, Runner
from ..bootstrap import KernelResampler, PartlyLinear
from ..inclusion import resample_losses
from ..smoothing.smoother import TUNING_ROWS
from ..stepwise.neighbours import neighbour
from ..stepwise.search import Refinement
from .estimator import allowed_scales, fit_rodeo
from .state import RodeoState


class RodeoResampler(KernelResampler):
    """A draw's parameters are the coefficients of its linear part."""

    def __init__(
        self,
        state: RodeoState,
        unit: Callable[[Floats], Floats],
        weights: RowWeights,
        runner: Runner,
    ) -> None:
        curved = state.curved
        linear = [j for j in state.choice.linear if j not in curved]
        self.state, self.losses = state.without_scales(), None
        model = PartlyLinear(self.state.data, curved, state.bandwidths[curved], linear)
        super().__init__(model, partial(_on_scale, state, unit), weights)
        self.rows = state.data.spread_rows(TUNING_ROWS)
        if state.settings.refine and weights.plan.inclusion:
            sample = state.data.thinned(TUNING_ROWS)
            widened = state.choice.smoother(state.data).thinned(TUNING_ROWS).bandwidths
            scales = allowed_scales(state.data, state.settings)
            has_lines = state.settings.linear is not None
            refinement = Refinement(sample, scales, has_lines, SERIAL)
            choice = replace(state.choice, bandwidths=widened)
            moved = partial(neighbour, refinement, choice)
            x = sample.rescaled(refinement.first_scales).x
            self.losses = resample_losses(x, state.selected, moved, runner)

    def refit(self, draw: int) -> Refit:
        weights = self.row_weights(draw)
        coefficients = np.empty(0)
        if not self.calibrated:
            coefficients = self.state.coefficients_under(weights)
        return Refit(self._kept(draw, weights), coefficients)

    def estimate(self, points: Floats) -> Floats:
        return self.state.predict(points)

    def reweighted(self, weights: Floats, parameters: Floats, points: Floats) -> Floats:
        state = self.state
        data = replace(state.data, weights=weights)
        choice = replace(state.choice, coefficients=parameters)
        if self.weights.plan.scheme == "clustered":  # The stretch would blow up a jump.
            state = replace(
                state,
                settings=replace(state.settings, variant="global", threshold="hard"),
            )
        return replace(state, data=data, choice=choice).predict(points)

    def held_out(self) -> Floats:
        data = self.state.data
        return data.y - self.state.choice.smoother(data).loo_residuals()

    def _kept(self, draw: int, weights: Floats) -> Bools:
        state = self.state
        if not self.weights.plan.inclusion:
            return np.empty(0, dtype=bool)
        if self.losses is not None:
            return self.losses.selection(self.weights[draw][self.rows])
        settings = replace(state.settings, sigma=state.rule.sigma)
        again = fit_rodeo(replace(state.data, weights=weights), state.points, settings)
        return np.isin(np.arange(len(state.data.levels)), again.selected)


def _on_scale(state: RodeoState, unit: Callable[[Floats], Floats], x: Floats) -> Floats:
    return state.on_scale(unit(x))
