"""Nonparametric regression with variable selection, from R-style formulas."""

from . import datasets
from ._front import fit
from .exceptions import (
    ConvergenceWarning,
    DataError,
    DataWarning,
    FormulaError,
    NonparselWarning,
)

__version__ = "0.1.0"

__all__ = [
    "ConvergenceWarning",
    "DataError",
    "DataWarning",
    "FormulaError",
    "NonparselWarning",
    "datasets",
    "fit",
]
