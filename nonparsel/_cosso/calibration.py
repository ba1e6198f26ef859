"""Draws of a COSSO fit that cover the truth, with no refit for each.

One Newton step from the fit turns a draw of the row weights into a solve against the
weighted scores. Those are close to normal, with the sandwich's covariance, which takes
one pass over the rows. Shrinkage bias is answered as in a smoothing spline's Bayesian
bands: a draw is shrunk not to zero but to a draw from the prior.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from .._formula import Design
from .._inference import UNDERSMOOTHING, pooled
from .._penalized import Columns, Likelihood, Posterior, Problem, VarianceBounds
from .._penalized.evidence import spectra_outside
from .._penalized.reml import ROUGH, REMLFit, at_variances, reml
from .._runtime.arrays import Floats, Ints
from .basis.terms import Basis
from .state import BY_PENALTY, COSSOState

# The draws hold the strongest components jointly, up to this many columns.
MOST_JOINT_COLUMNS = 2500
# A component that the fit left out joins them if it would spend this much of a degree
# of freedom, given its chance of mattering.
LEAST_EDF = 0.02
# Ratios of signal to noise over which a left-out component's variance is averaged.
RATIOS = np.geomspace(0.01, 1e12, 71)
# That prior fades where a term would vary this many times as much as the response.
LARGEST_TERM = 1e3
# A row that the fit all but interpolates would have a held-out error without bound.
MOST_LEVERAGE = 0.99
# With so many rows for each degree of freedom, all count as having the mean leverage.
ROWS_AN_EDF = 200


class Outsider(NamedTuple):
    """A component's posterior, were it alone added to the fit.

    Its standard deviation has a flat prior, and ``evidence`` is its log Bayes factor.
    """

    variances: Floats
    cumulative: Floats
    values: Floats
    vectors: Floats
    scores: Floats
    evidence: float

    def variance(self, level: float) -> float:
        return float(self.variances[self.cumulative.searchsorted(level)])

    def draw(self, rng: np.random.Generator, dispersion: float) -> Floats:
        theta = self.variance(rng.random())
        left = theta / (1 + theta * self.values)
        # Turned back, so that the draw does not depend on the eigenvectors' signs.
        noise = rng.standard_normal(len(left)) @ self.vectors
        return self.vectors @ (left * self.scores + np.sqrt(left * dispersion) * noise)


class Calibration:
    """A draw is an intercept, joint coefficients, and each term's own coefficients.

    The last two differ only for dropped terms, each drawn as if it alone were added.
    """

    def __init__(
        self,
        design: Design,
        state: COSSOState,
        whole: Likelihood,
        problem: Problem,
        bounds: VarianceBounds,
    ) -> None:
        basis, self.layout = state.basis, state.basis.layout
        base = _at_reml(state, problem, bounds)
        outsiders = dict(_outsiders(problem, base, bounds))
        theta = UNDERSMOOTHING * base.fit.theta
        theta += _doubted(
            design, state, outsiders, int(self.layout.sizes[theta > 0].sum())
        )
        self.fit = problem.ridge(np.minimum(theta, bounds.highest), base.fit)
        self.working, self.dispersion = whole.working(self.fit), base.dispersion
        # Column order must not matter, so terms take their random numbers by label.
        labels = [sorted(label.split(":")) for label in design.formula.labels]
        order = sorted(range(len(theta)), key=lambda k: labels[basis.owners[k]])
        inside = set(basis.owners[base.terms].tolist())
        self.dropped = [
            (k, outsiders[k])
            for k in order
            if k in outsiders and basis.owners[k] not in inside
        ]
        joint = np.array([k for k in order if theta[k] > 0], dtype=np.intp)
        self.columns = self.layout.take(joint)[1]
        self.factor = self._factor(whole, basis, design.x, joint)

    def draw(self, rng: np.random.Generator) -> Floats:
        change = self.factor @ rng.standard_normal(len(self.factor))
        beta = self.fit.beta.copy()
        beta[self.columns] += change[1:]
        own = beta.copy()
        for k, outsider in self.dropped:
            own[self.layout[k]] = outsider.draw(rng, self.dispersion)
        return np.concatenate([[self.fit.intercept + change[0]], beta, own])

    def _factor(
        self, whole: Likelihood, basis: Basis, x: Floats, joint: Ints
    ) -> Floats:
        """F such that FF' is the covariance of the intercept and the joint columns."""
        (y, weights), fit = self.working, self.fit
        residuals = y + whole.offset - whole.linear(fit)
        # Residuals are smaller than the errors that they stand for.
        residuals /= np.sqrt(1 - leverages(whole.columns, basis, x, fit.theta, weights))
        errors = pooled(residuals, self.dispersion / weights)
        columns, every = whole.columns.take_terms(joint), [np.arange(len(y))]
        # Of (1, X), with each column on the scale where its prior variance is one.
        places = np.roll(np.arange(columns.blocks.width + 1), 1)
        bread, meat = (
            columns.sums(y, w, every)[0][np.ix_(places, places)]
            for w in (weights, (weights * errors) ** 2)
        )
        turn = np.diag(
            np.append(1 / bread[0, 0], columns.blocks.spread(fit.theta[joint])) ** 0.5
        )
        turn[0, 1:] = -bread[0, 1:] / bread[0, 0] * turn.diagonal()[1:]
        prior = np.diag(np.arange(len(turn)) > 0)
        curvature = turn.T @ bread @ turn + prior
        spread = _root(turn.T @ meat @ turn + self.dispersion * prior)
        return turn @ np.linalg.solve(curvature, spread)


