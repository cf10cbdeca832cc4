"""Keep users' scipy distributions whole when they are copied.

scipy's `Normal` chooses its class from its arguments, and `copy` and `pickle` pass none. A copy
therefore has the whole state of the original, but is a standard normal.
"""

from collections.abc import Iterator
from typing import Any, TypeVar

from scipy import stats

T = TypeVar("T")
_STANDARD = type(stats.Normal()) if hasattr(stats, "Normal") else None


def parts_of(value: Any) -> Iterator[Any]:
    """Yield a value, and all that the containers and the scipy distributions in it hold."""
    waiting, seen = [value], set()
    while waiting:
        if id(part := waiting.pop()) in seen:
            continue
        seen.add(id(part))
        yield part
        if isinstance(part, dict | list | tuple):
            waiting.extend(part.values() if isinstance(part, dict) else part)
        elif type(part).__module__.startswith("scipy.stats"):
            waiting.extend(getattr(part, "__dict__", {}).values())


def mended(value: T) -> T:
    """Return the value, after giving each copied `Normal` in it its class back."""
    for part in parts_of(value):
        if type(part) is _STANDARD and _has_parameters(part):
            part.__class__ = stats.Normal
            part.reset_cache()  # which may hold the standard normal's formulas
    return value


def _has_parameters(standard: Any) -> bool:
    """Return whether a standard normal holds a mean of its own, as only a faulty copy does."""
    general = object.__new__(stats.Normal)
    vars(general).update(vars(standard))
    try:
        return general.mu is not None
    except (AttributeError, KeyError):
        return False
