"""Checks of plain arguments, and the size limits. Each error names the cause and the remedy."""

import numbers
from typing import Any

import numpy as np

from ._typing import Array

MOST_OBSERVABLES = 2000
MOST_PARAMETERS = 100
MOST_TABULATED = 3  # parameters under a prior, or in an ensemble
MOST_GRID_POINTS = 10_000_000
MOST_VALUES = 250_000_000  # in one result, or in the local kernel shapes: 2 GB
LARGEST_VALUE = 1e100  # squares of anything larger could overflow


def check_size(n_values: float, what: str, remedy: str) -> None:
    """Refuse an array past the limit, before it is allocated."""
    if n_values > MOST_VALUES:
        raise ValueError(
            f"{what} would hold {n_values:,.0f} values, above the limit of {MOST_VALUES:,}. "
            f"{remedy}."
        )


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


def check_choice(value: Any, name: str, choices: tuple[Any, ...]) -> None:
    """Refuse a value that is not one of the choices."""
    if not (value is None or isinstance(value, str | bool | np.bool_)) or value not in choices:
        raise ValueError(f"{name} is {value!r}. Choose one of {', '.join(map(repr, choices))}.")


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


def check_grid(grid: Any, n_parameters: int, n_rows: int, most: int = MOST_GRID_POINTS) -> Array:
    """Return a grid as (G, k), if a table of it for `n_rows` rows is within the limits."""
    size = len(grid) if hasattr(grid, "__len__") and getattr(grid, "shape", None) != () else 1
    if size > most:
        raise ValueError(
            f"grid has {size:,} points, above the limit of {most:,}. Use a coarser one."
        )
    check_size(n_rows * size, "The table", "Use fewer rows or grid points at a time")
    points = as_numbers(grid, "grid")
    shape = points.shape
    if n_parameters == 1 and points.ndim < 2:
        points = points.reshape(-1, 1)
    if points.ndim != 2 or points.shape[1] != n_parameters or not len(points):
        raise ValueError(
            f"grid has shape {shape}. Pass at least one point, as rows with one column for each "
            f"of the {n_parameters} parameters."
        )
    return points
