"""A few kernels that stand for many events each. Their slices are those of local kernels."""

from collections.abc import Iterator
from dataclasses import field

import numpy as np

from .._sums.tiles import MEMORY_TILE, blocks, exp_below_peak
from .._typing import Array, Index
from .local_kernels import LocalDensity
from .pools import Pool


class FittedDensity(LocalDensity):
    """The density of a pool's kernels, widened or projected."""

    pool: Pool = field(kw_only=True)

    def _event_shares(self, u: Array) -> Iterator[tuple[Index, Array]]:
        # A kernel's weight at x, times the event's share of that kernel.
        for rows in blocks(
            len(u), 8 * MEMORY_TILE / max(len(self.pool.weights), len(self.kernels))
        ):
            weights = self.observable_sum.gaussians.exponents(u[rows], slice(None))
            exp_below_peak(weights)
            weights /= weights.sum(1, keepdims=True)
            yield np.arange(len(u))[rows], self.pool.spread_over_events(weights)
