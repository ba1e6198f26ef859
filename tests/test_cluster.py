"""Work on a real Dask cluster of worker processes, on this machine only."""

import os
import pickle
import signal
from functools import partial

import joblib
import numpy as np
import pandas as pd
import pytest
from dask.distributed import Client, LocalCluster, get_task_stream
from numpy.testing import assert_allclose, assert_array_equal
from threadpoolctl import threadpool_info, threadpool_limits

from nonparsel import fit, screen
from nonparsel._runtime import parallel as _parallel


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with (
        LocalCluster(n_workers=2, processes=True, **options) as cluster,
        Client(cluster) as client,
    ):
        yield client


def on_cluster(client, work):
    """What ``work(n_jobs)`` gives there, and the names of the workers' tasks."""
    with joblib.parallel_config(backend="dask"), get_task_stream(client) as stream:
        found = work(-1)
    return found, [str(task["key"]) for task in stream.data]


def test_bootstrap_draws(client, fitter, table):
    result = fitter(table)

    def work(n_jobs):
        bootstrap = result.bootstrap(16, scheme="dirichlet", n_jobs=n_jobs)
        return bootstrap.conf_int(at=table[:10]).assign(kept=bootstrap.inclusion.sum())

    found, tasks = on_cluster(client, work)
    pd.testing.assert_frame_equal(found, work(1), rtol=1e-10)
    assert len(tasks) > 2


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ s(a) + b", {"groups": "id"}),
        ("y ~ s(a) + (1 + b | id)", {}),
        ("Surv(y + 1) ~ a + (1 | id)", {}),
        ("y ~ a + b | u", {"groups": "id", "bandwidth": "multiscale"}),
    ],
)
def test_dependent_rows_in_other_processes(client, table, formula, options):
    table["id"] = np.arange(120) // 6
    table["y"] += table["id"] % 3
    result = fit(formula, table, **options)
    local = result.bootstrap(20, n_jobs=1)
    expected = local.predict_interval(table)
    found, tasks = on_cluster(
        client, lambda n: result.bootstrap(20, n_jobs=n).predict_interval(table)
    )
    assert_allclose(found, expected, rtol=1e-10)
    assert len(tasks) > 2
    assert_allclose(pickle.loads(pickle.dumps(local)).predict_interval(table), expected)


def test_screened_columns_are_sent_once(client):
    data = pd.DataFrame(np.random.default_rng(0).random((300, 8000))).add_prefix("x")

    def work(n_jobs):
        return screen("x0 ~ .", data, n_jobs=n_jobs).importance

    found, tasks = on_cluster(client, work)
    pd.testing.assert_series_equal(found, work(1), check_exact=True)
    assert sum(task.startswith("nonparsel-data") for task in tasks) == 1
    assert len(tasks) > 2


def test_lagr_locations(client):
    data = pd.DataFrame(
        np.random.default_rng(0).random((3000, 5)), columns=list("yabuv")
    )
    data["y"] += data.a * data.u

    def work(n_jobs):
        return fit("y ~ a + b | u + v", data, bandwidth=0.1, n_jobs=n_jobs).params

    found, tasks = on_cluster(client, work)
    assert_array_equal(found, work(1))
    assert len(tasks) > 2


def test_cosso_folds(client, table):
    def work(n_jobs):
        return fit("y ~ s(a) + s(b)", table, n_jobs=n_jobs).fittedvalues

    assert_allclose(on_cluster(client, work)[0], work(1), atol=1e-10)


def test_a_lost_worker_changes_nothing(client, table, tmp_path, monkeypatch):
    result, run = fit("y ~ s(a) + s(b)", table), _parallel._run
    expected = result.bootstrap(200, n_jobs=1).conf_int()

    def dying_once(mark, job, task):
        if 100 in task and not mark.exists():
            mark.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return job.function(task)

    monkeypatch.setattr(_parallel, "_run", partial(dying_once, tmp_path / "died"))
    bootstrap, _ = on_cluster(
        client, lambda n_jobs: result.bootstrap(200, n_jobs=n_jobs)
    )
    monkeypatch.setattr(_parallel, "_run", run)
    assert (tmp_path / "died").exists()
    pd.testing.assert_frame_equal(bootstrap.conf_int(), expected, rtol=1e-10)


def test_our_threads_hold_blas_to_one():
    def threads(_):
        return {
            pool["num_threads"]
            for pool in threadpool_info()
            if pool["user_api"] == "blas"
        }

    with threadpool_limits(2):
        before = threads(0)
        assert list(_parallel.Runner(2).map(threads, range(4), "")) == [{1}] * 4
        assert threads(0) == before
