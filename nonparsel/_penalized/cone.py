"""Least squares under linear inequalities."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from .._runtime.arrays import Floats
from .gram import Fit, Laplace, Tall

# The active-set method adds or drops one inequality a step, and needs about three each.
STEPS_AN_INEQUALITY = 30


class Projection(NamedTuple):
    """``active`` has the inequalities that bind, in the posterior's own units."""

    fit: Fit
    active: Floats


def least_move(rows: Floats, shortfalls: Floats) -> tuple[Floats, Floats]:
    """The shortest z with ``rows @ z >= shortfalls``, and the rows that bind.

    It is the least distance problem of Lawson and Hanson (1974, chapter 23).
    """
    sizes = np.linalg.norm(rows, axis=1) + 1e-300
    rows, shortfalls = rows / sizes[:, None], shortfalls / sizes
    if not (unit := shortfalls.max(initial=0.0)) > 0:
        return np.zeros(rows.shape[1]), rows[:0]
    stacked = np.vstack([rows.T, shortfalls / unit])
    target = np.eye(1, len(stacked), len(stacked) - 1)[0]
    pulls = nnls(stacked, target, maxiter=STEPS_AN_INEQUALITY * len(rows))[0]
    left = stacked @ pulls - target
    return -unit * left[:-1] / left[-1], rows[pulls > 0]


def projected(sums: Tall, laplace: Laplace, rows: Floats) -> Projection:
    """The posterior's mode among the coefficients with ``rows @ beta >= 0``."""
    fit = laplace.fit
    root = laplace.inverse_factor * sums.blocks.spread(np.sqrt(fit.theta))
    move, active = least_move(rows @ root.T, -rows @ fit.beta)
    return Projection(sums.fit_of(fit.beta + move @ root, fit.theta), active)


def edf_within(sums: Tall, laplace: Laplace, active: Floats) -> Floats:
    """Each block's degrees of freedom, where those inequalities are equations."""
    scale = sums.blocks.spread(np.sqrt(laplace.fit.theta))
    root = laplace.inverse_factor
    held = np.linalg.qr(active.T).Q.T @ root
    information = sums.gram * scale * scale[:, None]
    lost = (held @ information * held).sum(axis=0)
    return np.maximum(sums.blocks.sums(1 - laplace.variances - lost), 0.0)
