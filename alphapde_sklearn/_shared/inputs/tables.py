"""Read tables of observables, and compare their columns with those that `fit` saw.

Throughout, `columns` is a mapping of the fitted attributes that describe the training table:
`n_features_in_`, `_units` and, if it had names, `feature_names_in_`.
"""

import itertools
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.base import BaseEstimator
from sklearn.utils import check_array

from ..typing import Array
from ..warnings import warn
from .arguments import check_values, read_numbers
from .containers import Labelled, as_record, columns_of, is_pandas, library_of, same_names, unpack
from .limits import MOST_OBSERVABLES, Extent
from .units import in_units

_WIDTH = Extent(1, MOST_OBSERVABLES, "observables", "Reduce them first, for example by PCA")
_CELLS_SEEN = 100  # of a frame's column, to tell whether it holds vectors
_NAMES_SHOWN = 5  # in an error about names, as in scikit-learn's


def learn_observables(estimator: BaseEstimator, X: Any) -> tuple[Array, dict[str, Any]]:
    """Return training observables as float64, and the attributes that record their columns."""
    table = read_numbers(X, "X", _WIDTH)
    array = _as_matrix(table, estimator, fewest_rows=2)
    columns = _describe(table, array.shape[1])
    array = _converted(array, table, columns["_units"])
    return check_values(array, "X", gaps=True), columns


def learn_columns(X: Any) -> tuple[Array, dict[str, Any]]:
    """Return numeric stand-ins for the rows of a pipeline's input, and its columns' attributes.

    A pipeline may take text, or any other objects, so X cannot be required to hold numbers. The
    stand-ins are equal where the rows are equal, and serve only to recognise repeated events.
    """
    table = _cells(X) if is_pandas(X) and is_frame(X) else unpack(X, "X")
    if sparse.issparse(X):
        # A projection on an irregular direction tells rows apart without making them dense.
        projections = X @ np.cos(np.arange(X.shape[1]))
        return projections[:, None], _describe(table, X.shape[1])
    if not table.values.ndim:
        raise ValueError(f"X is {X!r}. Pass a table of events.")
    n_rows, *row_shape = table.values.shape
    values = table.values.reshape(n_rows, math.prod(row_shape))
    try:
        numbers = read_numbers(values, "X").values
        keys = np.nan_to_num(numbers, nan=np.finfo(float).max)
    except ValueError:  # not all are numbers, so number the distinct texts of each column
        codes = [np.unique(column.astype(str), return_inverse=True)[1] for column in values.T]
        keys = np.column_stack(codes)
    return keys, _describe(table, values.shape[1])


def check_observables(
    estimator: BaseEstimator, X: Any, columns: Mapping[str, Any] | None = None
) -> Array:
    """Return queries (n, d) as float64 in the training units, with NaN for missing values.

    The names and the number of X's columns must match `columns`, by default the estimator's.
    """
    columns = vars(estimator) if columns is None else columns
    owner = type(estimator).__name__
    table = read_numbers(as_table(X, fitted_names(columns)), "X")
    _check_names(table.names if table.values.ndim > 1 else None, columns, owner)
    array = _as_matrix(table, estimator, fewest_rows=1)
    _check_count(array.shape[1], columns, owner)
    array = _converted(array, table, columns["_units"])
    return check_values(array, "X", gaps=True)


def fitted_names(columns: Mapping[str, Any]) -> tuple[str, ...]:
    """Return the names of the training columns, if any. shap sets them to None while it works."""
    names = columns.get("feature_names_in_")
    return () if names is None else tuple(names)


def names_in(model: Any) -> tuple[str, ...]:
    """Return the names of the columns that any fitted estimator was trained on, or ()."""
    return fitted_names({"feature_names_in_": getattr(model, "feature_names_in_", None)})


def as_table(X: Any, names: tuple[str, ...]) -> Any:
    """Return a dictionary of numbers or a pandas row as a table of one row, and others unchanged.

    One observation has no order of columns, so it takes that of the training `names`.
    """
    record = as_record(X, names)
    if not isinstance(record, Mapping) or hasattr(record, "shape"):
        return X
    record = _flattened(record)
    if all(map(_is_sequence, record.values())):
        return X  # a dictionary of columns
    row = unpack(record, "X")
    order = np.arange(len(row.values))
    if row.names and sorted(row.names) == sorted(names):
        order = np.array([row.names.index(name) for name in names])
    labels = row.names and tuple(row.names[j] for j in order)
    return Labelled(row.values[None, order], labels, row.units[order])


def _is_sequence(value: Any) -> bool:
    """Return whether a value has a length. An array of no dimensions only seems to have one."""
    return hasattr(type(value), "__len__") and getattr(value, "ndim", 1) > 0


