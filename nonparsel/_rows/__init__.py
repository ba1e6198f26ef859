"""Which rows go together: their order, samples of them, and folds."""

from .folds import assign_folds

__all__ = ["assign_folds"]
