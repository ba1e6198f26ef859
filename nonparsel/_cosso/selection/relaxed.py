"""The relaxed COSSO: the path proposes terms, and their evidence decides.

One penalty cannot both drop weak terms and leave strong ones unshrunk. So each support
on the path is refitted with a variance for each term, chosen by REML, and is scored by
its restricted log-likelihood less a complexity penalty for each term.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ..._penalized.bounds import VarianceBounds
from ..._penalized.evidence import covariances_inside, spectra_outside
from ..._penalized.likelihood import Problem
from ..._penalized.reml import FINE, ROUGH, REMLFit, reml
from ..._penalized.squares import Fit
from ..._runtime.arrays import Bools, Floats
from .evidence import RATIOS
from .onestep import OneStep

# With few terms log(p) would admit noise, so the Bayes factor must reach this too.
LEAST_BAYES_FACTOR = 20
# The walk along the path ends after this many steps that do not raise the score.
PATIENCE = 2
# A term that is out is tried if its evidence reaches this share of what it must pay,
# since the other terms' variances may give way to it.
WORTH_A_TRY = 0.4
TRIALS = RATIOS[6:48:2]


@dataclass(frozen=True, eq=False)
class Relaxed:
    """The chosen model, and the supports on the path with the budget of each."""

    best: REMLFit
    budgets: Floats
    visited: list[REMLFit]
    scores: Floats


def relax(path: OneStep, budget: float | None, tolerance: float = FINE) -> Relaxed:
    """The best support, or, given a ``budget``, the path's support there."""
    search = SupportSearch(path.problem, path.bounds, 1 / path.penalty)
    if budget is not None:
        best = search.refit(path.variances(budget) > 0, None, tolerance)
        return Relaxed(best, np.array([budget]), [best], np.array([search.score(best)]))
    budgets, visited = search.walk(path)
    best = search.improve(max(visited, key=search.score))
    if tolerance < ROUGH:
        best = search.refit(best.fit.theta > 0, best.fit, tolerance)
    return Relaxed(
        best, budgets, visited, np.array([search.score(model) for model in visited])
    )


@dataclass(frozen=True, eq=False)
class SupportSearch:
    problem: Problem
    bounds: VarianceBounds
    first_guess: float

    @property
    def complexity_penalty(self) -> float:
        return math.log(max(int(self.bounds.free.sum()), LEAST_BAYES_FACTOR))

    def walk(self, path: OneStep) -> tuple[Floats, list[REMLFit]]:
        """Admit terms in their order of entry, until the score stops rising."""
        order = path.garrote.terms
        ends = np.append(path.garrote.entries, path.garrote.budgets[-1])
        support = self.bounds.kept.copy()
        sizes, visited = [0], [self.refit(support, None)]
        best = 0
        while sizes[-1] < len(order) and len(visited) - 1 - best < PATIENCE:
            sizes.append(min(sizes[-1] + 1 + sizes[-1] // 5, len(order)))
            support[order[: sizes[-1]]] = True
            visited.append(self.refit(support, visited[-1].fit))
            if self.score(visited[-1]) > self.score(visited[best]):
                best = len(visited) - 1
        return ends[sizes], visited

    def improve(self, current: REMLFit) -> REMLFit:
        current = self.prune(current)
        while self.score(other := self.exchange(current)) > self.score(current) + ROUGH:
            current = other
        return current

    def prune(self, current: REMLFit) -> REMLFit:
        """Drop the term with the least evidence, while that raises the score."""
        while self.bounds.free[current.terms].any():
            evidence = self.evidence_within(current)
            evidence[self.bounds.kept[current.terms]] = np.inf
            if evidence.min() > 2 * self.complexity_penalty:
                break
            support = current.fit.theta > 0
            support[current.terms[evidence.argmin()]] = False
            smaller = self.refit(support, current.fit)
            if self.score(smaller) <= self.score(current):
                break
            current = smaller
        return current

    def exchange(self, current: REMLFit) -> REMLFit:
        """Admit the most promising term that is out, which may displace others."""
        evidence, variances = self.evidence_outside(current)
        if evidence.max(initial=0.0) < WORTH_A_TRY * self.complexity_penalty:
            return current
        term = evidence.argmax()
        theta = current.fit.theta.copy()
        theta[term] = variances[term]
        return self.prune(self.refit(theta > 0, current.fit._replace(theta=theta)))

    def refit(
        self, support: Bools, start: Fit | None, tolerance: float = ROUGH
    ) -> REMLFit:
        """REML on one support, from the variances of ``start`` where it has them."""
        theta = np.full(len(support), self.first_guess)
        if start is not None:
            theta = np.where(start.theta > 0, start.theta, theta)
        return reml(self.problem, self.bounds, theta * support, start, tolerance)

    def score(self, model: REMLFit) -> float:
        count = np.count_nonzero(self.bounds.free[model.terms])
        return model.likelihood - self.complexity_penalty * count

    def evidence_within(self, current: REMLFit) -> Floats:
        """The log Bayes factor of each term in the model (Savage and Dickey)."""
        evidence = np.empty(len(current.terms))
        for places, means, covariances in covariances_inside(
            self.problem.blocks, current
        ):
            solved = np.linalg.solve(covariances, means[..., None])[..., 0]
            wald = (means * solved).sum(axis=1) / current.dispersion
            evidence[places] = (wald + np.linalg.slogdet(covariances)[1]) / 2
        return evidence

    def evidence_outside(self, current: REMLFit) -> tuple[Floats, Floats]:
        """For each term left out, its best log Bayes factor and the variance for it."""
        quadratic, unit = self.problem.quadratic(current.fit), self.bounds.unit
        evidence, variances = np.zeros((2, len(unit)))
        outside = self.bounds.free & (current.fit.theta == 0)
        for group in spectra_outside(quadratic, current, outside):
            trials = unit[group.terms, None] * TRIALS
            factors = group.log_bayes_factors(trials, current.dispersion)
            evidence[group.terms] = factors.max(axis=1)
            variances[group.terms] = unit[group.terms] * TRIALS[factors.argmax(axis=1)]
        return evidence, variances
