"""Which terms are kept, once the prior is learned, and the path through them."""

from typing import NamedTuple

import numpy as np
from scipy.special import log_expit

from ..._penalized.elimination import Elimination
from ..._runtime.arrays import Floats
from .learning import Learner, Sites
from .rounds import run_rounds
from .terms import Candidate

# "relaxed" keeps a term at odds of 20 to 1, and "auto" at 3 to 1.
STRICT_ODDS, AUTO_ODDS = float(np.log(20)), float(np.log(3))
# "auto" drops the others only until their squared moves of the predictions add up to
# this many of the noise's variance, and this share of the predictions' own.
LEAST_MOVE, MOVE_SHARE = 3.0, 0.05
# Rounds after each cut, in which the rest take up what the dropped terms explained.
ROUNDS = 3
# A cut spares the likelier half of the terms with this probability.
DOUBTFUL = 0.1
# The path goes this many terms past the model, to show what was left out.
RUNNERS_UP = 4


class TermPath(NamedTuple):
    """Row k of ``betas`` has the first k terms of ``order``, beside any in ``keep``."""

    sites: Sites
    order: list[int]
    betas: Floats


def needed_odds(estimator: str) -> float:
    return STRICT_ODDS if estimator == "relaxed" else AUTO_ODDS


def straighten(learner: Learner) -> None:
    changed = [t.straighten() for t in learner.terms if t.rank and not t.is_flat]
    if any(changed):
        run_rounds(learner.sums(), learner.terms, learner.shared, ROUNDS)


def drop_unlikely(learner: Learner, estimator: str) -> None:
    """The weakest first and a few at a time, since a rival's odds rise as they go."""
    shared = learner.shared
    room = LEAST_MOVE + MOVE_SHARE * sum(term.edf for term in learner.terms)
    room, needed = np.inf if estimator == "relaxed" else room, needed_odds(estimator)
    shared.is_learning = False
    at_risk = _weak(learner.terms, needed)
    while weak := _weak(at_risk, needed):
        sites = learner.sites()
        posterior = Elimination(sites.columns.blocks, learner.posterior(sites)[1])
        dropped, doubtful = 0, sum(term.probability > DOUBTFUL for term in weak)
        for term in weak[: len(weak) - doubtful // 2]:
            block = sites.terms.index(term) if term.rank else None
            cost = (
                0.0
                if block is None
                else posterior.cost(block) / shared.dispersion / term.noise
            )
            if cost <= room:
                room, dropped, term.is_out = room - cost, dropped + 1, True
                if block is not None:
                    posterior.remove(block)
        if not dropped:
            return
        run_rounds(learner.sums(), learner.terms, shared, ROUNDS)


def keep_likeliest(learner: Learner, count: int) -> None:
    """So many free terms, as if they surely mattered."""
    learner.shared.is_learning = False
    for place, term in enumerate(_weak(learner.terms, np.inf)[::-1]):
        term.is_out, term.is_free = place >= count, False
        term.chances = term.given_present.copy()
        term.match()
    run_rounds(learner.sums(), learner.terms, learner.shared, ROUNDS)


def term_path(learner: Learner, odds: Floats) -> TermPath:
    """By backward elimination in the order of the ``odds``, the kept terms last."""
    free = [
        term
        for term in learner.terms
        if term.site and term.site.is_informed and not term.is_kept
    ]
    free.sort(key=lambda term: (not term.rank, -odds[term.j], term.j))
    inside = [term for term in free if term.rank]
    runners_up = free[len(inside) :][:RUNNERS_UP]
    for term in runners_up:
        term.chances = term.given_present.copy()
        term.match()
    ranked = inside + [term for term in runners_up if term.site and term.site.rank]
    sites = learner.sites(
        [*ranked, *(t for t in learner.terms if t.is_kept and t.rank)]
    )
    for term in runners_up:
        term.is_out = True
    posterior = Elimination(sites.columns.blocks, learner.posterior(sites)[1])
    betas = [posterior.beta]
    for term in ranked[::-1]:
        posterior.remove(sites.terms.index(term))
        betas.append(posterior.beta)
    return TermPath(sites, [term.j for term in ranked], np.array(betas[::-1]))


def path_scores(odds: Floats) -> Floats:
    """Minus the log probability that just the first k of these terms matter."""
    return np.append(0.0, -odds.cumsum()) - log_expit(-odds).sum()


def _weak(terms: list[Candidate], needed: float) -> list[Candidate]:
    weak = [t for t in terms if t.is_free and not t.is_out and t.odds < needed]
    return sorted(weak, key=lambda term: term.odds)
