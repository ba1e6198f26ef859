"""A multiscale fit as its result sees it."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from ..._formula import Design
from ..._reporting import Fact
from ..._runtime.arrays import Bools, Floats
from ..._runtime.parallel import Runner, blocks
from ..._runtime.wording import listing
from ..._smooths.isotropic import BLOCK_SITES
from ..checks import check_locations
from ..problem import LAGRProblem, LAGRSettings
from ..results.summary import distance_units, metric_note
from ..space import distinct
from .equations import Sites
from .estimator import MultiscaleState, fit_multiscale
from .scoring import SurfaceRegression
from .separation import half_events
from .zeros import beyond


def fit_surfaces(problem: LAGRProblem, rank: int | None = None) -> MultiscaleState:
    sites, places = distinct(problem.points)
    means = problem.centre / problem.spread
    return fit_multiscale(
        problem.sample, problem.model, sites, places, means, problem.structure, rank
    )


class Surfaces:
    """Coefficients are in the scaled units of ``problem``."""

    def __init__(
        self, design: Design, settings: LAGRSettings, state: MultiscaleState
    ) -> None:
        self.state, self.places, self.family = state, state.places, state.family
        self.problem = LAGRProblem(design, settings, state.uncentred)
        self.covariance = state.covariance
        self.converged, self.edf = state.converged, float(state.edf.sum())

    @cached_property
    def params(self) -> Floats:
        """At the fitted rows."""
        return self._at_points(self._sites)[self.places]

    @property
    def varying(self) -> Bools:
        return np.isfinite(self.state.bandwidths)

    @cached_property
    def bandwidths(self) -> Floats:
        """An intercept that only follows centred covariates has the scale of one."""
        bandwidths, problem = self.state.bandwidths.copy(), self.problem
        moves = np.abs(problem.centre / problem.spread) * self.params.std(axis=0)
        if not self.varying[0] and (moves * self.varying).any():
            bandwidths[0] = bandwidths[np.argmax(moves * self.varying)]
        return bandwidths

    def at(self, modifiers: Floats, runner: Runner) -> Floats:
        check_locations(self.problem, None, modifiers)
        centres, places = self.problem.locate(modifiers)
        return self._at_points(centres)[places]

    def functions_at(self, modifiers: Floats) -> Floats:
        centres, places = self.problem.locate(modifiers)
        return self.state.basis.at(centres)[:, places]

    def values(self, surfaces: Floats, functions: Floats) -> Floats:
        """Points by coefficients, after any leading axes of ``surfaces``."""
        return beyond(np.swapaxes(surfaces @ functions, -1, -2), self.state.zones)

    def regression(self) -> SurfaceRegression:
        state, sample = self.state, self.problem.sample
        dispersion = self.family.dispersion_range(sample.response)
        if state.separated.any():
            sample = replace(sample, y=half_events(sample, self.family))
        sites = Sites(state.basis.at(self._sites), self.places, state.basis.spectra)
        return SurfaceRegression(
            sample, sites, dispersion, self.problem.structure, self.covariance
        )

    def facts(self) -> list[Fact]:
        selects = any(self.problem.model.penalised)
        return [
            ("Effective df", self.edf),
            ("Locations", len(self._sites)),
            ("Bandwidth", "multiscale"),
            ("Bandwidth from", "REML"),
            ("Metric", self.problem.settings.metric),
            ("Selection", "terms and regions" if selects else "none"),
        ]

    def notes(self, redundant: list[str]) -> list[str]:
        state, names = self.state, np.array(self.problem.names)
        notes = [
            "A bandwidth is the distance over which a coefficient changes, in "
            f"{distance_units(self.problem)}. It is inf for a constant.",
            " ".join(redundant),
            metric_note(self.problem),
        ]
        if state.saturated.any():
            notes.append(
                f"{listing(names[state.saturated].tolist())} may vary on a finer scale "
                f"than the {state.basis.rank:,} functions of the basis can show."
            )
        if state.separated.any():
            notes.append(
                f"{listing(names[state.separated].tolist())} had no finite estimate "
                "(all-zero counts, or separation), so the effect was held finite."
            )
        return notes

    @cached_property
    def _sites(self) -> Floats:
        return distinct(self.problem.points)[0]

    def _at_points(self, points: Floats) -> Floats:
        state, parts = self.state, blocks(len(points), BLOCK_SITES)
        return np.concatenate(
            [self.values(state.surfaces, state.basis.at(points[p])) for p in parts]
        )
