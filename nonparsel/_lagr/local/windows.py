"""A fit with one bandwidth as its result sees it."""

from functools import cached_property

import numpy as np

from ..._formula import Design
from ..._reporting import Fact
from ..._runtime.arrays import Floats
from ..._runtime.caller import warn
from ..._runtime.parallel import Runner, single_threaded_blas
from ...exceptions import ConvergenceWarning
from ..checks import check_locations
from ..multiscale.advice import multiscale_advice
from ..problem import LAGRProblem, LAGRSettings, LAGRState
from ..results import summary
from .bandwidth import Trial


class Windows:
    """Coefficients are in the scaled units of ``problem``."""

    def __init__(
        self, design: Design, settings: LAGRSettings, state: LAGRState
    ) -> None:
        self.state, self.places, self.family = state, state.places, settings.family
        self.problem = LAGRProblem(design, settings, pilot=state.pilot)
        self.covariance = state.pilot.covariance if state.pilot else None
        self.converged = bool(state.fits.converged.all())

    @property
    def params(self) -> Floats:
        """At the fitted rows."""
        return self.state.fits.coefficients[self.places, :, 0]

    @property
    def edf(self) -> float:
        return self._score.edf

    @property
    def bandwidths(self) -> Floats:
        return np.full(len(self.problem.names), np.median(self.state.fits.radius))

    def at(self, modifiers: Floats, runner: Runner) -> Floats:
        check_locations(self.problem, self.state.bandwidth, modifiers)
        values, converged = self.problem.coefficients_at(self.state, modifiers, runner)
        if not converged:
            warn("A local fit at a new location did not converge.", ConvergenceWarning)
        return values

    def facts(self) -> list[Fact]:
        return summary.facts(self.problem, self.state, self._score)

    def notes(self, redundant: list[str]) -> list[str]:
        return [
            self._advice,
            *summary.notes(self.problem, self.state, self._score, redundant),
        ]

    @cached_property
    def _score(self) -> Trial:
        return self.problem.score(self.state)

    @cached_property
    def _advice(self) -> str:
        if self.covariance:  # The trial fit would take the rows as independent.
            return ""
        with single_threaded_blas():
            return multiscale_advice(self.problem, self.state)
