"""Which rows go together: their order, samples of them, and folds."""

from .copies import without_copies
from .folds import assign_folds
from .order import design_order, row_order
from .sampling import subsample

__all__ = ["assign_folds", "design_order", "row_order", "subsample", "without_copies"]
