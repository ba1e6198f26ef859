"""The weighted likelihood bootstrap: row weights, the loop, and intervals."""

from .draws import Draws
from .resampler import PointDraws, Refit, Refits, Resampler, pooled
from .weights import Plan, RowWeights

__all__ = [
    "Draws",
    "Plan",
    "PointDraws",
    "Refit",
    "Refits",
    "Resampler",
    "RowWeights",
    "pooled",
]
