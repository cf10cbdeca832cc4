"""The leaves of scikit-learn's BallTree, as a rectangular array with distance bounds."""

import numpy as np
from scipy.spatial.distance import cdist
from sklearn.neighbors import BallTree

from .._typing import Array, Index

# Small leaves truncate tightly, but every query is compared with every leaf.
_SMALLEST_LEAF, _LEAVES_PER_ROOT_N = 48, 4
# Up to here a leaf's bounding box is tighter than its ball, by enough to pay for its cost.
_BOX_DIMENSIONS = 4


class Leaves:
    """A partition of points into L compact leaves of nearly equal size."""

    def __init__(self, points: Array) -> None:
        leaf_size = max(_SMALLEST_LEAF, int(np.sqrt(len(points)) / _LEAVES_PER_ROOT_N))
        _, order, nodes, centres = BallTree(np.array(points), leaf_size=leaf_size).get_arrays()
        nodes = np.asarray(nodes)
        is_leaf = nodes["is_leaf"].astype(bool)
        start, end = nodes["idx_start"][is_leaf, None], nodes["idx_end"][is_leaf, None]
        slots = start + np.arange((end - start).max())
        self.filled = slots < end  # (L, size); the other slots repeat a member
        self.members = np.asarray(order)[np.minimum(slots, end - 1)]
        self.centres = np.asarray(centres)[0, is_leaf]
        self.radii = nodes["radius"][is_leaf]
        self._box = None
        if points.shape[1] <= _BOX_DIMENSIONS:
            inside = points.T[:, self.members]
            self._box = inside.min(2), inside.max(2)

    def squared_gaps(self, points: Array) -> tuple[Array, Array]:
        """Return a lower bound on the squared distance to each leaf, and a rank of nearness."""
        if self._box is None:
            distance = cdist(points, self.centres)
            gap = np.maximum(distance - self.radii, 0.0)
            gap *= gap
            return gap, distance
        total = np.zeros((len(points), len(self.radii)))
        for x, low, high in zip(points.T[:, :, None], *self._box, strict=True):
            gap = np.minimum(np.maximum(x, low), high)
            gap -= x
            gap *= gap
            total += gap
        return total, total

    def members_of(self, chosen: Index) -> Index:
        """Return the indices of the points in the chosen leaves."""
        return self.members[chosen][self.filled[chosen]]
