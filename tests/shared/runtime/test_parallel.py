"""Progress, interruption, and joblib's Dask backend on a real local cluster."""

import os
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import joblib
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from alphapde_sklearn import (
    AlphaPDERegressor,
    AlphaPDERegressorCV,
    EnsembleAnalysis,
    pseudo_experiments,
)
from alphapde_sklearn._shared.runtime.parallel import Runner

from ...oracles import toy


@pytest.mark.parametrize("tqdm", [True, False])
def test_progress_shows_the_time_left_only_when_asked(tqdm, capsys, monkeypatch):
    if not tqdm:
        monkeypatch.setitem(sys.modules, "tqdm.auto", None)
    X, y = toy()
    AlphaPDERegressor(covariance="local").fit(X, y).predict(X)
    assert capsys.readouterr() == ("", "")
    AlphaPDERegressor(covariance="local", verbose=1).fit(X, y).predict(X)
    shown = capsys.readouterr().err
    assert all(word in shown for word in ("local kernels", "mode", "left"))


ENDLESS = """
import signal
import numpy as np
from alphapde_sklearn import AlphaPDERegressor
signal.signal(signal.SIGINT, signal.default_int_handler)
X = np.random.default_rng(0).normal(size=(400_000, 6))
AlphaPDERegressor(n_jobs=2, verbose=1).fit(X[:50_000, 1:], X[:50_000, 0]).predict(X[:, 1:])
"""


@pytest.mark.skipif(sys.platform == "win32", reason="sends SIGINT")
@pytest.mark.slow
def test_ctrl_c_abandons_the_rest_of_a_long_job():
    with subprocess.Popen([sys.executable, "-c", ENDLESS], stderr=subprocess.PIPE) as process:
        try:
            process.stderr.read(1)  # the first sign of progress
            process.send_signal(signal.SIGINT)
            assert b"KeyboardInterrupt" in process.communicate(timeout=60)[1]
        finally:
            process.kill()


SWALLOWED = """
import contextlib, signal, numpy as np
from sklearn.neural_network import MLPRegressor
from alphapde_sklearn import AlphaPDERegressor
from alphapde_sklearn._regressor.summaries import network

def swallow(self, *args, **options):  # as its training loop does
    with contextlib.suppress(KeyboardInterrupt):
        signal.raise_signal(signal.SIGINT)

MLPRegressor.fit = swallow
network._gradients = lambda *_: signal.raise_signal(signal.SIGINT)
signal.signal(signal.SIGINT, signal.default_int_handler)
for summary in ("mlp", MLPRegressor()):
    try:
        AlphaPDERegressor(summary=summary).fit(np.eye(20), np.arange(20))
    except KeyboardInterrupt:
        print(signal.getsignal(signal.SIGINT) is signal.default_int_handler)
"""


@pytest.mark.slow
def test_ctrl_c_stops_the_training_of_a_network():
    run = subprocess.run([sys.executable, "-c", SWALLOWED], capture_output=True, text=True)
    assert run.stdout.split() == ["True", "True"], run.stderr


@pytest.fixture(scope="module")
def client():
    distributed = pytest.importorskip("dask.distributed")
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with (
        distributed.LocalCluster(host="127.0.0.1", **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


def tasks_done(client):
    return sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values())


@pytest.mark.slow
def test_searches_queries_and_studies_run_on_dask(client):
    X, y = toy(6000)
    model = AlphaPDERegressor(algorithm="ball_tree").fit(X, y)
    analysis = EnsembleAnalysis(random_state=0).fit(X[:, :1], y)
    pool = np.random.default_rng(0).normal(5, 1, (200, 1)), np.full(200, 5.0)
    for job in (
        lambda: model.predict(X[:2000]),
        lambda: (
            pseudo_experiments(
                analysis, *pool, n_events=20, n_experiments=60, random_state=0
            ).estimates
        ),
        lambda: (
            AlphaPDERegressorCV(cv=2, random_state=0)
            .fit(X[:50], y[:50])
            .cv_results_["mean_test_score"]
        ),
    ):
        expected, before = job(), tasks_done(client)
        with joblib.parallel_config(backend="dask"):
            assert_array_equal(job(), expected)
        assert tasks_done(client) > before


@pytest.mark.slow
def test_the_shared_object_reaches_each_worker_once(client, tmp_path):
    class Counted:
        def __init__(self):
            self.log = tmp_path / "arrivals"

        def __setstate__(self, state):
            self.__dict__.update(state)
            with self.log.open("a") as file:
                print(os.getpid(), file=file)

        def __call__(self, task):
            time.sleep(0.02)
            return task

    client.amm.stop()  # Dask's memory manager may drop a copy that is idle for an instant
    with joblib.parallel_config(backend="dask"):
        assert Runner(None).map(Counted(), range(40), "") == list(range(40))
    arrivals = (tmp_path / "arrivals").read_text().split()
    assert len(arrivals) == len(set(arrivals)) == 2


@pytest.mark.parametrize("task_that_kills", [0, 10])
@pytest.mark.slow
def test_a_worker_may_die_at_any_task(client, tmp_path, task_that_kills):
    marker = str(tmp_path / "died")

    def work(task):
        if task == task_that_kills and not Path(marker).exists():
            Path(marker).touch()
            os._exit(1)
        return 2 * task

    client.wait_for_workers(2)
    with joblib.parallel_config(backend="dask"):
        assert Runner(None).map(work, range(30), "") == list(range(0, 60, 2))
    assert Path(marker).exists()


@pytest.mark.slow
def test_predictions_survive_the_death_of_a_worker(client):
    X, y = toy(6000)
    model = AlphaPDERegressor(algorithm="ball_tree").fit(X, y)
    expected = model.predict(X)
    client.wait_for_workers(2)
    pids, start, finished = client.run(os.getpid), tasks_done(client), threading.Event()

    def kill_midway():
        while tasks_done(client) < start + 3 and not finished.wait(0.01):
            pass
        os.kill(next(iter(pids.values())), signal.SIGTERM)

    killer = threading.Thread(target=kill_midway)
    killer.start()
    try:
        with joblib.parallel_config(backend="dask"):
            found = model.predict(X)
        assert not killer.is_alive()
    finally:
        finished.set()
        killer.join()
    assert_array_equal(found, expected)
