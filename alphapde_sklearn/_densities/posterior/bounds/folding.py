"""Bounds as mirrors, or as the two sides of a circle's seam."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import field, replace
from functools import cached_property

import numpy as np
from scipy.special import log_ndtr, ndtr

from ...._shared.typing import Array, Index, Mask
from ...kernels.mixtures import Mixtures, heaviest
from .boundary import Boundary, hermite_functions

_REACH = 6.0  # standard deviations beyond which a component has no mass worth mirroring
_MOST_FOLDS = 60
MOST_IMAGES = 5000  # of one point; `fit` refuses kernels that are wide enough to need more


class Folding(Boundary, stored_as="Folding"):
    """Mass beyond a bound is reflected back, which keeps a flat density flat up to the edge.

    On a circle it comes back in at the other bound.
    """

    # For each periodic parameter, the middle of the one turn in which the kernels stand.
    circles: dict[int, float] = field(default_factory=dict)

    @classmethod
    def nowhere(cls, k: int) -> "Folding":
        """Return the boundary of k parameters without bounds."""
        return cls(np.full(k, -np.inf), np.full(k, np.inf))

    @property
    def periodic(self) -> Mask:
        return np.isin(np.arange(len(self.low)), list(self.circles))

    @cached_property
    def _bounded_axes(self) -> list[int]:
        return [int(j) for j in np.flatnonzero(self.bounded)]

    def marginal(self, j: int) -> "Folding":
        circles = {0: self.circles[j]} if j in self.circles else {}
        return Folding(self.low[[j]], self.high[[j]], circles)

    def place(self, y: Array) -> Array:
        z = np.clip(y, self.low, self.high)
        for j, middle in self.circles.items():
            period = self.high[j] - self.low[j]
            z[..., j] = y[..., j] - period * np.round((y[..., j] - middle) / period)
        return z

    def inner(self, y: Array) -> Array:
        return y

    def outer(self, z: Array) -> Array:
        y = z.copy()
        for j in self._bounded_axes:
            low, high = self.low[j], self.high[j]
            column = y[..., j]
            outside = (column < low) | (column > high)
            values = column[outside]
            if j in self.circles:
                folded = low + (values - low) % (high - low)
            elif np.isfinite(high - low):
                folded = high - np.abs((values - low) % (2 * (high - low)) - (high - low))
            else:
                folded = 2 * (low if np.isfinite(low) else high) - values
            column[outside] = np.clip(folded, low, high)
        return y

    def inward_shift(self, mean: Array) -> Array:
        # A posterior that lies outside belongs at the nearest edge, not at its mirror image.
        # Whole turns change nothing, but they keep the images few.
        return self.place(mean) - mean

    def rings(self, z: Array) -> Iterator[list[Array]]:
        for ring in range(1, _MOST_FOLDS + 1):
            ranges = [self._cells(j, -ring, ring) for j in range(len(self.low))]
            if ring > 1 and math.prod(map(len, ranges)) > MOST_IMAGES:
                return  # only a point far off a thin ridge gets here, and its density is nothing
            cells = [cell for cell in itertools.product(*ranges) if max(map(abs, cell)) == ring]
            if not cells:
                return
            maps = np.array([[self._image(j, c) for j, c in enumerate(cell)] for cell in cells])
            yield [z * signs + shifts for signs, shifts in maps.transpose(0, 2, 1)]

    def images(self, points: Array, boxes: Array) -> tuple[Index, Array, Array]:
        """Return points (n, k) inside the bounds, and their images in their boxes (n, 2, k).

        The results are the number of the point that each belongs to, in order, the images, and
        the signs d image / d point.
        """
        owners: Index = np.arange(len(points))
        images: Array = points
        signs: Array = np.ones(points.shape)
        for j in self._bounded_axes:
            low, high = boxes[:, 0, j], boxes[:, 1, j]
            cells = np.array(self._cells_between(j, low.min(), high.max()))
            sign, shift = np.array([self._image(j, cell) for cell in cells.tolist()]).T
            moved = sign[:, None] * points[:, j] + shift[:, None]  # (cells, n)
            wanted = ((moved >= low) & (moved <= high)) | (cells == 0)[:, None]
            parents, cell = np.nonzero(wanted.T.take(owners, axis=0))
            owners = owners[parents]
            images, signs = images.take(parents, axis=0), signs.take(parents, axis=0)
            images[:, j], signs[:, j] = moved[cell, owners], sign[cell]
        return owners, images, signs

    def mirrored(self, mixtures: Mixtures, tolerance: float) -> Mixtures:
        for j in self._bounded_axes:
            centres, stds = mixtures.centres[..., j], mixtures.stds[..., j]
            relevant = mixtures.weights > tolerance / mixtures.weights.shape[1]
            pieces = []
            for cell in self._reached(j, centres, stds, relevant):
                sign, shift = self._image(j, cell)
                back = sign * (centres - shift)
                outside = np.maximum(self.low[j] - back, back - self.high[j])
                weights = mixtures.weights * (outside < _REACH * stds)
                piece = replace(mixtures, weights=weights)
                pieces.append(
                    _reflected(piece.components(heaviest(weights, tolerance)), j, sign, shift)
                )
            mixtures = joined(pieces)
        return mixtures

    def hermite_terms(self, j: int, means: Array, stds: Array) -> Iterator[Array]:
        ramps = [(side, scale, terms) for side, _, scale, terms in self._ramps(j, means, stds)]
        for n in itertools.count():
            straight = means if n == 0 else np.broadcast_to(stds * (n == 1), means.shape)
            yield straight + sum(side**n * scale * next(terms) for side, scale, terms in ramps)

    def variances(self, j: int, means: Array, stds: Array) -> Array:
        # The series converges slowly at a kink, but the square is made of the same ramps.
        moved, square = np.zeros(means.shape), stds**2
        for _, wall, scale, terms in self._ramps(j, means, stds):
            change = scale * next(terms)
            moved, square = moved + change, square + 2 * change * (wall - means)
        return np.broadcast_to(square - moved**2, means.shape)

    def exponential_terms(self, j: int, means: Array, stds: Array, power: int) -> Iterator[Array]:
        """Yield the Hermite terms of exp(power outer(z_j)), an exponential in each cell."""
        cells = []
        for cell in self._reached(j, means, stds, np.ones(means.shape, bool)):
            sign, shift = self._image(j, cell)
            # In this cell outer(z) = back + stds t, with t standard normal.
            back, walls = sign * (means - shift), (self.low[j], self.high[j])
            ends = [(wall - back) / stds for wall in walls]
            cells.append((sign, _cut_exponential_terms(power * back, power * stds, *ends)))
        for n in itertools.count():
            yield sum((sign**n * next(terms) for sign, terms in cells), np.zeros(means.shape))

    def _ramps(
        self, j: int, means: Array, stds: Array
    ) -> Iterator[tuple[int, float, Array, Iterator[Array]]]:
        """Yield side, wall, scale and Hermite terms of the ramps in outer(z) = z + sum of ramps."""
        for cell in self._reached(j, means, stds, np.ones(means.shape, bool)):
            if cell:
                side, depth = int(np.sign(cell)), abs(cell) - 1
                near, far = (self.high[j], self.low[j])[::side]
                fold = near + depth * (near - far) if depth else near
                scale = -2 * side * (-1) ** depth * stds
                terms = _ramp_terms(side * (means - fold) / stds)
                yield side, far if depth % 2 else near, scale, terms

    def _cells(self, j: int, first: int, last: int) -> range:
        """Return which mirror cells exist on an axis; cell 0 is the inside."""
        limit = _MOST_FOLDS if np.isfinite(self.high[j] - self.low[j]) else 1
        lowest, highest = -limit * np.isfinite(self.low[j]), limit * np.isfinite(self.high[j])
        return range(int(np.clip(first, lowest, 0)), int(np.clip(last, 0, highest)) + 1)

    def _reached(self, j: int, means: Array, stds: Array, relevant: Mask) -> range:
        """Return the cells of an axis in which the relevant normals have mass."""
        lowest = np.min(means - _REACH * stds, where=relevant, initial=np.inf)
        highest = np.max(means + _REACH * stds, where=relevant, initial=-np.inf)
        return self._cells_between(j, lowest, highest)

    def _cells_between(self, j: int, lowest: float, highest: float) -> range:
        """Return the cells of an axis from the inside out to two values."""
        below, above = max(self.low[j] - lowest, 0.0), max(highest - self.high[j], 0.0)
        width = self.high[j] - self.low[j]
        first, last = (int(min(a / width, _MOST_FOLDS)) + (a > 0) for a in (below, above))
        return self._cells(j, -first, last)

    def _image(self, j: int, cell: int) -> tuple[float, float]:
        """Return (sign, shift) such that sign * alpha + shift is alpha's image in the cell."""
        if j in self.circles:
            return 1.0, cell * (self.high[j] - self.low[j])
        wall = self.high[j] if cell > 0 else self.low[j]
        whole = cell - np.sign(cell) * (cell % 2)
        shift = whole * (self.high[j] - self.low[j]) if whole else 0.0
        return (-1.0, 2 * wall + shift) if cell % 2 else (1.0, shift)


