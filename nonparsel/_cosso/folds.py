"""The problem on all of the rows, and on the folds of cross-validation."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._arrays import Floats, Ints
from .columns import Columns
from .likelihood import Likelihood, Problem
from .squares import Tall


@dataclass(frozen=True, eq=False)
class Fold:
    train: Problem
    test: Problem


def assign_folds(order: Ints, count: int, seed: int) -> list[Ints]:
    """Deal each run of ``count`` rows, in the given order, at random among the folds.

    With rows in order of the response, every fold has the response's whole range.
    """
    runs = np.tile(np.arange(count, dtype=np.int32), (-(-len(order) // count), 1))
    labels = np.empty(len(order), dtype=np.int32)
    labels[order] = (
        np.random.default_rng(seed).permuted(runs, axis=1).flat[: len(order)]
    )
    return [np.flatnonzero(labels == fold) for fold in range(count)]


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
    sums = columns.sums(y, weights, tests)
    total = np.sum(sums, axis=0)
    return Tall.from_sums(blocks, total, rows), [
        Fold(
            Tall.from_sums(blocks, total - held_out, rows - len(test)),
            Tall.from_sums(blocks, held_out, len(test)),
        )
        for held_out, test in zip(sums, tests, strict=True)
    ]


def split_likelihood(problem: Likelihood, tests: list[Ints]) -> list[Fold]:
    return [
        Fold(problem.take_rows(_others(test, problem.rows)), problem.take_rows(test))
        for test in tests
    ]


def _others(rows: Ints, count: int) -> Ints:
    return np.delete(np.arange(count), rows)
