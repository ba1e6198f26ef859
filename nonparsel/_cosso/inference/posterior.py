"""One prior fitted to the rows, with the covariance of its coefficients."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._families import Response
from ..._formula import Design
from ..._inference import RowWeights
from ..._inference.one_sided import OneSidedRows
from ..._penalized import Fit, Likelihood, WorkingModel
from ..._penalized.bounds import FLAT
from ..._penalized.covariance import DependentRows
from ..._penalized.covariance.units import MODELLED_SHARE
from ..._penalized.firth import SEPARATED, at_edge
from ..._penalized.leverage import row_variances
from ..._penalized.refit import sound_start
from ..._penalized.sandwich import Sandwich, has_few_alike, row_noise
from ..._penalized.scores import Noise
from ..._runtime.arrays import Bools, Floats, Ints
from ..._runtime.parallel import blocks
from ..._smooths.columns import columns_of
from ..._smooths.discretised import FEW_ROWS, DiscretisedRows
from ..._smooths.tensor_products import Basis
from ..dependence.effects import RandomEffects
from ..dependence.problems import working_model
from ..state import COSSOSettings, COSSOState
from .separation import FirthAdjustment

# With no curve, maximum likelihood stands unless it is infinite. A row's linear
# predictor then has a variance far over this.
UNBOUNDED = 1e4
# This only trades memory for speed.
WEIGHT_CELLS = 1 << 24


@dataclass(frozen=True, eq=False)
class Source:
    """A fit of the default, with a robust family's as least squares.

    ``noise`` has each row's error at unit weight, where the model alone gives it.
    """

    design: Design
    settings: COSSOSettings
    state: COSSOState
    plain_weights: Floats
    noise: Floats | None = None

    @cached_property
    def rows(self) -> DiscretisedRows:
        return DiscretisedRows(self.design.x)

    def centres(self, basis: Basis) -> Floats:
        shares = self.plain_weights / self.plain_weights.sum()
        return self.rows.sums(basis.components, shares)


class Drawn(NamedTuple):
    """Draws of a sum of terms. Its ``levels`` are at the columns' ``centres``."""

    basis: Basis
    centres: Floats
    levels: Floats
    betas: Floats
    one_sided: OneSidedRows | None = None