NOWHERE = Folding.nowhere(1)  # it broadcasts to any number of parameters


def _ramp_terms(t: Array) -> Iterator[Array]:
    """Yield the Hermite terms of max(t + Z, 0), for a standard normal Z."""
    step = ndtr(t)
    yield next(hermite_functions(t)) + t * step
    yield step
    for n, term in enumerate(hermite_functions(t), 2):
        yield term / np.sqrt(n * (n - 1))


def _cut_exponential_terms(level: Array, rate: Array, start: Array, end: Array) -> Iterator[Array]:
    """Yield the Hermite terms of f(Z) = exp(level + rate Z) from start to end, and 0 elsewhere."""
    first, last = start - rate, end - rate
    # Both ends are taken in the lower tail, where probabilities keep their digits.
    tails = log_ndtr(np.minimum(first, -last)), log_ndtr(np.minimum(last, -first))
    uncut = np.exp(np.minimum(level + rate**2 / 2 + tails[1], 600.0))
    term = uncut * -np.expm1(tails[0] - tails[1])
    # By parts, E[f He_n] = rate E[f He_(n-1)] - [f phi He_(n-1)] from the start to the end.
    heights = [np.exp(np.minimum(level + rate * t, 600.0)) * (np.abs(t) < 24) for t in (start, end)]
    edges = zip(hermite_functions(-start), hermite_functions(-end), strict=True)
    for n, (at_start, at_end) in enumerate(edges, 1):
        yield term
        term = (rate * term + heights[0] * at_start - heights[1] * at_end) / np.sqrt(n)


def _reflected(mixtures: Mixtures, j: int, sign: float, shift: float) -> Mixtures:
    """Return the mixtures with coordinate j sent to sign * (z - shift)."""
    signs = np.where(np.arange(mixtures.offsets.shape[1]) == j, sign, 1.0)
    centres = mixtures.centres * signs
    centres[..., j] -= sign * shift
    factors = mixtures.factors * np.outer(signs, signs)
    return Mixtures(mixtures.weights, np.zeros(mixtures.offsets.shape), centres, factors)


def joined(pieces: list[Mixtures]) -> Mixtures:
    """Return the mixtures that have the components of all pieces, which share their offsets."""
    if len(pieces) == 1:
        return pieces[0]
    k = pieces[0].offsets.shape[1]
    return Mixtures(
        np.hstack([piece.weights for piece in pieces]),
        pieces[0].offsets,
        np.hstack([np.broadcast_to(p.means, (*p.weights.shape, k)) for p in pieces]),
        np.hstack([np.broadcast_to(p.factors, (*p.weights.shape, k, k)) for p in pieces]),
    )
