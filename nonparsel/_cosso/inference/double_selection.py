"""The terms that go with a kept exposure, and so could bias it if left out.

Selection looks only at the response, so it drops a term that is closely tied to the
exposure and weakly to the response. Double selection (Belloni, Chernozhukov and Hansen,
2014) also adjusts for whatever predicts the exposure.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from ..._formula import Design, Formula
from ..._penalized import Blocks, Columns, LeastSquares
from ..._rows import Structure, is_dependent
from ..._runtime.arrays import Ints
from ..._smooths.candidates import CandidateBlocks
from ..._smooths.columns import columns_of
from ..._smooths.tensor_products import Basis
from ..dependence.problems import model_of_column
from .augmented_basis import smoothest
from .stepwise import forward

# So many functions of a curve are looked at: a line and three bends.
LEADING = 4
# A term joins the fit only if one of them would by chance this seldom.
LEVEL = 0.05
# Confounders may use this share of the rows' degrees of freedom.
MOST_SPENT = 0.25
# The search is among so many columns, those most correlated with the exposure.
MOST_COLUMNS = 600
# Of a kept factor with more levels, only so many contrasts are looked at.
MOST_CONTRASTS = 12


def with_confounders(
    design: Design,
    keep: tuple[int, ...],
    candidates: CandidateBlocks,
    sums_of: Callable[[Columns], LeastSquares] | None = None,
) -> tuple[int, ...]:
    """The kept terms, and the main effects that predict a kept line or factor.

    ``sums_of`` gives those of all rows, if the design has only a sample.
    """
    terms = design.formula.terms[: design.formula.written]
    exposures = tuple(j for j in keep if j < len(terms) and not any(terms[j].smooth))
    if not exposures or len(keep) == len(terms):
        return keep
    blocks = []
    for j, term in enumerate(terms):
        if j in exposures or term.order == 1:
            block = smoothest(candidates.blocks_of(j))
            blocks.append(block._replace(leading=LEADING * (block.shape != "line")))
    basis = candidates.basis(blocks)
    columns, level = columns_of(basis, design.x), LEVEL / len(blocks)
    if sums_of or not is_dependent(design):
        own = partial(columns.least_squares, design.y, design.weights)
        sums = sums_of(columns) if sums_of else own()
        tied = _confounders(design.formula, exposures, basis, sums, level).tolist()
    else:  # Each exposure is predicted under a covariance of its own.
        tied, structure = [], Structure.of(design)
        for j in exposures:
            exposure = basis.take(np.flatnonzero(basis.owners == j))
            values = columns_of(exposure, design.x).matrix(np.arange(len(design.y)))[0]
            sums = model_of_column(values, design.weights, structure).sums(columns)
            tied += _confounders(design.formula, (j,), basis, sums, level).tolist()
    return tuple(sorted({*keep, *basis.owners[tied].tolist()}))


def _confounders(
    formula: Formula,
    keep: tuple[int, ...],
    basis: Basis,
    quadratic: LeastSquares,
    level: float,
) -> Ints:
    """The components that predict a kept term. ``quadratic`` has the basis's sums."""
    held = np.isin(basis.owners, keep)
    if held.all() or not held.any():
        return np.empty(0, dtype=np.intp)
    layout, exposed = basis.layout, set(formula.variables_in(keep))
    # An interaction with the exposure modifies its effect, and does not confound it.
    free = [
        k
        for k, j in enumerate(basis.owners.tolist())
        if exposed.isdisjoint(formula.terms[j].variables)
    ]
    leading = [
        np.arange(*layout.starts[k : k + 2])[: LEADING if c.is_smooth else None]
        for k, c in enumerate(basis.components)
    ]
    # A curve may enter by its first function alone, or by all of the leading ones.
    candidates = [(k, leading[k]) for k in free]
    candidates += [(k, leading[k][:1]) for k in free if basis.components[k].is_smooth]
    found: set[int] = set()
    for k in np.flatnonzero(held).tolist() if candidates else ():
        count = 1 if basis.components[k].is_smooth else MOST_CONTRASTS
        for column in leading[k][:count].tolist():
            chosen = _predictors(
                quadratic, [own for _, own in candidates], column, level
            )
            found.update(candidates[c][0] for c in chosen)
    return np.array(sorted(found), dtype=np.intp)


def _predictors(
    quadratic: LeastSquares, candidates: list[Ints], column: int, level: float
) -> Ints:
    blocks = Blocks([len(own) for own in candidates])
    columns, near = np.concatenate(candidates), np.arange(len(candidates))
    if blocks.width > MOST_COLUMNS:
        squares = quadratic.diagonal_blocks(columns[:, None]).ravel()
        products = quadratic.cross(np.array([column]))[0, columns]
        ties = blocks.sums(products**2 / np.maximum(squares, 1e-300)) / blocks.sizes
        near = np.argsort(-ties, kind="stable")
        near = near[blocks.sizes[near].cumsum() <= MOST_COLUMNS]
    blocks, places = blocks.take(near)
    columns = np.append(columns[places], column)
    gram, rows = quadratic.cross(columns, columns), quadratic.rows
    return near[forward(gram, blocks, rows, level, MOST_SPENT * rows)]
