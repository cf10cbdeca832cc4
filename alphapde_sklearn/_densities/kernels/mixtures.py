"""A tile of Gaussian mixtures: the posteriors of a few queries, spelled out."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._shared.typing import Array, Index
from ..sums.gaussians import LOG_2PI, invert_lower
from ..sums.tiles import CACHE_TILE, blocks, log_sum_exp


@dataclass(frozen=True, eq=False)
class Mixtures:
    """q mixtures of m Gaussians in k dimensions. An axis of length 1 is shared."""

    weights: Array  # (q, m)
    offsets: Array  # (q, k), added to every mean of a row
    means: Array  # (q or 1, m, k)
    factors: Array  # (q or 1, m or 1, k, k) lower Cholesky factors

    def __len__(self) -> int:
        return len(self.weights)

    def __getitem__(self, rows: Index | slice) -> "Mixtures":
        means, factors = (a if len(a) == 1 else a[rows] for a in (self.means, self.factors))
        return Mixtures(self.weights[rows], self.offsets[rows], means, factors)

    @property
    def centres(self) -> Array:
        """Where the components are, (q, m, k)."""
        return self.means + self.offsets[:, None]

    @property
    def stds(self) -> Array:
        """Marginal standard deviations of the components, (q or 1, m or 1, k)."""
        return np.sqrt(np.einsum("qmij,qmij->qmi", self.factors, self.factors))

    @cached_property
    def log_heights(self) -> Array:
        """The log of each component at its own centre, (q, m)."""
        log_volumes = sum(np.log(self.factors[..., j, j]) for j in range(self.offsets.shape[1]))
        log_weights = np.log(np.maximum(self.weights, np.finfo(float).tiny))
        return log_weights - (log_volumes + self.offsets.shape[1] * LOG_2PI / 2)

    def marginal(self, j: int) -> "Mixtures":
        factors = self.stds[..., j, None, None]
        return Mixtures(self.weights, self.offsets[:, [j]], self.means[..., [j]], factors)

    def components(self, chosen: Index) -> "Mixtures":
        """Return the components `chosen[row]` of each row."""
        rows = np.arange(len(self))[:, None]

        def pick(a: Array) -> Array:
            return a[rows if len(a) > 1 else 0, chosen]

        factors = self.factors if self.factors.shape[1] == 1 else pick(self.factors)
        return Mixtures(self.weights[rows, chosen], self.offsets, pick(self.means), factors)

    def logpdf(self, points: Array) -> Array:
        """Return the log density of each row at its own points (q, S, k), (q, S)."""
        result = np.empty(points.shape[:2])
        m = self.weights.shape[1]
        for rows in blocks(len(self), CACHE_TILE / (m * points.shape[1])):
            tile = self[rows]
            whiteners = invert_lower(tile.factors) * np.sqrt(0.5)
            centres = np.einsum("qmij,qmj->iqm", whiteners, tile.means)
            axes = np.ascontiguousarray(whiteners.transpose(2, 0, 3, 1))  # (i, q, j, m)
            log_heights = tile.log_heights[:, None]
            local = points[rows] - tile.offsets[:, None]
            for part in blocks(points.shape[1], CACHE_TILE / (m * len(tile))):
                exponents = log_heights
                for axis, centre in zip(axes, centres, strict=True):
                    z = local[:, part] @ axis - centre[:, None]
                    z *= z
                    exponents = np.subtract(exponents, z, out=z)
                result[rows, part] = log_sum_exp(exponents)
        return result


# The rows of a batch that a tile describes, and the tile.
MixtureTiles = Iterator[tuple[Index, Mixtures]]


def heaviest(weights: Array, tolerance: float) -> Index:
    """Return as many components for each row as leave out at most `tolerance` in any, (q, m')."""
    m = weights.shape[1]
    needed = max(int((weights >= tolerance / m).sum(1).max()), 1)
    if needed > 0.8 * m:
        return np.broadcast_to(np.arange(m), weights.shape)
    return np.sort(np.argpartition(weights, m - needed, axis=1)[:, m - needed :], axis=1)
