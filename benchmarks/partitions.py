"""A Parquet table that no worker can hold, on a cluster of two."""

import os
import signal
import tempfile
import threading
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from nonparsel import fit

from .cosso_examples import EXAMPLE_1
from .harness import Options, Target, installed, main, seconds

FORMULA = "y ~ s(.)"
FILE_ROWS, MEMORY = 500_000, "2GB"
# Ten million rows, and a hundred million.
FEW_FILES, FILES = 20, 200


def rows_of(file: int, rows: int = FILE_ROWS):
    return replace(EXAMPLE_1, rows=rows).draw(file)[0]


def timed(files: list[Path]):
    import dask.dataframe as dd

    started = time.perf_counter()
    result = fit(FORMULA, dd.read_parquet(files, blocksize=None), progress=False)
    return result, time.perf_counter() - started


def in_memory() -> float:
    """Seconds a row, on all cores and with no intervals."""
    data = rows_of(0, 2_000_000)
    return seconds(lambda: fit(FORMULA, data, progress=False), 3) / len(data)


def speed(options: Options) -> Iterator[Target]:
    """``--runs`` is the number of files, of half a million rows each."""
    if not installed("distributed"):
        yield Target("Dask: time a row, over that in memory", None, "<=", 3)
        return
    from distributed import Client, LocalCluster

    usual, count = in_memory(), options.count(FILES)
    size = {"n_workers": 2, "threads_per_worker": 1, "memory_limit": MEMORY}
    with tempfile.TemporaryDirectory() as folder:
        files = [Path(folder, f"{k:03}.parquet") for k in range(count)]
        for k, file in enumerate(files):
            rows_of(k).to_parquet(file, use_dictionary=False, compression=None)
        with (
            LocalCluster(**size, host="127.0.0.1", dashboard_address=None) as cluster,
            Client(cluster) as client,
        ):
            timed(files[:2])  # The workers import the package.
            (few, short), (whole, long) = timed(files[:FEW_FILES]), timed(files)
            victim = min(client.run(os.getpid).values())
            threading.Timer(short / 2, os.kill, (victim, signal.SIGKILL)).start()
            wounded = timed(files[:FEW_FILES])[0]
            if victim in client.run(os.getpid).values():
                raise RuntimeError("The fit ended before its worker was killed.")
    ratio, detail = long / whole.nobs / usual, f"{long:.0f} s for {whole.nobs:,} rows"
    yield Target("Dask: time a row, over that in memory", ratio, "<=", 3, detail)
    growth = long / whole.nobs / (short / few.nobs)
    yield Target(
        "Dask: time a row, over that on a tenth", growth, "<=", 1.2, f"{short:.0f} s"
    )
    new = rows_of(FILES, 1000)
    change = np.abs(wounded.predict_interval(new) - few.predict_interval(new)).max(
        axis=None
    )
    yield Target("Dask: change when a worker is killed", change, "<=", 0)


SECTIONS = {"speed": speed}

if __name__ == "__main__":
    main(__doc__, SECTIONS)
