"""p(x) and p(x, alpha) in one pass over equal spheres: one distance in x serves both.

The first sum is *nested* in the second, since its exponents are the first terms of the second's.

The terms are sorted into compact groups. Each query skips those whose bounding boxes are too far
away to matter. That pays only in a compiled loop; numpy has `SlabSum`.
"""

import numpy as np

from ..._shared.typing import Array, Index, Mask
from .gaussians import LOG_2PI, Spheres
from .tiles import nearby_groups
from .twins import Twin

GROUP = 32  # terms in a group: twice the lanes of a compiled loop
# Groups that all queries visit in turn, while those are in the fastest cache. A compiled loop needs
# a multiple of its lanes, and a bit of one integer for each.
_CHUNK = 32
_QUERIES = 256  # that share an order of the chunks, nearest first
_CACHE_LINE = 64  # bytes
_LOG_2 = np.log(2)
# Below these, in the log and in units of the tallest term, clipped exponents may matter to a sum.
_LEAST_LOG_SUM = {np.float32: -45.0, np.float64: -650.0}


class NestedSum:
    """The sum of spheres, and that of their marginals on the leading axes: to `rtol`, or NaN."""

    def __init__(self, spheres: Spheres, n_leading: int, rtol: float) -> None:
        self._ndim, self._n_leading, self._rtol = spheres.ndim, n_leading, rtol
        # In these units a term is 2^(height - |z - centre|^2), and the tallest has height 0.
        self._unit = np.sqrt(2 * _LOG_2) * spheres.width
        tallest = spheres.log_heights.max()
        log_trailing_volume = (spheres.ndim - n_leading) * (LOG_2PI / 2 + np.log(spheres.width))
        self._levels = np.array([tallest + log_trailing_volume, tallest])

        # The table has a row for each axis, and a last one of heights.
        table = np.empty((spheres.ndim + 1, len(spheres)))
        np.divide(spheres.centres.T, self._unit, out=table[:-1])
        members = compact_groups(table[:n_leading])
        table[-1] = (spheres.log_heights - tallest) / _LOG_2
        table[-1, 0] -= np.log2(members.size - len(spheres) + 1)  # its copies share its height
        table = table.take(members.transpose(2, 0, 1), axis=1)  # (d + 1, GROUP, chunks, groups)
        boxes = np.concatenate([table[:-1].min(1), table.max(1)])  # lows, highs, and tallest
        # Where each chunk lies, as the mean lower corner of its groups. It only orders the visits.
        self._corners = (boxes[:n_leading].mean(2)).T
        # (chunks, groups, d + 1, GROUP) and (chunks, 2 d + 1, groups), as `nested_sums` takes them.
        exact = table.transpose(2, 3, 0, 1), boxes.transpose(1, 0, 2)
        self._terms, self._boxes = (_aligned(array, np.float64) for array in exact)
        with np.errstate(over="ignore"):  # such a centre is out of reach for any query in float32
            self._rough = _aligned(self._terms, np.float32), _aligned(self._boxes, np.float32)

    def log_sums(self, points: Array) -> Array:
        """Return the log of the marginal sum, and of the whole one, at each point, (2, n)."""
        z, result = points / self._unit, np.full((len(points), 2), np.nan)
        norms = np.linalg.norm(points, axis=1) / self._unit * np.sqrt(_LOG_2)
        for rows in nearby_groups(z[:, : self._n_leading], _QUERIES):
            distances = np.linalg.norm(self._corners - z[rows, : self._n_leading].mean(0), axis=1)
            arguments = self._terms, self._boxes, *self._rough, np.argsort(distances)
            for dtype in (np.float32, np.float64):
                # Not even a sum as high as the tallest term would pass at some points.
                hopeful = rows[self._trusted(norms[rows], np.zeros(len(rows)), dtype)]
                rough = dtype is np.float32
                sums = nested_sums(z[hopeful], *arguments, self._n_leading, self._rtol / 4, rough)
                logs = np.log(np.maximum(sums, np.finfo(float).tiny))
                trusted = self._trusted(norms[hopeful], logs.min(1), dtype)
                result[hopeful[trusted]] = logs[trusted]
                rows = rows[np.isnan(result[rows, 0])]
                if not len(rows):
                    break
        return (result + self._levels).T

    def _trusted(self, norms: Array, log_sums: Array, dtype: type[np.floating]) -> Mask:
        """Return where rounding leaves a sum within the share of rtol that skipping did not use.

        `norms` are the points' |z|. Here the unit makes a term exp(height - |z - centre|^2).
        """
        # The terms that count lie at about this squared distance.
        square = np.maximum(-log_sums, 0.0) + self._ndim / 2
        # z and the centre are each rounded by eps |z| / 2, at a slope of 2 |z - centre|.
        # Adding up the exponent errs by about eps times its size, and the exp by 3 eps.
        error = np.finfo(dtype).eps * (2 * np.sqrt(square) * norms + square + 3)
        return (error < 0.75 * self._rtol) & (log_sums > _LEAST_LOG_SUM[dtype])


