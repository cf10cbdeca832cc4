"""Posteriors that are not mixtures: under a prior of the user's, or of a whole ensemble."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from ...._shared.inputs.priors import Prior
from ...._shared.typing import Array, Index
from ...sums.grid import grid_points
from ...sums.tiles import MEMORY_TILE, blocks, nearby_groups
from ..bounds.chain import Chain
from ..source import DensitySource, Source, Tile
from ..weighted import WeightedSource, WeightedTile
from .knots import prior_knots
from .table import Table
from .tabulate import TooRoughError, tabulate, tabulate_each

# By the number of parameters: queries tabulated together, and first knots in the training range.
_SHARING = {1: 256, 2: 32, 3: 8}
FIRST_KNOTS = {1: 33, 2: 9, 3: 5}
# Narrow local kernels can stand on wide ones unseen, so they get up to this many first knots.
_MOST_FIRST_KNOTS = {1: 2049, 2: 33, 3: 9}
_SHARED_ENTRIES = 50_000  # first knots, times the rows that share them


class PriorSource(DensitySource, stored_as="PriorSource"):
    """Appendix B: p(x, alpha) = xi(x, alpha) p(alpha) / integral of xi(x', alpha) over x'."""

    prior: Prior
    simulated: Array  # (2, k): the range of the training parameters
    shown: tuple[int, ...]  # the parameters that are not integrated out

    @property
    def support(self) -> tuple[Array, Array]:
        return self.prior.low[list(self.shown)], self.prior.high[list(self.shown)]

    def cost(self, load: int) -> float:
        return self.density.joint_sum.cost(load) * 10.0**self.density.n_parameters

    def marginal(self, j: int) -> "PriorSource":
        return replace(self, shown=(self.shown[j],))

    def tiles(self, u: Array, load: int, tail: float = 1.0) -> Iterator[tuple[Index, Tile]]:
        """Yield tables. Where a thin ridge is too fine for them, weighted draws take over."""
        waiting = np.ones(len(u), bool)
        try:
            for rows, table in self._tables(u, load):
                waiting[rows] = False
                yield rows, table
        except TooRoughError:
            if self.density.n_parameters == 1:  # draws resolve no more than its knots do
                raise
            left = np.flatnonzero(waiting)
            for rows, tile in self._by_draws.tiles(u[left], load, tail):
                yield left[rows], tile

    @property
    def _by_draws(self) -> WeightedSource:
        return WeightedSource(self.density, self.shown, self.prior, boundary=self.boundary)

    def _tables(self, u: Array, load: int) -> Iterator[tuple[Index, Table]]:
        k = self.density.n_parameters
        axes = prior_knots(self.prior, self.simulated[0], self.simulated[1], self._first_knots)
        if isinstance(self.boundary, Chain):  # a logarithm's first knots are even in its decades
            for j in np.flatnonzero(self.boundary.log).tolist():
                first, last = np.clip(self.simulated[:, j], axes[j][0], axes[j][-1])
                axes[j] = np.union1d(axes[j], np.geomspace(first, last, self._first_knots)[1:-1])
        for rows in nearby_groups(u, int(np.clip(_SHARED_ENTRIES / len(axes[0]), 1, _SHARING[k]))):
            log_density = partial(self._on_axes, u[rows], load)
            if k > 1:  # a product of shared knots would be as slow as the rows are unlike
                for i, table in tabulate_each(log_density, axes, len(rows)):
                    yield rows[[i]], table.keep(self.shown)
                continue
            table = tabulate(partial(log_density, np.arange(len(rows))), axes)
            for part in blocks(len(rows), MEMORY_TILE / 8 / max(500, table.values[0].size)):
                yield rows[part], table.rows(part)

    @cached_property
    def _first_knots(self) -> int:
        """How many knots across the simulated range leave no kernel unseen between them."""
        k, widths = self.density.n_parameters, self.density.slice_widths()
        if len(widths) == 1:
            return FIRST_KNOTS[k]
        needed = np.ptp(self.boundary.inner(self.simulated), axis=0)
        needed /= 6 * np.quantile(widths, 0.01, axis=0)
        return int(np.clip(needed.max(), FIRST_KNOTS[k], _MOST_FIRST_KNOTS[k]))

    def logpdf(self, u: Array, y: Array, load: int) -> Array:
        if len(self.shown) < self.density.n_parameters:
            return super().logpdf(u, y, load)
        return self.log_joint(u, y, load) - self.log_evidence(u, load)

    def logpdf_grid(self, u: Array, grid: Array, load: int) -> Array:
        if len(self.shown) < self.density.n_parameters:
            return super().logpdf_grid(u, grid, load)
        joint = self.log_likelihood_grid(u, grid, load) + self._log_prior(grid)
        return joint - self.log_evidence(u, load)[:, None]

    def log_evidence(self, u: Array, load: int) -> Array:
        def of_tile(rows: Index, tile: Table | WeightedTile) -> Array:
            if isinstance(tile, Table):  # of p(x | alpha) times the prior before any cut
                return tile.log_norms - self.prior.log_mass
            return tile.log_norms + self.density.log_evidence(u[rows], load)

        return self.collect(u, load, of_tile)

    def log_joint(self, u: Array, y: Array, load: int) -> Array:
        # Eq. 18: p(x, alpha) = p(alpha) xi(x, alpha) / the integral of the kernels' xi over x.
        joint = self.log_likelihood(u, y, load) + self._log_prior(y)
        return np.where(self.boundary.contains(y), joint, -np.inf)

    def _log_prior(self, y: Array) -> Array:
        return self.prior.logpdf(y) - self.prior.log_mass

    def _on_axes(self, u: Array, load: int, rows: Index, axes: list[Array]) -> Array:
        values = self.log_likelihood_grid(u[rows], grid_points(axes), load)
        return values.reshape(len(rows), *map(len, axes)) + self.prior.on_axes(axes)


class TableSource(Source, stored_as="TableSource"):
    """One tabulated distribution, whatever the query."""

    table: Table

    @property
    def support(self) -> tuple[Array, Array]:
        return self.table.support

    def keep(self, kept: tuple[int, ...]) -> "TableSource":
        """Return the distribution with the other parameters integrated out."""
        return TableSource(self.table.keep(kept))

    def marginal(self, j: int) -> "TableSource":
        return self.keep((j,))

    def tiles(self, u: Array, load: int, tail: float = 1.0) -> Iterator[tuple[Index, Tile]]:
        return ((np.array([row]), self.table) for row in range(len(u)))
