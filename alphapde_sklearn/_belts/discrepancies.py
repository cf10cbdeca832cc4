"""Find the ranges of the parameters where residuals do not average to zero, with no model."""

import itertools

import numpy as np
from scipy.stats import chi2

from .._shared.runtime.storage import Record
from .._shared.statistics import effective_size, totals
from .._shared.typing import Array

_FALSE_ALARMS = 1e-3  # the chance that noise alone shows any discrepancy
_FEWEST_EVENTS = 30  # in a window, on average
_RUN = 16  # windows that are also tested together, for a discrepancy that changes sign among them


class Discrepancies(Record, stored_as="Misfits"):
    """F boxes in u, each with the root mean square of its windows' mean residuals."""

    boxes: Array  # (F, 2, k)
    sizes: Array  # (F,)

    def at(self, low: Array, high: Array) -> float:
        """Return the largest discrepancy that touches a box, or 0."""
        touched = ((self.boxes[:, 0] <= high) & (self.boxes[:, 1] >= low)).all(1)
        return float(self.sizes[touched].max(initial=0.0))

    def ranges(self) -> list[Array]:
        """Return the boxes (2, k), with those that meet joined."""
        joined: list[Array] = []
        for box in self.boxes[np.argsort(self.boxes[:, 0, 0])]:
            if joined and (box[0] <= joined[-1][1] + 0.05).all():
                both = np.vstack([joined.pop(), box])
                box = np.array([both.min(0), both.max(0)])
            joined.append(box)
        return joined


def find_discrepancies(
    u: Array, residuals: Array, weights: Array, tolerance: float
) -> Discrepancies:
    """Test residuals (N, p) of unit variance in windows of every scale, along and across axes.

    A window's mean may be off by `tolerance`.
    """
    k, size = u.shape[1], effective_size(weights)
    cuts = [(j,) for j in range(k)] + [tuple(range(k))] * (k > 1)
    scales = [
        (list(axes), 2**level, offset)
        for axes, level, offset in itertools.product(cuts, range(11), (0.0, 0.5))
        if 2 ** (level * len(axes)) * _FEWEST_EVENTS <= size
    ]
    boxes, sizes = [np.empty((0, 2, k))], [np.empty(0)]
    weighted = residuals * weights[:, None]
    for axes, count, offset in scales:
        cells = np.clip((u[:, axes] + 1) / 2 * count + offset, 0, count).astype(int)
        shape = (count + 1,) * len(axes)
        labels = np.ravel_multi_index(tuple(cells.T), shape)
        mass = np.abs(totals(labels, weights))[:, None] + 1e-300
        noise = (
            np.maximum(totals(labels, weighted**2), totals(labels, weights**2)[:, None]) + 1e-300
        )
        excess = np.maximum(np.abs(totals(labels, weighted)) - tolerance * mass, 0) ** 2 / noise
        for run in (1, _RUN):
            runs = np.arange(len(mass)) // run
            freedom = totals(runs, 1.0 * (mass > 1e-299))
            found = totals(runs, excess)
            limit = chi2.isf(_FALSE_ALARMS / (2 * len(scales) * found.size), np.maximum(freedom, 1))
            for bad in np.flatnonzero((found > limit).any(1)):
                inside = u[runs[labels] == bad]
                precision = (mass**2 / noise)[runs == bad].sum(0)
                boxes.append(np.array([[inside.min(0), inside.max(0)]]))
                sizes.append(np.sqrt([((found[bad] - freedom[bad]) / precision).max()]) + tolerance)
    return _innermost(np.concatenate(boxes), np.concatenate(sizes))


def _innermost(boxes: Array, sizes: Array) -> Discrepancies:
    """Drop a box if those inside it, with their larger discrepancies, can account for its own."""
    volumes = np.prod(boxes[:, 1] - boxes[:, 0] + 1e-3, axis=1)
    kept = np.ones(len(boxes), bool)
    for i, (low, high) in enumerate(boxes):
        inner = ((boxes[:, 0] >= low) & (boxes[:, 1] <= high)).all(1) & (volumes < volumes[i])
        kept[i] = not (sizes[inner] ** 2 * volumes[inner] > 0.3 * sizes[i] ** 2 * volumes[i]).any()
    return Discrepancies(boxes[kept], sizes[kept])
