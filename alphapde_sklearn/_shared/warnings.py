"""The package's warning classes."""

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_muted: ContextVar[tuple[type, ...]] = ContextVar("muted", default=())


class AlphaPDEWarning(UserWarning):
    """Base class of every warning that this package issues."""


class ExtrapolationWarning(AlphaPDEWarning):
    """A query, prior or grid reaches beyond what was simulated."""


class OutlierWarning(AlphaPDEWarning):
    """A training value is so extreme, or so frequent, that it distorts the kernels."""


class BandwidthWarning(AlphaPDEWarning):
    """The kernels are too narrow for the spacing of the simulated parameter values."""


@contextmanager
def muted(*categories: type[AlphaPDEWarning]) -> Iterator[None]:
    """Drop these warnings, in this thread alone; `warnings.catch_warnings` acts on all threads."""
    token = _muted.set(_muted.get() + categories)
    try:
        yield
    finally:
        _muted.reset(token)


def is_muted(category: type[AlphaPDEWarning]) -> bool:
    """Return whether this thread drops such warnings."""
    return issubclass(category, _muted.get())


def warn(message: str, category: type[AlphaPDEWarning] = AlphaPDEWarning) -> None:
    """Issue a warning that points at the first caller outside this package."""
    if is_muted(category):
        return
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("alphapde_sklearn"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
