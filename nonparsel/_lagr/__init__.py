"""Local adaptive grouped regularization: coefficients that vary, or are zero."""

from .model import LAGR
from .results import LAGRResults

__all__ = ["LAGR", "LAGRResults"]
