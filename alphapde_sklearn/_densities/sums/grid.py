"""Grids, and sums of equal spheres at every query and grid point as one matrix product."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial.distance import cdist

from ..._shared.typing import Array
from .tiles import MEMORY_TILE, blocks, exp_below_peak

# Each factor is clipped here, so that products stay normal floats. A sum that clipping could
# have changed is reported only as an upper bound.
_LOWEST, _TRUSTED = -350.0, -300.0


def grid_points(axes: Sequence[Array]) -> Array:
    """Return every combination of the axes' values, in C order, (G, k)."""
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))


def shifted_grid_sum(
    log_weights: Array, centres: Array, shifts: Array, grid: Array
) -> tuple[Array, Array]:
    """Return log sum_i w[q, i] exp(-|grid[g] - shifts[q] - centres[i]|^2 / 2), (q, G).

    The second result is the log of a level above which the first is exact. The shifts
    should be near each other, or that level rises. The log weights are overwritten.
    """
    middle = shifts.mean(0)
    origin = centres.mean(0)
    delta, grid, centres = shifts - middle, grid - middle - origin, centres - origin
    # -|g - delta - c|^2 / 2 = -|g - c|^2 / 2 - delta.c + (delta.g - |delta|^2 / 2)
    left = log_weights
    left -= np.dot(delta, centres.T)  # with one parameter, `@` would not call BLAS
    level = delta @ grid.T + (exp_below_peak(left, _LOWEST) - 0.5 * (delta**2).sum(1))[:, None]
    sums = np.empty(level.shape)
    for part in blocks(len(grid), MEMORY_TILE / 8 / len(centres)):
        right = cdist(grid[part], centres, "sqeuclidean")
        right *= -0.5
        level[:, part] += exp_below_peak(right, _LOWEST)
        sums[:, part] = left @ right.T
    return np.log(sums) + level, level + _TRUSTED
