"""Least squares where the errors are not independent.

Over the dispersion, their covariance is V = W^(-1/2) R W^(-1/2) + Z G Z'. W has the
weights, R the correlation in time, Z the columns of the groups' effects, and G their
covariance. No matrix of rows by rows is formed, nor a dense one of groups by groups.
"""

from .dependent import DependentRows, by_laplace
from .precision import Precision
from .tuning import Regression, tuned_covariance

__all__ = [
    "DependentRows",
    "Precision",
    "Regression",
    "by_laplace",
    "tuned_covariance",
]
