"""Many small terms that share one variance.

Real tables often have effects that are each too weak to prove, and that together
predict well. A pool gives the leading columns of all such terms one variance, as ridge
regression does, so it has one parameter to justify and not one for each term.
"""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from ..._runtime.arrays import Floats
from ..._smooths.candidates import Block, CandidateBlocks
from .models import GROWING, BlockModel, Fitter
from .thresholds import Thresholds, advantage

# A curve gives a pool so many of its functions, since finer ones would be shrunk away.
CURVE_FUNCTIONS = 6
# A pool's time grows as the cube of its columns. It starts with the first number, and
# takes the next if it spends this share of them.
WIDTHS, FILLED = (150, 450), 0.25
# Interactions are sought among the variables that matter most, and are expected to be
# as large as the product of those variables' effects. One that has no effect yet counts
# as this share of the largest.
MOST_INTERACTIONS, LEAST_IMPORTANCE = 150, 0.3
# Pools that lie this far below the sparse model, in log-likelihood, could catch up only
# by taking back nearly all of its blocks.
HOPELESS = 75.0
# The product of two extreme values can swamp a prediction. So a variable that reaches
# beyond this many standard deviations has its interactions shrunk in proportion.
FAR_OUT = 5.0
# Fewer terms are not "many", and with more each would get under one column.
FEWEST_TERMS, MOST_MAIN_EFFECTS = 3, 300


def pooled(fitter: Fitter, thresholds: Thresholds, sparse: BlockModel) -> BlockModel:
    """The pools alone, with any kept terms; or else ``sparse``, if it is far better."""
    candidates, (mains, interactions) = fitter.candidates, map(sorted, thresholds.free)
    importance = _importance(candidates, sparse) * _tameness(candidates)
    shares = {
        j: importance[list(candidates.formula.terms[j].variables)].prod()
        for j in interactions
    }
    if len(shares) > MOST_INTERACTIONS:
        least = np.sort(list(shares.values()))[-MOST_INTERACTIONS - 1] * (1 + 1e-6)
        shares = {j: share for j, share in shares.items() if share > least}
    kinds = {
        "main": dict.fromkeys(mains * (len(mains) <= MOST_MAIN_EFFECTS), 1.0),
        "pair": shares,
    }
    totals, model = sparse.quadratic.totals, sparse
    signal = totals.squares / totals.weight / sparse.reml.dispersion
    sizes: dict[str, float] = {}
    for width in WIDTHS:
        pools = [
            _pool(candidates, own, shape, kind, width if kind == "pair" else WIDTHS[-1])
            for kind, own in kinds.items()
            for shape in _shapes(candidates, own, kind)
            if len(own) >= FEWEST_TERMS
        ]
        variances = {b: v for b, v in model.variances.items() if b in fitter.held}
        for pool in filter(None, pools):
            size = sizes.get(
                next(iter(pool)).pool, signal / (2 * len(pools) * sum(pool.values()))
            )
            variances |= {block: size * share for block, share in pool.items()}
        model = fitter.fit(variances, model, GROWING)
        if advantage(fitter, thresholds, model, sparse) < -HOPELESS:
            return sparse
        if sum(edf for b, edf in model.edf.items() if b.pool == "pair range") < max(
            FILLED * width, totals.rows / 10
        ):
            break
        sizes = {
            b.pool: v / shares.get(b.term, 1.0) for b, v in model.variances.items()
        }
    return model


def _shapes(candidates: CandidateBlocks, terms: Iterable[int], kind: str) -> list[str]:
    """Skewed variables have a pool of curves on each scale, and REML weighs the two."""
    is_skewed = any(Block(j, "quantiles") in candidates.blocks_of(j) for j in terms)
    return ["line", "range"] + ["quantiles"] * (is_skewed and kind == "main")


def _pool(
    candidates: CandidateBlocks,
    shares: dict[int, float],
    shape: str,
    kind: str,
    width: int,
) -> dict[Block, float]:
    """The columns of this shape that are expected to be largest, in their blocks."""
    most = CURVE_FUNCTIONS if kind == "main" and shape != "line" else None
    sizes = {}
    for j, share in shares.items():
        offered, block = candidates.blocks_of(j), Block(j, shape)
        if shape == "quantiles" and block not in offered:  # Its scales are alike.
            block = Block(j, "range")
        if block in offered:
            sizes[block] = share * candidates[block].variances[:most]
    ranked = np.sort(np.concatenate([[], *sizes.values()]))[::-1]
    least = ranked[width] * (1 + 1e-6) if len(ranked) > width else 0.0
    return {
        block._replace(pool=f"{kind} {shape}", leading=count): float(shares[block.term])
        for block, own in sizes.items()
        if (count := int(np.count_nonzero(own > least)))
    }


def _tameness(candidates: CandidateBlocks) -> Floats:
    """One, or less for a variable with values far out."""
    x = candidates.x
    farthest = np.abs(x - x.mean(axis=0)).max(axis=0) / (x.std(axis=0) + 1e-300)
    tameness = FAR_OUT / np.maximum(farthest, FAR_OUT)
    return np.where(
        [v.is_factor for v in candidates.formula.variables], 1.0, tameness**2
    )


def _importance(candidates: CandidateBlocks, model: BlockModel) -> Floats:
    """Each variable's share of the fit, as a standard deviation over the largest."""
    formula = candidates.formula
    squares = np.zeros(len(formula.variables))
    for block in model.blocks:
        columns, own = model.columns_of([block]), formula.terms[block.term].variables
        beta = model.fit.beta[columns]
        square = beta @ model.quadratic.cross(columns, columns) @ beta
        squares[list(own)] += max(0.0, float(square)) / len(own)
    return (
        np.sqrt(squares / (float(squares.max(initial=0.0)) or 1.0)) + LEAST_IMPORTANCE
    )
