"""Posteriors that are slices of a kernel density: exact Gaussian mixtures.

A density at a point is a ratio of two kernel sums. Every other question, such as the mode that
`predict` asks for, takes three steps: `Density.mixtures` weighs the kernels by their distance from
x, a `MixtureTile` joins those mixtures to the bounds, and the tile's method gives the answer.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from ...._shared.typing import Array, Index, Mask
from ...kernels.mixtures import MixtureTiles
from ...sums.tiles import MEMORY_TILE, blocks
from ...sums.windows import Terms
from ..bounds.boundary import Boundary
from ..bounds.folding import Folding
from ..source import DensitySource, Tile
from .tile import MixtureTile

# Past this size, the difference of two log sums has lost digits that matter.
_CANCELLING = 1e9
# Smaller probabilities are computed again, with a tolerance in proportion to them.
_SMALL_TAIL = 0.05
# The share of a variance that dropped kernels may hold at the very worst: 1% of the deviation.
# At the default rtol, rows narrower than 2% of the kernels' extent then cost twice as much.
_VARIANCE_ERROR = 0.02
# Just beyond a soft edge the density is this share of that on it, which the default rtol neglects.
# It falls by a factor e over that share of the kernels' extent.
_LEAK, _LEAK_LENGTH = 1e-5, 0.05
_TILE_ROWS = 1024


class KernelSource(DensitySource, stored_as="KernelSource"):
    """p(alpha | x) = p(x, alpha) / p(x), under the distribution of the training parameters."""

    boundary: Boundary

    @property
    def support(self) -> tuple[Array, Array]:
        return self.boundary.low, self.boundary.high

    @property
    def atoms(self) -> Mask:
        return self.boundary.atoms

    def cost(self, load: int) -> float:
        return self.density.joint_sum.cost(load) + self.density.observable_sum.cost(load)

    def marginal(self, j: int) -> "KernelSource":
        return replace(self, density=self.density.marginal(j), boundary=self.boundary.marginal(j))

    def tiles(self, u: Array, load: int, tail: float = 1.0) -> Iterator[tuple[Index, Tile]]:
        rtol = self.density.rtol
        tolerance = max(min(rtol * tail, max(rtol, 1e-4)), 1e-290)
        for rows, mixtures in self._mixtures(u, tolerance, load):
            # A tile's methods spell out the centres of every row.
            size = min(_TILE_ROWS, MEMORY_TILE / 4 / mixtures.means[0].size)
            for part in blocks(len(rows), size):
                yield rows[part], MixtureTile(mixtures[part], self.boundary, tolerance / 10)

    def mode(self, u: Array, load: int) -> Array:
        # The search shares work among the rows, so it takes them as they come.
        result, rtol = np.empty((len(u), self.density.n_parameters)), self.density.rtol
        for rows, mixtures in self._mixtures(u, rtol, load):
            result[rows] = MixtureTile(mixtures, self.boundary, rtol / 10).mode()
        return result

    def _mixtures(self, u: Array, tolerance: float, load: int) -> MixtureTiles:
        """Yield the density's mixtures. One whose mean lies beyond a mirror is moved onto it."""
        for rows, mixtures in self.density.mixtures(u, tolerance, load):
            if self.boundary.folds:
                weights = mixtures.weights
                mean = (weights[:, None] @ mixtures.means)[:, 0] / weights.sum(1, keepdims=True)
                shift = self.boundary.inward_shift(mixtures.offsets + mean)
                mixtures = replace(mixtures, offsets=mixtures.offsets + shift)
            yield rows, mixtures

    def mean(self, u: Array, load: int) -> Array:
        return super().mean(u, load) if self.boundary.bounded.any() else self.density.mean(u, load)

    def cov(self, u: Array, load: int, tail: float = 1.0) -> Array:
        # Dropped kernels have a mass of rtol at most, but at a distance D they add rtol D^2 to a
        # variance. Rows where that could matter are computed again, with as much less dropped.
        result = super().cov(u, load, tail)
        shares = (np.sqrt(np.einsum("nii->ni", result)) / self._extent) ** 2
        tails = _VARIANCE_ERROR * shares.min(1) / self.density.rtol
        again = tails < 1
        if again.any():
            result[again] = super().cov(u[again], load, tails.min())
        return result

    @cached_property
    def _extent(self) -> Array:
        """The range of each parameter that the kernels cover with two of their widths, (k,)."""
        centres, reach = self.density.parameter_centres(), 2 * self.density.parameter_widths()
        ends = self.boundary.outer(np.vstack([centres - reach, centres, centres + reach]))
        return np.maximum(np.ptp(ends, axis=0), np.finfo(float).tiny)

    def cdf(self, u: Array, y: Array, load: int, tail: float = 1.0) -> Array:
        result = super().cdf(u, y, load, tail)
        smallest = np.min(result, axis=1, where=y > self.boundary.low, initial=1.0)
        for above, least in ((_SMALL_TAIL, 1e-4), (1e-4, 0.0)):
            rows = np.flatnonzero((smallest < above) & (smallest >= least))
            if len(rows):
                result[rows] = super().cdf(u[rows], y[rows], load if least else len(rows), least)
        return result

    def logpdf(self, u: Array, y: Array, load: int) -> Array:
        z = self.inner(y)
        # Eq. 9: p(alpha | x) = p(x, alpha) / p(x).
        result = self._log_conditional(u, z, self._inward_shift(u, load), load)
        return result + self.boundary.log_jacobian(z) + self._log_inside(y)

    def logpdf_grid(self, u: Array, grid: Array, load: int) -> Array:
        z, shift = self.inner(grid), self._inward_shift(u, load)
        evidence = self.density.log_evidence(u, load)
        result = np.empty((len(u), len(grid)))
        plain = ~shift.any(1) & (np.abs(evidence) < _CANCELLING)
        if plain.any():
            queries = u[plain]

            def joint(rows: Index, images: list[Array], _: Array) -> Array:
                tables = (self.density.log_joint_grid(queries[rows], at, load) for at in images)
                return np.logaddexp.reduce(list(tables))

            first = self.density.log_joint_grid(queries, z, load)
            result[plain] = self._add_images(first, joint, z) - evidence[plain, None]
        for i in np.flatnonzero(~plain):
            repeated = np.full(len(grid), i)
            result[i] = self._log_conditional(u[repeated], z, shift[repeated], len(grid))
        return result + self.boundary.log_jacobian(z) + self._log_inside(grid)

    def _log_inside(self, y: Array) -> Array:
        """Return 0 inside the bounds. Outside it is -inf, or beyond a soft edge a faint tail."""
        if not self.soft:
            return np.where(self.boundary.contains(y), 0.0, -np.inf)
        beyond = np.abs(y - np.clip(y, self.boundary.low, self.boundary.high))
        tail = np.log(_LEAK) - (beyond / (_LEAK_LENGTH * self._extent)).sum(1)
        return np.where(beyond.any(1), tail, 0.0)

    def pdf_grid(self, u: Array, grid: Array, atol: float, load: int) -> Array:
        """With an `atol` and one parameter, add each term only at the points that it reaches."""
        density, boundary = self.density, self.boundary
        plain = density.n_parameters == 1 and isinstance(boundary, Folding)
        inside = np.flatnonzero(boundary.contains(grid))
        if not (atol and plain and len(inside) and density.has_terms):
            return super().pdf_grid(u, grid, atol, load)
        order = inside[np.argsort(grid[inside, 0])]
        result, again = np.zeros((len(u), len(grid))), np.ones(len(u), bool)
        for rows, terms, units in density.terms(u, min(atol, density.rtol) / 2):
            sums = self._folded_sums(terms, len(rows), grid[order], atol)
            # The errors are shares of the tallest term, so a grid that stays below it needs more.
            again[rows] = sums.max(1) < 0.5
            sums *= units[:, None]
            result[rows[:, None], order] = sums
            if boundary.folds:  # so does a posterior that is shifted inside the bounds
                masses = np.exp(terms.heights) / terms.sharpness
                moments = np.bincount(terms.rows, masses * terms.means)
                means = density.frame.y_mean + (moments / np.bincount(terms.rows, masses))[:, None]
                again[rows] |= ~boundary.contains(means)
        if again.any():
            result[again] = super().pdf_grid(u[again], grid, atol, load)
        return result

    def _folded_sums(self, terms: Terms, n_rows: int, grid: Array, atol: float) -> Array:
        """Return the sums (n_rows, G) of terms at a rising grid (G, 1) and at its images."""
        origin, rtol = self.density.frame.y_mean, self.density.rtol
        floor = np.log(atol / 8 / np.bincount(terms.rows).max())
        sums = terms.sums_above(floor, grid[:, 0] - origin, n_rows, rtol)
        for images in self.boundary.rings(grid):
            added = 0.0
            for image in images:
                step = 1 if image[0, 0] <= image[-1, 0] else -1  # a mirror reverses the order
                extra = terms.sums_above(floor, image[::step, 0] - origin, n_rows, rtol)
                sums += extra[:, ::step]
                added += extra.max()
            if added < atol / 8:
                break
        return sums

    def log_evidence(self, u: Array, load: int) -> Array:
        return self.density.log_evidence(u, load)

    def log_joint(self, u: Array, y: Array, load: int) -> Array:
        if self.boundary.bounded.any():
            return self.logpdf(u, y, load) + self.log_evidence(u, load)
        return self.density.log_joint(u, y, load)

    def _inward_shift(self, u: Array, load: int) -> Array:
        if not self.boundary.folds:
            return np.zeros((len(u), self.density.n_parameters))
        return self.boundary.inward_shift(self.density.mean(u, load))

    def _log_conditional(self, u: Array, z: Array, shift: Array, load: int) -> Array:
        """Return log p(z | x) of row i at z[i] and its images, for inward shifts (n, k)."""
        first, evidence = self.density.log_joint_and_evidence(u, z - shift, load)
        far = np.abs(evidence) >= _CANCELLING
        evidence[far], first[far] = 0.0, self._from_mixtures(u[far], (z - shift)[far])

        def joint(rows: Index, images: list[Array], floor: Array) -> Array:
            repeated = np.tile(rows, len(images))
            points = np.concatenate([image[rows] for image in images]) - shift[repeated]
            floors = np.tile(floor, len(images)) - np.log(len(images))
            values = self.density.log_joint(u[repeated], points, load, floors)
            distant = far[repeated]
            values[distant] = self._from_mixtures(u[repeated[distant]], points[distant])
            return np.logaddexp.reduce(values.reshape(len(images), -1))

        return self._add_images(first, joint, z) - evidence

    def _from_mixtures(self, u: Array, z: Array) -> Array:
        """Return log p(z | x) without images. Normalising the weights first cancels nothing."""
        result = np.empty(len(u))
        for rows, mixtures in self.density.mixtures(u, 1e-290, 1) if len(u) else ():
            result[rows] = mixtures.logpdf(z[rows, None])[:, 0]
        return result

    def _add_images(
        self, total: Array, joint: Callable[[Index, list[Array], Array], Array], z: Array
    ) -> Array:
        """Add rings of mirror images to the log densities at z, for as long as they matter.

        `joint(rows, images, total[rows])` gives the log of the sum over one ring.
        """
        rows: Index = np.arange(len(total))
        for images in self.boundary.rings(z):
            extra = joint(rows, images, total[rows])
            total[rows] = np.logaddexp(total[rows], extra)
            matters = extra > total[rows] + np.log(self.density.rtol)
            rows = rows[matters.reshape(len(rows), -1).any(1)]
            if not len(rows):
                break
        return total
