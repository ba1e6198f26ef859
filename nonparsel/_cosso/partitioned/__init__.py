"""COSSO's default on a Dask table, from sums over its partitions."""
