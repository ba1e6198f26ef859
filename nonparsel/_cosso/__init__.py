"""COSSO: component selection and smoothing (Lin and Zhang, 2006)."""

from .model import COSSO
from .results.results import COSSOResults

__all__ = ["COSSO", "COSSOResults"]
