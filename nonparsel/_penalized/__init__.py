"""Regression on blocks of columns, each with a normal prior of its own variance.

Block j has the coefficients beta_j ~ N(0, dispersion * theta_j * I). A theta of zero
drops the block. What the columns mean is the caller's business.
"""

from .blocks import Blocks
from .bounds import VarianceBounds, variance_bounds
from .columns import Columns, Dense
from .gram import Fit, LeastSquares
from .likelihood import Likelihood, Problem
from .posterior import NormalPosterior
from .reml import REMLFit
from .working import Observations, WorkingModel

__all__ = [
    "Blocks",
    "Columns",
    "Dense",
    "Fit",
    "LeastSquares",
    "Likelihood",
    "NormalPosterior",
    "Observations",
    "Problem",
    "REMLFit",
    "VarianceBounds",
    "WorkingModel",
    "variance_bounds",
]
