"""Room in a fit's basis for what it left out, so that a bootstrap can select it."""

import dataclasses

import numpy as np

from ..._formula import Design
from ..._runtime.arrays import Ints
from ..._smooths.candidates import Block, CandidateBlocks
from ..._smooths.tensor_products import Basis
from ..state import COSSOState

# The dropped interactions share about so many columns, and have at least one each.
RESERVE_COLUMNS = 2000
# The dropped curves share so many, and have at least a line and a bend each.
CURVE_COLUMNS, FEWEST_FUNCTIONS = 4000, 2


def augmented(design: Design, state: COSSOState, order: Ints) -> COSSOState:
    """The same fit, in a basis that has every term, and a bend for every curve."""
    if not state.is_tabled:
        return state
    candidates, basis = CandidateBlocks(design, order), state.basis
    present = set(basis.owners.tolist())
    # A pool's shared variance says little of how much any one of its terms bends.
    smooth = np.array([c.is_smooth for c in basis.components], dtype=bool)
    curved = set(basis.owners[smooth & ~state.in_pools].tolist())
    pooled = set(basis.owners[state.in_pools].tolist())
    extra, terms = [], design.formula.terms
    mains = sum(term.order == 1 for term in terms)
    functions = max(CURVE_COLUMNS // max(mains, 1), FEWEST_FUNCTIONS)
    products = max(RESERVE_COLUMNS // max(len(terms) - len(present), 1), 1)
    for j, term in enumerate(terms):
        block = smoothest(candidates.blocks_of(j))
        if j not in present and term.order > 1:
            extra.append(block._replace(leading=products))
        elif j in present and term.order > 1 and j in pooled:
            continue
        elif j not in curved and candidates[block].is_smooth:
            extra.append(block._replace(leading=0 if j in present else functions))
        elif j not in present:
            extra.append(block)
    return _added(state, candidates.basis(extra))


def _added(state: COSSOState, extra: Basis) -> COSSOState:
    """The same fit with these components at zero."""
    basis, count = state.basis, len(extra.components)
    owners, components = (
        np.append(basis.owners, extra.owners),
        basis.components + extra.components,
    )
    places = np.argsort(owners, kind="stable")
    whole = Basis(components, owners)
    columns = whole.layout.take(places)[1]
    fit = state.fit._replace(
        beta=np.pad(state.fit.beta, (0, extra.layout.width))[columns],
        theta=np.pad(state.fit.theta, (0, count))[places],
    )
    in_pools = np.pad(state.in_pools, (0, count))[places]
    centres = np.pad(state.centres, (0, extra.layout.width))[columns]
    return dataclasses.replace(
        state, basis=whole.take(places), fit=fit, centres=centres, pooled=in_pools
    )


def smoothest(blocks: list[Block]) -> Block:
    """The one that suits the most curves: smooth, and unharmed by skew."""
    return [block for block in blocks if block.shape != "rough"][-1]
