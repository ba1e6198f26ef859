"""LAGR under random row weights (Brooks 2015, chapters 3 and 4).

No draw's coefficients are kept, since they would take rows times draws times terms.
They are found again from the draw's weights, a block of locations at a time.
"""

from functools import cached_property

import numpy as np

from ..._inference import PointDraws, Refit, Refits, Resampler, RowWeights
from ..._rows import clusters
from ..._runtime.arrays import Floats, Ints
from ..._runtime.parallel import SERIAL
from ..problem import LAGRProblem, LAGRState
from ..space import distinct
from .calibration import LocalQuadratic, working_fit
from .estimator import kept_terms
from .hyperprior import Hyperprior
from .refitting import Refitter, reweighted

# The hyperprior is mixed over at most so many bandwidths, each with as many draws.
MOST_STRATA, FEWEST_DRAWS = 10, 4
# A draw fails if more than this share of its windows do not converge.
MOST_UNCONVERGED = 0.05
DESCRIPTIONS = {
    "calibrated": "Intervals are centred on a local quadratic fit of all terms, which "
    "has less bias, so they are wide also where a coefficient is exactly zero.",
    "dirichlet": "Each draw tunes every window's penalty again.",
    "clustered": "Each window's penalty and terms are held fixed.",
}


class LAGRResampler(Resampler):
    """A draw's tally says which terms it keeps at each location."""

    def __init__(
        self,
        problem: LAGRProblem,
        state: LAGRState,
        weights: RowWeights,
        hyperprior: Hyperprior | None,
    ) -> None:
        self.problem, self.state, self.hyperprior = problem, state, hyperprior
        self.weights, self.labels = weights, problem.names
        self.places, self.bandwidth = state.places, state.bandwidth
        self.batch = int(np.clip(1500 // len(state.fits.radius), 1, 10))
        self.bandwidths = [state.bandwidth]
        if hyperprior is not None:
            count = int(np.clip(weights.plan.draws // FEWEST_DRAWS, 1, MOST_STRATA))
            values = hyperprior.strata(count)
            values = values.round() if state.bandwidth.kind == "neighbors" else values
            self.bandwidths = [
                state.bandwidth._replace(value=v) for v in values.tolist()
            ]
        self.refitters = []
        if weights.plan.inclusion:
            self.refitters = self._refitters(distinct(problem.neighbours.points)[0])

    def description(self) -> str:
        bandwidth = (
            "held fixed" if self.hyperprior is None else "drawn from its hyperprior"
        )
        return f"{DESCRIPTIONS[self.weights.plan.scheme]} The bandwidth is {bandwidth}."

    def strata(self, draws: Ints) -> Ints:
        return draws % len(self.bandwidths)

    def arrangement(self, x: Floats) -> Ints:
        """Nearby locations share one search for their neighbours."""
        points = self.problem.space.points(x[:, self.problem.formula.modifiers])
        return np.concatenate(clusters(points))

    def refit(self, draw: int) -> Refit | None:
        if not self.refitters:
            return Refit(np.empty(0, dtype=bool), np.empty(0))
        refitter = self.refitters[draw % len(self.refitters)]
        fits, _ = refitter(reweighted(self.problem.sample, self.weights[draw]))
        if np.mean(~fits.converged) > MOST_UNCONVERGED:
            return None
        kept = kept_terms(self.problem.model, fits.coefficients[:, :, 0])
        return Refit(np.asarray(kept.any(axis=0)), np.empty(0), kept.astype(float))

    def terms(self, refits: Refits, x: Floats, chosen: Ints) -> PointDraws:
        scaled = self._coefficients(refits.draws, x)
        return PointDraws(*(self.problem.in_user_units(v)[..., chosen] for v in scaled))

    def linear(self, refits: Refits, x: Floats) -> PointDraws:
        # A dropped variable that the new data lacks counts as typical.
        covariates = np.nan_to_num(self.problem.scaled(self.problem.covariates(x)))
        scaled = self._coefficients(refits.draws, x)
        return PointDraws(*((v * covariates).sum(axis=-1) for v in scaled))

    def held_out(self) -> Floats:
        fit = working_fit(self.problem, self.state, self.weights.plan.options)
        return fit.response - fit.residuals / (1 - fit.leverage)

    @cached_property
    def _quadratic(self) -> LocalQuadratic:
        return LocalQuadratic(self.problem, self.state, self.weights)

    def _refitters(self, centres: Floats) -> list[Refitter]:
        # The clustered stretch would blow up a jump in the selection.
        hold = self.weights.plan.scheme == "clustered"
        return [Refitter(self.problem, centres, h, hold) for h in self.bandwidths]

    def _coefficients(self, draws: Ints, x: Floats) -> PointDraws:
        """Scaled coefficients at the locations of these rows."""
        problem = self.problem
        modifiers = x[:, problem.formula.modifiers]
        estimate, _ = problem.coefficients_at(self.state, modifiers, SERIAL)
        values = np.full((len(draws), *estimate.shape), np.nan)
        near = np.flatnonzero(~np.isnan(estimate).any(axis=1))
        if not len(near):
            return PointDraws(estimate, values)
        centres, places = problem.locate(modifiers[near])
        strata = self.strata(draws)
        if self.weights.plan.scheme == "calibrated":
            dropped = np.zeros((len(centres), estimate.shape[1]), dtype=bool)
            dropped[places] = estimate[near] == 0
            for stratum in np.unique(strata):
                own = np.flatnonzero(strata == stratum)
                found = self._quadratic.draws(
                    centres, dropped, self.bandwidths[stratum], draws[own]
                )
                values[np.ix_(own, near)] = found[:, places]
            return PointDraws(estimate, values)
        refitters = self._refitters(centres)
        for row, draw, stratum in zip(values, draws, strata, strict=True):
            fits, _ = refitters[stratum](reweighted(problem.sample, self.weights[draw]))
            row[near] = fits.coefficients[places, :, 0]
        return PointDraws(estimate, values)
