"""The scale on which a kernel measures distance."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._runtime.arrays import Floats


@dataclass(frozen=True, eq=False)
class UnitScale:
    """Maps each variable's observed range to [0, 1], and leaves factors alone."""

    low: Floats
    span: Floats

    @classmethod
    def of(cls, x: Floats, is_factor: Sequence[bool]) -> UnitScale:
        low, span = x.min(axis=0), np.ptp(x, axis=0)
        return cls(
            np.where(is_factor, 0.0, low),
            np.where(np.logical_or(is_factor, span == 0), 1.0, span),
        )

    def __call__(self, x: Floats) -> Floats:
        return (x - self.low) / self.span
