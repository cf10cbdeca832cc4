"""The paper's kernels: one shape, h^2 Sigma, for every event."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.linalg import solve_triangular

from ..._shared.typing import Array, Index
from ..sums.brute import BruteSum
from ..sums.choice import Algorithm
from ..sums.gaussians import Spheres
from ..sums.grid import shifted_grid_sum
from ..sums.lattices.lattice import LatticeSum
from ..sums.tiles import CACHE_TILE, MEMORY_TILE, blocks, nearby_groups
from .density import Density
from .mixtures import Mixtures, MixtureTiles, heaviest
from .nodes import NODE_ERROR, merge_onto_nodes, spreading_matrix
from .whitening import lower_root

# Nanoseconds for an event in a tile of weights, and for each grid point that it is paired with.
_WEIGHT_COST, _PRODUCT_COST = 6.0, 0.1
# A mixture built from events costs about this many times the plain sum over them.
_MIXTURE_COST = 8.0
_TAIL_COST = 0.45  # of a typical sum, because fewer leaves are in reach
_GRID_ROWS = 256
_LEAST_WIDTH = 0.01  # of a reshaped kernel over the old one, which keeps S invertible


class GlobalDensity(Density, stored_as="GlobalDensity"):
    """p(alpha | x) = sum_i w_i(x) Normal(alpha; alpha_i + B (x - x_i), h^2 S)."""

    kernels: Spheres

    @property
    def _residuals(self) -> Array:
        return self.kernels.centres[:, self.frame.n_observables :]

    def shaped_like(self, weights: Array) -> "GlobalDensity":
        # S becomes the weighted covariance of the residuals. No centre moves, in the user's units.
        centred = self._residuals - weights @ self._residuals
        floor = _LEAST_WIDTH * np.eye(self.n_parameters)
        root = lower_root(np.vstack([centred * np.sqrt(weights)[:, None], floor]))
        residuals = solve_triangular(root, self._residuals.T, lower=True).T
        centres = np.hstack([self.kernels.centres[:, : self.frame.n_observables], residuals])
        frame = replace(self.frame, y_factor=self.frame.y_factor @ root)
        return replace(self, frame=frame, kernels=replace(self.kernels, centres=centres))

    def mean(self, u: Array, load: int) -> Array:
        result = np.empty((len(u), self.n_parameters))
        rest = np.ones(len(u), bool)
        for rows, tile in self._from_lattice(u, self.rtol, load):
            result[rows], rest[rows] = tile.offsets + tile.weights @ tile.means[0], False
        left = np.flatnonzero(rest)
        if len(left):  # or the tree would be built for nothing
            for rows, index, weights in self.kernel_weights(u[left], self.rtol, load):
                shift = weights @ self._residuals[index] @ self.frame.y_factor.T
                result[left[rows]] = self.frame.regression(u[left[rows]]) + shift
        return result

    def mixtures(self, u: Array, tolerance: float, load: int) -> MixtureTiles:
        rest = np.ones(len(u), bool)
        for rows, tile in self._from_lattice(u, tolerance, load):
            rest[rows] = False
            yield rows, tile
        left = np.flatnonzero(rest)
        if len(left):
            for rows, tile in self._from_events(u[left], tolerance, load):
                yield left[rows], tile

    def log_joint_grid(self, u: Array, grid: Array, load: int) -> Array:
        if self.algorithm == Algorithm.BRUTE:
            return super().log_joint_grid(u, grid, load)
        frame, width = self.frame, self.kernels.width
        shifts = frame.in_residual_units(u @ frame.slope.T) / width
        points = frame.in_residual_units(grid - frame.y_mean) / width
        result = np.full((len(u), len(grid)), np.nan)
        row_cost = len(self.kernels) * (_WEIGHT_COST + _PRODUCT_COST * len(grid))
        if lattice := self.joint_sum.lattice(load, load * row_cost):
            self._fill_from_lattice(result, lattice, u, shifts, points)
        # What a lattice leaves are tails, which the tree may sum faster one by one.
        gaps = np.isnan(result)
        gap_load = int(gaps.sum()) * load // len(u)
        by_tree = _TAIL_COST * self.joint_sum.direct_cost(gap_load)
        if not lattice or load * gaps.any(1).mean() * row_cost < by_tree:
            self._fill_from_events(result, u, shifts, points)
            gap_load = load
        result -= frame.log_x_volume + frame.log_y_volume
        self._fill_pointwise(result, u, grid, gap_load)
        return result

    def _tile(self, u: Array, weights: Array, centres: Array, width: float) -> Mixtures:
        factor = self.frame.y_factor
        means = (centres @ factor.T)[None]
        return Mixtures(weights, self.frame.regression(u), means, width * factor[None, None])

    def _from_lattice(self, u: Array, tolerance: float, load: int) -> MixtureTiles:
        """Yield the posteriors that the lattice knows to the tolerance."""
        rival = _MIXTURE_COST * self.observable_sum.direct_cost(load)
        lattice = self.joint_sum.lattice(load, rival)
        if lattice is None:
            return
        width = self.kernels.width
        for rows, nodes, weights in lattice.slices(u):
            total = weights.sum(1)
            known = 2.0**self.n_parameters * lattice.error <= tolerance / 2 * total
            if known.any():
                weights = weights[known] / total[known, None]
                used = weights.max(0) > tolerance / 4 / len(nodes)
                rows, nodes = rows[known], nodes[used] * width
                yield rows, self._tile(u[rows], weights[:, used], nodes, width / np.sqrt(2))

    def _from_events(self, u: Array, tolerance: float, load: int) -> MixtureTiles:
        width = self.kernels.width
        engine = self.observable_sum.direct(load)
        pruning, every_kernel = tolerance * engine.pruning, isinstance(engine, BruteSum)
        for rows, index, weights in self.kernel_weights(u, tolerance, load):
            if every_kernel and tolerance > NODE_ERROR and self._spreading:
                matrix, nodes = self._spreading
                yield rows, self._tile(u[rows], weights @ matrix, nodes * width, width / np.sqrt(2))
                continue
            used = weights.max(0) >= pruning / 2 / len(index)
            if used.mean() < 0.7:
                index, weights = index[used], weights[:, used]
            centres = self._residuals[index]
            if merged := merge_onto_nodes(weights, centres / width, tolerance, pruning):
                weights, nodes = merged
                yield rows, self._tile(u[rows], weights, nodes * width, width / np.sqrt(2))
                continue
            tile = self._tile(u[rows], weights, centres, width)
            chosen = heaviest(weights, pruning / 2)
            if chosen.shape[1] == len(index):
                yield rows, tile
                continue
            for part in blocks(len(rows), MEMORY_TILE / 4 / centres.size):
                yield rows[part], tile[part].components(chosen[part])

    @cached_property
    def _spreading(self) -> tuple[Array, Array] | None:
        """What merges all kernels onto nodes. A single row would spend half its time on this."""
        return spreading_matrix(self._residuals / self.kernels.width)

    def _fill_from_lattice(
        self, result: Array, lattice: LatticeSum, u: Array, shifts: Array, points: Array
    ) -> None:
        root2 = np.sqrt(2)  # a node's Gaussian has half the variance of a kernel
        for rows, nodes, weights in lattice.slices(u):
            log_weights = np.log(weights + np.finfo(float).tiny)
            scaled = (a * root2 for a in (nodes, shifts[rows], points))
            values, trusted = shifted_grid_sum(log_weights, *scaled)
            known = values > np.maximum(trusted, np.log(lattice.smallest_sum))
            result[rows] = np.where(known, values + lattice.log_scale, np.nan)

    def _fill_from_events(self, result: Array, u: Array, shifts: Array, points: Array) -> None:
        """Pair every event with the rows that still have gaps, so that tails are exact."""
        observed = self.observable_sum.gaussians
        centres = self._residuals / self.kernels.width
        log_norm = self.kernels.log_heights[0] - observed.log_heights[0]
        waiting = np.flatnonzero(np.isnan(result).any(1))
        for group in nearby_groups(shifts[waiting], _GRID_ROWS):
            rows: Index = waiting[group]
            columns = np.flatnonzero(np.isnan(result[rows]).any(0))
            total, trusted = np.full((2, len(rows), len(columns)), -np.inf)
            for part in blocks(len(centres), max(2 * CACHE_TILE / len(rows), 512)):
                exponents = observed.every_exponent(u[rows], min(self.rtol / 100, 1e-8), part)
                values, level = shifted_grid_sum(
                    exponents, centres[part], shifts[rows], points[columns]
                )
                total, trusted = np.logaddexp(total, values), np.maximum(trusted, level)
            # Far-flung shifts cancel to fewer digits than rtol asks for.
            precise = np.abs(shifts[rows]).max() ** 2 * np.finfo(float).eps < self.rtol / 100
            found = np.where((total > trusted) & precise, total + log_norm, np.nan)
            entries = np.ix_(rows, columns)
            result[entries] = np.where(np.isnan(result[entries]), found, result[entries])
