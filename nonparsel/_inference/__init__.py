"""The weighted likelihood bootstrap: row weights, the loop, and intervals."""

from .draws import Draws
from .resampler import UNDERSMOOTHING, PointDraws, Refit, Refits, Resampler, pooled
from .weights import Plan, RowWeights

__all__ = [
    "UNDERSMOOTHING",
    "Draws",
    "Plan",
    "PointDraws",
    "Refit",
    "Refits",
    "Resampler",
    "RowWeights",
    "pooled",
]
