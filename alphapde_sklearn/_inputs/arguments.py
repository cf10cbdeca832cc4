"""Checks of plain arguments. Each error names the cause and the remedy."""

import numbers
from collections.abc import Collection
from typing import Any

import numpy as np

from .._typing import Array
from .limits import LARGEST_VALUE


def check_number(value: Any, name: str, low: float, high: float, *, closed: bool = False) -> float:
    """Return a real number between low and high, which are allowed only if `closed`."""
    wanted = f"a number from {low:g} to {high:g}" + ("" if closed else ", ends excluded")
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} is {value!r}. It must be {wanted}.")
    number = float(value)
    if not (low <= number <= high if closed else low < number < high):
        hint = f" For {number:g}%, pass {number / 100:g}." if high == 1 and 1 < number < 100 else ""
        raise ValueError(f"{name} is {value!r}. It must be {wanted}.{hint}")
    return number


def check_count(value: Any, name: str, least: int) -> int:
    """Return an integer of at least `least`."""
    message = f"{name} is {value!r}. It must be an integer of at least {least}."
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(message)
    if int(value) < least:
        raise ValueError(message)
    return int(value)


def check_choice(value: Any, name: str, choices: Collection[Any]) -> Any:
    """Return the value, if it is one of the choices."""
    if not (value is None or isinstance(value, str | bool | np.bool_)) or value not in choices:
        raise ValueError(f"{name} is {value!r}. Choose one of {', '.join(map(repr, choices))}.")
    return value


def as_numbers(values: Any, name: str, *, infinite: bool = False) -> Array:
    """Return a float64 copy that holds no NaN."""
    try:
        if np.iscomplexobj(values):
            raise TypeError("complex values")
        array = np.array(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be an array of real numbers ({error}).") from error
    bad = np.isnan(array) if infinite else ~(np.abs(array) <= LARGEST_VALUE)
    if bad.any():
        kind = "NaN" if infinite else f"NaN, infinity or values beyond {LARGEST_VALUE:g}"
        raise ValueError(f"{name} contains {kind} ({bad.sum()} in all). Remove or replace them.")
    return array


def check_probabilities(values: Any, name: str) -> Array:
    """Return one probability, or a list of them."""
    levels = as_numbers(values, name)
    if levels.ndim > 1 or ((levels < 0) | (levels > 1)).any():
        raise ValueError(
            f"{name} is {values!r}. Pass one probability from 0 to 1, or a list of them."
        )
    return levels


def find(key: int | str, names: Any, kind: str) -> int:
    """Return the position of a column that is given by name or by position."""
    if isinstance(key, str) and key in names:
        return list(names).index(key)
    if isinstance(key, str) or check_count(key, kind, 0) >= len(names):
        raise ValueError(f"There is no {kind} {key!r}. Pass one of {list(names)}, or its position.")
    return key
