"""COSSO under random row weights.

The calibrated scheme answers shrinkage bias the way a smoothing spline's Bayesian bands
do. Each refit draws the terms' variances from their evidence, and is shrunk not to zero
but to a draw from the prior. A term that a refit leaves out is drawn as if it alone had
been added, so its interval says how large it could be.
"""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import numpy as np

from .._formula import Design
from .._inference import (
    UNDERSMOOTHING,
    Refit,
    Refits,
    Resampler,
    RowWeights,
    Spread,
    pooled,
)
from .._penalized import Posterior
from .._penalized.likelihood import Problem
from .._penalized.reml import FINE
from .._penalized.squares import Fit, mean_fit
from .._runtime.arrays import Bools, Floats, Ints
from .._runtime.parallel import SERIAL
from .basis.columns import columns_at
from .basis.terms import Basis, build_basis
from .estimator import bounds_of, likelihood_of
from .selection.evidence import TermEvidence, term_evidence
from .selection.exact import FINE_GAP, Exact
from .selection.onestep import one_step
from .selection.relaxed import SupportSearch
from .state import COSSOSettings, COSSOState

# The calibrated refits hold the strongest terms jointly, up to this many columns.
MOST_JOINT_COLUMNS = 2500
# A curve with this share of its basis in use has its basis doubled for those refits.
# What lies past the basis hardly moves the estimate, but it is part of the error.
WELL_USED = 0.4
# A row that the fit all but interpolates would have a held-out error without bound.
MOST_LEVERAGE = 0.99


class Curves(NamedTuple):
    """A function for each row of ``betas``; ``centres`` are the basis's means."""

    basis: Basis
    centres: Floats
    betas: Floats


class Calibration(NamedTuple):
    """The working response and weights at the REML fit, and each term's evidence."""

    y: Floats
    weights: Floats
    excess: Floats
    fit: Fit
    evidence: list[TermEvidence]


