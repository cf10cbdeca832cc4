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

from .forks import around_fork
from .progress import track
from .storage import Record

T = TypeVar("T")

# How often tasks are sent again after a cluster lost the shared object with a worker.
_RESUBMISSIONS = 3


class _BlasLimit:
    """Hold BLAS at one thread while any task runs.

    Most BLAS libraries keep that setting for the whole process: the first user sets it, and the
    last restores it. Some keep it for each thread, which shows when a second user still finds it
    unset. Each user then restores its own.
    """

    def __init__(self) -> None:
        self._lock = threading.Condition()
        self._users: list[int] = []  # the thread of each block that is running
        self._original: dict[Any, int] = {}  # each library's threads, before the first user
        self._per_thread: set[Any] = set()

    @functools.cached_property
    def _blas(self) -> ThreadpoolController:
        return ThreadpoolController().select(user_api="blas")

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            counts = {library: library.num_threads for library in self._blas.lib_controllers}
            found = {library: count for library, count in counts.items() if count > 1}
            self._per_thread |= found.keys() & self._original.keys()
            self._original = found | self._original
            self._set(dict.fromkeys(found, 1))
            self._users.append(threading.get_ident())
        try:
            yield
        finally:
            with self._lock:
                self._users.remove(threading.get_ident())
                self._set({library: found[library] for library in found.keys() & self._per_thread})
                self._restore_if_unused()

    def _set(self, counts: dict[Any, int]) -> None:
        if not counts:
            return
        for library, count in counts.items():
            library.set_num_threads(count)
        # threadpoolctl now ignores all other threads, until this one leaves one of its blocks.
        with self._blas.limit():
            pass

    def _restore_if_unused(self) -> None:
        if self._users:
            return
        shared = self._original.keys() - self._per_thread
        self._set({library: self._original[library] for library in shared})
        self._original, self._per_thread = {}, set()
        self._lock.notify_all()

    def before_fork(self) -> None:
        """Wait until no thread is changing the limit, and keep it so."""
        self._lock.acquire()

    def after_fork(self, *, in_child: bool) -> None:
        """Let the limit change again. A child has only the thread that forked."""
        if in_child:
            self._users = [user for user in self._users if user == threading.get_ident()]
            self._restore_if_unused()
        self._lock.release()

    def wait(self, seconds: float) -> None:
        """Return when no task runs, or after this long."""
        with self._lock:
            self._lock.wait_for(lambda: not self._users, seconds)


single_threaded_blas = _BlasLimit()
# After Ctrl-C, a thread that is still inside scipy's C++ would turn Python's exit into an abort.
atexit.register(single_threaded_blas.wait, 2.0)
around_fork(
    single_threaded_blas.before_fork,
    functools.partial(single_threaded_blas.after_fork, in_child=False),
    functools.partial(single_threaded_blas.after_fork, in_child=True),
)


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
    """Run a task on one thread, so that workers start no workers and results never vary."""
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
        n_jobs = self.n_workers if len(tasks) > 1 else 1
        done = 0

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
