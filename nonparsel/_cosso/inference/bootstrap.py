"""COSSO under random row weights."""

from __future__ import annotations

import dataclasses
from functools import cached_property
from typing import Any

import numpy as np

from ..._formula import Design
from ..._inference import PointDraws, Refit, Refits, Resampler, RowWeights
from ..._inference.one_sided import OneSidedRows
from ..._penalized import Fit, LeastSquares, Likelihood, Problem, VarianceBounds
from ..._penalized.gram import mean_fit
from ..._runtime.arrays import Bools, Floats, Ints
from ..ceiling import excess
from ..lin_zhang.exact import FINE_GAP, Exact
from ..lin_zhang.onestep import one_step
from ..problems import bounds_of, likelihood_of
from ..selection.reselection import Reselection
from ..state import BY_PENALTY, COSSOSettings, COSSOState
from .augmented_basis import augmented, columns_of
from .calibration import BAND_FACTOR, Calibration
from .draws import Curves, SumDraws, TermDraws
from .leverage import MOST_LEVERAGE, row_variances


class Drawn:
    """The draws as functions: their ``joint`` sums, and each term's ``own``."""

    def __init__(self, refits: Refits, variables: list[list[int]]) -> None:
        # Draws that version 1 saved have no factor for their bands.
        self.refits, (basis, centres, *saved) = refits, refits.frame
        factor = saved[0] if saved else 1.0
        joint, own = np.split(refits.parameters[:, 1:], 2, axis=1)
        levels = refits.parameters[:, 0] + joint @ centres
        self.joint = Curves(basis, centres, levels, joint, variables, factor).used()
        self.own = Curves(basis, centres, levels, own, variables, factor)
        self._terms: dict[int, Curves] = {}

    def term(self, j: int) -> Curves:
        if j not in self._terms:
            self._terms[j] = self.own.term(j)
        return self._terms[j]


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
        self.design, self.settings, self.fitted = design, settings, state
        calibrated = weights.plan.scheme == "calibrated"
        self.state = state = augmented(design, state, weights.order, calibrated)
        columns = columns_of(state.basis, design.x)
        self.whole = self._likelihood(likelihood_of(design, settings.family, columns))
        cells = len(design.y) * columns.blocks.width + 1
        self.batch = int(np.clip(4e5 // cells, 1, 10))
        problem = self._problem()
        self.bounds = self._bounds(problem)
        centres = state.centres
        if (
            state is not self.fitted
            and isinstance(problem, LeastSquares)
            and not state.mixed
        ):
            centres = problem.totals.x_mean
        elif state is not self.fitted:
            centres = columns.least_squares(design.y, design.weights).totals.x_mean
        self.frame: tuple[Any, ...] = state.basis, centres, BAND_FACTOR
        self.variables = [list(term.variables) for term in design.formula.terms]
        self._drawn: Drawn | None = None
        self.calibration = None
        if calibrated:
            self.calibration = self._calibration(problem)
            self.frame += (self.calibration.one_sided,)
            self.batch = self.batch if weights.plan.inclusion else weights.plan.draws

    def description(self) -> str:
        held = "The bases, the estimator and its penalties are held fixed."
        if self.state.estimator not in BY_PENALTY:
            held = "The curves' basis functions are not chosen again."
        if self.calibration is None:
            return held
        return (
            "Intervals are centred on a less smoothed refit, and allow for shrinkage. "
            f"A dropped term's interval says how large it could be. {held}"
        )

    def refit(self, draw: int) -> Refit | None:
        if self.calibration is None:
            fit = self._select(self._problem(self.weights[draw]))
            parameters = np.concatenate([[fit.intercept], fit.beta, fit.beta])
            return self._refit(self._kept(fit), parameters) if fit.converged else None
        kept = np.empty(0, dtype=bool)
        if self.weights.plan.inclusion:
            kept = self._kept(self._select(self._linearised(self.weights[draw])))
        return self._refit(kept, self.calibration.draws[draw])

    def _refit(self, kept: Bools, parameters: Floats) -> Refit:
        if self.settings.family.is_survival:  # Each draw is relative to the mean row.
            centres = self.frame[1]
            level = -centres @ parameters[1 : 1 + len(centres)]
            parameters = np.append(level, parameters[1:])
        return Refit(kept, parameters)

    def terms(self, refits: Refits, x: Floats, chosen: Ints) -> PointDraws:
        drawn, terms, gaps = self._drawn_of(refits), chosen.tolist(), np.isnan(x)
        unknown = np.column_stack([gaps[:, self.variables[j]].any(1) for j in terms])
        estimate, filled = np.zeros(unknown.shape), np.where(gaps, 0.0, x)
        for place in np.flatnonzero(np.isin(chosen, self.fitted.terms)).tolist():
            estimate[:, place] = self.fitted.term(terms[place], filled)
        return TermDraws(estimate, [drawn.term(j) for j in terms], x, unknown)

    def linear(self, refits: Refits, x: Floats) -> PointDraws:
        """A dropped variable that the new data lacks counts as typical."""
        fit = self.fitted.fit
        estimate = fit.intercept + self.fitted.basis.times(x, fit.beta)
        estimate -= excess(self.design, self.fitted, x, estimate)
        return SumDraws(estimate, self._drawn_of(refits).joint, x)

    def held_out(self) -> Floats:
        fit = self.state.fit
        y, weights = self.whole.working(fit)
        eta = self.whole.linear(fit) - self.whole.offset
        inside = fit.theta.nonzero()[0]
        columns = self.whole.columns.take_terms(inside)
        variances = row_variances(
            columns.least_squares(y, weights),
            columns,
            self.state.basis.take(inside),
            self.design.x,
            fit.theta[inside],
            weights,
        )
        return y - (y - eta) / (1 - np.minimum(weights * variances, MOST_LEVERAGE))

    def one_sided(self, refits: Refits) -> OneSidedRows | None:
        return next(iter(refits.frame[3:]), None)

    def _drawn_of(self, refits: Refits) -> Drawn:
        if (drawn := self._drawn) is None or drawn.refits is not refits:
            self._drawn = drawn = Drawn(refits, self.variables)
        return drawn

    def _kept(self, fit: Fit) -> Bools:
        kept = np.zeros(len(self.labels), dtype=bool)
        kept[[*self.state.basis.owners[fit.theta > 0], *self.settings.keep]] = True
        return kept

    def _likelihood(self, whole: Likelihood) -> Likelihood:
        return whole.precise()

    def _bounds(self, problem: Problem) -> VarianceBounds:
        return bounds_of(self.design, self.settings, self.state.basis, problem)

    def _calibration(self, problem: Problem) -> Calibration:
        return Calibration(
            self.design,
            self.state,
            self.whole,
            problem,
            self.bounds,
            self.settings.keep,
            self.weights,
        )

    def _linearised(self, weights: Floats) -> Problem:
        """The least-squares problem near the calibrated fit, under these weights."""
        assert self.calibration is not None
        y, working = self.calibration.working
        return self.whole.columns.least_squares(y, working * weights)

    def _problem(self, weights: Floats | None = None) -> Problem:
        whole = self.whole
        weights = np.ones(whole.rows) if weights is None else weights
        if whole.family.is_least_squares:
            return whole.columns.least_squares(
                whole.response.values - whole.offset, whole.weights * weights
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
        theta = self._reselection.variances(problem.quadratic(state.fit))
        return problem.ridge(theta, state.fit)

    @cached_property
    def _reselection(self) -> Reselection:
        ones = np.ones(self.whole.rows)
        problem = self._linearised(ones) if self.calibration else self._problem()
        return Reselection(problem.quadratic(self.state.fit), self.bounds, self.state)