class COSSOResampler(Resampler):
    """A draw's parameters are its intercept, its coefficients, and its terms' own.

    ``fitted`` is the user's fit, and ``state`` the same in the basis of the draws.
    """

    def __init__(
        self,
        design: Design,
        settings: COSSOSettings,
        state: COSSOState,
        weights: RowWeights,
    ) -> None:
        self.weights, self.labels = weights, tuple(design.formula.labels)
        self.settings, self.fitted = settings, state
        calibrated = weights.plan.scheme == "calibrated"
        basis = _enlarged(design, state, weights.order) if calibrated else state.basis
        columns = columns_at(basis, design.x, SERIAL)
        self.whole = likelihood_of(design, settings.family, columns).precise()
        self.blocks, self.x = columns.blocks, design.x
        self.batch = int(np.clip(4e5 // (len(design.y) * self.blocks.width + 1), 1, 10))
        problem = self._problem(np.ones(len(design.y)))
        self.bounds = bounds_of(design, settings, basis, problem)
        self.state = state
        if basis is not state.basis:
            plain = columns.least_squares(self.whole.y, self.whole.weights)
            fit = problem.ridge(state.fit.theta)
            self.state = dataclasses.replace(
                state, basis=basis, fit=fit, centres=plain.totals.x_mean
            )
        self.frame = self.state.basis, self.state.centres
        self.variables = [list(term.variables) for term in design.formula.terms]
        # Column order must not matter, so terms take their random numbers by label.
        self.by_label = np.argsort(
            [":".join(sorted(x.split(":"))) for x in self.labels]
        )
        self.calibration = self._calibrate(problem) if calibrated else None

    def description(self) -> str:
        if self.calibration is None:
            return "The bases, the estimator and its penalties are held fixed."
        return (
            "Intervals are centred on a REML refit and allow for shrinkage and for "
            "uncertain smoothness. A dropped term's interval is that of the term, were "
            "it added. The bases, the estimator and its penalties are held fixed."
        )

    def refit(self, draw: int) -> Refit | None:
        if self.calibration is not None:
            return self._calibrated(draw, self.calibration)
        fit = self._select(self._problem(self.weights[draw]))
        parameters = np.concatenate([[fit.intercept], fit.beta, fit.beta])
        return Refit(self._kept(fit), parameters) if fit.converged else None

    def terms(self, refits: Refits, x: Floats, chosen: Ints) -> Spread:
        own = np.split(refits.parameters[:, 1:], 2, axis=1)[1]
        estimate, draws = (
            np.stack([self._component(curves, j, x) for j in chosen], axis=-1)
            for curves in self._curves(refits, own)
        )
        return Spread(estimate[0], draws)

    def linear(self, refits: Refits, x: Floats) -> Spread:
        joint = np.split(refits.parameters[:, 1:], 2, axis=1)[0]
        estimate, draws = (self._sum(c, x) for c in self._curves(refits, joint))
        level = self.fitted.fit.intercept
        return Spread(level + estimate[0], refits.parameters[:, :1] + draws)

    def held_out(self) -> Floats:
        fit = self.state.fit
        y, weights = self.whole.working(fit)
        eta = self.whole.linear(fit) - self.whole.offset
        return y - (y - eta) / (1 - self._leverages(fit.theta, y, weights))

    def _curves(self, refits: Refits, betas: Floats) -> tuple[Curves, Curves]:
        """The fit's own, and the draws'."""
        fitted, (basis, centres) = self.fitted, refits.frame
        estimate = Curves(fitted.basis, fitted.centres, fitted.fit.beta[None])
        return estimate, Curves(basis, centres, betas)

    def _sum(self, curves: Curves, x: Floats) -> Floats:
        basis, centres, betas = curves
        values = np.repeat((betas @ centres)[:, None], len(x), axis=1)
        for j in basis.layout.sums(np.abs(betas).sum(axis=0)).nonzero()[0].tolist():
            # A dropped variable that the new data lacks counts as typical.
            values += np.nan_to_num(self._component(curves, j, x))
        return values

    def _component(self, curves: Curves, j: int, x: Floats) -> Floats:
        """Term j of each function, and NaN where ``x`` lacks its variables."""
        basis, centres, betas = curves
        beta = betas[:, basis.layout[j]].T
        known = ~np.isnan(x[:, self.variables[j]]).any(axis=1)
        values = np.full((len(x), len(betas)), np.nan)
        values[known] = basis.component(j, x[known], beta)
        return (values - centres[basis.layout[j]] @ beta).T

    def _kept(self, fit: Fit) -> Bools:
        kept = fit.theta > 0
        kept[list(self.settings.keep)] = True
        return kept

    def _problem(self, weights: Floats) -> Problem:
        whole = self.whole
        if whole.family.is_least_squares:
            return whole.columns.least_squares(
                whole.y - whole.offset, whole.weights * weights
            )
        return dataclasses.replace(whole, weights=whole.weights * weights)

    def _select(self, problem: Problem) -> Fit:
        """The fit's own estimator again, at its penalties."""
        state, bounds = self.state, self.bounds
        if state.estimator == "onestep":
            path = one_step(problem, bounds, state.smoothing)
            thetas = path.variances(state.penalty), state.averaged_in
            return mean_fit(
                [problem.ridge(t, path.spline) for t in thetas if t is not None]
            )
        if state.estimator == "exact":
            exact = Exact(problem, bounds, state.fit.theta * bounds.kept, FINE_GAP)
            return exact.fit(state.penalty * self.whole.loss_unit, state.fit)
        if self.weights.plan.scheme == "clustered":  # The stretch would blow up a jump.
            return problem.ridge(state.fit.theta, state.fit)
        search = SupportSearch(problem, bounds, 1 / state.smoothing)
        if self.settings.penalty is not None:
            support = (
                one_step(problem, bounds, state.smoothing).variances(state.penalty) > 0
            )
            return search.refit(support, state.fit).fit
        return search.improve(search.refit(state.fit.theta > 0, state.fit)).fit

    def _leverages(self, theta: Floats, y: Floats, weights: Floats) -> Floats:
        terms = theta.nonzero()[0]
        quadratic = self.whole.columns.take_terms(terms).least_squares(y, weights)
        posterior = Posterior(quadratic, quadratic.ridge(theta[terms]))
        basis = self.state.basis.take(terms)
        rows = (basis.matrix(self.x[part]) for part in basis.chunks(len(y)))
        variances = np.concatenate([posterior.variance(part) for part in rows])
        return np.minimum(weights * variances, MOST_LEVERAGE)

    def _calibrate(self, problem: Problem) -> Calibration:
        state = self.state
        strongest = np.argsort(-state.effects, kind="stable")
        support = state.fit.theta > 0
        support[
            strongest[self.blocks.sizes[strongest].cumsum() > MOST_JOINT_COLUMNS]
        ] = False
        search = SupportSearch(problem, self.bounds, 1 / state.smoothing)
        base = search.refit(support | self.bounds.kept, state.fit, 100 * FINE)
        loose = problem.ridge(UNDERSMOOTHING * base.fit.theta, base.fit)
        y, weights = self.whole.working(loose)
        eta = self.whole.linear(loose) - self.whole.offset
        # Residuals are smaller than the errors that they stand for.
        residuals = (y - eta) / np.sqrt(1 - self._leverages(loose.theta, y, weights))
        errors = pooled(residuals, base.dispersion / weights)
        evidence = term_evidence(problem.quadratic(base.fit), base, self.bounds)
        return Calibration(y, weights, errors - (y - eta), base.fit, evidence)

    def _calibrated(self, draw: int, base: Calibration) -> Refit:
        weights = base.weights * self.weights[draw]
        kept = self._kept(
            self._select(self.whole.columns.least_squares(base.y, weights))
        )
        y = base.y + base.excess * (1 - 1 / self.weights[draw])
        problem = self.whole.columns.least_squares(y, weights)
        rng = self.weights.generator(draw)
        theta = np.zeros(len(kept))
        centre, own = np.zeros((2, self.blocks.width))
        for j in self.by_label:
            theta[j], centre[self.blocks[j]], own[self.blocks[j]] = base.evidence[
                j
            ].draw(rng, UNDERSMOOTHING)
        theta *= kept | (base.fit.theta > 0)
        inside = self.blocks.spread(theta) > 0
        fit = problem.shrunk_to(centre * inside, theta)
        own[inside] = fit.beta[inside]
        return Refit(kept, np.concatenate([[fit.intercept], fit.beta, own]))


def _enlarged(design: Design, state: COSSOState, order: Ints) -> Basis:
    """The fit's basis, doubled for each curve that uses much of its own."""
    formula, components = design.formula, list(state.basis.components)
    for j, (term, component) in enumerate(zip(formula.terms, components, strict=True)):
        free = term.smooth == (True,) and formula.variables[term.variables[0]].k is None
        if free and state.edf[j] > WELL_USED * component.size:
            alone = dataclasses.replace(formula, terms=(term,))
            sizes = [2 * component.size] * len(formula.variables)
            (components[j],) = build_basis(alone, design.x, order, sizes).components
    unchanged = tuple(components) == state.basis.components
    return state.basis if unchanged else Basis(tuple(components))
