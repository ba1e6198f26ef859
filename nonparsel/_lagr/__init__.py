"""Local adaptive grouped regularization: coefficients that vary, or are zero."""

from .bootstrap_results import LAGRBootstrapResults
from .model import LAGR
from .results import LAGRResults

__all__ = ["LAGR", "LAGRBootstrapResults", "LAGRResults"]