def _aligned(values: Array, dtype: type[np.floating]) -> Array:
    """Return a contiguous copy that starts on a cache line, so that no load of lanes spans two."""
    n_bytes = values.size * np.dtype(dtype).itemsize
    room = np.empty(n_bytes + _CACHE_LINE, np.uint8)
    start = -room.ctypes.data % _CACHE_LINE
    copy = room[start : start + n_bytes].view(dtype).reshape(values.shape)
    copy[...] = values
    return copy


def compact_groups(columns: Array) -> Index:
    """Return N points (d, N) in chunks of groups, (chunks, _CHUNK, GROUP), filled up with point 0.

    As in a k-d tree, each set is cut across the axis along which it spreads most.
    """
    size, n_points = _CHUNK * GROUP, columns.shape[1]
    members = np.append(np.arange(n_points), np.zeros(-n_points % size, int))
    # Large sets are cut one by one, at a whole number of chunks.
    pending = [members]
    while pending:
        rows = pending.pop()
        if len(rows) > size:
            axis = columns.take(rows[:: len(rows) // 128], axis=1).var(1).argmax()
            half = len(rows) // size // 2 * size
            rows[:] = rows[np.argpartition(columns[axis].take(rows), half)]
            pending += [rows[:half], rows[half:]]
    # From there on all sets have one size, and are halved together, each at the median of the
    # axis along which eight of its points spread most.
    sets = members.reshape(-1, size)
    while (size := sets.shape[1]) > GROUP:
        axes = columns.take(sets.T[:: size // 8], axis=1).var(1).argmax(0)
        keys = columns.take(sets + axes[:, None] * n_points)
        order = np.argpartition(keys, size // 2) + size * np.arange(len(sets))[:, None]
        sets = sets.take(order).reshape(-1, size // 2)
    return sets.reshape(-1, _CHUNK, GROUP)


@Twin
def nested_sums(
    points: Array,
    terms: Array,
    boxes: Array,
    rough_terms: Array,
    rough_boxes: Array,
    order: Index,
    n_leading: int,
    tolerance: float,
    rough: bool,
) -> Array:
    """Return the sums of 2^(height - |point - centre|^2) over the leading and all axes, (n, 2).

    `terms` is (chunks, groups, d + 1, GROUP). `boxes` (chunks, 2 d + 1, groups) has each group's
    lowest and highest centre on each axis, and its greatest height. If `rough`, their float32
    copies are used. The chunks are visited in `order`, and `tolerance` of a sum may be left out.

    This body is only the reference for the tests, and skips nothing. The loop that runs is its
    namesake in compiled/loops.py.
    """
    table, sums = np.moveaxis(terms, 2, -1).reshape(-1, terms.shape[2]), np.empty((len(points), 2))
    for row, point in enumerate(points):
        squares = (table[:, :-1] - point) ** 2
        for column, n_axes in enumerate((n_leading, len(point))):
            sums[row, column] = np.exp2(table[:, -1] - squares[:, :n_axes].sum(1)).sum()
    return sums
