"""What the user asked of COSSO, and what it found: all that a result saves."""

from __future__ import annotations

from dataclasses import dataclass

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
    deviations of the terms. ``path`` has those for each of ``penalties``. ``cramped``
    lists the variables whose curves may need a larger basis. A blend is the mean of the
    one-step fit and a spline with the variances ``partner``.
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
    cramped: tuple[int, ...]
    partner: Floats | None = None
