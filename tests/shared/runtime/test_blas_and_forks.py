"""The limit on BLAS starts no thread, is always lifted, and leaves a forked child free."""

import multiprocessing
import os
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from types import SimpleNamespace

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from alphapde_sklearn import AlphaPDERegressor
from alphapde_sklearn._densities.sums import twins
from alphapde_sklearn._regressor.features.support import EmpiricalSupport
from alphapde_sklearn._shared.runtime import parallel

from ...oracles import toy

X, y = toy()


def blas_threads():
    return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}


@contextmanager
def held_by_another_thread(block):
    """Keep a thread inside a block until the yielded event is set, or for a second."""
    inside, done = threading.Event(), threading.Event()

    def hold():
        with block:
            inside.set()
            done.wait(1)

    thread = threading.Thread(target=hold)
    thread.start()
    inside.wait()
    yield done
    done.set()
    thread.join()


def test_a_single_row_starts_no_thread(monkeypatch):
    model, started, start = AlphaPDERegressor().fit(X, y), [], threading.Thread.start
    monkeypatch.setattr(threading.Thread, "start", lambda t: started.append(t) or start(t))
    with threadpool_limits(2):
        model.predict(X[:1])
        with parallel.single_threaded_blas():
            assert blas_threads() == {1}
        assert blas_threads() == {2}
    assert not started


@pytest.mark.parametrize("scope", [SimpleNamespace, threading.local])
def test_the_first_user_may_leave_before_the_second(scope):
    class Library:
        setting = scope()
        num_threads = property(lambda self: getattr(self.setting, "count", 8))

        def set_num_threads(self, count):
            self.setting.count = count

    library, limit = Library(), parallel._BlasLimit()
    limit._blas = SimpleNamespace(lib_controllers=[library], limit=nullcontext)
    first, second = limit(), limit()
    with ThreadPoolExecutor(1) as other:
        first.__enter__()
        other.submit(second.__enter__).result()
        first.__exit__(None, None, None)
        assert other.submit(lambda: library.num_threads).result() == 1
        other.submit(second.__exit__, None, None, None).result()
        assert other.submit(lambda: library.num_threads).result() == 8
    assert library.num_threads == 8


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("held", ["limit", "lock of the limit", "compiler", "cached property"])
def test_a_child_answers_whatever_a_thread_of_its_parent_held(held):
    block = {
        "limit": parallel.single_threaded_blas(),
        "lock of the limit": parallel.single_threaded_blas._lock,
        "compiler": twins._loading,
        "cached property": getattr(EmpiricalSupport.reach, "lock", nullcontext()),
    }[held]
    model, before = AlphaPDERegressor().fit(X, y), blas_threads()

    def child():
        assert model.predict([[5, 0]]) == pytest.approx(5, abs=1)
        assert blas_threads() == before
        with twins._loading:
            pass

    with held_by_another_thread(block):
        process = multiprocessing.get_context("fork").Process(target=child, daemon=True)
        process.start()
    process.join(30)
    process.kill()
    assert process.exitcode == 0
