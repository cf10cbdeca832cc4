"""Sums truncated to the BallTree leaves that matter.

For a tile of nearby queries, the nearest leaf gives a lower bound on each sum and the leaves'
distances give upper bounds on their shares. Leaves are dropped only while those shares add up
to less than the tolerance, so the error is relative to the sum itself, however small that is.
"""

import numpy as np
from scipy.special import logsumexp

from ..._shared.typing import Array, Index
from .brute import Neighbours, exact_exponents, exact_log_sum
from .gaussians import Gaussians
from .leaves import Leaves
from .products import TILE_ROWS, ProductSum
from .tiles import MEMORY_TILE, blocks, log_sum_exp, nearby_groups


class TreeSum(ProductSum):
    """Sums that keep to `rtol`, tails included."""

    pruning = 0.5

    def __init__(self, gaussians: Gaussians, rtol: float) -> None:
        self._leaves = leaves = Leaves(gaussians.centres)
        super().__init__(gaussians, rtol, np.where(leaves.filled, leaves.members, -1))
        self._log_heights = logsumexp(gaussians.log_heights[leaves.members], axis=1)
        self._decay = -0.5 / gaussians.widths()[leaves.members].max(1) ** 2

    def neighbours(self, points: Array, tolerance: float) -> Neighbours:
        """Yield tiles whose terms hold all but `tolerance / 2` of each row's sum."""
        for rows in nearby_groups(points, TILE_ROWS // 4):
            features = self.gaussians.features(points[rows])
            chosen, _, _ = self._select(points[rows], features, tolerance / 2)
            index = self._leaves.members_of(chosen)
            if self._rounding(features, chosen).max() > self.rtol / 100:
                yield from exact_exponents(self.gaussians, points, rows, index)
                continue
            coefficients = self._coefficients[chosen][self._members[chosen] >= 0]
            for part in blocks(len(rows), MEMORY_TILE / len(index)):
                yield rows[part], index, features[part] @ coefficients.T

    def _unsafe_sum(self, points: Array, chosen: Index) -> Array:
        return exact_log_sum(self.gaussians, points, self._leaves.members_of(chosen))

    def _select(
        self, points: Array, features: Array, tolerance: float, floor: Array | None = None
    ) -> tuple[Index, Array, Array]:
        """Return the leaves to keep, a lower bound on each sum, and the largest leaf's bound."""
        bounds, distances = self._leaves.squared_gaps(points)
        nearest = distances.argmin(1)
        bounds *= self._decay
        bounds += self._log_heights
        lower = log_sum_exp(np.einsum("qsf,qf->qs", self._coefficients[nearest], features))
        lower -= 4 * self._rounding(features, nearest)
        if floor is not None:
            lower = np.maximum(lower, floor)
        upper = bounds.max(1)
        bounds -= lower[:, None]
        log_shares = bounds.max(0)
        order = np.argsort(log_shares)
        dropped = np.cumsum(np.exp(np.clip(log_shares[order], -700.0, 1.0))) < tolerance
        return np.sort(order[~dropped]), lower, upper
