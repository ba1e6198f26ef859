"""Each row's likelihood at candidates for its gaps, under a fresh draw of a fit."""

from collections.abc import Callable

import numpy as np
from scipy.special import logsumexp

from ..._families import Family, Response
from ..._families.robust import usual_size
from ..._formula import Design
from ..._inference.gap_draws import Candidates, units_of
from ..._penalized.covariance import DependentRows
from ..._rows import subsample
from ..._runtime.arrays import Floats, Ints
from ..._smooths.scales import QUANTILES, SMOOTHING
from ..._smooths.tensor_products import Basis
from .posterior import Posterior

# From rows, and rows by candidates of the linear predictor, to log-likelihoods.
RowLaw = Callable[[Ints, Floats], Floats]


class GapLikelihood:
    """It follows the rows' linear predictors as the sampler changes their gaps."""

    _last: tuple[Ints, Basis, Floats, Floats] | None = None

    def __init__(
        self,
        posterior: Posterior,
        design: Design,
        family: Family,
        order: Ints,
        rng: np.random.Generator,
    ) -> None:
        drawn = _reweighted(
            posterior, rng.normal(size=len(order))[units_of(design, order)]
        )
        self.basis, self.beta, self.terms = (
            posterior.basis,
            drawn[:-1],
            design.formula.terms,
        )
        fitted = drawn[-1] + posterior.columns.times(self.beta)
        shared, dispersion = _given_others(posterior, fitted, order, rng)
        if family.has_dispersion:
            left = max(posterior.left, 1.0)
            dispersion *= left / rng.chisquare(left)
        self.eta = fitted + shared + design.offset
        response = Response.of(design, posterior.source.state.spread)
        weights = posterior.model.data.weights
        # A sampling weight says how many a row stands for, and nothing of its noise.
        precisions = (
            np.ones(len(weights)) if design.weight_type == "sampling" else weights
        )
        if family.is_survival:
            self.law = _hazard_law(family, response, self.eta, weights)
        elif family.is_robust:
            self.law = _residual_law(response, self.eta)
        else:
            self.law = _deviance_law(family, response, precisions / dispersion)

    def __call__(self, candidates: Candidates) -> Floats:
        x, rows, moved, values = candidates
        if self._last is not None:
            changed, basis, beta, before = self._last
            self.eta[changed] += basis.times(x[changed], beta) - before
        variables = [self.terms[j].variables for j in self.basis.owners.tolist()]
        own = np.flatnonzero([not set(moved).isdisjoint(used) for used in variables])
        basis, beta = self.basis.take(own), self.beta[self.basis.layout.take(own)[1]]
        points = candidates.points({j for k in own for j in variables[k]})
        parts = basis.times(points, beta).reshape(values.shape[:2] + beta.shape[1:])
        self._last = rows, basis, beta, parts[:, 0]
        with np.errstate(all="ignore"):  # A candidate may leave the link's domain.
            return self.law(rows, self.eta[rows, None] + parts - parts[:, :1])


def _reweighted(posterior: Posterior, deviations: Floats) -> Floats:
    """The coefficients after one Newton step, under row weights of one plus these."""
    fit, whitener = posterior.fit, posterior.sandwich.whitener
    fitted = fit.intercept + posterior.columns.times(fit.beta)
    moves = posterior.model.gradient(fitted) * deviations
    scores = posterior.source.rows.sums(posterior.basis.components, moves)
    return posterior.mean + whitener @ np.append(scores, moves.sum()) @ whitener


def _given_others(
    posterior: Posterior, fitted: Floats, order: Ints, rng: np.random.Generator
) -> tuple[Floats | float, float]:
    """What other rows predict of each row's error, and the dispersion of the rest.

    The precision's diagonal is taken as one multiple of the weights, which a vector of
    random signs gives (Hutchinson, 1989).
    """
    model = posterior.model
    if not isinstance(model, DependentRows):
        return 0.0, posterior.dispersion
    signs, weights = np.empty(len(order)), np.maximum(model.weights, 1e-300)
    signs[order] = rng.choice([-1.0, 1.0], len(order))
    multiple = signs @ model.precision.times(signs) / weights.sum()
    errors = model.gradient(fitted) / (multiple * weights)
    dispersion = posterior.dispersion / multiple
    if model.data.family.has_dispersion:
        dispersion = float(np.mean(weights * errors**2))
    return model.response - fitted - errors, dispersion


def _deviance_law(family: Family, response: Response, precisions: Floats) -> RowLaw:
    def law(rows: Ints, eta: Floats) -> Floats:
        each = response.take(rows.repeat(eta.shape[1]))
        deviances = family.deviances(each, family.mean(eta.ravel())).reshape(eta.shape)
        logs = -deviances * precisions[rows, None] / 2
        return np.where(family.in_domain(eta), logs, -np.inf)

    return law


def _hazard_law(
    family: Family, response: Response, fitted: Floats, weights: Floats
) -> RowLaw:
    """With the baseline hazard held, an event is a Poisson count."""
    expected = family.weighted_working(response, fitted, weights)[0]
    events, baseline = response.events, expected / family.mean(fitted)
    return lambda rows, eta: (
        events[rows, None] * eta - baseline[rows, None] * family.mean(eta)
    )


def _residual_law(response: Response, fitted: Floats) -> RowLaw:
    """A robust loss is no law of the noise, so take a kernel density of residuals."""
    y = response.values
    spread = np.ones(len(y)) if response.spread is None else response.spread
    residuals = np.sort((y - fitted) / spread)
    centres, middle = subsample(residuals, QUANTILES), np.median(residuals)
    width = SMOOTHING * usual_size(residuals - middle)
    grid = np.union1d(subsample(residuals, 4 * QUANTILES, "ends"), centres)
    logs = logsumexp(-(((grid[:, None] - centres) / width) ** 2) / 2, axis=1)
    return lambda rows, eta: np.interp(
        (y[rows, None] - eta) / spread[rows, None], grid, logs
    )
