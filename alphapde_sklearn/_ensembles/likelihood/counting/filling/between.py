"""The signal between the few values of one parameter at which it was simulated.

A smooth model of all those values can miss a narrow peak's place by more than its width. So the
location and the scale of each observable are interpolated from the nearest values alone, and the
simulated events are shifted and stretched to have them.
"""

from typing import NamedTuple

import numpy as np

from ....._shared.statistics import effective_size, spacings
from ....._shared.typing import Array, Index
from ....templates.samples import Sample
from ....templates.scale import RangeMap
from .morphing import affine_displacements, displaced, location_and_scale

_MOST_VALUES = 30  # with more, the smooth model is as good
_CONVERGENCE = 5.0  # a cubic term can vanish by chance, so it is at least the quadratic over this
_NOISE = 3.0  # errors of the locations that a disagreement must exceed


class Between(NamedTuple):
    """The movable columns of the signal at one point."""

    columns: Index
    location_and_scale: Array  # (2, d)
    doubt: float  # how far a location may be off, in that column's scale
    neighbours: Array  # the simulated values of alpha either side

    @classmethod
    def of(cls, sample: Sample, at: Array, scale: RangeMap, columns: Index) -> "Between | None":
        """Return them, or None unless the sample has a few values of one parameter about `at`."""
        if sample.u.shape[1] != 1 or not len(columns) or not spacings(sample.u)[0]:
            return None
        values = np.unique(sample.u)
        if len(values) > _MOST_VALUES or not values[0] <= at[0] <= values[-1]:
            return None
        # The two neighbours come first, and then up to two more by their distance.
        above = np.searchsorted(values, at[0]).clip(1, len(values) - 1)
        others = np.delete(values, [above - 1, above])
        u = np.r_[values[above - 1 : above + 1], others[np.argsort(np.abs(others - at[0]))[:2]]]
        members = [sample.take(np.flatnonzero(sample.u[:, 0] == value)) for value in u]
        known = np.array([location_and_scale(each.X[:, columns], each.weights) for each in members])
        locations, scales = known[:, 0], known[:, 1]
        errors = scales / np.sqrt([[effective_size(each.weights)] for each in members])
        alphas, alpha = scale.inverse(u[:, None])[:, 0], scale.inverse(at)[0]
        width = _lagrange(alphas[:2], alpha) @ scales[:2]

        # A parabola gives the location, and the highest degree's term how doubtful that is. Both
        # are tried in alpha and in u, which is about its logarithm if the values are spaced so.
        found = []
        for nodes, point in ((alphas, alpha), (u, at[0])):
            location = _lagrange(nodes[:3], point) @ locations[:3]
            last = _lagrange(nodes, point) - np.r_[_lagrange(nodes[:-1], point), 0]
            excess = np.abs(last @ locations) - _NOISE * np.sqrt(last**2 @ errors**2)
            quadratic = location - _lagrange(nodes[:2], point) @ locations[:2]
            excess = np.maximum(excess, np.abs(quadratic) / _CONVERGENCE)
            found.append((np.max(excess / np.where(width > 0, width, np.inf)), location))
        doubt, location = min(found, key=lambda each: each[0])
        if len(u) == 2:  # nothing can test the line through two values, so it is trusted
            doubt = 0.0
        return cls(columns, np.array([location, width]), float(doubt), alphas[:2])

    def aligned(self, X: Array, sample: Sample) -> Array:
        """Return the carried events X of a sample, those of each value moved to match."""
        moves = np.zeros((len(X), len(self.columns)))
        for value in np.unique(sample.u):
            rows = np.flatnonzero(sample.u[:, 0] == value)
            table = X[rows][:, self.columns]
            found = location_and_scale(table, sample.weights[rows])
            moves[rows] = affine_displacements(table, found, self.location_and_scale)
        return displaced(X, self.columns, moves)


def _lagrange(nodes: Array, point: float) -> Array:
    """Return the weights of values at some nodes in their polynomial's value at a point."""
    others = [np.delete(nodes, i) for i in range(len(nodes))]
    return np.array([np.prod((point - o) / (n - o)) for n, o in zip(nodes, others, strict=True)])
