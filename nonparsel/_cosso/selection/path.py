"""The models from no term to a few more than the search kept, and the best of them."""

from __future__ import annotations

import dataclasses
import heapq
import math
from typing import NamedTuple

import numpy as np

from ..._runtime.arrays import Floats
from ..._smooths.discretised import FEW_ROWS
from .models import BlockModel
from .search import WORTH_A_TRY, Among, Search, by_term

# The path goes this many terms past the model, to show what was left out.
RUNNERS_UP = 4
# A surplus of evidence that only breaks the tie.
BARELY = 1e-6
# The terms of a pool have been justified together, so each need only help a little.
POOLED = 0.05
# What a pool's unproven terms need together. Useless ones reach it in few fits.
TOGETHER = 2.0
# Where the main effects alone reach that, and the pools lead by more than chance would
# give, a main effect is more likely to matter than not. It is then dropped only at odds
# of two to one against it, if the longer list moves the fit by this share of the noise.
DECISIVE, LIKELY, WORTHWHILE = 6.0, -math.log(2), 0.01


class TermPath(NamedTuple):
    """Row k of ``betas`` has the first k terms of ``order``, beside any that are kept.

    ``scores`` are complexity penalties less restricted log-likelihoods, all at the
    variances of ``largest``. ``needed`` is each term's threshold in the search's model.
    The ``unproven`` terms of a pool, given with their evidence, would not enter alone.
    """

    largest: BlockModel
    order: list[int]
    betas: Floats
    scores: Floats
    needed: Floats
    unproven: dict[int, float]


def term_path(
    search: Search,
    model: BlockModel,
    sure: set[int],
    among: Among,
    reach: int,
    lead: float,
) -> TermPath:
    """By backward elimination, from at least ``reach`` terms if there are so many.

    The terms that are ``sure`` stay. A pool's unproven terms stay only if together
    they have enough evidence, lest strong terms carry useless ones in. ``lead`` is
    the advantage of a pooled model over the sparse one.
    """
    kinds, chosen = search.thresholds.is_interaction, set(by_term(model.blocks))
    out = search.newcomers(model, among)
    if not reach and len(search.fitter.rows) > FEW_ROWS:  # Each costs a pass.
        out = [p for p in out if p.evidence > WORTH_A_TRY]
    more = max(RUNNERS_UP, reach - len(chosen - search.fitter.held_terms))
    variances = model.variances | {p.block: p.variance for p in out[:more]}
    largest = search.fitter.fit(variances, model, None)
    search.weigh(largest)
    sure = sure & chosen
    pooled = {kinds[block.term]: POOLED for block in model.blocks if block.pool}
    path = _eliminated(search, model, sure, largest, pooled)
    weak = {
        j: path.unproven[j]
        for j in path.order[: path.scores.argmin()]
        if j in path.unproven
    }
    if weak and sum(weak.values()) < TOGETHER:
        return _eliminated(search, model, sure, largest, {})
    if lead > DECISIVE and sum(e for j, e in weak.items() if not kinds[j]) > TOGETHER:
        longer = _eliminated(search, model, sure, largest, pooled | {False: LIKELY})
        change = longer.betas[longer.scores.argmin()] - path.betas[path.scores.argmin()]
        noise = largest.quadratic.rows * largest.reml.dispersion
        if largest.quadratic.squares_of(change) > WORTHWHILE * noise:
            return longer
    return path


def _eliminated(
    search: Search,
    model: BlockModel,
    sure: set[int],
    largest: BlockModel,
    pooled: dict[bool, float],
) -> TermPath:
    """With these low thresholds for the kinds of term that are ``pooled``."""
    kinds, chosen = search.thresholds.is_interaction, set(by_term(model.blocks))
    thresholds = dataclasses.replace(search.thresholds, pooled=pooled)
    posterior, own = largest.elimination(), by_term(largest.blocks)
    columns = {j: largest.columns_of(blocks) for j, blocks in own.items()}

    def surplus(j: int) -> tuple[bool, float, int]:
        """A term that is sure stays, whatever the runners-up take from it."""
        is_pooled = j in chosen and j not in model.terms
        found = search.evidence(posterior, columns[j], j, is_pooled=is_pooled)
        found -= thresholds.needed(j, own)
        return j in chosen, max(found, BARELY) if j in sure else found, j

    queue = [surplus(j) for j in own if j not in search.fitter.held_terms]
    heapq.heapify(queue)
    order, betas, scores, unproven = [], [posterior.beta], [0.0], {}
    while queue:
        # Evidence mostly rises as rivals leave, so only the weakest is updated.
        weakest = surplus(heapq.heappop(queue)[2])
        if queue and weakest > queue[0]:
            heapq.heappush(queue, weakest)
            continue
        _, loss, j = weakest
        evidence = loss + thresholds.needed(j, own)
        if (
            kinds[j] in pooled
            and j not in sure
            and evidence < search.thresholds.needed(j, own)
        ):
            unproven[j] = evidence
        posterior.remove(columns[j])
        del own[j]
        order.append(j)
        betas.append(posterior.beta)
        scores.append(scores[-1] + loss)
    order, rising = order[::-1], np.array(scores[::-1]) - scores[-1]
    kept = set(order[: rising.argmin()])
    needed = np.array([thresholds.needed(j, kept) for j in range(len(kinds))])
    return TermPath(largest, order, np.array(betas[::-1]), rising, needed, unproven)
