"""The weighted likelihood bootstrap: row weights, the loop, and intervals."""

from .draws import Draws
from .resampler import UNDERSMOOTHING, Refit, Refits, Resampler, Spread, pooled
from .weights import Plan, RowWeights

__all__ = [
    "UNDERSMOOTHING",
    "Draws",
    "Plan",
    "Refit",
    "Refits",
    "Resampler",
    "RowWeights",
    "Spread",
    "pooled",
]
