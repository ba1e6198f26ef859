"""A COSSO result that holds no fitted row: saved with data=False, or fitted by Dask."""

from .results import leave_rows

__all__ = ["leave_rows"]
