"""The weighted likelihood bootstrap: row weights, the loop, and intervals."""

from .resampler import Refit, Refits, Resampler, Spread
from .results import BootstrapResults
from .weights import Plan, RowWeights, plan_of

__all__ = [
    "BootstrapResults",
    "Plan",
    "Refit",
    "Refits",
    "Resampler",
    "RowWeights",
    "Spread",
    "plan_of",
]
