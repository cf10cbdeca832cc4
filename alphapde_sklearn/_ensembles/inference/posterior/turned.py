"""Distributions of periodic parameters that were worked out with the seam somewhere else."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ...._densities.posterior.curves import Curves
from ...._densities.posterior.source import Source, Tile
from ...._shared.inputs.parameters import Scales
from ...._shared.typing import Array, Index


class TurnedSource(Source, stored_as="TurnedSource"):
    """One distribution on a `chart`, which starts below the user's bounds, wrapped into those."""

    source: Source
    scales: Scales
    chart: Scales

    @property
    def support(self) -> tuple[Array, Array]:
        scales = self.scales
        low, high = np.where(scales.period > 0, [scales.start, scales.end], self.source.support)
        return low, high

    def marginal(self, j: int) -> Source:
        source, scales = self.source.marginal(j), self.scales.marginal(j)
        return TurnedSource(source, scales, self.chart.marginal(j)) if scales.circles else source

    def tiles(self, u: Array, load: int, tail: float = 1.0) -> Iterator[tuple[Index, Tile]]:
        for rows, tile in self.source.tiles(u, load, tail):
            yield rows, _TurnedTile(tile, self.scales, self.chart)

    def mode(self, u: Array, load: int) -> Array:
        return self.scales.wrap(self.source.mode(u, load))


@dataclass(frozen=True, eq=False)
class _TurnedTile:
    """One distribution. `Posterior` replaces the moments of its periodic parameters."""

    tile: Tile
    scales: Scales
    chart: Scales

    def logpdf(self, points: Array) -> Array:
        return self.tile.logpdf(self.chart.wrap(points))

    def mean(self) -> Array:
        return self.tile.mean()

    def cov(self) -> Array:
        return self.tile.cov()

    def mode(self) -> Array:
        return self.scales.wrap(self.tile.mode())

    def cdf(self, y: Array) -> Array:
        # The chart's part below the user's seam comes round at the top.
        come_round = self.tile.cdf(y - self.scales.period) - self._below_seam
        return np.clip(self.tile.cdf(y) + come_round * (self.scales.period > 0), 0, 1)

    def ppf(self, levels: Array) -> Array:
        result = self.tile.ppf(levels)
        for j in self.scales.circles:
            # Level zero would be the chart's far end, where there may be no mass.
            moved = np.maximum((levels + self._below_seam[0, j]) % 1, np.finfo(float).eps)
            result[:, j] = self.scales.marginal(j).wrap(self.tile.ppf(moved)[:, j])
        return result

    def sample(self, size: int, rng: np.random.Generator) -> Array:
        return self.scales.wrap(self.tile.sample(size, rng))

    def credibility(self, y: Array) -> Array:
        return self.tile.credibility(self.chart.wrap(y))

    def curves(self, tail: float = 1.0) -> Curves:
        curves = self.tile.curves(tail)
        knots, heights = curves.knots[0], curves.heights[0]
        start, end = self.scales.start[0], self.scales.end[0]
        # Curves that span only an arc fall to zero at its ends.
        if not np.isclose(np.ptp(knots), end - start, rtol=1e-9, atol=0):
            knots, heights = np.pad(knots, 1, "edge"), np.pad(heights, 1)
        # Lay two turns end to end, and cut out the user's one.
        knots = np.maximum.accumulate(np.append(knots, knots + (end - start)))
        heights = np.tile(heights, 2)
        inside = (knots > start) & (knots < end)
        at_seam = np.interp(start, knots, heights, left=0)
        return Curves(
            np.r_[start, knots[inside], end][None], np.r_[at_seam, heights[inside], at_seam][None]
        )

    @property
    def _below_seam(self) -> Array:
        return self.tile.cdf(self.scales.start[None])
