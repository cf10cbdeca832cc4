"""A few kernels that stand for many events each. Their slices are those of local kernels."""

from collections.abc import Iterator
from dataclasses import field

from ..._shared.typing import Array
from ..sums.tiles import MEMORY_TILE, blocks
from .fitted.pools import Pool
from .local_kernels import LocalDensity


class FittedDensity(LocalDensity, stored_as="FittedDensity"):
    """The density of a pool's kernels, widened or projected."""

    pool: Pool = field(kw_only=True)

    def _event_shares(self, u: Array) -> Iterator[tuple[slice, Array]]:
        # A kernel's weight at x, times the event's share of that kernel.
        width = max(len(self.pool.weights), len(self.kernels))
        for rows in blocks(len(u), 8 * MEMORY_TILE / width):
            weights = self._every_weight(u[rows], len(self.pool.kernels))
            yield rows, self.pool.spread_over_events(weights)
