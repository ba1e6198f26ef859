"""The user's own threads, and joblib's settings."""

import os
import subprocess
import sys
import threading
import time

import joblib
import pytest
from numpy.testing import assert_array_equal

from nonparsel import fit
from nonparsel._runtime.parallel import Runner

OVERLAP = """
from concurrent.futures import ThreadPoolExecutor
from threadpoolctl import threadpool_info, threadpool_limits
from nonparsel._runtime.blas import single_threaded_blas

def show():
    print(*{p["num_threads"] for p in threadpool_info() if p["user_api"] == "blas"})

with threadpool_limits(2):
    pass
first, second = ThreadPoolExecutor(1), ThreadPoolExecutor(1)
holds = single_threaded_blas(), single_threaded_blas()
show()
first.submit(holds[0].__enter__).result()
second.submit(holds[1].__enter__).result()
first.submit(holds[0].__exit__, None, None, None).result()
show()
second.submit(holds[1].__exit__, None, None, None).result()
show()
with threadpool_limits(1):
    show()
"""


def test_blas_is_restored_by_the_last_to_leave():
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "2"}
    output = subprocess.check_output([sys.executable, "-c", OVERLAP], env=environment)
    before, during, after, users = output.split()
    assert (during, after, users) == (b"1", before, b"1")


def threads_used():
    def task(_):
        time.sleep(0.02)
        return threading.get_ident()

    return set(Runner(None).map(task, range(8), "")) - {threading.get_ident()}


def test_joblibs_number_of_jobs_is_respected():
    with joblib.parallel_config(n_jobs=2):
        assert threads_used()
    with joblib.parallel_config(n_jobs=1):
        assert not threads_used()


def test_a_worker_starts_no_pool_of_its_own():
    outer = joblib.Parallel(2, backend="threading")
    assert outer(joblib.delayed(threads_used)() for _ in range(2)) == [set(), set()]


def test_the_multiprocessing_backend(table):
    expected = fit("y ~ s(a) + s(b)", table, n_jobs=1).fittedvalues
    with joblib.parallel_config(backend="multiprocessing"):
        found = fit("y ~ s(a) + s(b)", table, n_jobs=2).fittedvalues
    assert_array_equal(found, expected)


def test_outputs_and_errors_come_in_order_whoever_ran_the_task():
    def task(k):
        time.sleep(0.002 * (k % 3))
        if k >= 11:
            raise ValueError(k)
        return k

    found = []
    with pytest.raises(ValueError, match="11"):
        found.extend(Runner(3).share(task, range(20)))
    assert found == list(range(11))


def test_a_fit_leaves_no_thread_behind(table):
    before = set(threading.enumerate())
    fit("y ~ s(a) + s(b)", table, estimator="onestep", n_jobs=2, progress=False)
    assert set(threading.enumerate()) <= before
