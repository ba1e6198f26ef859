"""The problem on all of the rows, and on the folds of cross-validation."""

from dataclasses import dataclass

import numpy as np

from ..._penalized import Blocks, Columns
from ..._penalized.gram import Tall
from ..._penalized.likelihood import Likelihood, Problem
from ..._runtime.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Fold:
    train: Problem
    test: Problem


def split_squares(
    columns: Columns, y: Floats, weights: Floats, tests: list[Ints]
) -> tuple[Problem, list[Fold]]:
    """A tall problem takes one pass over the rows, for all of the folds together."""
    blocks, rows = columns.blocks, len(y)
    if not tests:
        return columns.least_squares(y, weights), []
    if blocks.width > rows:

        def part(chosen: Ints) -> Problem:
            return columns.take_rows(chosen).least_squares(y[chosen], weights[chosen])

        folds = [Fold(part(_others(test, rows)), part(test)) for test in tests]
        return columns.least_squares(y, weights), folds
    return split_sums(blocks, columns.sums(y, weights, tests), list(map(len, tests)))


def split_sums(
    blocks: Blocks, sums: Floats, sizes: list[int]
) -> tuple[Tall, list[Fold]]:
    """From each fold's cross-products and its number of rows."""
    total, rows = np.sum(sums, axis=0), sum(sizes)
    return Tall.from_sums(blocks, total, rows), [
        Fold(
            Tall.from_sums(blocks, total - held_out, rows - size),
            Tall.from_sums(blocks, held_out, size),
        )
        for held_out, size in zip(sums, sizes, strict=True)
    ]


def split_likelihood(problem: Likelihood, tests: list[Ints]) -> list[Fold]:
    return [
        Fold(problem.take_rows(_others(test, problem.rows)), problem.take_rows(test))
        for test in tests
    ]


def _others(rows: Ints, count: int) -> Ints:
    return np.delete(np.arange(count), rows)
