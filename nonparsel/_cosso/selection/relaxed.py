"""The relaxed COSSO: the path proposes terms, and their evidence decides.

One penalty cannot both drop weak terms and leave strong ones unshrunk. So each support
on the path is refitted with a variance for each term, chosen by REML, and is scored by
its restricted log-likelihood less a charge for each term.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ..._penalized.bounds import Prior
from ..._penalized.likelihood import Problem
from ..._penalized.squares import Fit, Posterior
from ..._runtime.arrays import Bools, Floats
from .evidence import RATIOS, Candidate, covariances_inside, spectra_outside
from .onestep import OneStep

# With few terms log(p) would admit noise, so the Bayes factor must reach this too.
LEAST_BAYES_FACTOR = 20
PATIENCE = 2
MOST_STEPS = 200
ROUGH, FINE = 0.2, 1e-4
TRIALS = RATIOS[6:48:2]


@dataclass(frozen=True, eq=False)
class Relaxed:
    """The chosen model, and the supports on the path with the budget of each."""

    best: Candidate
    budgets: Floats
    visited: list[Candidate]


def relax(path: OneStep, budget: float | None, tolerance: float = FINE) -> Relaxed:
    """The best support, or, given a ``budget``, the path's support there."""
    search = Search(path.problem, path.prior, 1 / path.penalty)
    if budget is not None:
        best = search.refit(path.variances(budget) > 0, None, tolerance)
        return Relaxed(best, np.array([budget]), [best])
    budgets, visited = search.walk(path)
    best = search.improve(max(visited, key=lambda candidate: candidate.score))
    if tolerance < ROUGH:
        best = search.refit(best.fit.theta > 0, best.fit, tolerance)
    return Relaxed(best, budgets, visited)


@dataclass(frozen=True, eq=False)
class Search:
    problem: Problem
    prior: Prior
    first_guess: float

    @property
    def charge(self) -> float:
        return math.log(max(int(self.prior.free.sum()), LEAST_BAYES_FACTOR))

    def walk(self, path: OneStep) -> tuple[Floats, list[Candidate]]:
        """Admit terms in their order of entry, until the score stops rising."""
        order = path.garrote.terms
        ends = np.append(path.garrote.entries, path.garrote.budgets[-1])
        support = self.prior.kept.copy()
        sizes, visited = [0], [self.refit(support, None)]
        best = 0
        while sizes[-1] < len(order) and len(visited) - 1 - best < PATIENCE:
            sizes.append(min(sizes[-1] + 1 + sizes[-1] // 5, len(order)))
            support[order[: sizes[-1]]] = True
            visited.append(self.refit(support, visited[-1].fit))
            if visited[-1].score > visited[best].score:
                best = len(visited) - 1
        return ends[sizes], visited

    def improve(self, current: Candidate) -> Candidate:
        current = self.prune(current)
        while (other := self.exchange(current)).score > current.score + ROUGH:
            current = other
        return current

    def prune(self, current: Candidate) -> Candidate:
        """Drop the term with the least evidence, while that raises the score."""
        while self.prior.free[current.terms].any():
            evidence = self.evidence_within(current)
            evidence[self.prior.kept[current.terms]] = np.inf
            if evidence.min() > 2 * self.charge:
                break
            support = current.fit.theta > 0
            support[current.terms[evidence.argmin()]] = False
            smaller = self.refit(support, current.fit)
            if smaller.score <= current.score:
                break
            current = smaller
        return current

    def exchange(self, current: Candidate) -> Candidate:
        """Admit the most promising term that is out, which may displace others."""
        evidence, variances = self.evidence_outside(current)
        if evidence.max(initial=0.0) < 0.4 * self.charge:
            return current
        term = evidence.argmax()
        theta = current.fit.theta.copy()
        theta[term] = variances[term]
        return self.prune(self.refit(theta > 0, current.fit._replace(theta=theta)))

    def refit(
        self, support: Bools, start: Fit | None, tolerance: float = ROUGH
    ) -> Candidate:
        """REML on one support, by MacKay's fixed point for the variances."""
        prior, terms = self.prior, support.nonzero()[0]
        problem = self.problem.restrict(terms)
        blocks, columns = self.problem.blocks.take(terms)
        lowest, highest = prior.lowest[terms], prior.highest[terms]
        theta = np.full(len(terms), self.first_guess)
        if start is not None:
            theta = np.where(start.theta[terms] > 0, start.theta[terms], theta)
            start = start._replace(beta=start.beta[columns])
        best: tuple[float, float, Posterior] | None = None
        converged = False
        for _ in range(MOST_STEPS):
            theta = np.minimum(np.maximum(theta, lowest), highest)
            posterior = problem.posterior(theta, start)
            likelihood, dispersion = self.restricted_likelihood(posterior)
            converged = best is not None and likelihood < best[0] + tolerance
            if best is None or likelihood > best[0]:
                best = likelihood, dispersion, posterior
            if converged or not len(terms):
                converged = True
                break
            start = posterior.fit
            edf = blocks.sums(1 - posterior.shrinkage)
            theta = blocks.sums(start.beta**2) / (dispersion * np.maximum(edf, 1e-12))
        assert best is not None
        likelihood, dispersion, posterior = best
        beta, theta = np.zeros(self.problem.blocks.width), np.zeros(len(support))
        beta[columns], theta[terms] = posterior.fit.beta, posterior.fit.theta
        fit = Fit(
            posterior.fit.intercept, beta, theta, converged and posterior.fit.converged
        )
        score = likelihood - self.charge * np.count_nonzero(prior.free[terms])
        return Candidate(terms, fit, posterior, dispersion, score)

    def restricted_likelihood(self, posterior: Posterior) -> tuple[float, float]:
        """Its log, up to a constant, and the dispersion that maximises it."""
        deviance, rows = max(posterior.penalised_deviance, 0.0), self.problem.rows - 1
        low, high = self.prior.dispersion
        dispersion = min(max(deviance / rows, low), high)
        twice = deviance / dispersion + rows * math.log(dispersion) + posterior.logdet
        return -twice / 2, dispersion

    def evidence_within(self, current: Candidate) -> Floats:
        """The log Bayes factor of each term in the model (Savage and Dickey)."""
        evidence = np.empty(len(current.terms))
        for places, means, covariances in covariances_inside(
            self.problem.blocks, current
        ):
            solved = np.linalg.solve(covariances, means[..., None])[..., 0]
            wald = (means * solved).sum(axis=1) / current.dispersion
            evidence[places] = (wald + np.linalg.slogdet(covariances)[1]) / 2
        return evidence

    def evidence_outside(self, current: Candidate) -> tuple[Floats, Floats]:
        """For each term left out, its best log Bayes factor and the variance for it."""
        quadratic, unit = self.problem.quadratic(current.fit), self.prior.unit
        evidence, variances = np.zeros((2, len(unit)))
        outside = self.prior.free & (current.fit.theta == 0)
        for group in spectra_outside(quadratic, current, outside):
            trials = unit[group.terms, None] * TRIALS
            factors = group.log_bayes_factors(trials, current.dispersion)
            evidence[group.terms] = factors.max(axis=1)
            variances[group.terms] = unit[group.terms] * TRIALS[factors.argmax(axis=1)]
        return evidence, variances