class Posterior:
    """Each ``theta`` is a variance, or where it is ``relative`` a size.

    Vectors of coefficients have the intercept last.
    """

    def __init__(
        self, source: Source, basis: Basis, theta: Floats, relative: Bools
    ) -> None:
        design, family, state = source.design, source.settings.family, source.state
        self.source, self.basis, self.centres = source, basis, source.centres(basis)
        self.columns = columns_of(basis, source.rows)
        self.is_smooth = any(component.is_smooth for component in basis.components)
        self.is_robust = source.settings.cov_type == "robust"
        self.model: WorkingModel = working_model(design, family, state)
        self.sums = self.model.sums(self.columns).tall()
        traces = self.sums.traces if len(theta) else theta
        is_flat = relative & (theta == FLAT)
        theta = theta / np.where(relative & (traces > 0), traces, 1.0)
        self.flat_precisions = np.append(basis.layout.spread(is_flat / theta), 0.0)
        self.fit = self.sums.ridge(theta)
        self.firth: FirthAdjustment | None = None
        if not family.is_least_squares:
            self._converge()
        self.left = len(design.y) - 1 - self.sums.edf(self.fit).sum()
        self.dispersion = self._dispersion(self.fit, self.left)
        self.noise, self._leverages, self._is_alone = self._noise()
        scores = self.model.scores(self.columns, self.fit, self.noise)
        self.sandwich = Sandwich.of(self.sums, theta, scores, self.dispersion)

    @property
    def mean(self) -> Floats:
        return np.append(self.fit.beta, self.fit.intercept)

    def drawn(self, weights: RowWeights) -> Drawn:
        """One Newton step under each set of weights, or else their normal limit."""
        sandwich, moved, count = self.sandwich, None, weights.plan.draws
        if weights.plan.inclusion and (change := sandwich.scores.moved):
            parts = blocks(count, max(WEIGHT_CELLS // len(weights.order), 1))
            moved = np.hstack(
                [change(weights.deviations(part).astype(float)) for part in parts]
            ).T
            moved -= moved.mean(axis=0)
        steps = sandwich.steps(weights.normals(len(self.mean)), moved)
        betas, intercepts = np.split(self.mean + steps, [-1], axis=1)
        levels = intercepts[:, 0] + betas @ self.centres
        if self.source.settings.family.is_survival:  # Relative to the mean row.
            levels[:] = 0.0
        one_sided = self.one_sided(steps, weights.order)
        return Drawn(self.basis, self.centres, levels, betas, one_sided)

    def one_sided(self, steps: Floats, order: Ints) -> OneSidedRows | None:
        return self.firth.one_sided(self.fit, steps, order) if self.firth else None

    def degrees(self, functions: Floats) -> Floats:
        """Those of the variance of each row of ``functions``, by Satterthwaite's rule.

        It is what Bell and McCaffrey (2002) give HC2. Rows of low leverage add nothing.
        """
        family, count = self.source.settings.family, len(functions)
        if not len(self._leverages):
            return np.full(count, np.inf)
        most = max(self.left, 1.0) if family.has_dispersion else np.inf
        if not self.is_robust or family.has_known_noise(self.model.data.response):
            return np.full(count, most)
        rows = np.argsort(-self._leverages, kind="stable")[:FEW_ROWS]
        rows = rows[~self._is_alone[rows]]
        xt = np.vstack([self.columns.matrix(rows), np.ones(len(rows))])
        whitened = functions @ self.sandwich.whitener.T
        whitened /= np.linalg.norm(whitened, axis=1, keepdims=True) + 1e-300
        squares = (whitened @ self.sandwich.whitener @ xt) ** 2
        squares *= self.model.weights[rows]
        spread = squares**2 @ (1 / np.maximum(1 - self._leverages[rows], 1e-9))
        return np.clip(1 / (spread + 1e-300), 1.0, most)

    def _converge(self) -> None:
        design = self.source.design
        model, state, theta = self.model, self.source.state, self.fit.theta
        plain = Likelihood(**vars(model.data), columns=self.columns).precise()
        random = RandomEffects(design, state.mixed).total(design.x)
        whole: Likelihood = replace(plain, offset=plain.offset + random)
        left = len(design.y) - 1 - state.edf.sum()
        dispersion = self._dispersion(None, left)
        fit = whole.ridge(theta, sound_start(whole, self.fit, model, dispersion))
        least = SEPARATED if self.is_smooth else UNBOUNDED
        firth = FirthAdjustment(whole, dispersion, least)
        self.fit = firth.settled(fit)
        self.firth = firth if firth.separated.any() else None
        if isinstance(model, DependentRows):
            model = firth.dependent(model, self.fit)
            self.model, self.sums, laplace = model.settled(self.columns, theta)
            self.fit = laplace.fit
        else:
            self.model = firth.likelihood.at(firth.likelihood.linear(self.fit))
            self.sums = self.model.information(self.columns)

    def _errors(self, fit: Fit | None) -> Floats:
        """Pearson's residuals, from the working model's own fit unless given one."""
        model = self.model
        fitted = model.eta - model.data.offset
        if fit is not None:
            fitted = fit.intercept + self.columns.times(fit.beta)
        return model.gradient(fitted) / np.sqrt(np.maximum(model.weights, 1e-300))

    def _dispersion(self, fit: Fit | None, left: float) -> float:
        source, family = self.source, self.source.settings.family
        if source.state.mixed is not None:
            return source.state.mixed.dispersion
        if source.noise is not None:
            return float(np.mean(source.noise**2))
        if not (self.is_robust or family.has_dispersion):
            return 1.0
        # A count with a tiny mean would swamp Pearson's statistic, but not the scores.
        weights = None if family.has_dispersion else self.model.weights + 1e-300
        squares = self._errors(fit) ** 2
        pearson = np.average(squares, weights=weights) * len(squares) / max(left, 1.0)
        limits = family.dispersion_range(Response.of(source.design))
        return float(np.clip(pearson, *limits))

    def _noise(self) -> tuple[Noise, Floats, Bools]:
        """With each independent row's leverage, and whether it has few alike."""
        source, model, dispersion = self.source, self.model, self.dispersion
        design, family = source.design, source.settings.family
        noise = Noise(dispersion, float(self.is_robust), np.empty(0), bool(self.firth))
        if source.state.mixed and not design.formula.groups:
            noise = noise._replace(share=noise.share * MODELLED_SHARE)
        if source.noise is not None:
            noise = noise._replace(rows=source.noise)
        if source.state.mixed or source.noise is not None:
            return noise, np.empty(0), np.empty(0, dtype=bool)
        variances = row_variances(
            self.sums, model.compared(self.columns), self.fit.theta, model.weights
        )
        counts = _trials_counted(design, source.settings)
        errors = self._errors(self.fit) / np.sqrt(counts)
        leverages = variances * model.weights / counts
        if family.is_survival:  # Its own scores are not these, so only a raise counts.
            is_alone = has_few_alike(leverages) & self.is_robust
            raised = np.sqrt(np.maximum(1 - errors**2, 0.0)) * is_alone
            return noise._replace(rows=raised), leverages, is_alone
        has_events = at_edge(family, Response.of(design)).any()
        doubts = dispersion * variances * has_events if self.is_smooth else None
        sizes, is_alone = row_noise(errors, leverages, dispersion, doubts)
        is_modelled = np.full(len(errors), not self.is_robust)
        if self.firth:
            is_modelled |= self.firth.separated
        sizes[is_modelled] = np.copysign(np.sqrt(dispersion), errors[is_modelled])
        return noise._replace(rows=sizes), leverages, is_alone | is_modelled


def _trials_counted(design: Design, settings: COSSOSettings) -> Floats | float:
    """A whole weight on a response of 0 or 1 can only be so many rows."""
    family, weights = settings.family, design.weights
    is_counted = (
        family.is_binary(Response.of(design))
        and not family.has_dispersion
        and design.weight_type != "sampling"
        and np.array_equal(weights, weights.round())
    )
    return weights if is_counted else 1.0
