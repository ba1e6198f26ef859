"""A result's answers for the rows of a Dask table, as a Dask table."""

from typing import Any

import pandas as pd


def lazily(
    result: Any, method: str, table: Any, *arguments: Any, **options: Any
) -> Any:
    """The method runs on each partition, when the answer is computed."""
    import dask

    # It checks the call, and shows what the answer looks like.
    meta = getattr(result, method)(table._meta, *arguments, **options)
    call = dask.delayed((result, method, arguments, options), traverse=False)
    return table.map_partitions(_called, call, meta=meta, enforce_metadata=False)


def _called(part: pd.DataFrame, call: tuple[Any, ...]) -> Any:
    result, method, arguments, options = call
    return getattr(result, method)(part, *arguments, **options)
