"""Kernels with one shape per event. The posterior is still an exact Gaussian mixture."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from ..._shared.typing import Array, Index
from ..sums.brute import Neighbours
from ..sums.choice import Algorithm
from ..sums.gaussians import LOG_2PI, Ellipsoids, invert_lower
from ..sums.tiles import CACHE_TILE, blocks
from ..sums.windows import Terms, log_sums, notable_terms
from .density import Density
from .mixtures import Mixtures, MixtureTiles

_FEW_KERNELS = 4096  # up to here a tree saves less than it costs
_FEWEST_POINTS = 8  # of a grid that is worth sharing a row's weights for
_BATCH_TERMS = 1 << 18  # components that are gathered, and then sorted into tiles of like rows
_TILE_TERMS = 1 << 16


class LocalDensity(Density, stored_as="LocalDensity"):
    """p(alpha | x) = sum_i w_i(x) Normal(alpha; a_i + B_i u, S_i)."""

    kernels: Ellipsoids
    has_terms = True

    @cached_property
    def _conditionals(self) -> tuple[Array, Array]:
        """Return [B_i, a_i] about the frame's regression, (N, k, d1 + 1), and the roots of S_i."""
        d1 = self.frame.n_observables
        centres, factors = self.kernels.centres, self.kernels.factors
        slopes = factors[:, d1:, :d1] @ invert_lower(factors[:, :d1, :d1])
        intercepts = centres[:, d1:, None] - slopes @ centres[:, :d1, None]
        lines = np.concatenate([slopes, intercepts], axis=2)
        return self.frame.y_factor @ lines, self.frame.y_factor @ factors[:, d1:, d1:]

    def mean(self, u: Array, load: int) -> Array:
        lines, _ = self._conditionals
        result = self.frame.regression(u)
        for rows, index, weights in self.kernel_weights(u, self.rtol, load):
            average = np.tensordot(weights, lines[index], 1)
            result[rows] += np.einsum("qkd,qd->qk", average[..., :-1], u[rows]) + average[..., -1]
        return result

    def log_joint_grid(self, u: Array, grid: Array, load: int) -> Array:
        if self.n_parameters > 1 or self.algorithm == Algorithm.BRUTE or len(grid) < _FEWEST_POINTS:
            return super().log_joint_grid(u, grid, load)
        order, result = np.argsort(grid[:, 0]), np.empty((len(u), len(grid)))
        points = grid[order, 0] - self.frame.y_mean[0]
        for rows, _, exponents in self._every_exponent(u):
            exponents += self._log_peaks
            means = self._means(u[rows])
            result[rows[:, None], order] = log_sums(
                exponents, means, self._sharpness, points, self.rtol
            )
        result -= self.frame.log_x_volume
        self._fill_pointwise(result, u, grid, load)
        return result

    def terms(self, u: Array, share: float) -> Iterator[tuple[Index, Terms, Array]]:
        """Yield rows, their posteriors of one parameter less `y_mean`, and the units of those.

        A row's unit is the height of its tallest term, and what is left out is below `share` of it.
        """
        peaks = np.exp(self._log_peaks)
        for rows, index, exponents in self._every_exponent(u, 1 if notable_terms.compiled else 4):
            at, kernels, weights, units = notable_terms(exponents, peaks, share, True)
            heights = np.log(weights * peaks[kernels] / units[at])
            means = self._means(u[rows]).take(at * len(index) + kernels)
            yield rows, Terms(at, heights, means, self._sharpness[kernels]), units

    def mixtures(self, u: Array, tolerance: float, load: int) -> MixtureTiles:
        lines, _ = self._conditionals
        k, exact = self.n_parameters, self.algorithm == Algorithm.BRUTE
        pruning = tolerance * (self.observable_sum.direct(load).pruning if exact else 0.5)
        found: list[tuple[Index, Index, Index, Array, Array]] = []
        waiting = len(u)
        for rows, index, exponents in self._neighbours(u, tolerance, load):
            at, columns, weights, _ = notable_terms(exponents, np.ones(len(index)), pruning, False)
            padded = np.concatenate([u[rows], np.ones((len(rows), 1))], axis=1)
            near, places = lines.take(index, axis=0), at * len(index) + columns
            means = np.empty((len(places), k))
            for j in range(k):
                means[:, j] = (padded @ near[:, j].T).take(places)
            found.append((rows, np.bincount(at), index[columns], weights, means))
            waiting -= len(rows)
            if not waiting or sum(len(part[2]) for part in found) * k * k > _BATCH_TERMS:
                yield from self._tiles(u, *map(np.concatenate, zip(*found, strict=True)))
                found = []

    def _tiles(
        self, u: Array, rows: Index, counts: Index, kernels: Index, weights: Array, means: Array
    ) -> MixtureTiles:
        """Cut rows of components, laid end to end, into tiles that need little padding."""
        factors = self._conditionals[1]
        starts, order = counts.cumsum() - counts, counts.argsort(kind="stable")
        while len(order):
            sizes = counts[order] * np.arange(1, len(order) + 1) * factors[0].size
            count = max(int(sizes.searchsorted(_TILE_TERMS)), 1)
            some, order = order[:count], order[count:]
            slots, last = np.arange(counts[some[-1]]), counts[some, None] - 1
            chosen = starts[some, None] + np.minimum(slots, last)
            shapes = factors.take(kernels.take(chosen), axis=0)
            offsets, kept = (
                self.frame.regression(u[rows[some]]),
                weights.take(chosen) * (slots <= last),
            )
            yield rows[some], Mixtures(kept, offsets, means.take(chosen, axis=0), shapes)

    @cached_property
    def _sharpness(self) -> Array:
        return np.sqrt(0.5) / self._conditionals[1][:, 0, 0]

    @cached_property
    def _log_peaks(self) -> Array:
        """The log height of each kernel's slice of one parameter."""
        return -np.log(self._conditionals[1][:, 0, 0]) - LOG_2PI / 2

    def _means(self, u: Array) -> Array:
        """Return where all kernels put one parameter, less `y_mean`, (q, N)."""
        return np.column_stack([u, np.ones(len(u))]) @ self._lines

    @cached_property
    def _lines(self) -> Array:
        return np.ascontiguousarray(
            (self._conditionals[0][:, 0] + np.append(self.frame.slope, 0)).T
        )

    def _neighbours(self, u: Array, tolerance: float, load: int) -> Neighbours:
        if self.algorithm == Algorithm.AUTO and len(self.kernels) <= _FEW_KERNELS:
            return self._every_exponent(u)
        return super()._neighbours(u, tolerance, load)

    def _every_exponent(self, u: Array, tiles: int = 1) -> Neighbours:
        """Yield the log weights of all kernels."""
        gaussians, index = self.observable_sum.gaussians, np.arange(len(self.kernels))
        for part in blocks(len(u), tiles * CACHE_TILE / max(len(index), gaussians.ndim**2 / 2)):
            exponents = gaussians.every_exponent(u[part], min(self.rtol / 100, 1e-8))
            yield np.arange(part.start, part.stop), index, exponents
