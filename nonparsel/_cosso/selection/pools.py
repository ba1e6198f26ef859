"""Many small terms that share one variance.

Real tables often have effects that are each too weak to prove, and that together
predict well. A pool gives the leading columns of all such terms one variance, as ridge
regression does, so it has one parameter to justify and not one for each term.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..._runtime.arrays import Floats
from ..basis.blocks import Block, Catalogue
from .models import Model

# The shapes that are pooled, and the most functions of each that a term gives.
MAIN_SHAPES = {"line": 1000, "range": 6}
INTERACTION_SHAPES = {"line": 1000, "range": 1000}
# A pool's time grows as the cube of its columns, and its gain hardly at all.
MOST_COLUMNS = 200
# Interactions are sought among the variables that matter most, and are expected to be
# as large as the product of those variables' effects. One that has no effect yet counts
# as this share of the largest.
MOST_INTERACTIONS, LEAST_IMPORTANCE = 150, 0.3
FEWEST_TERMS = 3


def pools_of(
    catalogue: Catalogue, model: Model, terms: Sequence[int]
) -> list[dict[Block, float]]:
    """For main effects or for interactions: blocks, with their relative variances."""
    if len(terms) < FEWEST_TERMS:
        return []
    variables = [list(catalogue.formula.terms[j].variables) for j in terms]
    shares, shapes, name = np.ones(len(terms)), MAIN_SHAPES, "main"
    if len(variables[0]) > 1:
        importance = _importance(catalogue, model)
        shares = np.array([importance[own].prod() for own in variables])
        shapes, name = INTERACTION_SHAPES, "interaction"
    chosen = np.argsort(-shares, kind="stable")
    if name == "interaction" and len(terms) > MOST_INTERACTIONS:
        chosen = chosen[shares[chosen] > shares[chosen[MOST_INTERACTIONS]]]
    elif len(terms) > MOST_COLUMNS:
        return []
    pools = []
    for shape, most in shapes.items() if len(chosen) else ():
        having = [
            k for k in chosen if Block(terms[k], shape) in catalogue.blocks_of(terms[k])
        ]
        sizes = [
            shares[k] * catalogue[Block(terms[k], shape)].variances[:most]
            for k in having
        ]
        ranked = np.sort(np.concatenate([[], *sizes]))[::-1]
        least = ranked[MOST_COLUMNS] * (1 + 1e-6) if len(ranked) > MOST_COLUMNS else 0.0
        counts = [int(np.count_nonzero(own > least)) for own in sizes]
        pool = {
            Block(terms[k], shape, 0, f"{name} {shape}", count): float(shares[k])
            for k, count in zip(having, counts, strict=True)
            if count
        }
        pools += [pool] * bool(pool)
    return pools


def _importance(catalogue: Catalogue, model: Model) -> Floats:
    """Each variable's share of the fit, as a standard deviation over the largest."""
    formula = catalogue.formula
    squares = np.zeros(len(formula.variables))
    for block in model.blocks:
        columns, own = model.columns_of([block]), formula.terms[block.term].variables
        beta = model.fit.beta[columns]
        squares[list(own)] += (
            beta @ model.quadratic.cross(columns, columns) @ beta / len(own)
        )
    squares = np.maximum(squares, 0.0)
    return np.sqrt(squares / (squares.max() or 1.0)) + LEAST_IMPORTANCE
