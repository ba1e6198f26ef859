"""Predict for a level that the fit did not see, as the average of those that it did."""

from collections.abc import Callable

import numpy as np

from ..._formula import Design, Rows
from ..._formula.copula.imputation import COMPLETIONS
from ..._runtime.arrays import Bools, Floats


def over_levels(
    evaluate: Callable[[Floats], Floats], rows: Rows, design: Design
) -> Floats:
    """``evaluate`` at the complete rows, with each unseen cell averaged out.

    A level, or a combination of levels, counts by its weight among the fitted rows. A
    gap in a variable that had none in the fit is averaged over its likely values.
    """
    x = rows.x if rows.complete.all() else rows.x[rows.complete]
    unseen = None if rows.unseen is None else rows.unseen[rows.complete]
    found = _over_unseen(evaluate, x, unseen, design)
    if rows.gaps is not None:
        at, completions = rows.gaps.completions(most=0)
        own = None if unseen is None else unseen[at]
        each = (_over_unseen(evaluate, full, own, design) for full in completions)
        found[at] = sum(each) / COMPLETIONS
    return found


def _over_unseen(
    evaluate: Callable[[Floats], Floats],
    x: Floats,
    unseen: Bools | None,
    design: Design,
) -> Floats:
    if unseen is None or not len(x):
        return evaluate(x)
    patterns, groups = np.unique(unseen, axis=0, return_inverse=True)
    parts = [
        _average(evaluate, x[groups.ravel() == k], np.flatnonzero(pattern), design)
        for k, pattern in enumerate(patterns)
    ]
    order = np.argsort(groups.ravel(), kind="stable")
    return np.concatenate(parts)[np.argsort(order)]


def _average(
    evaluate: Callable[[Floats], Floats], x: Floats, unseen: np.ndarray, design: Design
) -> Floats:
    if not len(unseen):
        return evaluate(x)
    levels, shares = design.level_shares(unseen.tolist())
    total: Floats = np.zeros(())
    for level, share in zip(levels, shares, strict=True):
        x[:, unseen] = level
        total = total + share * evaluate(x)
    return total
