"""Hold BLAS to one thread while our work runs, and then put it back."""

import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any

import scipy.linalg  # noqa: F401  (loads SciPy's BLAS before the controller looks)
from threadpoolctl import OpenBLASController, ThreadpoolController

# Recent versions let only one thread at a time change a shared pool, and use the
# per-thread limits of the libraries that have them.
_give_up_control = getattr(OpenBLASController, "clear_controlling_thread", None)

_lock = threading.Lock()
# For each holder, the shared pools' sizes from before the first.
_held: list[list[int]] = []


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Hold BLAS to one thread, until the last of any overlapping holders leaves.

    Our own threads then never oversubscribe the cores, and sums are taken in one
    order whatever ``n_jobs`` is.
    """
    shared, own = _pools()
    with _lock:
        _held.append(_held[0] if _held else _resize(shared, [1] * len(shared)))
        own_sizes = _resize(own, [1] * len(own))
    try:
        yield
    finally:
        with _lock:
            _resize(own, own_sizes)
            sizes = _held.pop()
            if not _held:
                _resize(shared, sizes)


@cache
def _pools() -> tuple[list[Any], list[Any]]:
    """The libraries with one limit for the process, and those with one a thread."""
    pools = ThreadpoolController().select(user_api="blas").lib_controllers
    own = [
        pool
        for pool in pools
        if _give_up_control
        and (
            pool.internal_api == "mkl" or pool.info().get("threading_layer") == "openmp"
        )
    ]
    return [pool for pool in pools if pool not in own], own


def _resize(pools: Sequence[Any], sizes: Sequence[int]) -> list[int]:
    """Returns the sizes that they had. The last to leave need not be the first in."""
    before = [pool.get_num_threads() for pool in pools]
    for pool, old, size in zip(pools, before, sizes, strict=True):
        if old == size:
            continue
        if _give_up_control:
            _give_up_control(force=True)
        pool.set_num_threads(size)
        if _give_up_control:
            _give_up_control()
    return before
