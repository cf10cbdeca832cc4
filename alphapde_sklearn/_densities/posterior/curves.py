"""One-dimensional densities that are linear between knots: their CDFs and level sets."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._shared.typing import Array
from ..sums.twins import Twin
from .tables.interpolation import quadrature

_PRECISION, _ARCH = 1e-10, 1e-5
_SPIKE = 1e-9  # the width of an atom, as a share of the knots' size
_LOWEST_THRESHOLD = 1e-120  # of the peak; a prior over many decades is bisected in its logarithm


def positive_pieces(knots: Array, values: Array) -> list[Array]:
    """Return where each row (q, G) of linear pieces is not negative, as arrays (pieces, 2)."""
    knots, inside = np.broadcast_to(knots, values.shape), np.pad(values >= 0, ((0, 0), (1, 1)))
    rows, i = np.nonzero(inside[:, 1:] != inside[:, :-1])
    before, after = (rows, np.maximum(i - 1, 0)), (rows, np.minimum(i, values.shape[1] - 1))
    drop = values[before] - values[after]
    share = values[before] / np.where(drop != 0, drop, np.inf)
    pieces = (knots[before] + (knots[after] - knots[before]) * share).reshape(-1, 2)
    ends = np.bincount(rows[::2], minlength=len(values)).cumsum().tolist()
    return [pieces[start:end] for start, end in zip([0, *ends], ends, strict=False)]


def _mass_above(low: Array, high: Array, widths: Array, thresholds: Array) -> Array:
    """Return the mass of linear segments where they exceed thresholds."""
    cut, rise = np.minimum(np.maximum(thresholds, low), high), high - low
    share = np.divide(high - cut, rise, out=1.0 * (low > thresholds), where=rise > 0)
    return share * widths * (high + cut) / 2


@Twin
def level_heights(
    lows: Array, highs: Array, widths: Array, masses: Array, low: Array, high: Array, rtol: float
) -> Array:
    """Return the heights above which rows of linear segments hold masses, bisecting low to high."""
    rows, columns = np.nonzero(widths)
    segments, lacking = np.array([a[rows, columns] for a in (lows, highs, widths)]), masses.copy()
    while (high > low * (1 + rtol)).any():
        # The geometric mean, but in bounded steps, because `low` may be next to zero.
        middle = np.maximum(np.sqrt(low) * np.sqrt(high), high / 8)
        masses = _mass_above(segments[0], segments[1], segments[2], middle[rows])
        enough = np.bincount(rows, masses, len(low)) >= lacking
        low, high = np.where(enough, middle, low), np.where(enough, high, middle)
        # Only segments that the threshold may still cross need another look.
        inside = segments[0] > high[rows]
        lacking -= np.bincount(rows, masses * inside, len(low))
        unclear = np.flatnonzero(~inside & (segments[1] >= low[rows]))
        rows, segments = rows[unclear], segments.take(unclear, axis=1)
    return low


def _mean_square(start: Array, end: Array) -> Array:
    return (start**2 + start * end + end**2) / 3


@dataclass(frozen=True, eq=False)
class Curves:
    """q densities, which need not be normalised."""

    knots: Array  # (q, G), increasing
    heights: Array  # (q, G)
    has_atoms: bool = False  # then the first and the last segment are spikes that stand for them

    @cached_property
    def _cumulative(self) -> Array:
        areas = np.diff(self.knots) * (self.heights[:, 1:] + self.heights[:, :-1]) / 2
        return np.pad(areas.cumsum(1), ((0, 0), (1, 0)))

    @cached_property
    def _segments(self) -> tuple[Array, Array, Array]:
        left, right = self.heights[:, :-1], self.heights[:, 1:]
        return np.minimum(left, right), np.maximum(left, right), np.diff(self.knots)

    @property
    def areas(self) -> Array:
        """The integral of each row, (q,)."""
        return self._cumulative[:, -1]

    def cdf(self, points: Array) -> Array:
        """Return the mass below each row's own points, (q, S)."""
        points = np.clip(points, self.knots[:, :1], self.knots[:, -1:])
        start, width, below, height, slope = self._segment_at(self.knots, points)
        t = np.minimum(points - start, width)
        return np.clip((below + t * (height + slope * t / 2)) / self._cumulative[:, -1:], 0, 1)

    def ppf(self, levels: Array) -> Array:
        """Return the quantiles at levels that broadcast to (q, S)."""
        masses = levels * self._cumulative[:, -1:]
        start, width, below, height, slope = self._segment_at(self._cumulative, masses)
        # The root of height t + slope t^2 / 2 = rest, in the form that does not cancel.
        rest = masses - below
        scale = height + np.sqrt(np.maximum(height**2 + 2 * slope * rest, 0))
        return start + np.clip(2 * rest / np.where(scale > 0, scale, np.inf), 0, width)

    def mass_above(self, thresholds: Array) -> Array:
        """Return the mass where the density exceeds each row's threshold, (q,)."""
        masses = _mass_above(*self._segments, thresholds[:, None])
        return np.where(thresholds > 0, np.clip(masses.sum(1) / self.areas, 0, 1), 1.0)

    def crps(self, points: Array) -> Array:
        """Return the integral of (F(t) - [t >= point])^2 for each row's point, (q,)."""
        # The integrand is smooth between the knots and the point.
        t, weights = quadrature(np.sort(np.column_stack([self.knots, points])), 2)
        return (weights * (self.cdf(t) - (t >= points[:, None])) ** 2).sum(1)

    def squared_norm(self) -> Array:
        """Return the integral of the squared density, without any atom, (q,)."""
        low, high, widths = (a[:, 1:-1] if self.has_atoms else a for a in self._segments)
        return (widths * _mean_square(low, high)).sum(1) / self.areas**2

    def hpd(self, level: float) -> list[Array]:
        """Return each row's highest-density region as (pieces, 2)."""
        # A faint arch decides which part of a flat top belongs to the region.
        arch = 1 - _ARCH * (self._cumulative / self.areas[:, None] - 0.5) ** 2
        curves = Curves(self.knots, self.heights * arch)
        peaks, masses = curves.heights.max(1), level * curves.areas
        low = level_heights(*curves._segments, masses, peaks * _LOWEST_THRESHOLD, peaks, _PRECISION)
        regions = positive_pieces(self.knots, curves.heights - low[:, None] - np.finfo(float).tiny)
        if self.has_atoms:  # any part of a spike stands for the whole atom, at the bound itself
            for pieces, knots in zip(regions, self.knots, strict=True):
                pieces[pieces <= knots[1]] = knots[0]
                pieces[pieces >= knots[-2]] = knots[-1]
        return regions

    def censored(self, low: float, high: float) -> "Curves":
        """Return the curves with the mass beyond each limit in a spike just inside it."""
        below, above = self.cdf(np.tile([low, high], (len(self.knots), 1))).T * self.areas
        ends = np.clip(self.knots[:, [0, -1]], low, high)
        width = _SPIKE * (np.abs(ends).max(1) + np.ptp(self.knots, axis=1))[:, None]
        # A curve that lies wholly beyond a limit gets room for both spikes inside it.
        ends[:, :1] = np.minimum(ends[:, :1], high - 2 * width)
        ends[:, 1:] = np.maximum(ends[:, 1:], ends[:, :1] + 2 * width)
        first, last = ends[:, :1] + width, ends[:, 1:] - width
        knots = np.clip(self.knots, first, np.maximum(first, last))
        each = zip(knots, self.knots, self.heights, strict=True)
        heights = np.array([np.interp(*row, left=0, right=0) for row in each])
        spikes = np.column_stack([below, self.areas - above]) / width
        knots = np.hstack([ends[:, :1], first, knots, knots[:, -1:], ends[:, 1:]])
        return Curves(knots, np.hstack([spikes[:, [0, 0]], heights, spikes[:, [1, 1]]]), True)

    def _segment_at(self, keys: Array, targets: Array) -> tuple[Array, Array, Array, Array, Array]:
        """Return start, width, mass below, height and slope where `keys` reach the targets."""
        found = np.array([np.searchsorted(*pair) for pair in zip(keys, targets, strict=True)])
        rows, i = np.arange(len(keys))[:, None], np.clip(found - 1, 0, keys.shape[1] - 2)
        start, height = self.knots[rows, i], self.heights[rows, i]
        width = self.knots[rows, i + 1] - start
        slope = (self.heights[rows, i + 1] - height) / np.where(width > 0, width, np.inf)
        return start, width, self._cumulative[rows, i], height, slope
