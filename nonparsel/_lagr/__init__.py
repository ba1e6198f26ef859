"""Local adaptive grouped regularization: coefficients that vary, or are zero."""

from .model import LAGR
from .results.bootstrap import LAGRBootstrapResults
from .results.results import LAGRResults

__all__ = ["LAGR", "LAGRBootstrapResults", "LAGRResults"]
