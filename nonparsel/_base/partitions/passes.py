"""One pass over a Dask table: each partition gives a value, and a tree merges them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from itertools import batched
from typing import Any

import pandas as pd

from ..._runtime.blas import single_threaded_blas
from ..._runtime.parallel import Progress, Runner

# So many values are merged by one task, which is all that a worker need hold at once.
MERGED = 4


@dataclass(frozen=True, eq=False)
class Partitions:
    table: Any
    runner: Runner

    def with_columns(self, names: set[str]) -> Partitions:
        """Dask then reads no others from Parquet."""
        wanted = [key for key in self.table.columns if str(key) in names]
        return Partitions(self.table[wanted], self.runner)

    def merged[Value](
        self,
        work: Callable[[pd.DataFrame, int], Value],
        merge: Callable[[Value, Value], Value],
        label: str,
    ) -> Value:
        """``work`` takes a partition and its number. The order of merging is fixed."""
        import dask

        job = dask.delayed(_Job(work, merge), traverse=False)
        parts = enumerate(self.table.to_delayed())
        values = [dask.delayed(_worked)(job, part, k) for k, part in parts]
        marks = [dask.delayed(_mark)(value) for value in values]
        while len(values) > 1:
            runs = batched(values, MERGED, strict=False)
            values = [dask.delayed(_merged)(job, *run) for run in runs]
        with Progress(self.runner, len(marks), label) as progress:
            return _computed(values[0], marks, progress)


@dataclass(frozen=True, eq=False)
class _Job:
    """It is sent to each worker once."""

    work: Callable[..., Any]
    merge: Callable[..., Any]


def _worked(job: _Job, part: pd.DataFrame, number: int) -> Any:
    with single_threaded_blas():
        return job.work(part, number)


def _merged(job: _Job, *values: Any) -> Any:
    return reduce(job.merge, values)


def _mark(_: object) -> None:
    """Says that a partition is done, without its value."""


def _computed(total: Any, marks: list[Any], progress: Progress) -> Any:
    """By the user's scheduler. A cluster redoes a lost worker's part."""
    import dask
    from dask.callbacks import Callback

    client: Any = getattr(dask.base.get_scheduler(), "__self__", None)
    if not hasattr(client, "gather"):
        keys = {mark.key for mark in marks}
        with Callback(
            posttask=lambda key, *_: progress.step() if key in keys else None
        ):
            return dask.compute(total, *marks)[0]
    from distributed import as_completed

    final, *futures = client.compute([total, *marks])
    try:
        for future in as_completed(futures, loop=client.loop):
            future.result()
            progress.step()
        return final.result()
    finally:
        client.cancel([final, *futures])
