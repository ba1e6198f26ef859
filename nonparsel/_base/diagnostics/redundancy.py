"""Find variables that add nothing: constants, copies and exact combinations."""

import numpy as np
from scipy.linalg import qr

from ..._formula.design import Design
from ..._rows import subsample
from ..._runtime.wording import listing

MOST_ROWS = 5000
MOST_FACTORISED = 500


def redundancy_notes(design: Design) -> list[str]:
    """One note on all such variables, or none."""
    formula = design.formula
    count = len(formula.variables) - len(formula.grouping) - len(formula.flags)
    variables, x = formula.variables, design.x[:, :count]
    varies = np.ptp(x, axis=0) > 0
    sentences = []
    if not varies.all():
        names = listing(variables[j].name for j in np.flatnonzero(~varies))
        sentences.append(f"Constant, and so of no use: {names}.")
    sample = subsample(x, MOST_ROWS, "strides")
    positions = np.flatnonzero(np.ptp(sample, axis=0) > 0)
    centred = sample[:, positions] - sample[:, positions].mean(axis=0)
    centred /= np.linalg.norm(centred, axis=0)
    if len(positions) < min(MOST_FACTORISED, len(sample) / 2):
        tied = _in_combinations(centred)
    else:  # With so many columns, only copies are a surprise.
        tied = _copies(centred)
    if len(tied):
        names = listing(variables[j].name for j in positions[tied])
        sentences.append(
            f"Duplicated or exactly collinear: {names}. The data cannot say which of "
            "them matters."
        )
    return [" ".join(sentences)] if sentences else []


def _in_combinations(columns: np.ndarray) -> np.ndarray:
    if not columns.size:
        return np.empty(0, dtype=np.intp)
    triangle = qr(columns, mode="r")[0][: columns.shape[1]]
    _, values, directions = np.linalg.svd(triangle)
    return np.flatnonzero(np.abs(directions[values < 1e-7]).sum(axis=0) > 1e-4)


def _copies(columns: np.ndarray) -> np.ndarray:
    probes = np.random.default_rng(0).normal(size=(3, len(columns)))
    prints = np.abs(probes @ columns).round(8)
    _, groups, counts = np.unique(
        prints, axis=1, return_inverse=True, return_counts=True
    )
    return np.flatnonzero(counts[groups.ravel()] > 1)
