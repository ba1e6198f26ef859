"""The weighted likelihood bootstrap: row weights, the loop, and intervals."""

from .contest import NONE, Entry, hold_contest
from .resampler import UNDERSMOOTHING, Refit, Refits, Resampler, Spread, pooled
from .results import BootstrapResults
from .weights import Plan, RowWeights, plan_of

__all__ = [
    "NONE",
    "UNDERSMOOTHING",
    "BootstrapResults",
    "Entry",
    "Plan",
    "Refit",
    "Refits",
    "Resampler",
    "RowWeights",
    "Spread",
    "hold_contest",
    "plan_of",
    "pooled",
]
