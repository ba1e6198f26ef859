"""Which rows go together: their order, samples, folds, groups and series."""

from .copies import without_copies
from .dependence import Dependence, is_dependent
from .folds import assign_folds
from .order import design_order, row_order
from .sampling import subsample
from .serial import Serial, Whitener
from .structure import Covariance, Structure

__all__ = [
    "Covariance",
    "Dependence",
    "Serial",
    "Structure",
    "Whitener",
    "assign_folds",
    "design_order",
    "is_dependent",
    "row_order",
    "subsample",
    "without_copies",
]
