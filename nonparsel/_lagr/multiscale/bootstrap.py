"""Multiscale surfaces under random row weights.

A calibrated draw is one Newton step of a model that has every term, and every surface
that REML gave a variance. The step reweighs the errors, and shrinks not to zero but to
a draw from the prior, which puts what the smoothing may have cost into the spread.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ..._inference import Refit, Refits, Resampler, RowWeights, Spread, pooled
from ..._runtime.arrays import Floats, Ints
from ..._runtime.parallel import blocks
from ..calibration import MOST_LEVERAGE
from ..estimator import kept_terms
from .basis import BLOCK_SITES
from .equations import Prior, Solution, Working
from .estimator import optional_terms
from .selection import without_weak_terms, without_weak_variation
from .surfaces import Surfaces
from .zeros import STEP_LENGTH, STEPS, working_with_zones

DESCRIPTIONS = {
    "calibrated": "Intervals are those of a fit of all terms with no exact zeros, so "
    "they have width also where a coefficient is zero.",
    "dirichlet": "Each draw decides again which terms are absent or constant.",
    "clustered": "Which terms are absent or constant is held fixed.",
}


class MultiscaleResampler(Resampler):
    """A draw's parameters are its surfaces, and its tally the terms kept by site."""

    def __init__(self, surfaces: Surfaces, weights: RowWeights) -> None:
        self.fit, self.weights, self.problem = surfaces, weights, surfaces.problem
        self.labels, self.places = self.problem.names, surfaces.places
        self.is_calibrated = weights.plan.scheme == "calibrated"
        self.regression = surfaces.regression()
        if self.is_calibrated:
            self.changes = self._changes()

    def description(self) -> str:
        return f"{DESCRIPTIONS[self.weights.plan.scheme]} The scales are held fixed."

    def refit(self, draw: int) -> Refit:
        kept = np.empty((0, 0), dtype=bool)
        if self.weights.plan.inclusion:
            surfaces, sites = self._refitted(draw), self.regression.sites
            values = self.fit.values(surfaces, sites.functions)
            kept = kept_terms(self.problem.model, values)
        if self.is_calibrated:
            surfaces = self._wide.surfaces(self.changes[draw])
        return Refit(np.asarray(kept.any(axis=0)), surfaces, kept.astype(float))

    def terms(self, refits: Refits, x: Floats, chosen: Ints) -> Spread:
        scaled, problem = self._coefficients(refits, x), self.problem
        return Spread(*(problem.in_user_units(v)[..., chosen] for v in scaled))

    def linear(self, refits: Refits, x: Floats) -> Spread:
        # A dropped variable that the new data lacks counts as typical.
        problem = self.problem
        covariates = np.nan_to_num(problem.scaled(problem.covariates(x)))
        scaled = self._coefficients(refits, x)
        return Spread(*((v * covariates).sum(axis=-1) for v in scaled))

    def held_out(self) -> Floats:
        return self._plain.y - self._residuals / (1 - self._leverage)

    def _coefficients(self, refits: Refits, x: Floats) -> Spread:
        functions = self.fit.functions_at(x[:, self.problem.formula.modifiers])
        estimate = self.fit.values(self.fit.state.surfaces, functions)
        if self.is_calibrated:
            return Spread(estimate, np.swapaxes(refits.parameters @ functions, 1, 2))
        return Spread(estimate, self.fit.values(refits.parameters, functions))

    @cached_property
    def _plain(self) -> Working:
        """Near the fit, with no regard to the zones."""
        sample = self.regression.sample
        eta = np.einsum("ij,ij->i", sample.x, self.fit.params) + sample.offset
        return self.regression.working(eta, self.fit.family)

    @cached_property
    def _wide(self) -> Solution:
        state = self.fit.state
        prior = Prior(np.ones(len(state.ranks), dtype=bool), state.wide_variances)
        return self._solved(self._plain, prior)

    def _solved(self, working: Working, prior: Prior) -> Solution:
        ranks = self.fit.state.ranks * prior.varying
        return self.regression.sites.equations(working, ranks).solve(prior)

    @cached_property
    def _residuals(self) -> Floats:
        values = self.regression.sites.values(self._wide.surfaces())
        return self._plain.y - np.einsum("ij,ij->i", self._plain.x, values)

    def _columns(self, rows: slice) -> Floats:
        """The active unknowns' columns at some rows, times their prior deviations."""
        wide, sites = self._wide, self.regression.sites
        owners, functions = wide.equations.owners, wide.equations.functions
        columns = sites.functions[:, sites.places[rows]][functions[wide.active]]
        return (
            columns * self._plain.x[rows].T[owners[wide.active]] * wide.scale[:, None]
        )

    @cached_property
    def _leverage(self) -> Floats:
        squares = [
            ((self._wide.factor @ self._columns(rows)) ** 2).sum(axis=0)
            for rows in blocks(len(self._plain.y), BLOCK_SITES)
        ]
        return np.minimum(self._plain.weights * np.concatenate(squares), MOST_LEVERAGE)

    def _changes(self) -> Floats:
        """Draws by unknowns."""
        wide, roots = self._wide, np.sqrt(self._plain.weights)
        errors = roots * self._residuals / np.sqrt(1 - self._leverage)
        scores, deviations = (
            roots * pooled(errors, wide.dispersion),
            self.weights.deviations(),
        )
        moments = np.sqrt(wide.dispersion) * self.weights.normals(len(wide.active)).T
        moments *= (wide.equations.functions[wide.active] > 0)[:, None]
        for rows in blocks(len(scores), BLOCK_SITES):
            moments += (self._columns(rows) * scores[rows]) @ deviations[rows]
        moments -= moments.mean(axis=1)[:, None]
        steps = wide.factor.T @ (wide.factor @ moments)
        values = np.tile(wide.beta, (steps.shape[1], 1))
        values[:, wide.active] += steps.T * wide.scale
        return values

    @cached_property
    def _zoned(self) -> tuple[Working, Floats]:
        """The fit's own least-squares problem, and its surfaces less that one's."""
        state, regression = self.fit.state, self.regression
        latent, solution = regression.sites.values(state.surfaces), self._wide
        errors, zoned = np.zeros_like(latent), np.flatnonzero(state.zones.any(axis=1))
        for step in range(STEPS if len(zoned) else 1):
            for j in zoned.tolist():
                change = solution.errors(j, regression.sites) - errors[:, j]
                errors[:, j] += change * (STEP_LENGTH if step else 1)
            working = working_with_zones(
                regression, latent, errors, state.zones, state.family
            )
            solution = self._solved(working, self._selected)
        return working, state.surfaces - solution.surfaces()

    @property
    def _selected(self) -> Prior:
        state = self.fit.state
        return Prior(np.abs(state.surfaces).sum(axis=1) > 0, state.variances)

    def _refitted(self, draw: int) -> Floats:
        (working, gap), state = self._zoned, self.fit.state
        working = working._replace(weights=working.weights * self.weights[draw])
        # The clustered stretch would blow up a jump in the selection.
        if self.weights.plan.scheme == "clustered":
            return self._solved(working, self._selected).surfaces() + gap
        own = self.fit.varying[:, None]
        variances = np.where(own, state.variances, state.wide_variances)
        solution = self._solved(working, self._wide.prior._replace(variances=variances))
        solution = without_weak_variation(solution, retune=False)
        optional = optional_terms(self.problem.model, state.separated)
        solution = without_weak_terms(solution, optional)
        return solution.surfaces() + gap * solution.prior.varying[:, None]
