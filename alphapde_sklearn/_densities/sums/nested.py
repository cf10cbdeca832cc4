"""p(x) and p(x, alpha) in one pass over equal spheres: one distance in x serves both.

The first sum is *nested* in the second, since its exponents are the first terms of the second's.

The terms are sorted into compact groups. Each query skips those whose bounding boxes are too far
away to matter. That pays only in a compiled loop: in numpy, two matrix products are quicker.
"""

import numpy as np

from ..._shared.typing import Array, Index, Mask
from .gaussians import Spheres
from .tiles import nearby_groups
from .twins import Twin

GROUP = 16  # terms in a group: the lanes of a compiled loop
_CHUNK = 64  # groups that all queries visit in turn, while those are in the fastest cache
_QUERIES = 256  # that share an order of the chunks, nearest first
# Below these, in the log and in units of the tallest term, clipped exponents may matter to a sum.
_LEAST_LOG_SUM = {np.float32: -45.0, np.float64: -650.0}


class NestedSum:
    """The sum of spheres, and that of their marginals on the leading axes: to `rtol`, or NaN."""

    def __init__(self, spheres: Spheres, n_leading: int, rtol: float) -> None:
        self._n_leading, self._rtol = n_leading, rtol
        # In these units a term is exp(height - |z - centre|^2), and the tallest has height 0.
        self._unit = np.sqrt(2) * spheres.width
        tallest = spheres.log_heights.max()
        log_trailing_volume = (spheres.ndim - n_leading) * np.log(np.sqrt(np.pi) * self._unit)
        self._levels = np.array([tallest + log_trailing_volume, tallest])

        # The table has a row for each axis, and a last one of heights.
        members = compact_groups(spheres.centres[:, :n_leading])
        heights = spheres.log_heights - tallest
        heights[0] -= np.log(members.size - len(spheres) + 1)  # its copies share its height
        table = np.vstack([spheres.centres.T / self._unit, heights])
        table = table.take(members.transpose(2, 0, 1), axis=1)  # (d + 1, GROUP, chunks, groups)
        boxes = np.concatenate([table[:-1].min(1), table.max(1)])  # lows, highs, and tallest
        # Where each chunk lies, as the mean lower corner of its groups. It only orders the visits.
        self._corners = (boxes[:n_leading].mean(2)).T
        # (chunks, groups, d + 1, GROUP) and (chunks, 2 d + 1, groups), as `nested_sums` takes them.
        self._terms = np.ascontiguousarray(table.transpose(2, 3, 0, 1))
        self._boxes = np.ascontiguousarray(boxes.transpose(1, 0, 2))
        with np.errstate(over="ignore"):  # such a centre is out of reach for any query in float32
            self._rough = self._terms.astype(np.float32), self._boxes.astype(np.float32)

    def log_sums(self, points: Array) -> Array:
        """Return the log of the marginal sum, and of the whole one, at each point, (2, n)."""
        z, result = points / self._unit, np.full((len(points), 2), np.nan)
        for rows in nearby_groups(z[:, : self._n_leading], _QUERIES):
            distances = np.linalg.norm(self._corners - z[rows, : self._n_leading].mean(0), axis=1)
            order = np.argsort(distances)
            for dtype in (np.float32, np.float64):
                # Not even a sum as high as the tallest term would pass at some points.
                best_log_sums = np.zeros(len(rows))
                hopeful = rows[self._trusted(z[rows], best_log_sums, dtype)]
                arguments = self._terms, self._boxes, *self._rough, order, self._n_leading
                sums = nested_sums(z[hopeful], *arguments, self._rtol / 4, dtype is np.float32)
                logs = np.log(np.maximum(sums, np.finfo(float).tiny))
                trusted = self._trusted(z[hopeful], logs.min(1), dtype)
                result[hopeful[trusted]] = logs[trusted]
                rows = rows[np.isnan(result[rows, 0])]
        return (result + self._levels).T

    def _trusted(self, z: Array, log_sums: Array, dtype: type[np.floating]) -> Mask:
        """Return where rounding leaves a sum within the share of rtol that skipping did not use."""
        # The terms that count lie at about this squared distance.
        square = np.maximum(-log_sums, 0.0) + z.shape[1] / 2
        # z and the centre are each rounded by eps |z| / 2, at a slope of 2 |z - centre|.
        # Adding up the exponent errs by about eps times its size, and the exp by 3 eps.
        norm = np.linalg.norm(z, axis=1)
        error = np.finfo(dtype).eps * (2 * np.sqrt(square) * norm + square + 3)
        return (error < 0.75 * self._rtol) & (log_sums > _LEAST_LOG_SUM[dtype])


def compact_groups(points: Array) -> Index:
    """Return the rows in chunks of groups, (chunks, _CHUNK, GROUP), filled up with row 0.

    As in a k-d tree, each set is cut across the axis along which it spreads most.
    """
    size, columns = _CHUNK * GROUP, np.ascontiguousarray(points.T)
    members = np.append(np.arange(len(points)), np.zeros(-len(points) % size, int))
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
        keys = columns.take(sets + axes[:, None] * len(points))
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
    """Return the sums of exp(height - |point - centre|^2) over the leading and all axes, (n, 2).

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
            sums[row, column] = np.exp(table[:, -1] - squares[:, :n_axes].sum(1)).sum()
    return sums
