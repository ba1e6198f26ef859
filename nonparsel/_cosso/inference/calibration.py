"""Draws of a COSSO fit that cover the truth, with no refit for each.

One Newton step from the fit turns a draw of the row weights into a solve against the
weighted scores. Those are close to normal, with the sandwich's covariance, which takes
one pass over the rows. Shrinkage bias is answered as in a smoothing spline's Bayesian
bands: a draw is shrunk not to zero but to a draw from the prior. A term that was
left out counts by its chance of mattering, or in full if it is a confounder.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from ..._formula import Design
from ..._inference import RowWeights
from ..._penalized import Fit, LeastSquares, Likelihood, Problem, VarianceBounds
from ..._penalized.evidence import spectra_outside
from ..._penalized.gram import Tall
from ..._penalized.reml import ROUGH, REMLFit, at_variances, reml
from ..._runtime.arrays import Floats, Ints
from ..state import BY_PENALTY, COSSOState
from .double_selection import confounders
from .leverage import row_variances
from .separation import FirthAdjustment

# A prior is equally rough everywhere and real curves are not, so the draws are centred
# on a refit with this multiple of its variances.
UNDERSMOOTHING = 2.5
# That refit has less bias than its prior expects, so only this share is allowed for.
# The pair brings the mean coverage of 90% intervals to between 88% and 93%.
BIAS_SHARE = 0.75
# The log prior odds that a kept term has a shape that the fit left out: few real
# effects are exactly straight.
UNSEEN_SHAPE = 1.0
# Intervals allow for a curve's mean bias, and a simultaneous band needs its largest.
BAND_FACTOR = 1.1
# A confounder's prior ratio of signal to noise, at which it is all but unshrunk.
CONFOUNDER = 300.0
# The draws hold the strongest components jointly, up to this many columns.
MOST_JOINT_COLUMNS = 2500
# At most so many of those are for what the fit left out, the likeliest first.
MOST_EXCLUDED_COLUMNS = 600
# A component that the fit left out joins them if it would spend this much of a degree
# of freedom, given its chance of mattering.
LEAST_EDF = 0.02
# Ratios of signal to noise over which a left-out component's variance is averaged.
RATIOS = np.geomspace(0.01, 1e12, 71)
# That prior fades where a term would vary this many times as much as the response.
LARGEST_TERM = 1e3


class ExcludedTerm(NamedTuple):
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

    def draws(self, levels: Floats, noise: Floats, dispersion: float) -> Floats:
        """At these levels of its variance, from these rows of standard normals."""
        theta = self.variances[self.cumulative.searchsorted(levels), None]
        left = theta / (1 + theta * self.values)
        # Turned back, so that a draw does not depend on the eigenvectors' signs.
        noise = noise @ self.vectors
        return (
            left * self.scores + np.sqrt(left * dispersion) * noise
        ) @ self.vectors.T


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
        keep: tuple[int, ...],
        weights: RowWeights,
    ) -> None:
        basis, self.layout = state.basis, state.basis.layout
        base = _at_reml(state, problem, bounds)
        self.dispersion = base.dispersion
        firth = FirthAdjustment(whole, basis, design.x, self.dispersion)
        if (adjusted := firth.settled(base.fit)) is not base.fit:
            problem = firth.likelihood
            base = at_variances(problem, bounds, adjusted.theta, adjusted)
        quadratic = problem.quadratic(base.fit)
        excluded = dict(_excluded_terms(quadratic, base, bounds))
        theta = UNDERSMOOTHING * base.fit.theta
        theta += _expected_variances(
            design, state, excluded, int(self.layout.sizes[theta > 0].sum())
        )
        self.confounders = confounders(design.formula, keep, basis, quadratic)
        for k in self.confounders.tolist():
            columns = 1 if basis.components[k].is_smooth else self.layout.sizes[k]
            theta[k] = max(theta[k], CONFOUNDER * columns * bounds.unit[k])
        theta = np.minimum(theta, bounds.highest)
        self.fit = firth.settled(problem.ridge(theta, base.fit))
        self.working = firth.likelihood.working(self.fit)
        # Column order must not matter, so terms take their random numbers by label.
        labels = [sorted(label.split(":")) for label in design.formula.labels]
        order = sorted(range(len(theta)), key=lambda k: labels[basis.owners[k]])
        inside = {*basis.owners[base.terms], *basis.owners[self.confounders]}
        dropped = {
            k: excluded[k]
            for k in order
            if k in excluded and basis.owners[k] not in inside
        }
        joint = np.array([k for k in order if self.fit.theta[k] > 0], dtype=np.intp)
        if whole.family.is_least_squares:
            quadratic = quadratic.restrict(joint)
        else:
            problem = firth.likelihood.restrict(joint)
            quadratic = problem.quadratic(self._part(joint)).tall()
        noise = weights.normals(1 + quadratic.blocks.width)
        change = self._change(firth, quadratic, joint, noise)
        self.one_sided = firth.one_sided(self.fit, joint, change, weights.order)
        self.draws = self._draws(change, joint, dropped, weights)

    def _part(self, components: Ints) -> Fit:
        fit, columns = self.fit, self.layout.take(components)[1]
        return fit._replace(beta=fit.beta[columns], theta=fit.theta[components])

    def _draws(
        self,
        change: Floats,
        joint: Ints,
        dropped: dict[int, ExcludedTerm],
        weights: RowWeights,
    ) -> Floats:
        count, rng = weights.plan.draws, weights.generator(0)
        betas = np.tile(self.fit.beta, (count, 1))
        betas[:, self.layout.take(joint)[1]] += change[:, 1:]
        own, levels = betas.copy(), (np.arange(count) + 0.5) / count
        for k, term in dropped.items():
            noise = rng.standard_normal((count, self.layout.sizes[k]))
            own[:, self.layout[k]] = term.draws(
                rng.permutation(levels), noise, self.dispersion
            )
        return np.column_stack([self.fit.intercept + change[:, 0], betas, own])

    def _meat(
        self, firth: FirthAdjustment, quadratic: Tall, joint: Ints, fit: Fit
    ) -> Floats:
        """The covariance of the scores of the joint columns, and then the intercept."""
        y, weights = self.working
        if firth.whole.family.is_survival:  # Its scores are no sum of a term a row.
            means = np.append(quadratic.totals.x_mean, 1.0)
            level = quadratic.totals.weight * np.outer(means, means)
            return np.pad(quadratic.gram, (0, 1)) + level
        columns = firth.whole.columns.take_terms(joint)
        basis = firth.basis.take(joint)
        residuals = y - fit.intercept - columns.times(fit.beta)
        own = row_variances(quadratic, columns, basis, firth.x, fit.theta, weights)
        # A squared error is half the row's own and half the common one. The fit hides
        # part of the row's own, or in a separated row all, and the common one fills in.
        common = self.dispersion / weights
        squares = residuals**2 + common * np.minimum(weights * own, 1.0)
        squares = (np.where(firth.separated, common, squares) + common) / 2
        return columns.sums(y, weights**2 * squares, [np.arange(len(y))])[0, :-1, :-1]

    def _change(
        self, firth: FirthAdjustment, quadratic: Tall, joint: Ints, noise: Floats
    ) -> Floats:
        """The Newton step in the intercept and joint columns, for each row of noise."""
        fit, totals, layout = self._part(joint), quadratic.totals, quadratic.blocks
        meat = np.roll(self._meat(firth, quadratic, joint, fit), 1, axis=(0, 1))
        # To (1, X) centred, and scaled so that each prior variance is one.
        scale = np.sqrt(np.append(1 / totals.weight, layout.spread(fit.theta)))
        for _ in range(2):
            meat[1:] -= np.outer(totals.x_mean, meat[0])
            meat = (meat * scale[:, None]).T
        prior = np.diag(np.arange(len(scale)) > 0)
        scores = _root(meat + BIAS_SHARE * self.dispersion * prior) @ noise.T
        curvature = np.eye(len(scale))
        curvature[1:, 1:] += quadratic.gram * scale[1:] * scale[1:, None]
        change = np.linalg.solve(curvature, scores).T * scale
        change[:, 0] -= change[:, 1:] @ totals.x_mean
        return change


def _at_reml(state: COSSOState, problem: Problem, bounds: VarianceBounds) -> REMLFit:
    """The fit's terms at their REML variances, which one penalty for all is not."""
    theta = state.fit.theta.copy()
    if state.estimator not in BY_PENALTY:
        return at_variances(problem, bounds, theta, state.fit)
    strongest = np.argsort(-state.effects, kind="stable")
    theta[strongest[problem.blocks.sizes[strongest].cumsum() > MOST_JOINT_COLUMNS]] = 0
    return reml(problem, bounds, theta, state.fit, ROUGH)


