"""Sums truncated to the BallTree leaves that matter, one matrix product and one exp a tile.

For a tile of nearby queries, the nearest leaf gives a lower bound on each sum and the leaves'
distances give upper bounds on their shares. Leaves are dropped only while those shares add up
to less than the tolerance, so the error is relative to the sum itself, however small that is.
"""

import numpy as np
from scipy.special import logsumexp

from .._typing import Array, Index
from .brute import Neighbours, exact_exponents, exact_log_sum
from .gaussians import Gaussians
from .leaves import Leaves
from .tiles import CACHE_TILE, MEMORY_TILE, blocks, log_sum_exp, nearby_groups

# Queries in a tile: more of them share the cost of gathering, fewer reach fewer leaves.
TILE_ROWS = 256
# A float32 exp errs by 6e-8 times its argument. A sum is accepted within e**30 of the row's
# reference level, which keeps that error under half of this rtol.
_SAFE_EXPONENT, _FLOAT32_RTOL = 30.0, 5e-6
# Only this many terms are added in float32, whose rounding grows with their number if they tie.
_RUN = 16
_EMPTY_SLOT = -1e30
# Pairs in one product. Two threads hand the GIL over less often with large ones, which outweighs
# the smaller tiles' better use of the cache.
_TILE = 4 * CACHE_TILE


class TreeSum:
    """Sums that keep to `rtol`, tails included."""

    pruning = 0.5

    def __init__(self, gaussians: Gaussians, rtol: float) -> None:
        self.gaussians, self.rtol = gaussians, rtol
        self._leaves = leaves = Leaves(gaussians.centres)
        self._coefficients = gaussians.coefficients()[leaves.members]  # (L, size, F)
        self._magnitudes = np.abs(self._coefficients).max(1)
        self._coefficients[~leaves.filled, -2] = _EMPTY_SLOT
        self._log_heights = logsumexp(gaussians.log_heights[leaves.members], axis=1)
        self._decay = -0.5 / gaussians.widths()[leaves.members].max(1) ** 2
        self._exp_type = np.float32 if rtol >= _FLOAT32_RTOL else np.float64

    def log_sum(self, points: Array, floor: Array | None = None) -> Array:
        """Return the log of the sum at each point, within rtol of the sum or of exp(floor)."""
        result = np.full(len(points), -np.inf)
        for rows in nearby_groups(points, TILE_ROWS):
            tile = points[rows]
            features = self.gaussians.features(tile)
            lowest = None if floor is None else floor[rows]
            chosen, lower, upper = self._select(tile, features, self.rtol / 2, lowest)
            if not len(chosen):
                continue
            level = np.maximum(lower, upper - _SAFE_EXPONENT / 1.5)
            safe = self._rounding(features, chosen) < self.rtol / 4
            features[:, -1] -= level
            with np.errstate(all="ignore"):
                values = np.log(self._sum(features, chosen))
            safe &= np.abs(np.maximum(values, lower - level)) < _SAFE_EXPONENT
            values += level
            if not safe.all():
                index = self._leaves.members_of(chosen)
                values[~safe] = exact_log_sum(self.gaussians, tile[~safe], index)
            result[rows] = values
        return result

    def neighbours(self, points: Array, tolerance: float) -> Neighbours:
        """Yield tiles whose terms hold all but `tolerance / 2` of each row's sum."""
        for rows in nearby_groups(points, TILE_ROWS // 4):
            features = self.gaussians.features(points[rows])
            chosen, _, _ = self._select(points[rows], features, tolerance / 2)
            index = self._leaves.members_of(chosen)
            if self._rounding(features, chosen).max() > self.rtol / 100:
                yield from exact_exponents(self.gaussians, points, rows, index)
                continue
            coefficients = self._coefficients[chosen][self._leaves.filled[chosen]]
            for part in blocks(len(rows), MEMORY_TILE / len(index)):
                yield rows[part], index, features[part] @ coefficients.T

    def _select(
        self, points: Array, features: Array, tolerance: float, floor: Array | None = None
    ) -> tuple[Index, Array, Array]:
        """Return the leaves to keep, a lower bound on each sum, and the largest leaf's bound."""
        bounds, nearness = self._leaves.squared_gaps(points)
        nearest = nearness.argmin(1)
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

    def _rounding(self, features: Array, chosen: Index) -> Array:
        """Estimate the error that cancellation in the matrix product leaves in an exponent."""
        return np.abs(features) @ self._magnitudes[chosen].max(0) * np.finfo(float).eps

    def _sum(self, features: Array, chosen: Index) -> Array:
        _, size, n_features = self._coefficients.shape
        n_rows = len(features)
        step = max(min(_TILE // max(n_rows, 8) // size, len(chosen)), 1)
        exponents = np.empty((step * size, n_rows))
        terms: Array = np.empty((step * size + _RUN, n_rows), self._exp_type)
        ones: Array = np.ones(_RUN, self._exp_type)
        features = np.ascontiguousarray(features.T)
        total = np.zeros(n_rows)
        for part in blocks(len(chosen), step):
            leaves = chosen[part]
            adjacent = leaves[-1] - leaves[0] < len(leaves)  # then no copy is needed
            block = slice(leaves[0], leaves[-1] + 1) if adjacent else leaves
            coefficients = self._coefficients[block].reshape(-1, n_features)
            m = len(coefficients)
            np.matmul(coefficients, features, out=exponents[:m])
            np.exp(exponents[:m], out=terms[:m], dtype=self._exp_type, casting="same_kind")
            padded = m + -m % _RUN
            terms[m:padded] = 0
            runs = ones @ terms[:padded].reshape(_RUN, -1)
            total += np.ones(padded // _RUN) @ runs.reshape(-1, n_rows).astype(float)
        return total
