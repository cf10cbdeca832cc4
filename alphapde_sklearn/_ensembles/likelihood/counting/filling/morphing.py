"""Where events lie between and beyond the versions that were simulated.

To interpolate the contents of cells fades a peak out in one place and in at another. A real peak
travels. So events are moved, each along a straight line, and are then counted anew.
"""

import numpy as np
from scipy.special import ndtr

from ....._shared.statistics import weighted_quantiles
from ....._shared.typing import Array, Index

# The quantiles that give a location and a scale. The outermost have 20 of 1,000 events beyond them.
_SCORES = np.linspace(-2, 2, 9)
# The share of a mean squared displacement that must follow from where the events were. A shift or
# a scale has all of it, and a smearing none.
_COHERENT = 0.25


def location_and_scale(X: Array, weights: Array) -> Array:
    """Return those of each column, (2, d): the line through its quantiles, as of a normal one.

    No outlier moves them. Both are zero for a column without values.
    """
    quantiles = np.zeros((len(_SCORES), X.shape[1]))
    for j, column in enumerate(X.T):
        if (known := ~np.isnan(column) & (weights > 0)).any():
            quantiles[:, j] = weighted_quantiles(column[known], weights[known], ndtr(_SCORES))[0]
    return np.array([quantiles.mean(0), _SCORES @ (quantiles - quantiles[0]) / (_SCORES @ _SCORES)])


def affine_displacements(X: Array, before: Array, after: Array) -> Array:
    """Return the moves (n, d) that take each column from one location and scale to another."""
    (location, scale), (new_location, new_scale) = before, after
    has_spread = (scale > 0) & (new_scale > 0)
    stretch = np.divide(new_scale, scale, out=np.ones(len(scale)), where=has_spread)
    return np.nan_to_num(new_location - location + (stretch - 1) * (X - location)) * has_spread


def is_coherent(X: Array, moves: Array) -> bool:
    """Return whether events (n, d) move with their neighbours, as they do unless they are smeared.

    The opposite of a smearing is a sharper peak, and not the same smearing with the other sign. So
    only coherent moves may be scaled and mirrored event by event. Events that stay have no say,
    since a source may move a small peak and leave the rest.

    A stretch shows both in the slope of the moves and in the spread of the events. A smearing has
    only the latter. Other events in a like order, as of two samples in the same slices, have only
    the former, since they regress to the mean.
    """
    explained, total = 0.0, 0.0
    for column, move in zip(X.T, moves.T, strict=True):
        is_moved = move != 0  # the move of a missing value is given as zero
        if is_moved.any() and (variance := column[is_moved].var()):
            centred, move = column[is_moved] - column[is_moved].mean(), move[is_moved]
            by_slope = np.mean(centred * move) ** 2 / variance
            by_spread = (np.std(centred + move) - np.sqrt(variance)) ** 2
            explained += (move.mean() ** 2 + min(by_slope, by_spread)) / variance
            total += np.mean(move**2) / variance
    return bool(explained >= _COHERENT * total)


def displaced(X: Array, columns: Index, moves: Array) -> Array:
    """Return a copy of events with some of their columns moved."""
    X = X.copy()
    X[:, columns] += moves
    return X
