"""What a fit found of the dependence between rows."""

from __future__ import annotations

from dataclasses import dataclass

from ..._rows import Covariance
from ..._runtime.arrays import Floats
from ..._runtime.stored import stored


@stored("COSSOMixed")
@dataclass(frozen=True, eq=False)
class Mixed:
    """``effects`` has groups by effects for each random term, and ``edf`` is theirs.

    ``tilted`` is as in `Working`.
    """

    covariance: Covariance
    dispersion: float
    effects: tuple[Floats, ...]
    edf: float
    tilted: float = 0.0
