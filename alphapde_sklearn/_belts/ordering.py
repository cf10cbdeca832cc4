"""The statistic that orders events in a confidence belt."""

from dataclasses import dataclass

import numpy as np

from .._densities.posterior.batch import Batch
from .._densities.posterior.bounds.chain import Chain
from .._densities.posterior.bounds.folding import Folding
from .._densities.posterior.mixtures.source import KernelSource
from .._densities.sums.grid import grid_points
from .._regressor.fitting.model import Model
from .._shared.runtime.parallel import Runner
from .._shared.typing import Array

_SCAN = {1: 33, 2: 9, 3: 5}  # points on each axis at which the best likelihood is sought


@dataclass(frozen=True, eq=False)
class Ordering:
    """log p(x | alpha), less the best over the simulated range if it is a likelihood ratio."""

    model: Model
    ratio: bool
    runner: Runner

    def on_grid(self, u: Array, grid: Array, best: Array | None = None) -> Array:
        """Return the statistic of every event at every point, (n, G)."""
        table = self._table(u, grid)
        table -= (self.best(u) if best is None else best)[:, None]
        return table

    def at(self, u: Array, y: Array, best: Array | None = None) -> Array:
        """Return the statistic of event i at y[i], (n,)."""
        return self._pointwise(u, y) - (self.best(u) if best is None else best)

    def best(self, u: Array) -> Array:
        """Return what is subtracted from each event's log likelihood, (n,)."""
        if not self.ratio:
            return np.zeros(len(u))
        source, (low, high) = self.model.source, self.model.simulated
        # The posterior's mode finds a narrow peak; the scan finds one at an edge.
        if isinstance(source, KernelSource) and not isinstance(source.boundary, Chain):
            modes = Batch(source, u, self.runner).ask(source.mode, low.shape)
        else:  # a prior, or the Jacobian of a logarithm, would move the mode off the peak
            bare = KernelSource(source.density, Folding.nowhere(len(low)))
            modes = source.boundary.outer(Batch(bare, u, self.runner).ask(bare.mode, low.shape))
        best = self._pointwise(u, np.clip(modes, low, high))
        if len(low) not in _SCAN:
            return best
        scan = grid_points(
            list(self.model.scales.between(low, high, _SCAN[len(low)]).clip(low, high).T)
        )
        return np.maximum(best, self._table(u, scan).max(1))

    def _pointwise(self, u: Array, y: Array) -> Array:
        source = self.model.source
        return Batch(source, u, self.runner).ask(source.log_likelihood, (), effort=1, per_row=(y,))

    def _table(self, u: Array, grid: Array) -> Array:
        source = self.model.source
        return Batch(source, u, self.runner).ask_on_grid(source.log_likelihood_grid, grid)
