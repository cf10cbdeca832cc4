"""Check an estimator's data, before anything about the estimator changes."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils import check_array

from .._typing import Array, Index
from .arguments import as_numbers
from .limits import MOST_OBSERVABLES, MOST_PARAMETERS
from .tables import check_observables


@dataclass(frozen=True, eq=False)
class Events:
    """Checked training events. Those of zero weight are gone, and the weights sum to one."""

    X: Array  # (N, d1)
    y: Array  # (N, k)
    weights: Array
    rows: Index  # where each event stood in the user's arrays
    flat: bool  # whether y was one-dimensional
    names: tuple[str, ...]  # of the parameters
    attributes: dict[str, Any]  # scikit-learn's record of the columns

    def __len__(self) -> int:
        return len(self.X)

    @property
    def simulated(self) -> Array:
        """The range of the parameters, (2, k)."""
        return np.array([self.y.min(0), self.y.max(0)])

    def subset(self, index: Index) -> "Events":
        weights = self.weights[index] / self.weights[index].sum()
        return replace(
            self, X=self.X[index], y=self.y[index], weights=weights, rows=self.rows[index]
        )


def check_events(estimator: BaseEstimator, X: Any, y: Any, sample_weight: Any) -> Events:
    """Return checked copies of the training data."""
    if y is None:
        raise ValueError(
            f"{type(estimator).__name__} requires y to be passed, but the target y is None. "
            "Pass the simulated parameters."
        )
    _check_columns(X, MOST_OBSERVABLES, "X", "observables", "Reduce them first, for example by PCA")
    _check_columns(y, MOST_PARAMETERS, "y", "parameters", "Fit them in groups")
    stand_in = _stand_in(estimator, {})
    before = set(stand_in.__dict__)
    array = check_observables(stand_in, X, reset=True, ensure_min_samples=2)
    attributes = {key: value for key, value in stand_in.__dict__.items() if key not in before}
    values = check_array(y, dtype=np.float64, ensure_2d=False, input_name="y")
    if len(values) != len(array):
        raise ValueError(
            f"Found inconsistent numbers of samples: X has {len(array)} rows and y has "
            f"{len(values)}. Pass one row of each for every event."
        )
    parameters = as_numbers(values, "y").reshape(len(array), -1)
    weights = check_weights(sample_weight, len(array), "sample_weight")
    rows = np.flatnonzero(weights)
    if len(rows) < 2:
        raise ValueError(
            "Only 1 sample has a weight above zero. A kernel density needs at least two events."
        )
    names = _parameter_names(y, parameters.shape[1])
    return Events(
        array[rows], parameters[rows], weights[rows], rows, values.ndim == 1, names, attributes
    )


def check_background(
    estimator: BaseEstimator, events: Events, X: Any, weights: Any
) -> tuple[Array, Array] | None:
    """Return the observables and weights of background events, if there are any."""
    if X is None:
        if weights is not None:
            raise ValueError("background_weight was given without X_background. Pass both.")
        return None
    try:
        checked = check_observables(_stand_in(estimator, events.attributes), X)
    except ValueError as error:
        raise ValueError(f"X_background must be like X. {error}") from error
    shares = check_weights(weights, len(checked), "background_weight")
    if np.count_nonzero(shares) < 2:
        raise ValueError("X_background has one event of positive weight. Simulate more.")
    return checked, shares


def check_weights(sample_weight: Any, n_rows: int, name: str) -> Array:
    """Return weights that sum to one."""
    if sample_weight is None:
        return np.full(n_rows, 1 / n_rows)
    weights = as_numbers(np.asarray(sample_weight), name)
    if weights.ndim == 0:
        weights = np.full(n_rows, weights)
    if weights.shape != (n_rows,):
        raise ValueError(
            f"{name} has shape {weights.shape}, but there are {n_rows} events. Pass one weight "
            "for each."
        )
    negative = np.flatnonzero(weights < 0)
    if len(negative):
        raise ValueError(
            f"{name} has {len(negative)} negative values (the first in row {negative[0]}). A "
            "kernel density needs non-negative weights; resample or drop those events."
        )
    if not weights.any():
        raise ValueError(f"All weights in {name} are zero. Give some events a positive weight.")
    weights = weights / weights.max()
    return weights / weights.sum()


def replace_fit(estimator: BaseEstimator, attributes: dict[str, Any]) -> None:
    """Swap in a finished fit at once, so that a refused or interrupted one changes nothing."""
    state = {key: value for key, value in estimator.__dict__.items() if key != "feature_names_in_"}
    estimator.__dict__ = {**state, **attributes}


def resolve_target(y: Any, alpha: Any) -> Any:
    """Return the parameters, under whichever of their two names they came."""
    if y is not None and alpha is not None:
        raise ValueError("fit got both y and alpha, two names for the parameters. Pass only one.")
    return alpha if y is None else y


def _stand_in(estimator: BaseEstimator, attributes: dict[str, Any]) -> BaseEstimator:
    """Return a twin for `validate_data` to read the columns from, or to record them on."""
    stand_in = object.__new__(type(estimator))
    stand_in.__dict__.update(estimator.get_params(deep=False), **attributes)
    return stand_in


def _check_columns(values: Any, most: int, name: str, kind: str, remedy: str) -> None:
    shape = getattr(values, "shape", None)
    if shape is None and isinstance(values, list | tuple) and values:
        shape = (len(values), *np.shape(values[0]))
    if shape is not None and len(shape) == 2 and shape[1] > most:
        raise ValueError(f"{name} has {shape[1]:,} {kind}, above the limit of {most:,}. {remedy}.")


def _parameter_names(y: Any, k: int) -> tuple[str, ...]:
    names = list(getattr(y, "columns", [getattr(y, "name", None)]))
    if len(names) == k and all(isinstance(name, str) and name for name in names):
        return tuple(names)
    return ("alpha",) if k == 1 else tuple(f"alpha{j}" for j in range(k))
