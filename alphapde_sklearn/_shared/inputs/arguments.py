"""Checks of plain arguments. Each error names the cause and the remedy."""

import math
import numbers
from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from ..typing import Array
from .containers import Labelled, cells_of, unpack
from .limits import LARGEST_VALUE, Extent, check_size
from .units import DIMENSIONLESS, in_units


class NotNumbersError(TypeError, ValueError):
    """Values are not real numbers. NumPy and scikit-learn raise either base class for that."""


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
    """Return the array as it is, or refuse values that arithmetic cannot use.

    NaN is refused unless `gaps` allows missing values. Infinity, and values whose squares would
    overflow, are refused unless `infinite` allows them.
    """
    if not array.size or max(array.max(), -array.min()) <= LARGEST_VALUE:  # false with any NaN
        return array
    if gaps:
        sizes = np.fmax(np.abs(array), 0.0)  # in which NaN has become zero
        check_values(sizes, name, infinite=infinite)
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


def read_numbers(data: Any, name: str, limit: Extent | None = None) -> Labelled:
    """Return the contents of any argument as native float64, which may share its memory."""
    if limit:
        limit.check(data, name)
    found = unpack(data, name)
    if sparse.issparse(values := found.values):
        check_size(math.prod(values.shape), f"{name}, made dense,", "Pass fewer rows or columns")
        values = values.toarray()
    if limit:
        limit.check(values, name)
    if values.dtype.kind in "biuf" or values.ndim != 2 or not values.size:
        return replace(found, values=_as_floats(values, name))
    columns = zip(found.names or range(values.shape[1]), values.T, strict=True)
    floats = [_as_floats(column, f"Column {label!r} of {name}") for label, column in columns]
    return replace(found, values=np.column_stack(floats))


def _as_floats(values: np.ndarray, name: str) -> Array:
    """Return an array of any type as float64, or refuse it with the types that it holds."""
    kinds = set(map(type, values.flat)) if values.dtype == object else {values.dtype.type}
    try:
        # NumPy would make floats of these too.
        if any(issubclass(kind, np.datetime64 | np.timedelta64) for kind in kinds):
            raise TypeError("their ticks are no unit")
        if any(issubclass(kind, np.complexfloating) for kind in kinds):
            raise TypeError("Complex data not supported")
        return np.asarray(values, float)
    except (TypeError, ValueError, OverflowError) as error:
        types = sorted(kind.__name__ for kind in kinds - {float, int})
        raise NotNumbersError(
            f"{name} must be real numbers, but holds {', '.join(types) or 'int'} ({error}). "
            "Convert dates and durations to numbers in one unit, and encode categories."
        ) from error


def as_numbers(values: Any, name: str, *, relative: bool = False) -> Array:
    """Return a float64 copy of pure numbers; if they are `relative`, any one unit will do."""
    found = read_numbers(values, name)
    array = found.values.copy()
    if found.has_units:
        wanted = found.column_units(1)[0] if relative else DIMENSIONLESS
        array = in_units(array, found.units, wanted, name)
    return check_values(array, name)


def check_labels(values: Any, n_rows: int, name: str) -> np.ndarray:
    """Return one label of any type for each row."""
    labels = cells_of(values, name)
    if labels.shape not in ((n_rows,), (n_rows, 1)):
        raise ValueError(
            f"{name} has shape {labels.shape}. Pass one label for each of {n_rows} rows."
        )
    missing = labels != labels  # true of NaN alone; unlike `isnan`, it also accepts text
    check_values(np.where(missing, np.nan, 0.0), name)
    labels = labels.ravel()
    if labels.dtype == object and any(isinstance(label, str) for label in labels):
        return labels.astype(str)  # numbers among text could not be sorted
    return labels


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
