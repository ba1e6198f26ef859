"""Response families: one small class each, behind the protocol `Family`."""

from .exponential import GAUSSIAN
from .protocol import Family
from .registry import as_family, family_for
from .response import Response

__all__ = ["GAUSSIAN", "Family", "Response", "as_family", "family_for"]