def _flattened(record: Mapping[Any, Any]) -> dict[Any, Any]:
    """Return a dictionary with the fields of those inside it, as `jet.pt`."""
    fields: dict[Any, Any] = {}
    for key, value in record.items():
        if isinstance(value, Mapping):
            fields |= {f"{key}.{inner}": item for inner, item in _flattened(value).items()}
        else:
            fields[key] = value
    return fields


def for_pipeline(X: Any, columns: Mapping[str, Any] | None = None, model: Any = None) -> Any:
    """Return X in a container that scikit-learn's transformers read without loss.

    That is a data frame if X has names and pandas is installed, and otherwise an array. Checking
    the values is left to the transformers. With `columns`, the names are checked and the values are
    converted to the training units. With a fitted `model`, the columns are spelled as it knows
    them: one from before version 0.4 has `jet[0]` for `jet.pt`.
    """
    if is_frame(X):
        return X
    if columns is not None:
        X = as_table(X, fitted_names(columns))
    table = unpack(X, "X")
    values, names = table.values, table.names
    if columns is not None and names and np.ndim(values) == 2:
        _check_names(names, columns, "the pipeline")
    if columns is not None and table.has_units:
        _check_count(math.prod(np.shape(values)[1:]), columns, "the pipeline")
        values = _converted(values, table, columns["_units"])
    if names is None or np.ndim(values) != 2:
        return values
    try:
        import pandas
    except ImportError:
        return values
    spelling = list(names_in(model) or names)
    return pandas.DataFrame(values, columns=spelling).infer_objects()


def read_table(X: Any) -> Labelled:
    """Return a table that no estimator has seen, as floats that may be missing."""
    table = read_numbers(X, "X")
    if (values := table.values).ndim != 2:
        raise ValueError(f"X has shape {values.shape}. Pass a table of events.")
    units = table.column_units(values.shape[1])
    return replace(table, values=_converted(values, table, units), units=units or table.units)


def is_frame(X: Any) -> bool:
    """Return whether X is a data frame without vectors, which transformers read as it is."""
    if not (is_pandas(X) or library_of(X) == "polars") or len(getattr(X, "shape", ())) != 2:
        return False
    examples = {}  # one cell of each type
    for _, column in columns_of(X) or ():
        examples.update({type(cell): cell for cell in itertools.islice(column, _CELLS_SEEN)})
    return not any(map(_is_vector, examples.values()))


def _is_vector(cell: Any) -> bool:
    return isinstance(cell, list | np.ndarray) or library_of(cell) == "polars"


def _cells(frame: Any) -> Labelled:
    """Return a pandas frame's cells unopened: they may be any objects that its pipeline reads."""
    labels = tuple(label for label, _ in columns_of(frame) or ())
    named = all(isinstance(label, str) for label in labels)
    return Labelled(np.asarray(frame), labels if named else None)


def _as_matrix(table: Labelled, estimator: BaseEstimator, fewest_rows: int) -> Array:
    options = {"dtype": np.float64, "order": "C", "ensure_all_finite": False, "input_name": "X"}
    return check_array(table.values, estimator=estimator, ensure_min_samples=fewest_rows, **options)


def _describe(table: Labelled, n_columns: int) -> dict[str, Any]:
    """Return the fitted attributes that record a training table's columns."""
    columns = {"n_features_in_": n_columns, "_units": table.column_units(n_columns)}
    if table.names:
        columns["feature_names_in_"] = np.array(table.names, dtype=object)
    return columns


def _converted(array: Array, table: Labelled, units: tuple[str, ...]) -> Array:
    """Return the table's numbers, `array`, in the given units. Plain numbers stay as they are."""
    return in_units(array, table.units, units or "", "X") if table.has_units else array


def _check_count(n_columns: int, columns: Mapping[str, Any], owner: str) -> None:
    if n_columns != columns["n_features_in_"]:
        raise ValueError(
            f"X has {n_columns} features, but {owner} is expecting {columns['n_features_in_']} "
            "features as input. Pass the columns that it was fitted on."
        )


def _check_names(names: tuple[str, ...] | None, columns: Mapping[str, Any], owner: str) -> None:
    """Compare names in scikit-learn's words, which its users filter and match."""
    fitted = fitted_names(columns) or None
    if same_names(names or (), fitted or ()):
        return
    if names is None or fitted is None:
        has, was = ("has", "without") if names else ("does not have valid", "with")
        warn(f"X {has} feature names, but {owner} was fitted {was} feature names")
        return
    lines = []
    for kind, found in (
        ("unseen at fit time", set(names) - set(fitted)),
        ("seen at fit time, yet now missing", set(fitted) - set(names)),
    ):
        if found:
            shown = sorted(found)[:_NAMES_SHOWN] + ["..."] * (len(found) > _NAMES_SHOWN)
            lines += [f"Feature names {kind}:", *(f"- {name}" for name in shown)]
    detail = "\n".join(lines) or "Feature names must be in the same order as they were in fit."
    raise ValueError(
        f"The feature names should match those that were passed during fit.\n{detail}\n"
    )
