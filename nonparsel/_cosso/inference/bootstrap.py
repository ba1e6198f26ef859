"""COSSO under random row weights."""

import dataclasses
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from ..._formula import Design
from ..._inference import PointDraws, Refit, Refits, Resampler, RowWeights
from ..._inference.intervals import Band
from ..._inference.one_sided import OneSidedRows
from ..._penalized import Fit, Likelihood, Problem, VarianceBounds
from ..._penalized.gram import mean_fit
from ..._penalized.leverage import MOST_LEVERAGE, row_variances
from ..._runtime.arrays import Bools, Floats, Ints
from ..._smooths.columns import columns_of
from ..ceiling import excess
from ..lin_zhang.exact import FINE_GAP, Exact
from ..lin_zhang.onestep import one_step
from ..problems import bounds_of, likelihood_of
from ..selection.reselection import Reselection
from ..state import BY_PENALTY, COSSOSettings, COSSOState
from .augmented_basis import augmented
from .constrained import MonotoneDraws, every_constraint, obeying
from .draws import Curves, SumDraws, TermDraws
from .functions import Functions, ReferenceFunctions, RefitFunctions
from .reference import Reference

# Any key that nothing else uses gives independent normals.
DISTANCE_KEY = 2


class COSSOResampler(Resampler):
    """``fitted`` is the user's fit, and ``state`` the same with room for all terms.

    Calibrated draws are those of the ``reference``, and are saved in the ``frame``. Any
    other draw's parameters are its intercept and, twice over, its coefficients.
    """

    def __init__(
        self,
        design: Design,
        settings: COSSOSettings,
        state: COSSOState,
        weights: RowWeights,
        reference: Reference,
    ) -> None:
        self.weights, self.labels = weights, tuple(design.formula.labels)
        self.design, self.settings, self.fitted = design, settings, state
        self.reference, plan = reference, weights.plan
        self.is_calibrated = plan.scheme == "calibrated"
        self.state = (
            augmented(design, state, weights.order) if plan.inclusion else state
        )
        cells = len(weights.order) * self.state.basis.layout.width + 1
        self.batch = int(np.clip(4e5 // cells, 1, 10)) if plan.inclusion else plan.draws
        self.variables = [list(term.variables) for term in design.formula.terms]
        self._constraints = every_constraint(design, state)
        self._monotone: dict[Curves, MonotoneDraws] = {}
        self._functions: tuple[Refits, Functions] | None = None

    @cached_property
    def whole(self) -> Likelihood:
        columns = columns_of(self.state.basis, self.design.x)
        return self._likelihood(
            likelihood_of(self.design, self.settings.family, columns)
        )

    @cached_property
    def bounds(self) -> VarianceBounds:
        return self._bounds(self._problem())

    @cached_property
    def frame(self) -> tuple[Any, ...]:  # type: ignore[override]
        design, weights = self.design, self.weights
        if self.is_calibrated:
            is_saved = weights.plan.inclusion
            return ReferenceFunctions.frame(self.reference, weights) if is_saved else ()
        centres = self.state.centres
        if self.state is not self.fitted:
            plain = self.whole.columns.least_squares(design.y, design.weights)
            centres = plain.totals.x_mean
        return self.state.basis, centres

    def description(self) -> str:
        held = "The bases, the estimator and its penalties are held fixed."
        if self.state.estimator not in BY_PENALTY:
            held = "The curves' basis functions are not chosen again."
        if not self.is_calibrated:
            return held
        return (
            "Intervals allow for shrinkage and selection, and a dropped term's says "
            f"how large it could be. {held}"
        )

    def refit(self, draw: int) -> Refit | None:
        if not self.is_calibrated:
            fit = self._select(self._problem(self.weights[draw]))
            parameters = np.concatenate([[fit.intercept], fit.beta, fit.beta])
            return self._refit(self._kept(fit), parameters) if fit.converged else None
        kept = np.empty(0, dtype=bool)
        if self.weights.plan.inclusion:
            kept = self._kept(self._select(self._linearised(self.weights[draw])))
        return Refit(kept, np.empty(0))

    def _refit(self, kept: Bools, parameters: Floats) -> Refit:
        if self.settings.family.is_survival:  # Each draw is relative to the mean row.
            centres = self.frame[1]
            level = -centres @ parameters[1 : 1 + len(centres)]
            parameters = np.append(level, parameters[1:])
        return Refit(kept, parameters)

    def terms(self, refits: Refits, x: Floats, chosen: Ints) -> PointDraws:
        drawn, terms, gaps = self.functions(refits), chosen.tolist(), np.isnan(x)
        unknown = np.column_stack([gaps[:, self.variables[j]].any(1) for j in terms])
        estimate, filled = np.zeros(unknown.shape), np.where(gaps, 0.0, x)
        for place in np.flatnonzero(np.isin(chosen, self.fitted.terms)).tolist():
            estimate[:, place] = self.fitted.term(terms[place], filled)
        return TermDraws(estimate, drawn.terms(terms), x, unknown)

    def linear(self, refits: Refits, x: Floats) -> PointDraws:
        curves = self.functions(refits).means
        spread = self._sum(curves, x)
        if not any(own.trend for own in self._constraints.values()):
            return spread
        if curves not in self._monotone:
            normals = self.weights.normals(1, DISTANCE_KEY)[refits.draws, 0]
            parts = self._constraints, self.fitted, curves, normals * self.is_calibrated
            self._monotone[curves] = MonotoneDraws(*parts, x.shape[1])
        return self._monotone[curves](spread, x)

    def obeying(
        self, label: int, band_at: Callable[[Floats], Band], x: Floats, band: Band
    ) -> Band:
        constraint = self._constraints.get(label)
        return obeying(constraint, band_at, x, band) if constraint else band

    def compared(self, refits: Refits, x: Floats) -> PointDraws:
        """With gaps the fit's own effects can be biased, and the pooled are given."""
        curves = self.functions(refits).effects
        if self.design.formula.had_gaps:
            return SumDraws(curves.moments(x)[0], curves, x)
        return self._sum(curves, x)

    def held_out(self) -> Floats:
        fit = self.state.fit
        y, weights = self.whole.working(fit)
        eta = self.whole.linear(fit) - self.whole.offset
        columns = self.whole.columns.take_terms(inside := fit.theta.nonzero()[0])
        sums = columns.least_squares(y, weights)
        variances = row_variances(sums, columns, fit.theta[inside], weights)
        return y - (y - eta) / (1 - np.minimum(weights * variances, MOST_LEVERAGE))

    def one_sided(self, refits: Refits, of_effects: bool) -> OneSidedRows | None:
        return self.functions(refits).one_sided(of_effects)

    def functions(self, refits: Refits) -> Functions:
        if self._functions is None or self._functions[0] is not refits:
            found: Functions
            if self.is_calibrated and self.weights.plan.is_centred:
                found = ReferenceFunctions(
                    refits, self.variables, self.reference, self.weights
                )
            else:
                found = RefitFunctions(refits, self.variables)
            self._functions = refits, found
        return self._functions[1]

    def _sum(self, curves: Curves, x: Floats) -> PointDraws:
        """A dropped variable that the new data lacks counts as typical."""
        fit = self.fitted.fit
        estimate = fit.intercept + self.fitted.basis.times(x, fit.beta)
        estimate -= excess(self.design, self.fitted, x, estimate)
        return SumDraws(estimate, curves, x)

    def _kept(self, fit: Fit) -> Bools:
        kept = np.zeros(len(self.labels), dtype=bool)
        kept[[*self.state.basis.owners[fit.theta > 0], *self.settings.keep]] = True
        return kept

    def _likelihood(self, whole: Likelihood) -> Likelihood:
        return whole.precise()

    def _bounds(self, problem: Problem) -> VarianceBounds:
        return bounds_of(self.design, self.settings, self.state.basis, problem)

    def _linearised(self, weights: Floats) -> Problem:
        """The least-squares problem near the fit, under these weights.

        With strata or late entry, no weighting of the rows gives one.
        """
        if self.whole.response.is_divided:
            return self._problem(weights).quadratic(self.state.fit)
        y, working = self._working
        return self.whole.columns.least_squares(y, working * weights)

    @cached_property
    def _working(self) -> tuple[Floats, Floats]:
        return self.whole.working(self.state.fit)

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
        problem = self._linearised(ones) if self.is_calibrated else self._problem()
        return Reselection(problem.quadratic(self.state.fit), self.bounds, self.state)
