"""Tables of observables, and their columns."""

from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.validation import validate_data

from .._typing import Array, Index
from .arguments import as_numbers
from .limits import LARGEST_VALUE


def check_observables(
    estimator: BaseEstimator, X: Any, reset: bool = False, **options: Any
) -> Array:
    """Return X as float64, if its columns are those of the training data; or record them."""
    array = validate_data(estimator, X, reset=reset, dtype=np.float64, order="C", **options)
    if max(array.max(), -array.min()) > LARGEST_VALUE:
        raise ValueError(
            f"X has values beyond {LARGEST_VALUE:g}, whose squares would overflow. Rescale them."
        )
    return np.asarray(array)


def take_rows(data: Any, rows: Index) -> Any:
    """Return some rows of an array, a list or a data frame, keeping a frame's column names."""
    if hasattr(data, "iloc"):
        return data.iloc[rows]
    return data[rows] if hasattr(data, "shape") else np.asarray(data)[rows]


def read_table(X: Any) -> tuple[Array, list[str]]:
    """Return the values of a table that no estimator has seen, and its columns' names."""
    values = as_numbers(X, "X")
    if values.ndim != 2:
        raise ValueError(f"X has shape {values.shape}. Pass a table of events.")
    default = [f"x{j}" for j in range(values.shape[1])]
    return values, [str(name) for name in getattr(X, "columns", default)]
