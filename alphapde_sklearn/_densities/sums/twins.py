"""Loops that exist twice, in numpy and for numba, and the choice between them.

The choice depends on the size of the whole job, never on what is already loaded: the same call
always gives the same digits.
"""

import functools
import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from importlib import import_module
from typing import Any, Generic, TypeVar

import numpy as np

from ..._shared.runtime.forks import around_fork
from ..._shared.runtime.interrupts import uninterrupted
from ..._shared.warnings import warn

T = TypeVar("T")

_SWITCH = "ALPHAPDE_COMPILED"
# The least job that is compiled, in ns with numpy. Loading numba takes about half a second.
_LEAST_COST = {"auto": 5e8, "always": 0.0, "never": np.inf}

_in_large_job = ContextVar("in_large_job", default=False)
_loading = threading.RLock()
# A child that was forked during a compilation would inherit numba's locks, taken for good.
around_fork(_loading.acquire, _loading.release, _loading.release)
_names: list[str] = []


@contextmanager
def job(cost: float) -> Iterator[None]:
    """Run part of a job that would take `cost` ns in numpy, on compiled loops if it repays them."""
    token = _in_large_job.set(cost >= _least_cost())
    try:
        yield
    finally:
        _in_large_job.reset(token)


class Twin(Generic[T]):
    """A numpy function, for which its namesake in `compiled.loops` stands in during large jobs."""

    def __init__(self, plain: Callable[..., T]) -> None:
        self.plain = plain
        _names.append(plain.__name__)

    @property
    def compiled(self) -> Callable[..., T] | None:
        """The namesake, if it is to be used now."""
        if not _in_large_job.get():
            return None
        with _loading:
            return _load(self.plain.__name__)

    def __call__(self, *arguments: Any) -> T:
        if loop := self.compiled:
            return loop(*map(_contiguous, arguments))
        return self.plain(*arguments)


def compiled_loops() -> list[str]:
    """Return the names of the loops that large jobs run compiled, after compiling any that are new.

    The list is empty if the ``fast`` extra is not installed, if numba does not work or is turned
    off, or if the environment variable ``ALPHAPDE_COMPILED`` is ``never``. See
    :doc:`/scaling`.

    Examples
    --------
    >>> from alphapde_sklearn import compiled_loops
    >>> "leaf_sums" in compiled_loops()
    True
    """
    with _loading:
        return [name for name in sorted(_names) if _least_cost() < np.inf and _load(name)]


def _contiguous(argument: Any) -> Any:
    return np.ascontiguousarray(argument) if isinstance(argument, np.ndarray) else argument


def _least_cost() -> float:
    setting = os.environ.get(_SWITCH) or "auto"
    if setting not in _LEAST_COST:
        raise ValueError(
            f"The environment variable {_SWITCH} is {setting!r}. Set it to 'auto', 'always' or "
            "'never', or leave it unset."
        )
    return _LEAST_COST[setting]


@functools.cache
def _module() -> Any:
    try:
        return import_module(".compiled.loops", __package__)
    except Exception as error:  # a numba that does not match numpy fails in many ways
        if not (isinstance(error, ModuleNotFoundError) and error.name == "numba"):
            _report("be imported", error)
        return None


@functools.cache
def _load(name: str) -> Any:
    try:
        with uninterrupted():  # a numba that is half imported stays broken until a restart
            return _module() and _module().build(name)
    except Exception as error:
        _report(f"compile {name}", error)
        return None


def _report(action: str, error: Exception) -> None:
    warn(
        f"numba could not {action} ({type(error).__name__}: {str(error)[:200]}), so numpy does "
        f"the work, more slowly. Install numba again, or set {_SWITCH}=never."
    )
