"""Run independent tasks on threads or a joblib backend, with a progress bar."""

import os
import sys
import threading
import time
import uuid
import warnings
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cache
from numbers import Integral
from typing import Any, Self

import joblib
import numpy as np
from joblib.parallel import ThreadingBackend

from .arrays import Floats
from .blas import single_threaded_blas

# Seconds of work left at which threads pay for starting, and one of joblib's backends.
WORTH_THREADS, WORTH_A_BACKEND = 0.004, 0.06
PROGRESS_DELAY = 2.0
PRODUCT_COLUMNS = 2048
_LOCAL = threading.local()


@dataclass(frozen=True, eq=False)
class _Job:
    """A function with the data that all of its tasks share."""

    function: Callable[..., Any]


def _run(job: _Job, task: Any) -> Any:
    with single_threaded_blas():
        return job.function(task)


def _on_cluster(job: _Job) -> Any:
    """The job or, under joblib's Dask backend, a future that stands for it.

    As the result of a task, the data goes to the scheduler once, and is put back if a
    worker is lost. Scattered data would be lost with the worker.
    """
    client = getattr(joblib.parallel.get_active_backend()[0], "client", None)
    if client is None:
        return job
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        return client.submit(_same, job, key=f"nonparsel-data-{uuid.uuid4().hex}")


def _same(job: _Job) -> _Job:
    return job


@contextmanager
def reused_threads() -> Iterator[None]:
    """Keep the threads that are started within, for a fit's many short passes."""
    outer, _LOCAL.pools = getattr(_LOCAL, "pools", None), {}
    try:
        yield
    finally:
        pools, _LOCAL.pools = _LOCAL.pools, outer
        for pool in pools.values():
            pool.shutdown()


def _on_threads(job: _Job, tasks: Sequence[Any], workers: int) -> Iterator[Any]:
    """A few tasks are kept ahead, so that neither threads nor outputs pile up.

    The caller is one of the workers, since waking it would cost more than short tasks.
    """
    waiting: deque[tuple[Any, Future[Any]]] = deque()
    pool, kept = ThreadPoolExecutor(workers - 1), getattr(_LOCAL, "pools", None)
    if kept is not None:
        pool = kept.setdefault(workers, pool)
    try:
        for task in tasks:
            waiting.append((task, pool.submit(_run_within, job, task)))
            if len(waiting) > 2 * workers:
                yield _oldest(job, waiting)
        while waiting:
            yield _oldest(job, waiting)
    finally:
        for _, future in waiting:
            future.cancel()
        if kept is None:
            pool.shutdown()


def _oldest(job: _Job, waiting: deque[tuple[Any, Future[Any]]]) -> Any:
    """The first task's output. Until it is ready, run those not yet begun."""
    for place, (task, future) in enumerate(list(waiting)):
        if waiting[0][1].done():
            break
        if future.cancel():
            waiting[place] = task, (future := Future())
            try:
                future.set_result(_run_within(job, task))
            except Exception as error:  # It is raised in its turn.
                future.set_exception(error)
    return waiting.popleft()[1].result()


def _run_within(job: _Job, task: Any) -> Any:
    _LOCAL.is_worker = True
    try:
        return _run(job, task)
    finally:
        _LOCAL.is_worker = False


@cache
def _cores() -> int:
    return int(joblib.cpu_count())


def _has_own_backend() -> bool:
    """Whether the user chose a backend that can stream results, and is not threads."""
    backend = joblib.parallel.get_active_backend(prefer="threads")[0]
    return backend.supports_return_generator and not isinstance(
        backend, ThreadingBackend
    )


def _default_workers() -> int:
    """What joblib was told to use, or this worker's share of the cores, or all (-1)."""
    backend, configured = joblib.parallel.get_active_backend()
    if backend.nesting_level:
        # joblib gives a worker process its share in this variable, and a thread none.
        in_process = threading.current_thread() is threading.main_thread()
        share = os.environ.get("OMP_NUM_THREADS", "") if in_process else ""
        return configured or (int(share) if share.isdecimal() else 0) or 1
    return configured or -1


