"""Check an estimator's data, before anything about the estimator changes."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils import check_array

from ..typing import Array, Index
from .arguments import as_numbers, read_numbers
from .containers import Labelled
from .limits import MOST_PARAMETERS, Extent
from .pairing import check_order, index_of
from .parameters import Parameters, default_names, read_parameters
from .tables import learn_columns, learn_observables

_WIDTH = Extent(1, MOST_PARAMETERS, "parameters", "Fit them in groups")
_CANCELLED = 1e-9  # a sum of signed weights under this share of their sizes counts as zero


@dataclass(frozen=True, eq=False)
class Events:
    """Checked training events. Those of zero weight are gone, and the weights sum to one."""

    X: Array  # (N, d1)
    y: Array  # (N, k)
    weights: Array  # (N,)
    rows: Index  # (N,): where each event stood in the user's arrays
    flat: bool  # whether y was one-dimensional
    names: tuple[str, ...]  # of the parameters
    units: tuple[str, ...]  # likewise; empty if they had none
    attributes: dict[str, Any]  # the number, names and units of X's columns, as fitted attributes
    row_labels: Any = None  # the index of the user's X, if it had one

    def __len__(self) -> int:
        return len(self.X)

    @property
    def simulated(self) -> Array:
        """The range of the parameters, (2, k)."""
        return np.array([self.y.min(0), self.y.max(0)])

    def subset(self, index: Index) -> "Events":
        """Return some of the events, with weights that sum to one again."""
        weights = self.weights[index] / self.weights[index].sum()
        return replace(
            self, X=self.X[index], y=self.y[index], weights=weights, rows=self.rows[index]
        )


def check_events(
    estimator: BaseEstimator,
    X: Any,
    y: Any,
    sample_weight: Any,
    *,
    piped: bool = False,
    signed: bool = False,
) -> Events:
    """Return checked copies of the training data, or raise an error that names their fault.

    The estimator is only named in messages. `piped` says that X will pass through a pipeline, which
    checks it and may accept text; `Events.X` then holds the stand-ins of `learn_columns`. `signed`
    allows negative weights.
    """
    if y is None:
        raise ValueError(
            f"{type(estimator).__name__} requires y to be passed, but the target y is None. "
            "Pass the simulated parameters."
        )
    labelled_y = read_numbers(y, "y", _WIDTH)
    array, attributes = learn_columns(X) if piped else learn_observables(estimator, X)
    values, about = _learn_parameters(labelled_y)
    if len(values) != len(array):
        raise ValueError(
            f"Found inconsistent numbers of samples: X has {len(array)} rows and y has "
            f"{len(values)}. Pass one row of each for every event."
        )
    parameters = values.reshape(len(array), -1)
    weights = check_weights(sample_weight, len(array), "sample_weight", signed)
    rows = np.flatnonzero(weights)
    if len(rows) < 2:
        raise ValueError(
            "Only 1 sample has a weight above zero. A kernel density needs at least two events."
        )
    row_labels = index_of(X)
    check_order(row_labels, {"y": y, "sample_weight": sample_weight})
    return Events(
        X=array.take(rows, axis=0),
        y=parameters.take(rows, axis=0),
        weights=weights[rows],
        rows=rows,
        flat=values.ndim == 1,
        names=about.names,
        units=about.units,
        attributes=attributes,
        row_labels=row_labels,
    )


def check_weights(sample_weight: Any, n_rows: int, name: str, signed: bool = False) -> Array:
    """Return weights that sum to one; they may be negative only if `signed`."""
    if sample_weight is None:
        return np.full(n_rows, 1 / n_rows)
    weights = as_numbers(sample_weight, name, relative=True)
    if weights.ndim == 0:
        weights = np.full(n_rows, weights)
    if weights.shape != (n_rows,):
        raise ValueError(
            f"{name} has shape {weights.shape}, but there are {n_rows} events. Pass one weight "
            "for each."
        )
    negative = np.flatnonzero(weights < 0)
    if len(negative) and not signed:
        raise ValueError(
            f"{name} has {len(negative)} negative values (the first in row {negative[0]}). A "
            "kernel density needs non-negative weights. Cancel them against the positive weights "
            "of similar events first, by reweighting or resampling in cells of X and y. A "
            "calibrated EnsembleAnalysis takes them as they are."
        )
    if not weights.any():
        raise ValueError(f"All weights in {name} are zero. Give some events a positive weight.")
    weights = weights / np.abs(weights).max()  # so that the sum cannot overflow
    if weights.sum() <= _CANCELLED * np.abs(weights).sum():
        raise ValueError(f"The weights in {name} add up to zero or less. Check their signs.")
    return weights / weights.sum()


def replace_fit(estimator: BaseEstimator, attributes: dict[str, Any]) -> None:
    """Swap in a finished fit at once, so that a refused or interrupted one changes nothing."""
    # Column names of an earlier fit must not outlive a fit on a table without any.
    state = {key: value for key, value in estimator.__dict__.items() if key != "feature_names_in_"}
    estimator.__dict__ = {**state, **attributes}


def resolve_target(y: Any, alpha: Any) -> Any:
    """Return the parameters, under whichever of their two names they came."""
    if y is not None and alpha is not None:
        raise ValueError("fit got both y and alpha, two names for the parameters. Pass only one.")
    return alpha if y is None else y


def _learn_parameters(found: Labelled) -> tuple[Array, Parameters]:
    """Return the training parameters, (N,) or (N, k), with their names and units."""
    values = check_array(found.values, input_name="y", ensure_2d=False, ensure_all_finite=False)
    k = values[0].size
    names = found.names or ()
    all_named = len(names) == k and all(names)
    about = Parameters(names if all_named else default_names(k), found.column_units(k))
    checked = read_parameters(replace(found, names=None), about, "y")
    return checked.reshape(values.shape), about
