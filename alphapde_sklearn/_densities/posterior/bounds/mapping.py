"""Bounds as a change of variable: for logarithmic scales, and where mirrors are too many."""

import itertools
from collections.abc import Iterator

import numpy as np
from scipy.special import ndtr, ndtri

from ...._shared.statistics import spacings
from ...._shared.typing import Array, Index, Mask
from ...sums.gaussians import LOG_2PI
from .boundary import Boundary, Tilt, hermite_functions
from .folding import Folding

_FAR = 1e6  # ranges of the simulated values


class Mapping(Boundary, stored_as="Mapping"):
    """Each range is mapped onto the whole line: a box by the probit, a half line by the log."""

    nudges: Array  # how far inside a value on a bound is taken to be; no mode lies nearer

    @classmethod
    def around(cls, low: Array, high: Array, y: Array) -> "Mapping":
        # The middle of a vast box would lose the values' digits, and no posterior nears its ends.
        idle = (np.minimum(y - low, high - y).min(0) > _FAR * np.ptp(y, axis=0)) & (
            np.ptp(y, axis=0) > 0
        )
        low, high = np.where(idle, -np.inf, low), np.where(idle, np.inf, high)
        gaps = np.minimum(y - low, high - y)
        nearest = np.min(gaps, axis=0, where=gaps > 0, initial=np.inf)
        # One of a few simulated values stands for all that lie closer to it than to the next.
        cell = np.where(spacings(y) > 0, np.minimum(high - low, nearest) / 2, (high - low) / len(y))
        nudges = np.minimum(cell, nearest) / 2
        return cls(low, high, np.where(np.isfinite(nudges), nudges, 1e-9))

    @property
    def mapped(self) -> Mask:
        return self.bounded

    def marginal(self, j: int) -> "Mapping":
        return Mapping(self.low[[j]], self.high[[j]], self.nudges[[j]])

    @property
    def _axes(self) -> tuple[Mask, Index, Array, Array]:
        """Return which axes are boxes, the half lines' directions, the anchors and the widths."""
        has_low, has_high = np.isfinite(self.low), np.isfinite(self.high)
        box = has_low & has_high
        anchors = np.where(has_low, self.low, np.where(has_high, self.high, 0.0))
        widths = np.where(box, self.high - self.low, 1.0)
        return box, has_low.astype(int) - has_high, anchors, widths

    def inner(self, y: Array) -> Array:
        box, sides, _, widths = self._axes
        above, below = (
            np.where(gap > 0, gap, self.nudges) for gap in (y - self.low, self.high - y)
        )
        gap = np.where(self.bounded, np.minimum(above, below), 1.0)
        probit = np.where(above < below, 1, -1) * ndtri(np.minimum(gap / widths, 0.5))
        return np.where(box, probit, np.where(self.bounded, sides * np.log(gap), y))

    def outer(self, z: Array) -> Array:
        box, sides, anchors, widths = self._axes
        tails = widths * ndtr(-np.abs(z))  # from the nearer end, which keeps the digits
        boxed = np.where(z > 0, np.where(box, self.high, 0.0) - tails, anchors + tails)
        on_half_line = anchors + sides * np.exp(np.minimum(sides * z, 300.0))
        inside = np.where(box, boxed, np.where(self.bounded, on_half_line, z))
        return np.clip(inside, self.low, self.high)

    def log_jacobian(self, z: Array) -> Array:
        box, sides, _, widths = self._axes
        return (box * ((z**2 + LOG_2PI) / 2 - np.log(widths)) - sides * z).sum(-1)

    def inner_range(self) -> tuple[Array, Array]:
        return np.full(len(self.low), -np.inf), np.full(len(self.low), np.inf)

    def tilt(self) -> Tilt:
        box, sides, _, _ = self._axes
        ends = np.array([self.low, self.high])
        z = self.inner(np.where(np.isfinite(ends), ends, self.outer(np.zeros(len(box)))))
        return Tilt(1.0 * box, -1.0 * sides, *np.where(np.isfinite(ends), z, ends))

    def hermite_terms(self, j: int, means: Array, stds: Array) -> Iterator[Array]:
        box, side, anchor, width = (a[j] for a in self._axes)
        if box:
            spread = np.sqrt(1 + stds**2)
            yield anchor + width * ndtr(means / spread)
            for n, term in enumerate(hermite_functions(means / spread), 1):
                yield width * (stds / spread) ** n * term / np.sqrt(n)
        elif side:
            term = side * np.exp(np.minimum(side * means + stds**2 / 2, 300.0))
            yield anchor + term
            for n in itertools.count(1):
                term = term * side * stds / np.sqrt(n)
                yield term
        else:
            yield from Folding(self.low, self.high).hermite_terms(j, means, stds)