@dataclass(frozen=True)
class Runner:
    """How the user asked for work to be run."""

    n_jobs: int | None = 1
    progress: bool | None = False

    def __post_init__(self) -> None:
        if self.n_jobs is not None and (
            not isinstance(self.n_jobs, Integral) or self.n_jobs == 0
        ):
            raise ValueError(
                f"n_jobs must be None or a non-zero whole number, not {self.n_jobs!r}."
            )
        if self.progress not in (None, True, False):
            raise ValueError(
                f"progress must be None, True or False, not {self.progress!r}."
            )

    def map[Task, Output](
        self, function: Callable[[Task], Output], tasks: Sequence[Task], label: str
    ) -> Iterator[Output]:
        """Yield ``function(task)`` for each task, in order.

        Bind shared data with ``functools.partial`` on a module-level function, so
        that it can travel to a cluster. Cut the tasks without regard to ``n_jobs``,
        so that the answer does not depend on it, and keep each well under a second,
        since a thread cannot be interrupted.
        """
        with Progress(self, len(tasks), label) as progress:
            for output in self._outputs(_Job(function), tasks, _has_own_backend()):
                progress.step()
                yield output

    def share[Task, Output](
        self, function: Callable[[Task], Output], tasks: Sequence[Task]
    ) -> Iterator[Output]:
        """`map` for short tasks on shared memory: never on a cluster, and no bar."""
        return self._outputs(_Job(function), tasks, False)

    def product(self, left: Floats, right: Floats) -> Floats:
        """``left @ right``, with a run of its columns to each thread."""
        out = np.empty((len(left), right.shape[1]))

        def fill(part: slice) -> None:
            np.matmul(left, right[:, part], out=out[:, part])

        list(self.share(fill, blocks(right.shape[1], PRODUCT_COLUMNS)))
        return out

    def _outputs(self, job: _Job, tasks: Sequence[Any], away: bool) -> Iterator[Any]:
        """``away`` sends them to the user's backend, and not to threads."""
        started, workers = time.perf_counter(), self.n_jobs
        if len(tasks) < 2 or getattr(_LOCAL, "is_worker", False):
            workers = 1
        workers = workers or _default_workers()
        if not away and workers < 0:
            workers = max(_cores() + 1 + workers, 1)
        worth = WORTH_A_BACKEND if away else WORTH_THREADS
        with single_threaded_blas():
            done = 0
            while done < len(tasks):
                left, elapsed = len(tasks) - done, time.perf_counter() - started
                pays = self.n_jobs is not None or elapsed * left > worth * done > 0
                if workers != 1 and left > 1 and pays:
                    break
                yield job.function(tasks[done])
                done += 1
            if done < len(tasks) and away:
                pool = joblib.Parallel(n_jobs=workers, return_as="generator")
                shared = _on_cluster(job)
                yield from pool(joblib.delayed(_run)(shared, t) for t in tasks[done:])
            elif done < len(tasks):
                yield from _on_threads(job, tasks[done:], workers)


class Progress:
    """A bar for so many steps, shown when the ``runner`` asks for one."""

    def __init__(self, runner: Runner, total: int, label: str) -> None:
        self._wanted, self._total, self._label = runner.progress, total, label
        self._started, self._done = time.perf_counter(), 0
        self._bar: Any = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()

    def step(self) -> None:
        is_long = time.perf_counter() - self._started > PROGRESS_DELAY
        is_due = is_long and self._done + 1 < self._total
        if self._bar is None and (is_due if self._wanted is None else self._wanted):
            from tqdm.std import tqdm

            self._bar = tqdm(
                desc=self._label,
                total=self._total,
                initial=self._done,
                leave=False,
                file=sys.stderr,
            )
        self._done += 1
        if self._bar is not None:
            self._bar.update()


SERIAL = Runner()
# Threads where they pay, and a bar if the work lasts.
AUTOMATIC = Runner(None, None)
# That of a call which has yet to make its model, whose data may take a pass to read.
CALLERS = ContextVar("runner", default=AUTOMATIC)


def blocks(count: int, size: int) -> list[slice]:
    """Cut ``range(count)`` into consecutive slices of at most ``size``."""
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]
