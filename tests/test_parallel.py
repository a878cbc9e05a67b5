"""Work spread through joblib, down to a Dask cluster on loopback that loses a worker."""

import os
import threading
import time
from collections import Counter
from unittest import mock

import dask
import joblib
import pandas as pd
import pytest
from distributed import Client, LocalCluster

import ajlstat
from ajlstat.parallel import progress_bar, run_tasks
from tests.support import model_of


@pytest.fixture(scope="module")
def model():
    return model_of(ajlstat.simulate(n=40, p=4, s=2, K=2, T=8))


@pytest.fixture(scope="module")
def client():
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    # Dask would hold its workers to one thread itself; a cluster that is set up otherwise does not.
    threads = {"OPENBLAS_NUM_THREADS": "2", "OMP_NUM_THREADS": "2"}
    with (
        mock.patch.dict(os.environ, threads),
        dask.config.set({"distributed.nanny.pre-spawn-environ": threads}),
        LocalCluster(**options) as cluster,
        Client(cluster) as client,
    ):
        yield client


def test_workers_get_the_data_once_and_use_one_thread(client, tmp_path):
    class Logged:
        """Leaves a line each time that a process unpickles it."""

        def __reduce__(self):
            return eval, (f"[print(__import__('os').getpid(), file=open({str(tmp_path / 'log')!r}, 'a')), 7][1]",)

    def task(shared, number):
        from threadpoolctl import threadpool_info

        import ajlstat  # noqa: F401

        time.sleep(0.05)
        threads = {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}
        return shared + number, os.getpid(), threads

    assert [threads for _, _, threads in client.run(task, 0, 0).values()] == [{min(2, os.cpu_count())}] * 2
    with joblib.parallel_config(backend="dask"):
        values, workers, threads = zip(
            *run_tasks(task, Logged(), range(20), None, progress_bar(False, "")), strict=True
        )
    assert values == tuple(range(7, 27))
    assert len(set(workers)) == 2 and os.getpid() not in workers
    assert max(Counter((tmp_path / "log").read_text().split()).values()) == 1
    assert set().union(*threads) == {1}


def test_folds_on_the_cluster_equal_serial_ones(client, model):
    with joblib.parallel_config(backend="dask"):
        spread = model.fit_regularized(adaptive=False)
    pd.testing.assert_frame_equal(spread.tuning["grid"], model.fit_regularized(adaptive=False).tuning["grid"])


def test_the_bootstrap_survives_losing_the_worker_that_holds_the_data(client, model):
    results, killed = model.fit(), []

    def kill_once_under_way():
        for _ in range(3000):
            holders = [workers for key, workers in client.who_has().items() if key.startswith("loads") and workers]
            if holders and any(client.processing().values()):
                killed.append(client.run(os.getpid, workers=holders[0][:1]).popitem()[1])
                os.kill(killed[0], 9)
                return
            time.sleep(0.01)

    killer = threading.Thread(target=kill_once_under_way)
    killer.start()
    with joblib.parallel_config(backend="dask"):
        spread = results.bootstrap(16, seed=3)
        was_killed_in_time = bool(killed)
    killer.join()
    assert was_killed_in_time
    pd.testing.assert_frame_equal(spread.conf_band(), results.bootstrap(16, seed=3).conf_band(), check_exact=True)


def test_threads_give_the_serial_bootstrap(model):
    results = model.fit()
    with joblib.parallel_config(backend="threading"):
        spread = results.bootstrap(4, n_jobs=2)
    pd.testing.assert_frame_equal(spread.conf_band(), results.bootstrap(4).conf_band(), check_exact=True)
