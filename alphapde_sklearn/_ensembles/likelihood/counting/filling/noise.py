"""What a finite, weighted simulation leaves open about a background's share of each cell.

The usual variance is the sum of the squared weights. It depends on the cell's own luck: a cell that
missed its rare large weights looks both low and precise, and fakes a signal. So each event's square
is also predicted from many events about it, and the larger sum counts. The size of the weights is
taken from near by, since a sample in slices has small weights just where the signal lies.
"""

import numpy as np
from scipy.ndimage import median_filter, uniform_filter1d

from ....._shared.typing import Array, Index

# Half the variance of log-normal weights of width 1.5 comes from one weight in 700. The median of
# so many events is good to a fifth for those, and so many hold a dozen of the large ones.
_LEVEL_ROWS, _SCATTER_ROWS = 101, 10_000
_MOST_LOG = 12.0  # of a weight over that median; a running sum of squares keeps its digits


def expected_squares(features: Array, weights: Array) -> Array:
    """Return E[w^2] of each event (n,), from the weights of those with similar features (q, n).

    A weight is a level times a random factor. The level is a running median, which follows a trend
    and the step between two slices. The factor's mean square is taken over many more events. For
    both, events are ordered by the feature that their weights follow most closely.
    """
    sizes = np.abs(weights)
    if not np.ptp(sizes):
        return sizes**2
    logs = np.log(np.maximum(sizes, np.finfo(float).tiny))
    roughness = [
        np.abs(np.diff(logs[np.argsort(feature[:_SCATTER_ROWS])])).sum() for feature in features
    ]
    order = np.argsort(features[np.argmin(roughness)])
    levels = median_filter(logs[order], min(_LEVEL_ROWS, len(logs)), mode="mirror")
    relative = np.exp((logs[order] - levels).clip(max=_MOST_LOG))
    squares = np.empty(len(sizes))
    squares[order] = np.exp(2 * levels) * uniform_filter1d(relative**2, _SCATTER_ROWS)
    return squares


def typical_weights(cells: Index, weights: Array, size: int) -> Array:
    """Return sum w^2 / sum |w| of each cell, (C,). An empty one takes that of its neighbours."""
    sums, squares = (np.bincount(cells, each, size) for each in (np.abs(weights), weights**2))
    filled = np.flatnonzero(sums)
    return np.interp(np.arange(size), filled, squares[filled] / sums[filled])


def one_more_event(typical: Array, shares: Array) -> Array:
    """Return the variance that keeps a background without events in a cell from being exact, (C,).

    It is the square of how far one more event of the typical weight would move the cell's share.
    """
    return (typical * (1 - shares)) ** 2
