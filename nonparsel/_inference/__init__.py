"""The weighted likelihood bootstrap: row weights, the loop, and intervals."""

from .resampler import UNDERSMOOTHING, Refit, Refits, Resampler, Spread, pooled
from .weights import Plan, RowWeights

__all__ = [
    "UNDERSMOOTHING",
    "Plan",
    "Refit",
    "Refits",
    "Resampler",
    "RowWeights",
    "Spread",
    "pooled",
]
