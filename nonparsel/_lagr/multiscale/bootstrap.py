"""Multiscale surfaces under random row weights.

Calibrated draws come from a model that has every term, and every surface that REML gave
a variance. They are normal, with the covariance of one Newton step under random weights
(the sandwich), plus the prior's share, which stands for what smoothing may have cost.
"""

from functools import cached_property

import numpy as np

from ..._inference import PointDraws, Refit, Refits, Resampler, RowWeights
from ..._inference.one_sided import OneSidedRows
from ..._penalized import firth
from ..._penalized.covariance.units import MODELLED_SHARE, unit_scores
from ..._penalized.sandwich import Sandwich, row_noise
from ..._penalized.scores import Scores
from ..._rows import subsample
from ..._runtime.arrays import Bools, Floats, Ints
from ..._runtime.parallel import blocks
from ..._smooths.isotropic import BLOCK_SITES
from ..local.calibration import MOST_LEVERAGE
from ..local.estimator import kept_terms
from ..local.neighbours import Bandwidth
from .equations import Linearised, Prior, SurfacePosterior
from .estimator import optional_terms
from .selection import without_weak_terms, without_weak_variation
from .surfaces import Surfaces
from .zeros import STEP_LENGTH, STEPS, working_with_zones

# Where the units' scores would take more numbers, the model of the noise serves.
MOST_SCORES = 5e7
DESCRIPTIONS = {
    "calibrated": "Intervals are those of a fit of all terms with no exact zeros, so "
    "they have width also where a coefficient is zero.",
    "dirichlet": "Each draw decides again which terms are absent or constant.",
    "clustered": "Which terms are absent or constant is held fixed.",
}


