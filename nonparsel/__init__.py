"""Nonparametric regression with variable selection, from R-style formulas."""

from . import datasets
from ._base.results.bootstrap import BootstrapResults
from ._cosso import COSSO, COSSOResults
from ._front import fit, screen
from ._kernel.rodeo import Rodeo, RodeoResults
from ._kernel.screening import (
    FBIS,
    IFBIS,
    MEKRO,
    FBISResults,
    IFBISResults,
    MEKROResults,
)
from ._lagr import LAGR, LAGRBootstrapResults, LAGRResults
from ._saving import load
from ._saving import moved as _moved
from .exceptions import (
    ConvergenceWarning,
    DataError,
    DataWarning,
    FormulaError,
    LoadError,
    NonparselWarning,
)

__version__ = "0.3.0"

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

_moved.answer_to_old_paths()
