"""Recognise codes for missing data, such as -9999, among the training values."""

from typing import Any

import numpy as np

from .._statistics import robust_location_scale
from .._typing import Array, Index
from .._warnings import OutlierWarning, warn
from .events import Events
from .options import Options

# A value is a sentinel if it lies this many robust deviations out, and this many times farther
# than any smaller one. A heavy tail has no such gap.
_SENTINEL_DISTANCE, _SENTINEL_GAP = 50.0, 10.0


def _find_sentinels(X: Array, weights: Array) -> list[tuple[Index, int]]:
    """Return the rows and the column of values that stand far apart from all the others."""
    if len(X) < 20:
        return []
    step = len(X) // 20_000 + 1
    location, scale = robust_location_scale(X[::step], weights[::step])
    found: list[tuple[Index, int]] = []
    for j, column in enumerate(X.T):
        distances = np.abs(column - location[j]) / scale[j]
        if distances.max() < _SENTINEL_DISTANCE:
            continue
        outer = np.concatenate([[1.0], np.unique(distances[distances > 1])])
        jumps = (outer[1:] > _SENTINEL_GAP * outer[:-1]) & (outer[1:] > _SENTINEL_DISTANCE)
        if jumps.any():
            found.append((np.flatnonzero(distances >= outer[1:][jumps][0]), j))
    return found


def warn_about_sentinels(events: Events, options: Options) -> None:
    """Warn about extreme parameters, and about extreme observables unless an option tames them."""
    columns = events.attributes.get("feature_names_in_")
    checks: list[tuple[str, Array, Any, str]]
    checks = [("y", events.y, events.names, "Drop or correct those events")]
    if not (options.rank or (options.summarised and options.regressor is None)):
        checks.append(
            ("X", events.X, columns, "Drop or impute those values, or pass scaling='rank'")
        )
    for name, values, labels, remedy in checks:
        for rows, j in _find_sentinels(values, events.weights):
            label = "" if labels is None else f" ({labels[j]!r})"
            warn(
                f"{name} has {len(rows)} extreme value(s) in column {j}{label}; the first is "
                f"{values[rows[0], j]:g} in row {events.rows[rows[0]]}. Such outliers, often codes "
                f"for missing data, inflate the covariance and widen every kernel. {remedy}.",
                OutlierWarning,
            )
