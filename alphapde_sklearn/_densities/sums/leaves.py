"""The leaves of scikit-learn's BallTree, as a rectangular array with distance bounds."""

import numpy as np
from scipy.spatial.distance import cdist
from sklearn.neighbors import BallTree

from ..._shared.typing import Array, Index

# Small leaves truncate tightly, but every query is compared with every leaf.
_SMALLEST_LEAF, _LEAVES_PER_ROOT_N = 48, 4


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

    def squared_gaps(self, points: Array) -> tuple[Array, Array]:
        """Return the squared distance to each leaf's ball, and the distance to its centre."""
        distances = cdist(points, self.centres)
        gaps = np.maximum(distances - self.radii, 0.0)
        gaps *= gaps
        return gaps, distances

    def members_of(self, chosen: Index) -> Index:
        """Return the indices of the points in the chosen leaves."""
        return self.members[chosen][self.filled[chosen]]
