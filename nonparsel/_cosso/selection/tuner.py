"""COSSO from end to end, on arrays: tune each estimator, and choose between them."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..._penalized.bounds import Prior
from ..._penalized.likelihood import Problem
from ..._penalized.squares import Fit, LeastSquares, mean_fit
from ..._runtime.arrays import Floats, Ints
from ..._runtime.parallel import Runner
from .exact import FINE_GAP, Exact
from .folds import Fold
from .onestep import OneStep, one_step
from .relaxed import ROUGH, relax
from .tuning import Curve, Path, cross_validation, descend, gcv

BUDGETS = 12
# "Clearly better": by this share of held-out deviance, and this much log-likelihood.
CLEAR_SHARE, CLEAR_GAIN = 0.02, 4.0

Errors = tuple[tuple[str, float], ...]


@dataclass(frozen=True, eq=False)
class Estimate:
    """A tuned fit, with the curve that tuned it and the path that the curve follows.

    ``order`` lists the terms as they entered. ``errors`` has the held-out deviance per
    row of each estimator that was compared. The one-step fit is to be averaged with
    ``partner``, the relaxed fit, if there is one.
    """

    estimator: str
    fit: Fit
    penalty: float
    criterion: str
    curve: Curve
    path: list[Fit]
    order: Ints
    smoothing: float
    errors: Errors = ()
    partner: Fit | None = None


@dataclass(frozen=True, eq=False)
class Tuner:
    problem: Problem
    folds: Sequence[Fold]
    prior: Prior
    criterion: str
    runner: Runner

    def estimate(self, estimator: str, penalty: float | None) -> Estimate:
        """``penalty`` is M, or the weight of the norms against half the deviance."""
        smoothing = self.smoothing()
        if estimator == "exact":
            return self.exact(smoothing, penalty)
        whole = one_step(self.problem, self.prior, smoothing)
        if estimator == "relaxed":
            return self.relaxed(whole, penalty)
        relaxed = None
        if estimator == "auto" and self._has_rows_to_spare:
            relaxed = self.relaxed(whole, penalty)
            if self._unbeatable(relaxed.fit):
                return relaxed
        step = partial(one_step, prior=self.prior, penalty=smoothing)
        parts = list(self.runner.map(step, [f.train for f in self.folds], "Folds"))
        if estimator == "onestep":
            return self.onestep(whole, parts, penalty)
        return self.auto(whole, parts, penalty, relaxed)

    def smoothing(self) -> float:
        """Step 1: n times lambda_0, tuned for the smoothing spline of all the terms."""
        theta = (self.prior.free | self.prior.kept).astype(float)
        penalties = (self.problem.strengths @ theta or 1.0) * 10.0 ** np.arange(
            1, -11.1, -0.25
        )
        score = self._scorer(
            partial(self.problem.ridge_path, theta),
            [partial(fold.train.ridge_path, theta) for fold in self.folds],
        )
        if self.criterion == "cv" and isinstance(self.problem, LeastSquares):
            return Curve(
                penalties, score(penalties)
            ).chosen  # All for the price of one.
        return descend(score, penalties[::2], 6, 2).chosen

    def auto(
        self,
        whole: OneStep,
        parts: list[OneStep],
        budget: float | None,
        relaxed: Estimate | None,
    ) -> Estimate:
        """Relaxed, unless the one-step fit predicts held-out rows clearly better.

        Then the mean of the two fits is tried too, since their errors differ. Each fold
        makes its own selection, so that no held-out row helps to choose.
        """
        onestep = self.onestep(whole, parts, budget)
        task = partial(_rivals, onestep.penalty, budget)
        tasks = list(zip(parts, self.folds, strict=True))
        losses = np.sum(list(self.runner.map(task, tasks, "Comparing")), axis=0)
        dense, sparse, blend = (losses / self.problem.rows).tolist()
        dispersion = np.clip(dense, *self.prior.dispersion)
        gain = self.problem.rows * (sparse - dense) / (2 * dispersion)
        errors: Errors = (("onestep", dense), ("relaxed", sparse))
        if not (gain > CLEAR_GAIN and dense < (1 - CLEAR_SHARE) * sparse):
            relaxed = relaxed or self.relaxed(whole, budget)
            return dataclasses.replace(relaxed, errors=errors)
        if blend >= dense:
            return dataclasses.replace(onestep, errors=errors)
        partner = relax(whole, budget, ROUGH).best.fit
        errors += (("blend", blend),)
        return dataclasses.replace(onestep, errors=errors, partner=partner)

    def onestep(
        self, whole: OneStep, parts: list[OneStep], budget: float | None
    ) -> Estimate:
        """Step 2: the budget M."""
        score = self._scorer(whole.path, [part.path for part in parts])
        reach = whole.garrote.budgets[-1]
        budgets = np.unique(reach * np.linspace(0, 1, BUDGETS + 1) ** 1.5)
        if budget is None:
            curve = descend(score, budgets, 5, 3).refined(score, 2)
            budget = curve.chosen
        else:
            budgets = np.union1d(budgets[budgets < budget], [budget])
            curve = Curve(budgets, score(budgets))
        path = whole.path(curve.penalties)
        fit = path[curve.penalties.searchsorted(budget)]
        return Estimate(
            "onestep",
            fit,
            budget,
            self.criterion,
            curve,
            path,
            whole.garrote.terms,
            whole.penalty,
        )

    def relaxed(self, whole: OneStep, budget: float | None) -> Estimate:
        found = relax(whole, budget)
        curve = Curve(found.budgets, np.array([-c.score for c in found.visited]))
        path = [candidate.fit for candidate in found.visited]
        budget = float(found.budgets[curve.scores.argmin()])
        return Estimate(
            "relaxed",
            found.best.fit,
            budget,
            "reml",
            curve,
            path,
            whole.garrote.terms,
            whole.penalty,
        )

    def exact(self, smoothing: float, penalty: float | None) -> Estimate:
        prior = self.prior
        kept = prior.bounded(prior.kept / smoothing)
        whole = Exact(self.problem, prior, kept)
        penalties = np.unique(whole.largest_penalty() * np.geomspace(1e-7, 1, 43))[::-1]
        parts = [Exact(fold.train, prior, kept).path for fold in self.folds]
        score = self._scorer(whole.path, parts)
        if penalty is None:
            curve = descend(score, penalties, 7, 3).refined(score, 2)
            penalty = curve.chosen
        else:
            penalties = np.append(penalties[penalties > penalty], penalty)
            curve = Curve(penalties, score(penalties))
        path = whole.path(curve.penalties)
        near = path[np.flatnonzero(curve.penalties == penalty)[0]]
        fit = Exact(self.problem, prior, kept, FINE_GAP).fit(penalty, near)
        return Estimate(
            "exact",
            fit,
            penalty,
            self.criterion,
            curve,
            path,
            _entry_order(path, prior),
            smoothing,
        )

    @property
    def _has_rows_to_spare(self) -> bool:
        return 3 * self.problem.blocks.width < CLEAR_SHARE * self.problem.rows

    def _unbeatable(self, fit: Fit) -> bool:
        """Whether even the unpenalised fit, on its own rows, is not clearly better."""
        problem = self.problem
        least = problem.deviance(problem.ridge(self.prior.highest, fit))
        held_out = problem.deviance(fit) * (1 + 2 * problem.blocks.width / problem.rows)
        return (1 - CLEAR_SHARE) * held_out < least

    def _scorer(self, whole: Path, parts: Sequence[Path]) -> Callable[[Floats], Floats]:
        if self.criterion == "gcv":
            return partial(gcv, whole, self.problem, self.prior.dispersion[1] == 1)
        return partial(cross_validation, parts, self.folds, self.runner)


def _rivals(
    chosen: float, budget: float | None, task: tuple[OneStep, Fold]
) -> list[float]:
    """The held-out deviances of the one-step fit, the relaxed fit and their blend."""
    part, fold = task
    dense = part.problem.ridge(part.variances(chosen))
    sparse = relax(part, budget, ROUGH).best.fit
    blend = mean_fit([dense, sparse])
    return [fold.test.deviance(fit) for fit in (dense, sparse, blend)]


def _entry_order(path: list[Fit], prior: Prior) -> Ints:
    """Terms that enter between two penalties go by their size at the second."""
    variances = np.array([fit.theta for fit in path]) * prior.free
    entered = np.flatnonzero(variances.any(axis=0))
    first = (variances[:, entered] > 0).argmax(axis=0)
    return entered[np.lexsort((-variances[first, entered], first))]
