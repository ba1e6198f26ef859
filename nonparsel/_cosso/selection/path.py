"""The models from no term to a few more than the search kept, and the best of them."""

from __future__ import annotations

import dataclasses
import heapq
from typing import NamedTuple

import numpy as np

from ..._runtime.arrays import Floats
from ..basis.located import FEW_ROWS
from .models import Model
from .search import WORTH_A_TRY, Among, Search, by_term

# The path goes this many terms past the model, to show what was left out.
RUNNERS_UP = 4
# A surplus of evidence that only breaks the tie.
BARELY = 1e-6


class TermPath(NamedTuple):
    """Row k of ``betas`` has the first k terms of ``order``, beside any that are kept.

    ``scores`` are complexity penalties less restricted log-likelihoods, all at the
    variances of ``largest``. ``needed`` is each term's threshold in the search's model.
    The ``unproven`` terms of a pool would not have entered by themselves.
    """

    largest: Model
    order: list[int]
    betas: Floats
    scores: Floats
    needed: Floats
    unproven: set[int]


def term_path(search: Search, model: Model, among: Among, reach: int) -> TermPath:
    """By backward elimination, from at least ``reach`` terms if there are so many."""
    kinds = search.thresholds.is_interaction
    pooled = frozenset(kinds[block.term] for block in model.blocks if block.pool)
    thresholds = dataclasses.replace(search.thresholds, pooled=pooled)
    chosen, variances = set(by_term(model.blocks)), dict(model.variances)
    out = [p for p in search.proposals(model, among) if p.block.term not in chosen]
    if not reach and len(search.fitter.rows) > FEW_ROWS:  # Each costs a pass.
        out = [p for p in out if p.evidence > WORTH_A_TRY]
    more = max(RUNNERS_UP, reach - len(chosen - search.fitter.held_terms))
    variances |= {p.block: p.variance for p in out[:more]}
    largest = search.fitter.fit(variances, model, None)
    posterior, own = largest.elimination(), by_term(largest.blocks)
    columns = {j: largest.columns_of(blocks) for j, blocks in own.items()}

    def surplus(j: int) -> tuple[bool, float, int]:
        """A term that the search kept stays, whatever the runners-up take from it."""
        noise = search.noise.get(j, 1.0) if j in model.terms or j not in chosen else 1.0
        found = posterior.evidence(columns[j], noise) - thresholds.needed(j, own)
        return j in chosen, max(found, BARELY) if j in model.terms else found, j

    queue = [surplus(j) for j in own if j not in search.fitter.held_terms]
    heapq.heapify(queue)
    order, betas, scores, unproven = [], [posterior.beta], [0.0], set()
    while queue:
        # Evidence mostly rises as rivals leave, so only the weakest is updated.
        weakest = surplus(heapq.heappop(queue)[2])
        if queue and weakest > queue[0]:
            heapq.heappush(queue, weakest)
            continue
        _, loss, j = weakest
        if (
            loss + thresholds.needed(j, own) < search.thresholds.needed(j, own)
            and kinds[j] in pooled
        ):
            unproven.add(j)
        posterior.remove(columns[j])
        del own[j]
        order.append(j)
        betas.append(posterior.beta)
        scores.append(scores[-1] + loss)
    needed = np.array([thresholds.needed(j, chosen) for j in range(len(kinds))])
    rising = np.array(scores[::-1])
    return TermPath(
        largest,
        order[::-1],
        np.array(betas[::-1]),
        rising - rising[0],
        needed,
        unproven,
    )
