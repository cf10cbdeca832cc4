"""Rewrite mixtures of many unit Gaussians as mixtures of half the variance on a regular grid."""

import numpy as np

from ..._shared.typing import Array
from ..sums.grid import grid_points
from ..sums.tiles import nearby_groups

# As on the lattice, this spacing in kernel widths has a relative error of
# 2 exp(-pi^2 / (2 spacing^2)) = 5e-11 on each axis. The widest margin adds e^-50.
_SPACING, _WIDEST_MARGIN, NODE_ERROR = 0.45, 7.0, 1e-10
# By the number of parameters: the most nodes, and the events that each must replace to pay.
_MOST_NODES, _EVENTS_PER_NODE = {1: 600, 2: 10_000}, {1: 3, 2: 4}
_GROUP = 1024
# On two axes, more rows than a band has nodes repay smaller groups, whose bands are narrower.
_MANY_ROWS, _MOST_GROUPS, _SMALLEST_GROUP = 30, 24, 128
_MOST_ENTRIES = 1e6  # of a spreading matrix that is worth keeping: 8 MB


def merge_onto_nodes(
    weights: Array, centres: Array, tolerance: float, pruning: float
) -> tuple[Array, Array] | None:
    """Return weights (q, M) and nodes (M, k) for those of the events, if that pays.

    The result is within `tolerance`, and may leave out a hundredth of `pruning` of the mass.
    """
    margin = min(np.sqrt(-np.log(pruning / 100 + 1e-300)), _WIDEST_MARGIN)
    axes = _node_axes(centres, margin) if tolerance > centres.shape[1] * NODE_ERROR else None
    if axes is None:
        return None
    merged = spread_onto_nodes(weights, centres, axes, margin).reshape(len(weights), -1)
    return merged / merged.sum(1, keepdims=True), grid_points(axes)


def spreading_matrix(centres: Array) -> tuple[Array, Array] | None:
    """Return the matrix (m, M) that merges any weights of one parameter, and its nodes (M, 1)."""
    axes = _node_axes(centres, _WIDEST_MARGIN) if centres.shape[1] == 1 else None
    if axes is None or len(axes[0]) * len(centres) > _MOST_ENTRIES:
        return None
    matrix = np.exp(-np.minimum((centres - axes[0]) ** 2, 2 * _WIDEST_MARGIN**2))
    return matrix / matrix.sum(1, keepdims=True), grid_points(axes)


def _node_axes(centres: Array, margin: float) -> list[Array] | None:
    """Return the nodes on each axis, to a margin around the centres, unless they are too many."""
    m, k = centres.shape
    if k not in _MOST_NODES:
        return None
    first = np.floor((centres.min(0) - margin) / _SPACING)
    counts = np.ceil((centres.max(0) + margin) / _SPACING + 1 - first)
    if counts.prod() > min(_MOST_NODES[k], m / _EVENTS_PER_NODE[k]):
        return None
    return [(start + np.arange(n)) * _SPACING for start, n in zip(first, counts, strict=True)]


def spread_onto_nodes(weights: Array, centres: Array, axes: list[Array], margin: float) -> Array:
    """Return sum_i weights[q, i] exp(-|node - centres[i]|^2) on a grid of one or two axes.

    The shape is (q, *axes). A term may be left out at nodes further away than `margin`.
    The products are taken in the type of the weights.
    """
    # The rows come last, so that a band of nodes is made of long runs in memory.
    merged = np.zeros((*map(len, axes), len(weights)), weights.dtype)
    by_event = np.ascontiguousarray(weights.T)
    many_rows = len(axes) == 2 and len(weights) > _MANY_ROWS
    size = max(len(centres) // _MOST_GROUPS, _SMALLEST_GROUP) if many_rows else _GROUP
    # A compact group of events touches only a band of the nodes on each axis.
    for index in nearby_groups(centres, min(size, _GROUP // len(axes))):
        pairs = [
            _spread(centres[index, j], axis, margin, weights.dtype) for j, axis in enumerate(axes)
        ]
        bands, spreads = zip(*pairs, strict=True)
        left, right = spreads[0], by_event[index]
        # With two axes, the second one's factor joins the side that stays the smaller.
        if many_rows:
            left = (left[:, None] * spreads[1]).reshape(-1, len(index))
        elif len(axes) == 2:
            right = (spreads[1][:, None] * right.T.copy()).reshape(-1, len(index)).T
        block = merged[bands]
        block += (left @ right).reshape(block.shape)
    return np.ascontiguousarray(np.moveaxis(merged, -1, 0))


def _spread(positions: Array, axis: Array, margin: float, dtype: np.dtype) -> tuple[slice, Array]:
    """Return the nodes within reach of n positions, and exp(-distance^2) to them, (nodes, n)."""
    band = slice(*np.searchsorted(axis, [positions.min() - margin, positions.max() + margin]))
    squares = (axis[band, None] - positions) ** 2
    return band, np.exp(-np.minimum(squares, 2 * margin**2), dtype=dtype, casting="same_kind")
