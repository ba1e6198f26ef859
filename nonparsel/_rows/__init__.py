"""Which rows go together: their order, samples, folds, clusters, groups and series."""

from .clusters import CLUSTER_SIZE, clusters
from .copies import without_copies
from .dependence import Dependence, is_dependent
from .folds import assign_folds
from .order import design_order, row_order
from .sampling import subsample
from .serial import Serial, Whitener
from .structure import Covariance, Structure

__all__ = [
    "CLUSTER_SIZE",
    "Covariance",
    "Dependence",
    "Serial",
    "Structure",
    "Whitener",
    "assign_folds",
    "clusters",
    "design_order",
    "is_dependent",
    "row_order",
    "subsample",
    "without_copies",
]
