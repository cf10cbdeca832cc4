"""Sums over leaves of terms by one matrix product and one exp, checked for rounding."""

import numpy as np

from ..._shared.typing import Array, Index
from .gaussians import Gaussians
from .tiles import CACHE_TILE, FLOAT32_RTOL, SAFE_EXPONENT, blocks, log_sum_exp, nearby_groups
from .twins import Twin

# Queries in a tile: more of them share the cost of gathering, fewer reach fewer leaves.
TILE_ROWS = 256
# Only this many terms are added in float32, whose rounding grows with their number if they tie.
_RUN = 16
_EMPTY_SLOT, _LOWEST = -1e30, -80.0
_LEAF = 128  # terms in a leaf, where no tree has chosen them: a few pages of the fastest cache
# Pairs in one product. Two threads hand the GIL over less often with large ones, which outweighs
# the smaller tiles' better use of the cache.
_TILE = 4 * CACHE_TILE


class ProductSum:
    """Sums of all terms that keep to `rtol`, or are NaN.

    `members` (L, size) deals the terms into leaves, with -1 in empty slots.
    """

    def __init__(self, gaussians: Gaussians, rtol: float, members: Index | None = None) -> None:
        self.gaussians, self.rtol = gaussians, rtol
        if members is None:
            members = np.append(np.arange(len(gaussians)), np.full(-len(gaussians) % _LEAF, -1))
            members = members.reshape(-1, _LEAF)
        self._members = np.pad(members, ((0, 0), (0, members.shape[1] % 2)), constant_values=-1)
        self._coefficients = gaussians.coefficients().take(self._members, 0)  # (L, size, F)
        self._coefficients[self._members < 0, :-1] = 0.0
        self._magnitudes = np.abs(self._coefficients).max(1)
        self._coefficients[self._members < 0, -2] = _EMPTY_SLOT
        self._log_total = log_sum_exp(gaussians.log_heights.copy())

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
            level = np.maximum(lower, upper - SAFE_EXPONENT / 1.5)
            safe = self._rounding(features, chosen) < self.rtol / 4
            features[:, -1] -= level
            with np.errstate(all="ignore"):
                if self.rtol >= FLOAT32_RTOL:
                    values = np.log(leaf_sums(features, self._coefficients, chosen))
                else:
                    values = np.log(leaf_sums.plain(features, self._coefficients, chosen, float))
            safe &= np.abs(np.maximum(values, lower - level)) < SAFE_EXPONENT
            values += level
            if not safe.all():
                values[~safe] = self._unsafe_sum(tile[~safe], chosen)
            result[rows] = values
        return result

    def _select(
        self, points: Array, features: Array, tolerance: float, floor: Array | None = None
    ) -> tuple[Index, Array, Array]:
        """Return the leaves to keep, the least level that matters, and a bound on all terms."""
        upper = np.full(len(points), self._log_total)
        return np.arange(len(self._members)), upper - np.inf if floor is None else floor, upper

    def _unsafe_sum(self, points: Array, chosen: Index) -> Array:
        """Leave far tails, and exponents that cancel, to another engine."""
        return np.full(len(points), np.nan)

    def _rounding(self, features: Array, chosen: Index) -> Array:
        """Estimate the error that cancellation in the matrix product leaves in an exponent."""
        return np.abs(features) @ self._magnitudes[chosen].max(0) * np.finfo(float).eps


@Twin
def leaf_sums(
    features: Array, coefficients: Array, chosen: Index, kind: type = np.float32
) -> Array:
    """Return the sums of exp(features @ coefficients) over the chosen leaves, with exp in `kind`.

    A leaf's size is even. The feature before last is 1, as is the last coefficient.
    """
    _, size, n_features = coefficients.shape
    n_rows = len(features)
    features = np.ascontiguousarray(features.T)
    ones: Array = np.ones(_RUN, kind)
    total = np.zeros(n_rows)
    # An exp that underflows takes three times as long. Terms this low never count.
    lowest: Array = np.full(size * n_rows, _LOWEST, kind)
    n_leaves = min(max(_TILE // max(n_rows, 8) // size, 1), len(chosen))
    # Fresh arrays of this size would each be mapped from the system anew.
    exponents, room = np.empty((n_leaves * size, n_rows)), np.empty((n_leaves * size, n_rows), kind)
    for part in blocks(len(chosen), n_leaves):
        some = coefficients[chosen[part]].reshape(-1, n_features)
        terms: Array = room[: len(some)]
        terms[...] = np.matmul(some, features, out=exponents[: len(some)])
        by_leaf = terms.reshape(-1, len(lowest))
        np.exp(np.maximum(by_leaf, lowest, out=by_leaf), out=by_leaf)
        in_runs = len(terms) - len(terms) % _RUN
        runs = ones @ terms[:in_runs].reshape(_RUN, -1)
        total += runs.reshape(-1, n_rows).sum(0, dtype=float) + terms[in_runs:].sum(0, dtype=float)
    return total
