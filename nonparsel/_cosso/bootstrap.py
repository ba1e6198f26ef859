"""COSSO under random row weights."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import numpy as np

from .._formula import Design
from .._inference import Refit, Refits, Resampler, RowWeights, Spread
from .._penalized import Fit, Problem
from .._penalized.squares import mean_fit
from .._runtime.arrays import Bools, Floats, Ints
from .._runtime.parallel import SERIAL
from .basis.columns import columns_at
from .basis.terms import Basis
from .calibration import Calibration, leverages
from .problems import bounds_of, likelihood_of
from .reserves import with_reserves
from .selection.again import select_again
from .selection.exact import FINE_GAP, Exact
from .selection.onestep import one_step
from .state import BY_PENALTY, COSSOSettings, COSSOState


class Curves(NamedTuple):
    """A function for each row of ``betas``; ``centres`` are the basis's means."""

    basis: Basis
    centres: Floats
    betas: Floats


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
        self.settings, self.fitted, self.x = settings, state, design.x
        calibrated = weights.plan.scheme == "calibrated"
        self.state = state = with_reserves(design, state, weights.order, calibrated)
        columns = columns_at(state.basis, design.x, SERIAL)
        self.whole = likelihood_of(design, settings.family, columns).precise()
        cells = len(design.y) * columns.blocks.width + 1
        self.batch = int(np.clip(4e5 // cells, 1, 10))
        problem = self._problem(np.ones(len(design.y)))
        self.bounds = bounds_of(design, settings, state.basis, problem)
        centres = state.centres
        if state is not self.fitted:
            centres = columns.least_squares(design.y, design.weights).totals.x_mean
        self.frame = state.basis, centres
        self.variables = [list(term.variables) for term in design.formula.terms]
        self.calibration = None
        if calibrated:
            self.calibration = Calibration(
                design, state, self.whole, problem, self.bounds
            )

    def description(self) -> str:
        held = "The bases, the estimator and its penalties are held fixed."
        if self.state.estimator not in BY_PENALTY:
            held = "The bases are held fixed."
        if self.calibration is None:
            return held
        return (
            "Intervals are centred on a less smoothed refit, and allow for shrinkage. "
            f"A dropped term's interval is that of the term, were it added. {held}"
        )

    def refit(self, draw: int) -> Refit | None:
        if self.calibration is None:
            fit = self._select(self._problem(self.weights[draw]))
            parameters = np.concatenate([[fit.intercept], fit.beta, fit.beta])
            return Refit(self._kept(fit), parameters) if fit.converged else None
        kept = np.empty(0, dtype=bool)
        if self.weights.plan.inclusion:
            y, weights = self.calibration.working
            problem = self.whole.columns.least_squares(y, weights * self.weights[draw])
            kept = self._kept(self._select(problem))
        return Refit(kept, self.calibration.draw(self.weights.generator(draw)))

    def terms(self, refits: Refits, x: Floats, chosen: Ints) -> Spread:
        own = np.split(refits.parameters[:, 1:], 2, axis=1)[1]
        estimate, draws = (
            np.stack([self._term(curves, j, x) for j in chosen], axis=-1)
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
        columns, basis = self.whole.columns, self.state.basis
        return y - (y - eta) / (
            1 - leverages(columns, basis, self.x, fit.theta, weights)
        )

    def _curves(self, refits: Refits, betas: Floats) -> tuple[Curves, Curves]:
        """The fit's own, and the draws'."""
        fitted, (basis, centres) = self.fitted, refits.frame
        estimate = Curves(fitted.basis, fitted.centres, fitted.fit.beta[None])
        return estimate, Curves(basis, centres, betas)

    def _sum(self, curves: Curves, x: Floats) -> Floats:
        basis, centres, betas = curves
        values = np.repeat((betas @ centres)[:, None], len(x), axis=1)
        used = basis.layout.sums(np.abs(betas).sum(axis=0)) > 0
        for j in np.unique(basis.owners[used]).tolist():
            # A dropped variable that the new data lacks counts as typical.
            values += np.nan_to_num(self._term(curves, j, x), copy=False)
        return values

    def _term(self, curves: Curves, j: int, x: Floats) -> Floats:
        """Term j of each function, and NaN where ``x`` lacks its variables."""
        basis, centres, betas = curves
        columns = basis.columns_of(j)
        known = ~np.isnan(x[:, self.variables[j]]).any(axis=1)
        values = np.full((len(x), len(betas)), np.nan)
        values[known] = basis.term(j, x[known], betas.T)
        return (values - betas[:, columns] @ centres[columns]).T

    def _kept(self, fit: Fit) -> Bools:
        kept = np.zeros(len(self.labels), dtype=bool)
        kept[[*self.state.basis.owners[fit.theta > 0], *self.settings.keep]] = True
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
        # The clustered stretch would blow up a jump in the selection.
        if self.weights.plan.scheme == "clustered":
            return problem.ridge(state.fit.theta, state.fit)
        theta = select_again(problem.quadratic(state.fit), bounds, state)
        return problem.ridge(theta, state.fit)
