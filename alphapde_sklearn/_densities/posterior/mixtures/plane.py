"""Mixtures of two parameters whose rows differ only in their weights, spread onto a grid of nodes.

That is the case for the paper's kernels. In units of their width, as in `sums/lattices/lattice.py`,

    sum_i w_i exp(-|t - c_i|^2 / 2)  ~  sum_ab A_ab exp(-(t_1 - a)^2) exp(-(t_2 - b)^2)

One matrix product gives A for all rows. A density then costs as little as A is large, however
many components there were.
"""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ...._shared.typing import Array, Index
from ...kernels.mixtures import Mixtures
from ...kernels.nodes import spread_onto_nodes
from ...sums.gaussians import invert_lower, transposed
from ...sums.grid import grid_points
from ...sums.tiles import CACHE_TILE, MEMORY_TILE, blocks, raise_to
from .climbing import Derivatives
from .surfaces import Surface, runs_in_cache

# Beyond these, sums over the components are quicker.
_MOST_NODES, _MOST_NODES_PER_COMPONENT = 20_000, 6
# Kernel widths between the points of a survey. A peak is then at most 0.16 higher, in the log,
# than the nearest of them.
_SURVEY_STEP = 0.8
# A larger tile is spread in float32, unless the reach is that of a tolerance under 1e-6. The least
# weight keeps the products normal.
_EXACT_WEIGHTS, _FLOAT32_REACH, _LIGHTEST = 50_000, 3.72, 1e-13
_LOWEST = -30.0  # of the exponent on one axis, so that products stay normal in float32


class NodeSurface(Surface):
    """Densities that are right to a tolerance, as a share of their peak."""

    def __init__(self, mixtures: Mixtures, centres: Array, axes: list[Array], reach: float) -> None:
        super().__init__(invert_lower(mixtures.factors[:, 0]), mixtures.offsets)
        self._mixtures, self._centres, self._axes = mixtures, centres, axes
        weights = mixtures.weights
        if weights.size > _EXACT_WEIGHTS and reach <= _FLOAT32_REACH:
            weights = weights.astype(np.float32, order="F")  # the order in which they are spread
            raise_to(weights.T, _LIGHTEST)
        self._nodes = spread_onto_nodes(weights, centres, axes, reach)
        # A climb sees only the nodes within a little more than the reach.
        size = 2 * int((reach + 1) / (axes[0][1] - axes[0][0]))
        self._window = tuple(min(size, len(axis)) for axis in axes)
        self._windows = sliding_window_view(self._nodes, self._window, axis=(1, 2))

    @classmethod
    def of(cls, mixtures: Mixtures, tolerance: float) -> "NodeSurface | None":
        """Return the surface, if the mixtures are of this kind and the nodes are few enough."""
        if mixtures.factors.shape[1:] != (1, 2, 2):
            return None
        # A summary gives each row a scale of its own, which these units take out again.
        centres = mixtures.means @ transposed(invert_lower(mixtures.factors[:, 0]))
        if np.ptp(centres, axis=0).max() > tolerance:
            return None
        # The trapezoid rule errs by 2 exp(-pi^2 / (2 spacing^2)) on each axis. For a point within
        # the kernel, the nodes beyond the reach hold about exp(-reach^2) of its height.
        spacing, reach = np.pi / np.sqrt(2 * np.log(4 / tolerance)), np.sqrt(-np.log(tolerance))
        low, high = centres[0].min(0) - reach, centres[0].max(0) + reach
        most = min(_MOST_NODES, _MOST_NODES_PER_COMPONENT * centres.shape[1])
        if np.prod((high - low) / spacing) > min(most, 2 * MEMORY_TILE / len(mixtures)):
            return None
        # Nodes lie on multiples of the spacing, so a row meets the same ones in any tile.
        steps = zip(np.floor(low / spacing), np.ceil(high / spacing) + 1, strict=True)
        return cls(mixtures, centres[0], [np.arange(*ends) * spacing for ends in steps], reach)

    def survey(self) -> tuple[Mixtures, tuple[int, ...]]:
        """Return kernels on a grid over all the centres, and the shape of that grid.

        The kernels' weights are the densities there.
        """
        first = np.floor(self._centres.min(0) / _SURVEY_STEP)
        last = np.ceil(self._centres.max(0) / _SURVEY_STEP)
        axes = [np.arange(a, b + 1) * _SURVEY_STEP for a, b in zip(first, last, strict=True)]
        left, right = (
            _bells(nodes - axis[:, None]).astype(self._nodes.dtype)
            for nodes, axis in zip(self._axes, axes, strict=True)
        )
        densities = left @ self._nodes @ right.T
        weights = densities.reshape(len(densities), -1).astype(float)
        factors = self._mixtures.factors
        means = grid_points(axes) @ transposed(factors[:, 0])
        return Mixtures(weights, self._origins, means, factors), densities.shape[1:]

    def _sums(self, rows: Index, t: Array) -> Array:
        t, nodes, sums = (
            t.astype(np.float32),
            self._nodes.astype(np.float32, copy=False),
            np.empty(len(rows)),
        )
        first, second = (axis.astype(np.float32) for axis in self._axes)
        for owners, positions in runs_in_cache(rows, len(first) + len(second)):
            left, right = _bells(first - t[positions, :1]), _bells(second - t[positions, 1:])
            sums[positions] = np.einsum("rlb,rlb->rl", left @ nodes[owners], right)
        return np.maximum(sums, np.exp(2 * _LOWEST))

    def _derivatives(self, rows: Index, t: Array) -> Derivatives:
        # table[:, i, j] is the density's derivative of order i in t_1 and j in t_2.
        table = np.empty((len(rows), 3, 3))
        for part in blocks(len(rows), CACHE_TILE / math.prod(self._window)):
            (i, left), (j, right) = (self._near(axis, t[part, axis]) for axis in (0, 1))
            table[part] = left @ self._windows[rows[part], i, j].astype(float) @ transposed(right)
        density = table[:, 0, 0]
        gradient = table[:, [1, 0], [0, 1]] / density[:, None]
        hessian = table[:, [[2, 1], [1, 0]], [[0, 1], [1, 2]]] / density[:, None, None]
        curvature = gradient[:, None] * gradient[..., None] - hessian
        return Derivatives(np.log(density), gradient, curvature, np.eye(2))

    def _near(self, axis: int, t: Array) -> tuple[Index, Array]:
        """Return where the window around each t starts, and its nodes' `_bell_derivatives`."""
        nodes, size = self._axes[axis], self._window[axis]
        first = np.clip(nodes.searchsorted(t) - size // 2, 0, len(nodes) - size)
        return first, _bell_derivatives(nodes[first[:, None] + np.arange(size)] - t[:, None])


def _bells(distances: Array) -> Array:
    """Return exp(-d^2) for the distances d = node - t."""
    exponents = -distances
    exponents *= distances
    return np.exp(raise_to(exponents, _LOWEST), out=exponents)


def _bell_derivatives(distances: Array) -> Array:
    """Return those and their first two derivatives in t, along a new axis before the last."""
    bells = _bells(distances)
    return np.stack([bells, 2 * distances * bells, (4 * distances**2 - 2) * bells], axis=-2)
