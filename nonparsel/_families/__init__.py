"""Response families: one small class each, behind the protocol `Family`."""

from .exponential import GAUSSIAN
from .protocol import Family
from .registry import as_family, family_for

__all__ = ["GAUSSIAN", "Family", "as_family", "family_for"]
