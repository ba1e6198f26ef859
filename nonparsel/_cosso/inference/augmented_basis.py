"""Room in a fit's basis for what it left out, so that intervals can allow for that."""

from __future__ import annotations

import dataclasses

import numpy as np

from ..._formula import Design
from ..._penalized import Columns
from ..._rows import subsample
from ..._runtime.arrays import Floats, Ints
from ..._runtime.parallel import SERIAL
from ..._smooths.candidates import Block, CandidateBlocks
from ..._smooths.columns import columns_at
from ..._smooths.discretised import DiscretisedColumns
from ..._smooths.tensor_products import KNOT_ROWS, Basis, Component, build_basis
from ..state import COSSOState

# The dropped interactions share about so many columns, and have at least one each.
RESERVE_COLUMNS = 2000
# The dropped curves share so many, and have at least a line and a bend each.
CURVE_COLUMNS, FEWEST_FUNCTIONS = 4000, 2
# This only trades time and memory. Sums at the nodes take a table for each pair.
MOST_TABLED = 40
# A curve in the paper's kernel with this share of its basis in use has it doubled. What
# lies past the basis hardly moves the estimate, but it is part of the error.
WELL_USED = 0.4


class Chunked(DiscretisedColumns):
    """The columns of very many variables, summed a chunk of rows at a time."""

    def _sums(self, y: Floats, weights: Floats) -> Floats:
        return self._dense_sums(y, weights)


def columns_of(basis: Basis, x: Floats) -> Columns:
    columns = columns_at(basis, x, SERIAL)
    if isinstance(columns, DiscretisedColumns) and len(set(basis.owners)) > MOST_TABLED:
        return Chunked(basis, columns.rows)
    return columns


def augmented(
    design: Design, state: COSSOState, order: Ints, enlarge: bool
) -> COSSOState:
    """The same fit, in a basis that has every term, and a bend for every curve."""
    if not state.is_tabled:
        return _enlarged(design, state, order) if enlarge else state
    candidates, basis = CandidateBlocks(design.formula, design.x, order), state.basis
    present = set(basis.owners.tolist())
    # A pool's shared variance says little of how much any one of its terms bends.
    smooth = np.array([c.is_smooth for c in basis.components], dtype=bool)
    curved = set(basis.owners[smooth & ~state.in_pools].tolist())
    pooled = set(basis.owners[state.in_pools].tolist())
    extra, terms = [], design.formula.terms
    mains = sum(len(term.variables) == 1 for term in terms)
    functions = max(CURVE_COLUMNS // max(mains, 1), FEWEST_FUNCTIONS)
    products = max(RESERVE_COLUMNS // max(len(terms) - len(present), 1), 1)
    for j, term in enumerate(terms):
        block = smoothest(candidates.blocks_of(j))
        if j not in present and len(term.variables) > 1:
            extra.append(block._replace(leading=products))
        elif j in present and len(term.variables) > 1 and j in pooled:
            continue
        elif j not in curved and candidates[block].is_smooth:
            extra.append(block._replace(leading=0 if j in present else functions))
        elif j not in present:
            extra.append(block)
    return added(state, candidates.basis(extra))[0]


def added(state: COSSOState, extra: Basis) -> tuple[COSSOState, Ints]:
    """The same fit with these components at zero, and where they are in its basis."""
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
    state = dataclasses.replace(
        state, basis=whole.take(places), fit=fit, centres=centres, pooled=in_pools
    )
    return state, np.argsort(places)[len(basis.components) :]


def smoothest(blocks: list[Block]) -> Block:
    """The one that suits the most curves: smooth, and unharmed by skew."""
    return [block for block in blocks if block.shape != "rough"][-1]


def _enlarged(design: Design, state: COSSOState, order: Ints) -> COSSOState:
    formula, basis = design.formula, state.basis
    components, betas = list(basis.components), []
    for j, (term, old) in enumerate(zip(formula.terms, basis.components, strict=True)):
        beta = state.fit.beta[basis.layout[j]]
        free = term.smooth == (True,) and formula.variables[term.variables[0]].k is None
        if free and state.edf[j] > WELL_USED * old.size:
            alone = dataclasses.replace(formula, terms=(term,))
            sizes = [2 * old.size] * len(formula.variables)
            (components[j],) = build_basis(alone, design.x, order, sizes).components
            beta = _projected(
                old, beta, components[j], design.x[subsample(order, KNOT_ROWS)]
            )
        betas.append(beta)
    if tuple(components) == basis.components:
        return state
    fit = state.fit._replace(beta=np.concatenate(betas))
    return dataclasses.replace(
        state, basis=Basis(tuple(components), basis.owners), fit=fit
    )


def _projected(old: Component, beta: Floats, new: Component, x: Floats) -> Floats:
    """The coefficients that give the same curve in the new component."""
    found = np.linalg.lstsq(new.margins[0](x), old.margins[0](x) @ beta, rcond=1e-9)
    return np.asarray(found[0], dtype=float)