class MultiscaleResampler(Resampler):
    """A draw's parameters are its surfaces, and its tally the terms kept by site."""

    bandwidth: Bandwidth | None = None

    def __init__(self, surfaces: Surfaces, weights: RowWeights) -> None:
        self.fit, self.weights, self.problem = surfaces, weights, surfaces.problem
        self.labels, self.places = self.problem.names, surfaces.places
        self.is_calibrated = weights.plan.scheme == "calibrated"
        self.regression = surfaces.regression()

    def description(self) -> str:
        return f"{DESCRIPTIONS[self.weights.plan.scheme]} The scales are held fixed."

    def refit(self, draw: int) -> Refit:
        kept = np.empty((0, 0), dtype=bool)
        if self.weights.plan.inclusion:
            surfaces, sites = self._refitted(draw), self.regression.sites
            values = self.fit.values(surfaces, sites.functions)
            kept = kept_terms(self.problem.model, values)
        if self.is_calibrated:
            wide = self._wide
            surfaces = wide.surfaces() + wide.arranged(wide.scale * self._steps[draw])
        return Refit(np.asarray(kept.any(axis=0)), surfaces, kept.astype(float))

    def terms(self, refits: Refits, x: Floats, chosen: Ints) -> PointDraws:
        functions, problem = self._functions(x), self.problem
        estimate = problem.in_user_units(self._values(functions))[:, chosen]
        if not self.is_calibrated:
            draws = self.fit.values(refits.parameters, functions)
            return PointDraws(estimate, problem.in_user_units(draws)[..., chosen])
        surfaces = problem.in_user_units(np.swapaxes(refits.parameters, 1, 2))
        draws = np.empty((len(chosen), len(surfaces), len(x)))
        for j, own in zip(chosen, draws, strict=True):
            used = surfaces[..., j].any(axis=0)
            np.matmul(surfaces[:, used, j], functions[used], out=own)
        return PointDraws(estimate, np.moveaxis(draws, 0, -1))

    def linear(self, refits: Refits, x: Floats) -> PointDraws:
        # A dropped variable that the new data lacks counts as typical.
        functions, problem = self._functions(x), self.problem
        covariates = np.nan_to_num(problem.scaled(problem.covariates(x)))
        estimate = (self._values(functions) * covariates).sum(axis=-1)
        if not self.is_calibrated:
            draws = self.fit.values(refits.parameters, functions)
            return PointDraws(estimate, (draws * covariates).sum(axis=-1))
        owners, used = refits.parameters.any(axis=0).nonzero()
        columns = functions[used] * covariates.T[owners]
        return PointDraws(estimate, refits.parameters[:, owners, used] @ columns)

    def held_out(self) -> Floats:
        leverage = np.minimum(self._leverage, MOST_LEVERAGE)
        return self._plain.y - self._residuals / (1 - leverage)

    def one_sided(self, refits: Refits, of_effects: bool) -> OneSidedRows | None:
        order, sample = self.weights.order, self.regression.sample
        if not self.is_calibrated or not self._separated.any():
            return None
        rows = subsample(order[self._separated[order]], firth.MOST_ROWS)
        multiple = self._separated.sum() / len(rows) / self._wide.dispersion
        return OneSidedRows(
            self.fit.family,
            sample.y[rows],
            multiple * sample.weights[rows],
            (self._plain.y - self._residuals + sample.offset)[rows],
            self._moves(refits, rows),
        )

    def _moves(self, refits: Refits, rows: Ints) -> Floats:
        """Of these rows' linear predictors from the draws' centre, draws by rows."""
        functions = self.regression.sites.functions[:, self.places[rows]]
        values = (refits.parameters - self._wide.surfaces()) @ functions
        return np.einsum("dti,it->di", values, self._plain.x[rows])

    def _functions(self, x: Floats) -> Floats:
        return self.fit.functions_at(x[:, self.problem.formula.modifiers])

    def _values(self, functions: Floats) -> Floats:
        return self.fit.values(self.fit.state.surfaces, functions)

    @cached_property
    def _plain(self) -> Linearised:
        """Near the fit, with no regard to the zones."""
        sample = self.regression.sample
        eta = np.einsum("ij,ij->i", sample.x, self.fit.params) + sample.offset
        return self.regression.working(eta, self.fit.family)

    @cached_property
    def _wide(self) -> SurfacePosterior:
        state = self.fit.state
        prior = Prior(np.ones(len(state.ranks), dtype=bool), state.wide_variances)
        return self._solved(self._plain, prior)

    def _solved(self, working: Linearised, prior: Prior) -> SurfacePosterior:
        ranks = self.fit.state.ranks * prior.varying
        return self.regression.sites.equations(working, ranks).solve(prior)

    @cached_property
    def _residuals(self) -> Floats:
        values = self.regression.sites.values(self._wide.surfaces())
        return self._plain.y - np.einsum("ij,ij->i", self._plain.x, values)

    def _columns(self, rows: Ints) -> Floats:
        return self._wide.columns(self._plain.x, self.regression.sites, rows)

    @property
    def _chunks(self) -> list[Ints]:
        rows = np.arange(len(self.places))
        return [rows[part] for part in blocks(len(rows), BLOCK_SITES)]

    @cached_property
    def _leverage(self) -> Floats:
        """Each fitted value's variance over its row's."""
        factor, covariance = self._wide.factor, self.fit.covariance
        parts = [((factor @ self._columns(r)) ** 2).sum(axis=0) for r in self._chunks]
        shared = sum(root.item() ** 2 for root in covariance.roots) if covariance else 0
        return np.concatenate(parts) / (1 / self._plain.weights + shared)

    @cached_property
    def _at_edge(self) -> Bools:
        """Rows with no events, or no failures."""
        response, family = self.problem.sample.response, self.fit.family
        is_counted = not (family.has_dispersion or family.is_bounded)
        return firth.at_edge(family, response) & is_counted

    @cached_property
    def _separated(self) -> Bools:
        """Those of them that leave their own fit in doubt."""
        variances = self._wide.dispersion * self._leverage / self._plain.weights
        return self._at_edge & (variances > firth.SEPARATED)

    def _scores(self) -> Scores:
        wide, plain, residuals = self._wide, self._plain, self._residuals
        if plain.precision is None:
            leverages, dispersion = self._leverage, wide.dispersion
            variances = dispersion * leverages / plain.weights * self._at_edge.any()
            errors = np.sqrt(plain.weights) * residuals
            noise, _ = row_noise(errors, leverages, dispersion, variances)
            noise[self._separated] = np.sqrt(dispersion)
            noise *= np.sqrt(plain.weights)
            scores = (self._columns(rows) * noise[rows] for rows in self._chunks)
            return Scores.modelled(np.asarray(sum(part @ part.T for part in scores)))
        if self.weights.count * len(wide.active) * wide.edf.sum() > MOST_SCORES:
            gram = wide.equations.gram[np.ix_(wide.active, wide.active)]
            scale = np.outer(wide.scale, wide.scale)
            return Scores.modelled(wide.dispersion * gram * scale)
        return unit_scores(
            plain.precision,
            lambda rows: np.vstack([self._columns(rows), residuals[rows]]),
            np.ones(len(wide.active)),
            wide.dispersion,
            MODELLED_SHARE,
        )

    @cached_property
    def _steps(self) -> Floats:
        """Draws by active unknowns, each over its prior deviation."""
        wide = self._wide
        prior = np.where(
            wide.equations.functions[wide.active] > 0, wide.dispersion, 0.0
        )
        sandwich = Sandwich(wide.factor, self._scores(), prior)
        return sandwich.steps(self.weights.normals(len(prior)))

    @cached_property
    def _zoned(self) -> tuple[Linearised, Floats]:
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
        multiples = np.empty(self.weights.count)
        if (units := self.weights.units) is None:
            working = working._replace(weights=working.weights * self.weights[draw])
        else:
            multiples[units] = self.weights[draw]
            working = working._replace(multiples=multiples)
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