def _excluded_terms(
    quadratic: LeastSquares, base: REMLFit, bounds: VarianceBounds
) -> Iterator[tuple[int, ExcludedTerm]]:
    largest = quadratic.totals.squares / base.dispersion * LARGEST_TERM + 1
    prior = np.log(RATIOS) / 2 - np.log1p(RATIOS / largest)
    for group in spectra_outside(quadratic, base, base.fit.theta == 0):
        variances = bounds.unit[group.terms, None] * RATIOS
        factors = group.log_bayes_factors(variances, base.dispersion)
        logs = factors + prior
        cumulative = np.exp(logs - logs.max(axis=1, keepdims=True)).cumsum(axis=1)
        cumulative /= cumulative[:, -1:]
        parts = zip(variances, cumulative, *group[1:], factors.max(axis=1), strict=True)
        yield from zip(
            group.terms.tolist(), map(ExcludedTerm._make, parts), strict=True
        )


def _expected_variances(
    design: Design, state: COSSOState, excluded: dict[int, ExcludedTerm], width: int
) -> Floats:
    """Left-out components' typical variances, times their chances of mattering.

    A term's prior odds are the kept terms of its kind over the dropped ones.
    """
    kinds = np.array(
        [len(term.variables) > 1 for term in design.formula.terms], dtype=bool
    )
    kept = np.isin(np.arange(len(kinds)), state.terms)
    odds = [
        (1 + np.sum(kept & own)) / (1 + np.sum(~kept & own)) for own in (~kinds, kinds)
    ]
    theta, edf = np.zeros((2, len(state.fit.theta)))
    for k, term in excluded.items():
        j = state.basis.owners[k]
        # A Bayes factor at its best variance is about e times the average one.
        chance = expit(
            term.evidence
            - 1
            + (UNSEEN_SHAPE if kept[j] else np.log(odds[int(kinds[j])]))
        )
        theta[k] = chance * term.variance(0.5)
        edf[k] = np.sum(1 - 1 / (1 + theta[k] * term.values))
    sizes, room = state.basis.layout.sizes, MOST_JOINT_COLUMNS - width
    strongest = np.argsort(-edf / np.sqrt(sizes), kind="stable")
    theta[strongest[sizes[strongest].cumsum() > min(room, MOST_EXCLUDED_COLUMNS)]] = 0
    return theta * (edf > LEAST_EDF)


def _root(covariance: Floats) -> Floats:
    """A Cholesky factor, with room for rounding."""
    room = np.diag(1e-10 * covariance.diagonal() + 1e-300)
    return np.asarray(np.linalg.cholesky(covariance + room), dtype=float)
