"""What a finite, weighted simulation leaves open about a background's share of each cell.

The usual variance is the sum of the squared weights. It depends on the cell's own luck: a cell that
missed its rare large weights looks both low and precise, and fakes a signal. So the scatter of the
weights is also taken from many events about the cell, and the larger variance counts. Their size is
the cell's own, since a sample in slices has small weights just where the signal lies.
"""

import numpy as np
from scipy.ndimage import uniform_filter1d

from ...._shared.typing import Array, Index

# Half the variance of log-normal weights of width 1.5 comes from one weight in 700. So many events
# have a mean that such a weight hardly moves, and so many hold a dozen of them.
_LEVEL_ROWS, _SCATTER_ROWS = 1000, 10_000


def weight_scatter(ratios: Array, weights: Array) -> Array:
    """Return E[w^2] / E[|w|]^2 about each event, among those with similar ratios, (n,).

    It is one for equal weights. Each weight is first divided by the mean of its nearest
    neighbours', so that a trend of the weights does not count as scatter. Most samples of heavy
    weights have less than their true mean square, so that is raised by its standard error.
    """
    sizes = np.abs(weights)
    if not np.ptp(sizes):
        return np.ones(len(sizes))
    order = np.argsort(ratios)
    # A direct sum, since a running one would lose small weights beside large ones.
    padded = np.pad(sizes[order], (_LEVEL_ROWS // 2, _LEVEL_ROWS // 2 - 1), "symmetric")
    levels = np.convolve(padded, np.ones(_LEVEL_ROWS), "valid")
    relative = sizes[order] / np.maximum(levels, np.finfo(float).tiny)
    mean, mean_square, mean_fourth = (
        uniform_filter1d(relative**power, _SCATTER_ROWS) for power in (1, 2, 4)
    )
    error = np.sqrt((mean_fourth - mean_square**2).clip(0) / min(len(sizes), _SCATTER_ROWS))
    scatter = np.empty(len(sizes))
    scatter[order] = (mean_square + error) / mean**2
    return scatter


def pooled_variances(cells: Index, weights: Array, scatter: Array, size: int) -> Array:
    """Return n E[w^2] of each cell with n events, from its mean weight and the scatter, (C,)."""
    rows = np.maximum(np.bincount(cells, minlength=size), 1)
    mean_weights = np.bincount(cells, np.abs(weights), size) / rows
    return mean_weights**2 * np.bincount(cells, scatter, size)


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
