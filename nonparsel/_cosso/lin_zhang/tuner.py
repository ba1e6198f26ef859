"""Tune the one-step and the exact estimator, on arrays."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..._penalized.bounds import VarianceBounds
from ..._penalized.gram import Fit, LeastSquares
from ..._penalized.likelihood import Problem
from ..._runtime.arrays import Floats, Ints
from ..._runtime.parallel import Runner
from .exact import FINE_GAP, Exact
from .folds import Fold
from .onestep import OneStep, one_step
from .tuning import Criterion, FitPath, cross_validation, descend, gcv

# The grids that are scored. Each is then refined beside its minimum.
SMOOTHINGS = 10.0 ** np.arange(1, -11.1, -0.25)  # over the trace of the Gram matrix
BUDGETS = np.linspace(0, 1, 13) ** 1.5  # over the largest; terms enter fastest near 0
PENALTIES = np.geomspace(1e-7, 1, 43)  # over the least that drops every term


@dataclass(frozen=True, eq=False)
class Estimate:
    """A tuned fit, with the curve that tuned it and the path that the curve follows.

    ``order`` lists the terms as they entered.
    """

    is_exact: bool
    fit: Fit
    penalty: float
    curve: Criterion
    path: list[Fit]
    order: Ints
    smoothing: float


@dataclass(frozen=True, eq=False)
class Tuner:
    problem: Problem
    folds: Sequence[Fold]
    bounds: VarianceBounds
    criterion: str
    runner: Runner

    def estimate(self, estimator: str, penalty: float | None) -> Estimate:
        """``penalty`` is M, or the weight of the norms against half the deviance."""
        smoothing = self.smoothing()
        if estimator == "exact":
            return self.exact(smoothing, penalty)
        whole = one_step(self.problem, self.bounds, smoothing)
        step = partial(one_step, bounds=self.bounds, penalty=smoothing)
        parts = list(self.runner.map(step, [f.train for f in self.folds], "Folds"))
        return self.onestep(whole, parts, penalty)

    def smoothing(self) -> float:
        """Step 1: n times lambda_0, tuned for the smoothing spline of all the terms."""
        theta = (self.bounds.free | self.bounds.kept).astype(float)
        penalties = (self.problem.traces @ theta or 1.0) * SMOOTHINGS
        score = self._scorer(
            partial(self.problem.ridge_path, theta),
            [partial(fold.train.ridge_path, theta) for fold in self.folds],
        )
        if self.criterion == "cv" and isinstance(self.problem, LeastSquares):
            # One eigendecomposition gives the fit at every penalty.
            return Criterion(penalties, score(penalties)).chosen
        return descend(score, penalties[::2], batch=6, patience=2).chosen

    def onestep(
        self, whole: OneStep, parts: list[OneStep], budget: float | None
    ) -> Estimate:
        """Step 2: the budget M."""
        score = self._scorer(whole.path, [part.path for part in parts])
        reach = whole.garrote.budgets[-1]
        budgets = np.unique(reach * BUDGETS)
        if budget is None:
            curve = descend(score, budgets, batch=5, patience=3).refined(score, 2)
            budget = curve.chosen
        else:
            budgets = np.union1d(budgets[budgets < budget], [budget])
            curve = Criterion(budgets, score(budgets))
        path = whole.path(curve.penalties)
        fit = path[curve.penalties.searchsorted(budget)]
        return Estimate(
            False,
            fit,
            budget,
            curve,
            path,
            whole.garrote.terms,
            whole.penalty,
        )

    def exact(self, smoothing: float, penalty: float | None) -> Estimate:
        bounds = self.bounds
        kept = bounds.bounded(bounds.kept / smoothing)
        whole = Exact(self.problem, bounds, kept)
        penalties = np.unique(whole.largest_penalty() * PENALTIES)[::-1]
        parts = [Exact(fold.train, bounds, kept).path for fold in self.folds]
        score = self._scorer(whole.path, parts)
        if penalty is None:
            curve = descend(score, penalties, batch=7, patience=3).refined(score, 2)
            penalty = curve.chosen
        else:
            penalties = np.append(penalties[penalties > penalty], penalty)
            curve = Criterion(penalties, score(penalties))
        path = whole.path(curve.penalties)
        near = path[np.flatnonzero(curve.penalties == penalty)[0]]
        fit = Exact(self.problem, bounds, kept, FINE_GAP).fit(penalty, near)
        return Estimate(
            True,
            fit,
            penalty,
            curve,
            path,
            _entry_order(path, bounds),
            smoothing,
        )

    def _scorer(
        self, whole: FitPath, parts: Sequence[FitPath]
    ) -> Callable[[Floats], Floats]:
        if self.criterion == "gcv":
            return partial(gcv, whole, self.problem, self.bounds.dispersion[1] == 1)
        return partial(cross_validation, parts, self.folds, self.runner)


def _entry_order(path: list[Fit], bounds: VarianceBounds) -> Ints:
    """Terms that enter between two penalties go by their size at the second."""
    variances = np.array([fit.theta for fit in path]) * bounds.free
    entered = np.flatnonzero(variances.any(axis=0))
    first = (variances[:, entered] > 0).argmax(axis=0)
    return entered[np.lexsort((-variances[first, entered], first))]
