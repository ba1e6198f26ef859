"""FBIS screening, MEKRO and IFBIS (Feng, Wu and Stefanski)."""

from .model import FBIS, IFBIS, MEKRO
from .ranking_results import FBISResults
from .results import IFBISResults, MEKROResults

__all__ = ["FBIS", "IFBIS", "MEKRO", "FBISResults", "IFBISResults", "MEKROResults"]
