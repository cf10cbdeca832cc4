"""Run tasks that share one large object, on whichever joblib backend is active."""

import functools
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

from joblib import Parallel, delayed, effective_n_jobs, parallel_config
from threadpoolctl import ThreadpoolController  # installed with scikit-learn

from ._progress import track
from ._storage import Record

T = TypeVar("T")

# How often tasks are sent again after a cluster lost the shared object with a worker.
_RESUBMISSIONS = 3


class _BlasLimit:
    """Hold BLAS at one thread while any task runs. The setting is process-wide, so count users."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0

    @functools.cached_property
    def _controller(self) -> ThreadpoolController:
        return ThreadpoolController()

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if self._users == 0:
                self._limiter = self._controller.limit(limits=1, user_api="blas")
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if self._users == 0:
                    self._limiter.restore_original_limits()


single_threaded_blas = _BlasLimit()


class Shipped:
    """An argument that many tasks share."""

    def __sizeof__(self) -> int:
        # joblib's Dask backend sends an argument once, not once a task, if it looks large.
        return 1 << 20


class _Parcel(Shipped):
    """The function of a batch of tasks, with the object that they share."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function


def threads_by_default() -> Any:
    """Return a context in which joblib uses threads, unless the user has chosen a backend."""
    return parallel_config(prefer="threads")


def _run_one(parcel: _Parcel, task: Any) -> Any:
    with single_threaded_blas(), parallel_config(backend="sequential"):
        return parcel.function(task)


def retry_on_lost_worker(work: Callable[[], T]) -> T:
    """Call `work` again if a cluster cancelled it because a worker died with its data."""
    for _ in range(_RESUBMISSIONS):
        try:
            return work()
        except CancelledError:
            continue
    return work()


@dataclass(frozen=True, eq=False)
class Runner(Record):
    """A user's `n_jobs` and `verbose`, resolved."""

    n_jobs: int | None = 1
    verbose: bool = False

    def map(
        self,
        function: Callable[[Any], T],
        tasks: Sequence[Any],
        label: str,
        prefer: str = "threads",
    ) -> list[T]:
        """Return `function(task)` for each task, in order."""
        results: list[T] = []
        n_jobs = effective_n_jobs(self.n_jobs) if len(tasks) > 1 else 1

        def finish() -> list[T]:
            parcel, rest = _Parcel(function), tasks[len(results) :]
            if n_jobs == 1:
                stream = (_run_one(parcel, task) for task in rest)
            else:
                pool = Parallel(n_jobs, prefer=prefer, return_as="generator", batch_size=1)
                stream = pool(delayed(_run_one)(parcel, task) for task in rest)
            # One at a time, so that a second attempt keeps what the first one finished.
            for result in track(stream, len(rest), label if self.verbose else None):
                results.append(result)  # noqa: PERF402
            return results

        with single_threaded_blas():
            return retry_on_lost_worker(finish)
