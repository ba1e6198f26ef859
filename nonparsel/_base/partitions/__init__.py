"""A Dask table, read a partition at a time. It knows no method."""
