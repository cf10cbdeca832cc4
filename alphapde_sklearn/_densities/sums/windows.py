"""Sums of one-dimensional Gaussians on a grid, each term only in the segments that it reaches."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..._shared.typing import Array, Index
from .tiles import CACHE_TILE, FLOAT32_RTOL, LIGHT, SAFE_EXPONENT, TRUSTED, blocks, raise_to
from .twins import Twin

# Points in a segment: short ones follow a term's reach closely, long ones share its set-up.
_SHORTEST, _SEGMENTS = 16, 20
_LOWEST = -700.0


@dataclass(frozen=True, eq=False)
class Terms:
    """exp(heights - (sharpness (t - means))^2), row after row in one list."""

    rows: Index  # not decreasing
    heights: Array
    means: Array
    sharpness: Array

    def __getitem__(self, index: Index | slice) -> "Terms":
        return Terms(
            self.rows[index], self.heights[index], self.means[index], self.sharpness[index]
        )

    def sums_above(self, floor: float, grid: Array, n_rows: int, rtol: float) -> Array:
        """Return the sums (n_rows, G), without the parts of terms below exp(floor).

        No height may be far above 0, and the grid must increase.
        """
        single = rtol >= FLOAT32_RTOL and floor > -SAFE_EXPONENT
        arrays = self.rows, self.heights, self.means, self.sharpness
        return window_sums(*arrays, floor, grid, n_rows, single)

    def add_to(self, sums: Array, points: Array, single: bool = False) -> None:
        """Add every term at every point of a short segment to the sums (points, n_rows)."""
        for part in blocks(len(self.rows), CACHE_TILE / len(points)):
            rows = self.rows[part]
            z = points[:, None] - self.means[part]
            z *= self.sharpness[part]
            z *= z
            exponents = np.subtract(self.heights[part], z, out=z)
            if single:
                exponents = exponents.astype(np.float32)
            np.exp(raise_to(exponents, -80.0 if single else _LOWEST), out=exponents)
            starts = np.flatnonzero(np.concatenate([[True], rows[1:] != rows[:-1]]))
            sums[:, rows[starts]] += np.add.reduceat(exponents, starts, axis=1)


@Twin
def window_sums(
    rows: Index,
    heights: Array,
    means: Array,
    sharpness: Array,
    floor: float,
    grid: Array,
    n_rows: int,
    single: bool,
) -> Array:
    """Return `Terms.sums_above`; if `single`, with exp in float32."""
    reach = np.sqrt(np.maximum(heights - floor, 0.0)) / sharpness
    terms, low, high = Terms(rows, heights, means, sharpness), means - reach, means + reach
    result = np.zeros((len(grid), n_rows))
    for part in _segments(len(grid)):
        near = np.flatnonzero((low <= grid[part.stop - 1]) & (high >= grid[part.start]))
        terms[near].add_to(result[part], grid[part], single)
    return result.T


@Twin
def log_sums(heights: Array, means: Array, sharpness: Array, grid: Array, rtol: float) -> Array:
    """Return the log sums (q, G) of terms (q, m), tails included; NaN where one is out of range.

    `sharpness` is (m,), and the grid must increase.
    """
    (q, m), result = heights.shape, np.empty((len(grid), len(heights)))
    centres = means * sharpness
    for part in _segments(len(grid)):
        first, last = grid[part.start], grid[part.stop - 1]
        # A term is lowest at the far end of the segment, and highest at the point nearest to it.
        distances, half = (
            np.abs(centres - (first + last) / 2 * sharpness),
            (last - first) / 2 * sharpness,
        )
        bounds = distances + half
        bounds *= bounds
        least = np.subtract(heights, bounds, out=bounds).max(1)
        distances -= half
        np.maximum(distances, 0.0, out=distances)
        distances *= distances
        np.subtract(heights, distances, out=bounds)
        flat = np.flatnonzero(bounds >= (least + np.log(rtol / 2 / m))[:, None])
        rows, level = flat // m, bounds.max(1)
        terms = heights.take(flat) - level[rows], means.take(flat), sharpness[flat - m * rows]
        sums = np.zeros((part.stop - part.start, q))
        with np.errstate(over="ignore"):  # from 1e19 on, the level's own rounding is enough
            Terms(rows, *terms).add_to(sums, grid[part])
        result[part] = np.log(np.where((sums > TRUSTED) & (sums < np.inf), sums, np.nan)) + level
    return result.T


@Twin
def notable_terms(
    log_weights: Array, peaks: Array, tolerance: float, by_height: bool
) -> tuple[Index, Index, Array, Array]:
    """Return the rows, columns and normalised weights of the terms (q, m) that count, and units.

    A term's size is its weight times its column's peak, in its row's unit: 1, or if `by_height`
    the largest such product. The sizes that a row leaves out add up to at most `tolerance`.
    The log weights are overwritten.
    """
    m = len(peaks)
    log_weights -= log_weights.max(1, keepdims=True)
    flat = np.flatnonzero(log_weights >= np.log(tolerance / 2 / m * peaks.min() / peaks.max()))
    rows, weights = flat // m, np.exp(log_weights.take(flat))
    columns, starts = flat - rows * m, rows.searchsorted(np.arange(len(log_weights)))
    weights /= np.add.reduceat(weights, starts)[rows]
    sizes = weights * peaks[columns]
    units = np.maximum.reduceat(sizes, starts) if by_height else np.ones(len(starts))
    cuts = units * tolerance / 2 / LIGHT
    while True:
        small = sizes < cuts[rows]
        over = np.add.reduceat(sizes * small, starts) > units * tolerance / 2
        if not over.any():
            kept = np.flatnonzero(~small)
            return rows[kept], columns[kept], weights[kept], units
        cuts[over] /= 4


def _segments(n_points: int) -> Iterator[slice]:
    return blocks(n_points, np.clip(n_points // _SEGMENTS, _SHORTEST, 16 * _SHORTEST))
