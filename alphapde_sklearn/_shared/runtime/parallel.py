"""Run tasks that share one large object, on whichever joblib backend is active."""

import atexit
import functools
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, nullcontext, suppress
from typing import Any, TypeVar

from joblib import effective_n_jobs, parallel_config
from joblib.parallel import get_active_backend
from sklearn.utils.parallel import Parallel, delayed
from threadpoolctl import ThreadpoolController  # installed with scikit-learn

from .progress import track
from .storage import Record

T = TypeVar("T")

# How often tasks are sent again after a cluster lost the shared object with a worker.
_RESUBMISSIONS = 3


def _in_passing_thread(action: Callable[[], T]) -> T:
    results: list[T] = []
    thread = threading.Thread(target=lambda: results.append(action()))
    try:
        thread.start()
    except RuntimeError:  # some Pythons start no threads once the main one has ended
        return action()
    thread.join()
    return results[0]


class _BlasLimit:
    """Hold BLAS at one thread while any task runs.

    Some BLAS libraries keep that setting for each thread, and others for the whole process. For
    the latter the first user sets it and the last restores it, both from a thread that ends at
    once, because threadpoolctl ignores other threads while the one that set a limit is alive.
    """

    def __init__(self) -> None:
        self._lock = threading.Condition()
        self._users = 0

    @functools.cached_property
    def _limit(self) -> Callable[[], Any]:
        return functools.partial(ThreadpoolController().select(user_api="blas").limit, limits=1)

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if self._users == 0:
                self._limiter = _in_passing_thread(self._limit)
            self._users += 1
        try:
            with self._limit():
                yield
        finally:
            with self._lock:
                self._users -= 1
                if self._users == 0:
                    self._lock.notify_all()
                    _in_passing_thread(self._limiter.restore_original_limits)

    def wait(self, seconds: float) -> None:
        """Return when no task runs, or after this long."""
        with self._lock:
            self._lock.wait_for(lambda: self._users == 0, seconds)


single_threaded_blas = _BlasLimit()
# After Ctrl-C, a thread that is still inside scipy's C++ would turn Python's exit into an abort.
atexit.register(single_threaded_blas.wait, 2.0)


@contextmanager
def joblib_defaults(prefer: str = "threads") -> Iterator[None]:
    """Use this kind of worker, unless the user has chosen a backend or requires shared memory."""
    try:
        get_active_backend(prefer=prefer)
    except ValueError:
        prefer = "threads"
    # scikit-learn's tasks swap the warning filters, and threads may leave the wrong ones behind.
    with parallel_config(prefer=prefer), warnings.catch_warnings():
        yield


def _broadcast(function: Callable[[Any], Any]) -> Any:
    """Put a copy on every worker of a Dask cluster, if that is the backend, and refer to it.

    joblib would send it to one worker only, and the tasks would then all queue there.
    """
    client = getattr(get_active_backend()[0], "client", None)
    return function if client is None else client.scatter([function], broadcast=True, hash=False)[0]


def _run_one(function: Callable[[Any], Any], task: Any) -> Any:
    with single_threaded_blas(), parallel_config(backend="sequential"):
        return function(task)


def retry_on_lost_worker(work: Callable[[], T]) -> T:
    """Call `work` again if a cluster cancelled it because a worker died with its data."""
    for _ in range(_RESUBMISSIONS):
        with suppress(CancelledError):
            return work()
    return work()


class Runner(Record, stored_as="Runner"):
    """A user's `n_jobs` and `verbose`, resolved."""

    n_jobs: int | None = 1
    verbose: bool = False

    @property
    def n_workers(self) -> int:
        """How many workers there may be now. No pool can start after the main thread has ended."""
        return effective_n_jobs(self.n_jobs) if threading.main_thread().is_alive() else 1

    def map(
        self,
        function: Callable[[Any], T],
        tasks: Sequence[Any],
        label: str,
        prefer: str = "threads",
    ) -> list[T]:
        """Return `function(task)` for each task, in order."""
        results: list[T] = []
        self.feed(function, tasks, lambda _, result: results.append(result), label, prefer)
        return results

    def feed(
        self,
        function: Callable[[Any], T],
        tasks: Sequence[Any],
        receive: Callable[[int, T], None],
        label: str,
        prefer: str = "threads",
    ) -> None:
        """Call `receive(i, function(tasks[i]))` in order, as the results come, and keep none."""
        n_jobs, done = self.n_workers if len(tasks) > 1 else 1, 0

        def finish() -> None:
            nonlocal done
            rest = tasks[done:]
            if n_jobs == 1:
                stream = (_run_one(function, task) for task in rest)
            else:
                streams = getattr(get_active_backend()[0], "supports_return_generator", False)
                pool = Parallel(n_jobs, return_as="generator" if streams else "list", batch_size=1)
                shared = _broadcast(function)
                stream = pool(delayed(_run_one)(shared, task) for task in rest)
            # One at a time, so that a second attempt keeps what the first one finished.
            for result in track(stream, len(rest), label if self.verbose else None):
                receive(done, result)
                done += 1

        with single_threaded_blas(), joblib_defaults(prefer) if n_jobs > 1 else nullcontext():
            retry_on_lost_worker(finish)
