"""Recognise training values that kernels cannot describe: codes such as -9999, and atoms."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..statistics import sentinels_in
from ..typing import Array, Index
from ..warnings import OutlierWarning, warn
from .events import Events
from .limits import MOST_FITTED

_FEWEST_EVENTS = 20  # with fewer, any value may stand apart by chance
_FEWEST_TOGETHER = 30  # events from which the covariance of two columns can be learnt
# An atom has over this share of the weight, and this many times the events of the values nearby.
_ATOM_SHARE, _ATOM_CONTRAST, _NEARBY = 0.1, 10, 3
_LEAST_RANGE = np.sqrt(np.finfo(float).tiny)  # the square of anything smaller underflows


def _label(j: int | np.integer, names: Any) -> str:
    return f"{j}" if names is None else f"{j} ({names[j]!r})"


def _warn_about_extremes(name: str, values: Array, weights: Array, rows: Index, names: Any) -> bool:
    """Warn about values that stand far apart from all others, and return whether any do."""
    if len(values) < _FEWEST_EVENTS:
        return False
    extremes = [np.flatnonzero(sentinels_in(column, np.abs(weights))) for column in values.T]
    remedy = (
        "Drop or correct those events"
        if name == "y"
        else "Replace codes by NaN, or pass scaling='rank'"
    )
    for j, found in enumerate(extremes):
        if len(found):
            warn(
                f"{name} has {len(found)} extreme value(s) in column {_label(j, names)}; the first "
                f"is {values[found[0], j]:g} in row {rows[found[0]]}. Such outliers, often codes "
                f"for missing data, inflate the covariance and widen every kernel. {remedy}.",
                OutlierWarning,
            )
    return any(map(len, extremes))


def _warn_about_atoms(events: Events) -> None:
    for name, column in zip(events.names, events.y.T, strict=True):
        values, inverse, counts = np.unique(column, return_inverse=True, return_counts=True)
        shares = np.bincount(inverse, events.weights)
        for i in np.flatnonzero(shares > _ATOM_SHARE) if len(values) > _FEWEST_EVENTS else ():
            nearby = np.append(counts[max(i - _NEARBY, 0) : i], counts[i + 1 : i + 1 + _NEARBY])
            if counts[i] > _ATOM_CONTRAST * nearby.max():
                warn(
                    f"{name} is exactly {values[i]:g} in {shares[i]:.0%} of the training events. "
                    "A density cannot hold such an atom, so intervals will cover too little. "
                    "Fit the other events, and tell the two kinds apart with a classifier.",
                    OutlierWarning,
                )


def _warn_about_underflow(X: Array, names: Any) -> None:
    ranges = np.fmax.reduce(X) - np.fmin.reduce(X)
    for j in np.flatnonzero((ranges > 0) & (ranges < _LEAST_RANGE)):
        warn(
            f"Column {_label(j, names)} of X spans only {ranges[j]:.1g}, so its variance "
            "underflows and it may be ignored. Multiply it by a large factor, or drop it."
        )


def warn_about_sentinels(
    events: Events, tamed: bool, backgrounds: Sequence[tuple[Array, Array]] = ()
) -> None:
    """Warn about extreme parameters, and about extreme observables unless they are `tamed`."""
    coded = _warn_about_extremes("y", events.y, events.weights, events.rows, events.names)
    columns = events.attributes.get("feature_names_in_")
    _warn_about_underflow(events.X, columns)
    if not tamed:
        _warn_about_extremes("X", events.X, events.weights, events.rows, columns)
        for X, weights in backgrounds:
            kept = np.flatnonzero(weights)
            _warn_about_extremes("X_background", X[kept], weights[kept], kept, columns)
    if not coded:  # a frequent code is an atom too
        _warn_about_atoms(events)


def warn_about_unobserved(events: Events) -> None:
    """Warn about observables that no event has, and pairs of them that hardly any has."""
    names, observed = events.attributes.get("feature_names_in_"), ~np.isnan(events.X)
    for j in np.flatnonzero(~observed.any(0)):
        warn(
            f"Column {_label(j, names)} of X is missing in every training event, so it is ignored "
            "in queries too. Drop it, or simulate it."
        )
    partial = np.flatnonzero(observed.any(0) & ~observed.all(0))[:MOST_FITTED]
    seen = observed[:, partial].astype(np.float32)
    together = seen.T @ seen
    if len(partial) and together.min() < min(_FEWEST_TOGETHER, len(seen) / 10):
        alone = np.diag(together).min() == together.min()
        pair = [np.diag(together).argmin()] if alone else divmod(together.argmin(), len(partial))
        warn(
            f"Only {together.min():.0f} training events have column "
            f"{' and column '.join(_label(partial[i], names) for i in pair)} of X, so posteriors "
            f"given {'it' if alone else 'both'} may be too narrow. Simulate more such events, or "
            f"drop {'that column' if alone else 'one of the two'}."
        )
