"""Nonparametric regression with variable selection, from R-style formulas."""

from . import datasets
from ._cosso import COSSO, COSSOResults
from ._front import fit, screen
from ._inference import BootstrapResults
from ._lagr import LAGR, LAGRBootstrapResults, LAGRResults
from ._rodeo import Rodeo, RodeoResults
from ._saving import load
from ._screening import FBIS, IFBIS, MEKRO, FBISResults, IFBISResults, MEKROResults
from .exceptions import (
    ConvergenceWarning,
    DataError,
    DataWarning,
    FormulaError,
    LoadError,
    NonparselWarning,
)

__version__ = "0.1.0"

__all__ = [
    "COSSO",
    "FBIS",
    "IFBIS",
    "LAGR",
    "MEKRO",
    "BootstrapResults",
    "COSSOResults",
    "ConvergenceWarning",
    "DataError",
    "DataWarning",
    "FBISResults",
    "FormulaError",
    "IFBISResults",
    "LAGRBootstrapResults",
    "LAGRResults",
    "LoadError",
    "MEKROResults",
    "NonparselWarning",
    "Rodeo",
    "RodeoResults",
    "datasets",
    "fit",
    "load",
    "screen",
]
