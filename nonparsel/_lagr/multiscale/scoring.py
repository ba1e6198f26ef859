"""Fisher scoring for the surfaces, with REML on each step's least-squares problem."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..._families import Family
from ..._penalized import covariance as dependent
from ..._rows import Covariance, Structure
from ..._runtime.arrays import Floats, Ints
from ..local.estimator import Sample
from .equations import Linearised, Prior, Sites, SurfacePosterior
from .scales import TOLERANCE, tune_scales

MOST_STEPS, MOST_HALVINGS = 60, 30
# Scoring ends when a step moves the fit by less than this sum of squared standard
# errors: to compare models, and for a final fit.
ROUGH, FINE = 1.0, 1e-8
# The variances are then held, or after so many steps, as they and the fit can cycle.
TUNED_STEPS = 10


class SurfaceFit(NamedTuple):
    """The surfaces, coefficients by functions, and the last step's solution."""

    surfaces: Floats
    family: Family
    solution: SurfacePosterior
    converged: bool = True


@dataclass(frozen=True, eq=False)
class SurfaceRegression:
    """The data with a basis, the bounds of the dispersion, and any dependence."""

    sample: Sample
    sites: Sites
    dispersion: tuple[float, float]
    structure: Structure | None = None
    covariance: Covariance | None = None

    def linear(self, surfaces: Floats) -> Floats:
        """The linear predictor of surfaces with no dead zone, with the offset."""
        values = self.sites.values(surfaces)
        return np.einsum("ij,ij->i", self.sample.x, values) + self.sample.offset

    def working(self, eta: Floats, family: Family) -> Linearised:
        """The least-squares approximation near a linear predictor."""
        sample = self.sample
        weights, residuals = family.working(sample.response, eta)
        y = eta - sample.offset + residuals
        weights, precision = sample.weights * weights, None
        if self.structure and self.covariance:
            precision = dependent.Precision(self.structure, weights, self.covariance)
        return Linearised(sample.x, y, weights, self.dispersion, precision)

    def with_covariance_tuned(
        self, estimate: SurfaceFit
    ) -> tuple[SurfaceRegression, float]:
        """By REML under the estimate's prior, and the gain in log-likelihood."""
        working = self.working(self.linear(estimate.surfaces), estimate.family)
        if working.precision is None:
            return self, 0.0
        solution, rows = estimate.solution, np.arange(len(working.y))
        xt = solution.columns(working.x, self.sites, rows)
        fixed = solution.equations.functions[solution.active] == 0
        own = np.ptp(xt, axis=1) > 0  # The tuner has an intercept of its own.
        problem = dependent.Regression(xt[own], working.y, fixed[own], self.dispersion)
        covariance, _, gain = dependent.tuned_covariance(
            working.precision, problem, TOLERANCE, rescale=True
        )
        return replace(self, covariance=covariance), gain

    def score(
        self,
        surfaces: Floats,
        family: Family,
        prior: Prior,
        ranks: Ints,
        tolerance: float = FINE,
        tune: bool = True,
    ) -> SurfaceFit:
        """From these surfaces. Coefficient j varies by ``ranks[j]`` functions.

        Without ``tune``, the prior and the family's shape are held.
        """
        eta, free = self.linear(surfaces), (ranks > 0) & tune
        for step in range(MOST_STEPS):
            working = self.working(eta, family)
            solution = tune_scales(self.sites.equations(working, ranks), prior, free)
            if family.is_least_squares:
                return SurfaceFit(solution.surfaces(), family, solution)
            surfaces = self._descended(surfaces, family, solution)
            prior = solution.prior
            before, eta = eta, self.linear(surfaces)
            moved = working.weights @ (eta - before) ** 2 / solution.dispersion
            if tune and family.estimates_shape:
                family, earlier = self._reshaped(eta, family, solution), family
                moved += self._change_of_weights(eta, family, earlier)
            if moved < tolerance or (step >= TUNED_STEPS and tolerance == ROUGH):
                return SurfaceFit(surfaces, family, solution)
            free = free & (moved > ROUGH) & (step < TUNED_STEPS)
        return SurfaceFit(surfaces, family, solution, converged=False)

    def _descended(
        self, start: Floats, family: Family, solution: SurfacePosterior
    ) -> Floats:
        """The step to the solution, halved until the penalised deviance falls."""
        variances, sample = solution.arranged(solution.scale**2), self.sample
        precisions = 1 / np.where(variances > 0, variances, np.inf)

        def objective(surfaces: Floats) -> float:
            eta = self.linear(surfaces)
            if not family.in_domain(eta).all():
                return np.inf
            deviance = sample.weights @ family.deviances(
                sample.response, family.mean(eta)
            )
            return float(deviance + np.sum(precisions * surfaces**2))

        inside, end = start * (variances > 0), solution.surfaces()
        # Generalised least squares lowers no deviance, so it is only kept from leaping.
        before = objective(inside) * (1 if self.structure is None else 2)
        for _ in range(MOST_HALVINGS):
            if (after := objective(end)) <= before * (1 + 1e-10) and after < np.inf:
                return end
            end = (inside + end) / 2
        return inside if before < np.inf else start

    def _reshaped(
        self, eta: Floats, family: Family, solution: SurfacePosterior
    ) -> Family:
        """Constants are not allowed for, so that alone they give maximum likelihood."""
        sample, edf = self.sample, solution.edf[solution.equations.functions > 0].sum()
        return family.with_shape_fitted(
            sample.response, family.mean(eta), sample.weights, edf
        )

    def _change_of_weights(self, eta: Floats, new: Family, old: Family) -> float:
        """The squared change in the rows' working weights, as a share of each."""
        now, then = (
            family.working(self.sample.response, eta)[0] for family in (new, old)
        )
        return float(np.sum(np.log(now / then) ** 2))
