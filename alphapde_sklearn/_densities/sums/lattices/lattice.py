"""Sums of equal spheres in few dimensions at a cost of O(N + n).

In units of the kernel width, a Gaussian is the convolution of two of half its variance:

    exp(-(x - c)^2 / 2) = sqrt(2 / pi) * integral of exp(-(x - t)^2) exp(-(t - c)^2) dt

The trapezoid rule in t has a relative error that does not depend on x - c. So events are spread
onto the nodes t once, and each query gathers from the nodes around it. Cutting both windows off
adds an absolute error with a known bound; where that is not small beside the sum, it gives NaN.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...._shared.typing import Array, Index
from ..gaussians import Spheres
from ..tiles import FLOAT32_RTOL, MEMORY_TILE, blocks, raise_to
from . import cells

# From this many dimensions the products are most of the work, and each adds so few points that
# float32 rounds it by under 2e-6.
_FLOAT32_DIMENSIONS = 3
# Subnormal floats are slow. So a product of windows is scaled up, and in float32 the exponent of a
# window and the value of a node have floors, which lie far below the lattice's own error.
_LIFT, _LEAST_WINDOW, _LEAST_NODE = 2.0**96, -36.0, 1e-22


class Slices(NamedTuple):
    """The sum along the free axes at some rows: sum_j weights[:, j] exp(-(v - nodes[j])^2)."""

    rows: Index
    nodes: Array  # (m, n_free), in kernel widths
    weights: Array  # (q, m), in units of exp(log_scale)


class LatticeSum:
    """Sums that keep to `rtol`, or are NaN."""

    def __init__(self, spheres: Spheres, layout: cells.Layout, rtol: float) -> None:
        self._width, self._layout = spheres.width, layout
        ndim, side = layout.ndim, layout.side
        self.log_scale = float(spheres.log_heights.max())
        heights = np.exp(spheres.log_heights - self.log_scale)
        # On each axis either window leaves out at most sqrt(2) exp(-reach^2) of a term's height.
        reach = side * layout.spacing
        self.error = float(2 * np.sqrt(2) * ndim * np.exp(-(reach**2)) * heights.sum())
        self.smallest_sum = self.error / (rtol / 2)
        self._exp_type: type[np.floating] = np.float32 if rtol >= 2 * FLOAT32_RTOL else np.float64
        self._product_type = self._exp_type if ndim >= _FLOAT32_DIMENSIONS else np.float64
        # -(x - t)^2 = (-t^2, 2 t, -1) . (1, x, x^2), and both are too small for that to cancel.
        t = np.arange(-side, 2 * side) * layout.spacing
        self._parabolas = np.column_stack([-(t**2), 2 * t, -np.ones(len(t))])
        self._halo = cells.halo(ndim)
        self._nodes = np.zeros((len(layout.blocks) + 1, side**ndim))
        self._spread(spheres.centres, heights * (np.sqrt(2 / np.pi) * layout.spacing) ** ndim)

    def log_sum(self, points: Array, floor: Array | None = None) -> Array:
        """Return the log of the sum at each point, within rtol of the sum or of exp(floor)."""
        layout = self._layout
        codes, inside, served = self._locate(points, layout.n_free)
        sums = np.zeros(len(points))
        split = (layout.ndim + 1) // 2
        for code, members in cells.groups(codes, served):
            patch = self._patch(layout.slots(code + self._halo), layout.ndim)
            patch = patch.reshape((3 * layout.side) ** split, -1)
            if self._product_type is np.float32:
                patch = np.maximum(patch, _LEAST_NODE).astype(np.float32)
            for rows in self._parts(members, len(patch)):
                left, right = self._halves(inside[rows])
                sums[rows] = np.einsum("iq,iq->q", patch.T @ left, right).astype(float) / _LIFT
        with np.errstate(divide="ignore"):
            result = np.log(sums) + self.log_scale
        known = result if floor is None else np.maximum(result, floor)
        accepted = np.zeros(len(points), bool)
        accepted[served] = known[served] >= np.log(self.smallest_sum) + self.log_scale
        return np.where(accepted, result, np.nan)

    def slices(self, points: Array) -> Iterator[Slices]:
        """Yield slices at the points (q, d - n_free) in served columns, with `self.error`."""
        layout = self._layout
        n_free, n_fixed, side = layout.n_free, points.shape[1], layout.side
        stride = cells.stride(n_free)
        codes, inside, served = self._locate(points, 0)
        within = np.indices((side,) * n_free).reshape(n_free, -1).T
        for code, members in cells.groups(codes, served):
            starts = (code + cells.halo(n_fixed)) * stride
            spans = np.searchsorted(layout.blocks, [starts, starts + stride]).T
            free = np.unique(np.concatenate([layout.blocks[a:b] for a, b in spans]) % stride)
            steps = (cells.decode(free, n_free)[:, None] * side + within).reshape(-1, n_free)
            nodes = steps * layout.spacing + layout.origin[n_fixed:]
            patch = self._patch(layout.slots(starts[:, None] + free), n_fixed)
            for rows in self._parts(members, max(patch.shape)):
                yield Slices(rows, nodes, _outer(self._windows(inside[rows], np.float64)).T @ patch)

    def _spread(self, centres: Array, heights: Array) -> None:
        layout = self._layout
        ndim, side = layout.ndim, layout.side
        split = (ndim + 1) // 2
        inside = layout.locate(centres / self._width)[1]
        events = np.flatnonzero(np.isin(layout.codes, layout.sources))
        for code, members in cells.groups(layout.codes, events):
            patch = np.zeros(((3 * side) ** split, (3 * side) ** (ndim - split)))
            for rows in self._parts(members, len(patch)):
                left, right = self._halves(inside[rows])
                right *= heights[rows]
                patch += left @ right.T
            patch /= _LIFT
            by_block = patch.reshape((3, side) * ndim).transpose(
                *range(0, 2 * ndim, 2), *range(1, 2 * ndim, 2)
            )
            self._nodes[layout.slots(code + self._halo)] += by_block.reshape(3**ndim, -1)
        self._nodes[-1] = 0.0  # the slot of blocks that are not stored

    def _locate(self, points: Array, n_free: int) -> tuple[Index, Array, Index]:
        """Return the points' codes, their positions in their cells, and the served rows."""
        where, inside = self._layout.locate(points / self._width)
        codes, coded = cells.encode(where)
        served = coded & np.isin(codes // cells.stride(n_free), self._layout.columns)
        return codes, inside, np.flatnonzero(served)

    def _patch(self, slots: Index, ndim: int) -> Array:
        """Join 3 ** ndim rows of blocks into one matrix with a row for each node of the window."""
        side = self._layout.side
        values = self._nodes[slots].reshape(
            *(3,) * ndim, slots.size // 3**ndim, *(side,) * ndim, -1
        )
        paired = [axis for i in range(ndim) for axis in (i, ndim + 1 + i)]
        return values.transpose(*paired, ndim, -1).reshape((3 * side) ** ndim, -1)

    def _windows(self, inside: Array, dtype: type[np.floating]) -> Array:
        """Return exp(-(point - node)^2) on each axis, for the three blocks there, (d, nodes, q)."""
        x, powers = inside.T * self._layout.spacing, np.empty((inside.shape[1], 3, len(inside)))
        powers[:, 0], powers[:, 1], powers[:, 2] = 1.0, x, x * x
        exponents: Array = (self._parabolas @ powers).astype(dtype, copy=False)
        if dtype is np.float32:
            raise_to(exponents, _LEAST_WINDOW)
        return np.exp(exponents, out=exponents)

    def _halves(self, inside: Array) -> tuple[Array, Array]:
        """Return the windows over the first and the last half of the axes, (nodes, q) each.

        Their product is too large by the factor `_LIFT`.
        """
        windows, ndim = self._windows(inside, self._exp_type), inside.shape[1]
        windows = np.multiply(windows, _LIFT ** (1 / ndim), dtype=self._product_type)
        split = (ndim + 1) // 2
        return _outer(windows[:split]), _outer(windows[split:])

    @staticmethod
    def _parts(rows: Index, width: int) -> Iterator[Index]:
        return (rows[part] for part in blocks(len(rows), max(MEMORY_TILE / 8 / width, 64)))


def _outer(windows: Array) -> Array:
    """Return the products of windows (d, nodes, q) at every combination of nodes, (nodes^d, q)."""
    result = windows[0] if len(windows) else np.ones((1, windows.shape[2]))
    for window in windows[1:]:
        result = (result[:, None] * window).reshape(-1, windows.shape[2])
    return result
