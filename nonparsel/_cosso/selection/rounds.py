"""Rounds of the learned prior, on the sums of one working model.

Every term's prior is stood for by a normal *site*. A round fits all sites together,
gives each term its Bayes factors beside the others, learns the prior's weights, and
makes each site anew. They are like the rounds of expectation propagation.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple, cast

import numpy as np

from ..._core.ridge import solve_ridge
from ..._core.sites import Site
from ..._formula import Formula
from ..._penalized.gram import Tall
from ..._runtime.arrays import Bools, Floats
from . import prior
from .terms import Term

# A round moves each term's weights this share of the way, since all move at once.
STEP = 0.6
# A term this sure, twice running, has its whole weight: what lags would shrink it.
SURE = 0.99
# The rounds end when no term's weights would move by more than this in all.
SETTLED = 0.1
# These only save time. A site is made anew if its weights have moved by the first, or
# its information by the second.
SAME_WEIGHTS, SAME_INFORMATION = 0.05, 0.3


@dataclass
class Hierarchy:
    """What the terms share: each kind's weights, and the dispersion with its range.

    A kind is the number of variables in a term. ``counts`` has the free candidates of
    each, and ``seen`` all the terms that have been built.
    """

    counts: dict[int, int]
    dispersions: tuple[float, float]
    most_variance: float = np.inf
    dispersion: float = 1.0
    is_learning: bool = True
    seen: dict[int, Term] = field(default_factory=dict)
    weights: dict[int, prior.Weights] = field(default_factory=dict)

    def all_odds(self, formula: Formula) -> Floats:
        """A term that was never built is taken to be as unlikely as any of its kind."""
        least = dict.fromkeys(range(len(formula.variables) + 1), -np.inf)
        for kind in self.weights:
            odds = (t.odds for t in self.seen.values() if t.order == kind and t.is_free)
            least[kind] = min(odds, default=-np.inf)
        return np.array(
            [
                self.seen[j].odds
                if j in self.seen
                else least.get(len(term.variables), -np.inf)
                for j, term in enumerate(formula.terms)
            ]
        )

    def update(self, terms: list[Term]) -> float:
        """Move the terms' weights towards their posterior. Return the largest gap."""
        gap = 0.0
        for kind in sorted({term.order for term in terms}):
            weights = self.weights.get(kind) or prior.Weights.first()
            if self.is_learning:
                alike = [
                    t
                    for t in self.seen.values()
                    if t.order == kind and (t.chances.any() or t in terms)
                ]
                factors, free = _evidence(alike)
                unseen = max(self.counts.get(kind, 0) - int(free.sum()), 0)
                self.weights[kind] = weights = weights.learned(factors, free, unseen)
            own = [term for term in terms if term.order == kind]
            for term, odds, given in zip(
                own, *weights.posterior(*_evidence(own)), strict=True
            ):
                was_sure = term.probability > SURE
                term.odds, term.given_present = float(odds), given
                change = term.probability * given - term.chances
                term.chances += STEP * change
                if was_sure and term.probability > SURE:
                    term.chances *= term.probability / term.chances.sum()
                gap = max(gap, float(np.abs(change).sum()))
        return gap


class Joint(NamedTuple):
    """The fit of all sites, in their unit-variance directions.

    ``cross`` is their product with every column, and ``factor`` the inverse Cholesky
    factor of their curvature. ``deviance`` is that of least squares.
    """

    offsets: list[int]
    cross: Floats
    directions: Floats
    factor: Floats
    gradient: Floats
    deviance: float
    edf: float


def run_rounds(
    sums: Tall,
    terms: list[Term],
    shared: Hierarchy,
    most: int,
    held: Floats | None = None,
) -> float:
    """Return how far the last round was from settled.

    ``sums`` has the terms' columns, and then any whose prior variances are ``held``.
    """
    starts = np.cumsum([0, *(term.layout.width for term in terms)]).tolist()
    extra = [] if held is None else [Site(np.zeros((0, len(held))), np.diag(held**0.5))]
    moving = [k for k, t in enumerate(terms) if not (t.is_flat or t.is_out)]
    gap, learners = 0.0, [terms[k] for k in moving]
    for count in range(most + 1):
        sites = [None if t.is_out else t.site for t in terms] + extra
        joint = _joint(sums, sites, starts)
        is_warm_up = any(t.is_new and t.chances.any() for t in learners)
        if not is_warm_up:
            left = max(sums.rows - sums.has_intercept - joint.edf, 1.0)
            shared.dispersion = float(
                np.clip(joint.deviance / left, *shared.dispersions)
            )
        if count == most or not moving or (count > 1 and gap < SETTLED):
            break
        explained, changed = joint.factor @ joint.cross, []
        for k, term in zip(moving, learners, strict=True):
            place = starts[k], joint.offsets[k]
            site = term.site
            assert site is not None
            changed.append(
                site.inform(
                    sums.gram,
                    explained,
                    joint.factor,
                    *place,
                    term.size,
                    SAME_INFORMATION,
                )
            )
            if not is_warm_up:
                term.weigh(joint.gradient, joint.directions, *place, shared.dispersion)
        gap = 1.0 if is_warm_up else shared.update(learners)
        for term, is_changed in zip(learners, changed, strict=True):
            if is_changed or term.staleness > SAME_WEIGHTS:
                term.match()
    return gap


def _joint(sums: Tall, sites: list[Site | None], starts: list[int]) -> Joint:
    offsets = np.cumsum([0, *(site.rank if site else 0 for site in sites)]).tolist()
    used = [own for own in zip(sites, starts, offsets, strict=False) if own[0]]
    size = offsets[-1]
    cross, gram, scores = (np.empty((size, n)) for n in (len(sums.xwy), size, 1))
    for site, start, offset in cast(list[tuple[Site, int, int]], used):
        site.turn(sums.gram, start, False, cross, offset)
        site.turn(sums.xwy[:, None], start, False, scores, offset)
    for site, start, offset in cast(list[tuple[Site, int, int]], used):
        site.turn(cross, start, True, gram, offset)
    directions, _, factor, variances = solve_ridge(
        gram, scores.ravel(), np.ones(size), True
    )
    deviance = sums.totals.squares - directions @ (scores.ravel() + directions)
    gradient = sums.xwy - directions @ cross
    return Joint(
        offsets,
        cross,
        directions,
        factor,
        gradient,
        float(deviance),
        size - variances.sum(),
    )


def _evidence(terms: list[Term]) -> tuple[Floats, Bools]:
    return np.array([t.factors for t in terms]), np.array([t.is_free for t in terms])
