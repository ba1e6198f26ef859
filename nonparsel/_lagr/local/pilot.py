"""Intervals for a fit with one bandwidth, from a multiscale fit of the same model.

A window holds too few groups, runs of a series or events to show its own error. The
multiscale fit sees all the rows at once.
"""

import numpy as np

from ..._formula import Design
from ..._inference import PointDraws, Refits, RowWeights
from ..._runtime.arrays import Floats, Ints
from ..._runtime.parallel import SERIAL
from ..checks import MOST_SURFACES
from ..multiscale.bootstrap import MultiscaleResampler
from ..multiscale.estimator import MultiscaleState
from ..multiscale.separation import events, with_half_events
from ..multiscale.surfaces import Surfaces, fit_surfaces
from .windows import Windows


def pilot_for(windows: Windows, fewest_events: int) -> MultiscaleState | None:
    """The multiscale fit, if rows are dependent, events few, or a term separates."""
    problem, family = windows.problem, windows.family
    sample = problem.sample
    if windows.state.pilot or family.has_dispersion or not fewest_events:
        return windows.state.pilot
    if len(problem.names) > MOST_SURFACES:
        return None
    is_few = events(sample, family) < fewest_events
    bounds = family.dispersion_range(sample.response)
    if is_few or with_half_events(sample, family, bounds)[2].any():
        return fit_surfaces(problem)
    return None


class PilotResampler(MultiscaleResampler):
    """The pilot's draws, about which the estimates remain those of the windows."""

    def __init__(
        self,
        design: Design,
        windows: Windows,
        pilot: MultiscaleState,
        weights: RowWeights,
    ) -> None:
        super().__init__(Surfaces(design, windows.problem.settings, pilot), weights)
        self.windows, self.bandwidth = windows, windows.state.bandwidth

    def description(self) -> str:
        return (
            "A window holds too few independent units or events to show its own error, "
            "so intervals and inclusion come from a multiscale fit of all terms."
        )

    def terms(self, refits: Refits, x: Floats, chosen: Ints) -> PointDraws:
        estimate = self.windows.problem.in_user_units(self._estimate(x))[:, chosen]
        return PointDraws(
            estimate, super().terms(refits, x, chosen).draws + 0 * estimate
        )

    def linear(self, refits: Refits, x: Floats) -> PointDraws:
        problem = self.windows.problem
        covariates = np.nan_to_num(problem.scaled(problem.covariates(x)))
        estimate = (covariates * self._estimate(x)).sum(axis=1)
        return PointDraws(estimate, super().linear(refits, x).draws + 0 * estimate)

    def _estimate(self, x: Floats) -> Floats:
        """NaN beyond a fixed radius, which makes the draws NaN there too."""
        problem, modifiers = self.windows.problem, x[:, self.problem.formula.modifiers]
        return problem.coefficients_at(self.windows.state, modifiers, SERIAL)[0]
