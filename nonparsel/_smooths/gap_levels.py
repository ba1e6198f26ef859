"""A basis for completed rows, in which no factor has its level for gaps."""

from dataclasses import replace
from functools import cache

import numpy as np

from .._formula import Design
from .._runtime.arrays import Floats
from .margins import NEGLIGIBLE
from .tables import NodeTable
from .tensor_products import Basis, is_centred, tables_of, variable_sets


def without_gap_levels(design: Design, basis: Basis) -> Basis:
    """That level becomes the mean of the others, and is no longer free."""
    formula, components = design.formula, []
    present = variable_sets(formula)
    with_level = {j for j, own in enumerate(formula.variables) if own.has_gap_level}

    @cache
    def averaged(table: NodeTable, centred: bool, is_mixed: bool) -> NodeTable:
        counts = np.bincount(design.x[:, table.variable].astype(np.intp))[:-1]
        values, last = table.values.copy(), len(counts)
        values[:, last] = values[:, :last] @ counts / counts.sum()
        values -= centred * values[:, [last]]
        if not is_mixed:
            _empty_last(values, last)
        return replace(table, values=values)

    for j, component in zip(basis.owners.tolist(), basis.components, strict=True):
        term, is_mixed = formula.terms[j], component.mixing is not None
        margins = (
            averaged(table, is_centred(term, table.variable, present), is_mixed)
            if table.variable in with_level
            else table
            for table in tables_of(component)
        )
        components.append(replace(component, margins=tuple(margins)))
    return Basis(tuple(components), basis.owners)


def _empty_last(values: Floats, levels: int) -> None:
    """Reflect the functions, so that a sum of them which vanishes is the last itself.

    Their prior stays as it was. Under a flat one, that sum would cost many digits.
    """
    squares, vectors = np.linalg.eigh(values[:, :levels] @ values[:, :levels].T)
    if squares[0] <= len(values) * NEGLIGIBLE * squares[-1]:
        mirror = vectors[:, 0]
        mirror[-1] += np.copysign(1.0, mirror[-1])
        values -= np.outer(mirror, mirror @ values) * 2 / (mirror @ mirror)
        values[-1] = 0.0
