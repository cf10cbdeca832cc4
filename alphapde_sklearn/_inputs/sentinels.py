"""Recognise training values that kernels cannot describe: codes such as -9999, and atoms."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._statistics import sentinels_in
from .._typing import Array, Index
from .._warnings import OutlierWarning, warn
from .events import Events
from .limits import MOST_FITTED

_FEWEST_EVENTS = 20  # with fewer, any value may stand apart by chance
_FEWEST_TOGETHER = 30  # events from which the covariance of two columns can be learnt
# An atom has over this share of the weight, and this many times the events of the values nearby.
_ATOM_SHARE, _ATOM_CONTRAST, _NEARBY = 0.1, 10, 3


def _find_sentinels(X: Array, weights: Array) -> list[tuple[Index, int]]:
    """Return the rows and the column of values that stand far apart from all the others."""
    if len(X) < _FEWEST_EVENTS:
        return []
    found = [(np.flatnonzero(sentinels_in(column, weights)), j) for j, column in enumerate(X.T)]
    return [(rows, j) for rows, j in found if len(rows)]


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


def warn_about_sentinels(
    events: Events, tamed: bool, backgrounds: Sequence[tuple[Array, Array]] = ()
) -> None:
    """Warn about extreme parameters, and about extreme observables unless they are `tamed`."""
    columns = events.attributes.get("feature_names_in_")
    drop, blank = (
        "Drop or correct those events",
        "Replace codes by NaN, or pass scaling='rank'",
    )
    checks: list[tuple[str, Array, Array, Index, Any, str]]
    checks = [("y", events.y, events.weights, events.rows, events.names, drop)]
    if not tamed:
        checks.append(("X", events.X, events.weights, events.rows, columns, blank))
    for background in () if tamed else backgrounds:
        kept = np.flatnonzero(background[1])
        checks.append(
            ("X_background", background[0][kept], background[1][kept], kept, columns, blank)
        )
    coded = False
    for name, values, weights, numbers, labels, remedy in checks:
        for rows, j in _find_sentinels(values, np.abs(weights)):
            coded |= name == "y"
            label = "" if labels is None else f" ({labels[j]!r})"
            warn(
                f"{name} has {len(rows)} extreme value(s) in column {j}{label}; the first is "
                f"{values[rows[0], j]:g} in row {numbers[rows[0]]}. Such outliers, often codes "
                f"for missing data, inflate the covariance and widen every kernel. {remedy}.",
                OutlierWarning,
            )
    if not coded:
        _warn_about_atoms(events)


def warn_about_unobserved(events: Events) -> None:
    """Warn about observables that no event has, and pairs of them that hardly any has."""
    names, observed = events.attributes.get("feature_names_in_"), ~np.isnan(events.X)

    def label(j: int | np.integer) -> str:
        return f"{j}" if names is None else f"{j} ({names[j]!r})"

    for j in np.flatnonzero(~observed.any(0)):
        warn(
            f"Column {label(j)} of X is missing in every training event, so it is ignored in "
            "queries too. Drop it, or simulate it."
        )
    partial = np.flatnonzero(observed.any(0) & ~observed.all(0))[:MOST_FITTED]
    seen = observed[:, partial].astype(np.float32)
    together = seen.T @ seen
    if len(partial) and together.min() < min(_FEWEST_TOGETHER, len(seen) / 10):
        alone = np.diag(together).min() == together.min()
        pair = [np.diag(together).argmin()] if alone else divmod(together.argmin(), len(partial))
        warn(
            f"Only {together.min():.0f} training events have column "
            f"{' and column '.join(label(partial[i]) for i in pair)} of X, so posteriors given "
            f"{'it' if alone else 'both'} may be too narrow. Simulate more such events, or drop "
            f"{'that column' if alone else 'one of the two'}."
        )