def leverages(
    columns: Columns, basis: Basis, x: Floats, theta: Floats, weights: Floats
) -> Floats:
    """The smoother matrix's diagonal."""
    inside = theta.nonzero()[0]
    quadratic = columns.take_terms(inside).least_squares(np.zeros(len(x)), weights)
    fit, basis = quadratic.ridge(theta[inside]), basis.take(inside)
    if (edf := 1 + quadratic.edf(fit).sum()) * ROWS_AN_EDF < len(x):
        return np.full(len(x), edf / len(x))
    posterior = Posterior(quadratic, fit)
    variances = [
        posterior.variance(basis.matrix(x[part])) for part in basis.chunks(len(x))
    ]
    return np.minimum(weights * np.concatenate(variances), MOST_LEVERAGE)


def _at_reml(state: COSSOState, problem: Problem, bounds: VarianceBounds) -> REMLFit:
    """The fit's terms at their REML variances, which one penalty for all is not."""
    theta = state.fit.theta.copy()
    if state.estimator not in BY_PENALTY:
        return at_variances(problem, bounds, theta, state.fit)
    strongest = np.argsort(-state.effects, kind="stable")
    theta[strongest[problem.blocks.sizes[strongest].cumsum() > MOST_JOINT_COLUMNS]] = 0
    return reml(problem, bounds, theta, state.fit, ROUGH)


def _outsiders(
    problem: Problem, base: REMLFit, bounds: VarianceBounds
) -> Iterator[tuple[int, Outsider]]:
    quadratic = problem.quadratic(base.fit)
    largest = quadratic.totals.squares / base.dispersion * LARGEST_TERM + 1
    prior = np.log(RATIOS) / 2 - np.log1p(RATIOS / largest)
    for group in spectra_outside(quadratic, base, base.fit.theta == 0):
        variances = bounds.unit[group.terms, None] * RATIOS
        factors = group.log_bayes_factors(variances, base.dispersion)
        logs = factors + prior
        cumulative = np.exp(logs - logs.max(axis=1, keepdims=True)).cumsum(axis=1)
        cumulative /= cumulative[:, -1:]
        parts = zip(variances, cumulative, *group[1:], factors.max(axis=1), strict=True)
        yield from zip(group.terms.tolist(), map(Outsider._make, parts), strict=True)


def _doubted(
    design: Design, state: COSSOState, outsiders: dict[int, Outsider], width: int
) -> Floats:
    """Left-out components' typical variances, times their chances of mattering.

    A term's prior odds are the kept terms of its kind over the dropped ones.
    """
    kinds = np.array([len(term.variables) > 1 for term in design.formula.terms])
    kept = np.isin(np.arange(len(kinds)), state.terms)
    odds = [
        (1 + np.sum(kept & own)) / (1 + np.sum(~kept & own)) for own in (~kinds, kinds)
    ]
    theta, edf = np.zeros((2, len(state.fit.theta)))
    for k, outsider in outsiders.items():
        j = state.basis.owners[k]
        # A Bayes factor at its best variance is about e times the average one.
        chance = expit(
            outsider.evidence - 1 + (0 if kept[j] else np.log(odds[int(kinds[j])]))
        )
        theta[k] = chance * outsider.variance(0.5)
        edf[k] = np.sum(1 - 1 / (1 + theta[k] * outsider.values))
    strongest = np.argsort(-edf, kind="stable")
    theta[
        strongest[
            state.basis.layout.sizes[strongest].cumsum() + width > MOST_JOINT_COLUMNS
        ]
    ] = 0
    return theta * (edf > LEAST_EDF)


def _root(covariance: Floats) -> Floats:
    """A Cholesky factor, with room for rounding."""
    room = np.diag(1e-10 * covariance.diagonal() + 1e-300)
    return np.asarray(np.linalg.cholesky(covariance + room), dtype=float)
