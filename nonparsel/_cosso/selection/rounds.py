"""Rounds of the learned prior, on the sums of one working model.

Every term's prior is stood for by a normal *site*. A round fits all sites together,
gives each term its Bayes factors beside the others, learns the prior's weights, and
makes each site anew. They are like the rounds of expectation propagation.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple, cast

import numpy as np

from ..._core.ridge import solve_ridge
from ..._core.sites import Site
from ..._formula import Formula
from ..._penalized.gram import Tall
from ..._runtime.arrays import Bools, Floats
from . import prior
from .terms import Candidate

# The rounds end when no term moves further than this, in standard errors for each of
# its degrees of freedom and one more.
SETTLED = 0.1
# This only saves time. A term's information is held until it has moved by this share,
# and if it has not, it is next looked at after so many rounds.
SAME_INFORMATION, STEADY_ROUNDS = 0.3, 3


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
    seen: dict[int, Candidate] = field(default_factory=dict)
    weights: dict[int, prior.Weights] = field(default_factory=dict)

    def all_odds(self, formula: Formula) -> Floats:
        """A term that was never built is taken to be as unlikely as any of its kind."""
        least = dict.fromkeys(range(len(formula.variables) + 1), -np.inf)
        for kind in self.weights:
            odds = (t.odds for t in self.seen.values() if t.order == kind and t.is_free)
            least[kind] = min(odds, default=-np.inf)
        return np.array(
            [
                self.seen[j].odds if j in self.seen else least.get(term.order, -np.inf)
                for j, term in enumerate(formula.terms)
            ]
        )

    def update(self, terms: list[Candidate]) -> None:
        """Learn the weights, and give each of these terms its posterior."""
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
                term.believe(float(odds), given)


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
    terms: list[Candidate],
    shared: Hierarchy,
    most: int,
    held: Floats | None = None,
    watch: Callable[[Floats], None] | None = None,
) -> float:
    """Return how far the last round was from settled.

    ``sums`` has the terms' columns, and then any whose prior variances are ``held``.
    ``watch`` is shown their coefficients at the start of each round.
    """
    starts = np.cumsum([0, *(term.layout.width for term in terms)]).tolist()
    extra = [] if held is None else [Site(np.zeros((0, len(held))), np.diag(held**0.5))]
    moving = [k for k, t in enumerate(terms) if not (t.is_flat or t.is_out)]
    gap, count, due = 0.0, 0, dict.fromkeys(moving, 0)
    while count < most:
        sites = [None if t.is_out else t.site for t in terms] + extra
        joint = _joint(sums, sites, starts)
        # A term that was built again first takes up its old weights.
        rebuilt = [k for k in moving if terms[k].is_new and terms[k].chances.any()]
        if not rebuilt:
            left = max(sums.rows - sums.has_intercept - joint.edf, 1.0)
            shared.dispersion = float(
                np.clip(joint.deviance / left, *shared.dispersions)
            )
        if not moving:
            break
        if watch:
            watch(_coefficients(joint, sites, starts))
        changed, gap = [], 0.0
        for k in rebuilt or moving:
            term, place = terms[k], (starts[k], joint.offsets[k])
            site = term.site
            assert site is not None
            is_due = k in rebuilt or count >= due[k]
            changed.append(
                is_due
                and site.inform(
                    sums.gram,
                    joint.cross,
                    joint.factor,
                    *place,
                    term.size,
                    SAME_INFORMATION,
                )
            )
            if is_due and not rebuilt:
                due[k] = count + (1 if changed[-1] else STEADY_ROUNDS)
            if rebuilt:
                term.match()
            else:
                term.weigh(joint.gradient, joint.directions, *place, shared.dispersion)
                gap = max(gap, (abs(site.moved) / (1 + site.edf)) ** 0.5)
        if rebuilt:
            continue
        shared.update([terms[k] for k in moving])
        if (count := count + 1) > 1 and gap < SETTLED:
            break
        if not sum(terms[k].advance(c) for k, c in zip(moving, changed, strict=True)):
            return 0.0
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


def _coefficients(joint: Joint, sites: list[Site | None], starts: list[int]) -> Floats:
    beta = np.zeros(len(joint.gradient))
    for site, start, offset in zip(sites, starts, joint.offsets, strict=False):
        if site and site.rank:
            own = joint.directions[offset : offset + site.rank]
            beta[start : start + site.width] = own @ site.root
    return beta


def _evidence(terms: list[Candidate]) -> tuple[Floats, Bools]:
    return np.array([t.factors for t in terms]), np.array([t.is_free for t in terms])
