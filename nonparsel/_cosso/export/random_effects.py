"""A random term as a lookup of each group's effects."""

import itertools
import math
from collections.abc import Iterator, Mapping

import numpy as np

from ..._formula import Cells, Formula
from ..._runtime.arrays import Floats
from .program import Program, Value, dot, total


def random_term(
    program: Program,
    formula: Formula,
    cells: Cells,
    effects: Floats,
    x: Mapping[int, Value],
) -> Value:
    """A new group, whose level is -1, has effects of zero."""
    factors = cells.term.factors
    shape = [len(formula.variables[j].levels) + 1 for j in factors]
    strides = [math.prod(shape[k + 1 :]) for k in range(len(shape))]
    keys = (strides @ np.array(cells.levels)).tolist()
    group = dot(strides, (x[j] for j in factors))
    if keys != list(range(shape[0] - 1)) or len(factors) > 1:
        group = ["match", group, keys]
    group = program.let(f"group of {cells.name}", ["+", group, 1])
    columns = zip(effects.T.tolist(), _columns(formula, cells, x), strict=True)
    return total(["*", ["pick", group, 0, *own], *parts] for own, parts in columns)


def _columns(
    formula: Formula, cells: Cells, x: Mapping[int, Value]
) -> Iterator[list[Value]]:
    """What each effect is multiplied by: numbers, and indicators of levels.

    They are found by trial, so that the rules for coding factors stay in one place.
    """
    used = sorted({j for product in cells.term.effects for j in product})
    choices = (range(len(formula.variables[j].levels)) or [1] for j in used)
    trials = np.ones((1, len(formula.variables)))
    lacking = trials.repeat(len(used), axis=0)
    lacking[range(len(used)), used] = np.nan
    trials = trials.repeat(len(every := list(itertools.product(*choices))), axis=0)
    trials[:, used] = every
    firsts = trials[cells.values(trials).argmax(axis=0)].tolist()
    for row, reads in zip(firsts, np.isnan(cells.values(lacking)).T, strict=True):
        yield [
            ["=", x[j], row[j]] if formula.variables[j].is_factor else x[j]
            for j in itertools.compress(used, reads)
        ]
