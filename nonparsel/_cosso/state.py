"""What the user asked of COSSO, and what it found: all that a result saves."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._families import Family
from .._penalized.squares import Fit
from .._runtime.arrays import Floats, Ints
from .._runtime.stored import stored
from .basis.terms import Basis


@stored("COSSOSettings")
@dataclass(frozen=True)
class COSSOSettings:
    family: Family
    estimator: str
    criterion: str
    folds: int
    penalty: float | None
    keep: tuple[int, ...]
    seed: int


@stored("COSSOState")
@dataclass(frozen=True, eq=False)
class COSSOState:
    """A fitted COSSO.

    ``centres`` are the means of the basis's columns, and ``effects`` the standard
    deviations of the terms. ``path`` has those for each of ``penalties``. ``too_small``
    lists the variables whose curves may need a larger basis. A blend is the mean of the
    one-step fit and a spline with the variances ``averaged_in``.
    """

    basis: Basis
    fit: Fit
    centres: Floats
    effects: Floats
    edf: Floats
    estimator: str
    penalty: float
    smoothing: float
    criterion: str
    penalties: Floats
    scores: Floats
    path: Floats
    order: Ints
    errors: tuple[tuple[str, float], ...]
    too_small: tuple[int, ...]
    averaged_in: Floats | None = None

    def term(self, j: int, x: Floats) -> Floats:
        """Term j at the rows of ``x``, less its mean over the fitted rows."""
        columns = self.basis.layout[j]
        beta = self.fit.beta[columns]
        if not beta.any():
            return np.zeros(len(x))
        return self.basis.component(j, x, beta) - self.centres[columns] @ beta
