"""Checks of plain arguments. Each error names the cause and the remedy."""

import numbers
from collections.abc import Collection
from typing import Any

import numpy as np

from .._typing import Array
from .containers import as_floats, unpack
from .limits import LARGEST_VALUE
from .units import DIMENSIONLESS, in_units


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


def check_values(array: Array, name: str, *, infinite: bool = False, gaps: bool = False) -> Array:
    """Return the array, unless values are too large, or missing where there may be no `gaps`."""
    if not array.size or max(array.max(), -array.min()) <= LARGEST_VALUE:
        return array
    if gaps:
        check_values(np.fmax(np.abs(array), 0.0), name, infinite=infinite)
        return array
    if len(rows := np.nonzero(np.atleast_1d(np.isnan(array)))[0]):
        raise ValueError(
            f"{name} has {len(rows)} missing value(s): NaN, null or masked (the first in row "
            f"{rows[0]}). Drop those rows, or fill the values in."
        )
    if not infinite:
        raise ValueError(
            f"{name} contains infinity or values beyond {LARGEST_VALUE:g}, whose squares would "
            "overflow. Rescale or remove them."
        )
    return array


def as_numbers(values: Any, name: str, *, relative: bool = False) -> Array:
    """Return a float64 copy of pure numbers; if they are `relative`, any one unit will do."""
    found = unpack(values, name)
    array = as_floats(found.values, name).copy()
    if found.has_units:
        wanted = found.column_units(1)[0] if relative else DIMENSIONLESS
        array = in_units(array, found.units, wanted, name)
    return check_values(array, name)


def check_labels(values: Any, n_rows: int, name: str) -> np.ndarray:
    """Return one label of any type for each row."""
    dated = getattr(getattr(values, "dtype", None), "kind", None) in ("m", "M")
    labels = np.asarray(values if dated else unpack(values, name).values)
    if labels.shape not in ((n_rows,), (n_rows, 1)):
        raise ValueError(
            f"{name} has shape {labels.shape}. Pass one label for each of {n_rows} rows."
        )
    missing = labels != labels
    if labels.dtype == object:
        missing |= np.array([label is None for label in labels.flat]).reshape(labels.shape)
    check_values(np.where(missing, np.nan, 0.0), name)
    return labels.ravel()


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
