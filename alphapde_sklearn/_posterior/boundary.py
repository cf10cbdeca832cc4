"""How a mixture on the whole line becomes a distribution inside bounds.

The kernels live in an inner coordinate z, and alpha = outer(z) on each axis. So draws need no
rejection, and nothing has to be renormalised.
"""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr, ndtri

from .._kernels.mixtures import Mixtures, heaviest
from .._storage import Record
from .._sums.gaussians import LOG_2PI
from .._typing import Array, Index, Mask
from .modes import Tilt

# A folded density has 3^k mirror images to add up, so beyond this many parameters we map.
MOST_FOLDED = 3
_REACH = 6.0  # standard deviations beyond which a component has no mass worth mirroring
_MOST_FOLDS = 60
HERMITE_TERMS = 16  # the next ones matter only to a kernel in a corner with correlation near 1


@dataclass(frozen=True, eq=False)
class Boundary(Record, ABC):
    """The bounds of k parameters; either end may be infinite."""

    low: Array
    high: Array

    @property
    def bounded(self) -> Mask:
        return np.isfinite(self.low) | np.isfinite(self.high)

    def contains(self, y: Array) -> Mask:
        return np.asarray(((y >= self.low) & (y <= self.high)).all(-1))

    @abstractmethod
    def marginal(self, j: int) -> "Boundary":
        """Return the boundary of parameter j."""

    @abstractmethod
    def inner(self, y: Array) -> Array:
        """Return z for parameters (..., k) inside the bounds."""

    @abstractmethod
    def outer(self, z: Array) -> Array:
        """Return the parameters for z (..., k)."""

    @abstractmethod
    def hermite_terms(self, j: int, means: Array, stds: Array) -> Iterator[Array]:
        """Yield E[outer(z_j) He_n] / sqrt(n!) for n = 0, 1, ..., with z_j normal.

        By Mehler's formula, two parameters' covariance is sum_{n > 0} rho^n a_n b_n.
        """

    def variances(self, j: int, means: Array, stds: Array) -> Array:
        """Return the variance of outer(z_j), with z_j normal."""
        terms = itertools.islice(self.hermite_terms(j, means, stds), 1, 2 * HERMITE_TERMS)
        return sum((term**2 for term in terms), np.zeros(means.shape))

    def log_jacobian(self, z: Array) -> Array:
        """Return log |dz / d alpha|, (...)."""
        return np.zeros(z.shape[:-1])

    def rings(self, z: Array) -> Iterator[list[Array]]:
        """Yield the other points that `outer` sends to the same place, nearest first."""
        return iter(())

    def pull(self, mean: Array) -> Array:
        """Return the shift (n, k) for posteriors with these inner means."""
        return np.zeros(mean.shape)

    def mirrored(self, mixtures: Mixtures, tolerance: float) -> Mixtures:
        """Return mixtures whose plain density is the right one wherever `inner` can lead."""
        return mixtures

    def inner_range(self) -> tuple[Array, Array]:
        """Return the limits of `inner`."""
        return self.low, self.high

    def tilt(self) -> Tilt | None:
        """Return the log Jacobian, in the form that the search for modes takes."""
        return None


@dataclass(frozen=True, eq=False)
class Folding(Boundary):
    """Mass beyond a bound is reflected back, which keeps a flat density flat up to the edge."""

    def marginal(self, j: int) -> "Folding":
        return Folding(self.low[[j]], self.high[[j]])

    def inner(self, y: Array) -> Array:
        return y

    def outer(self, z: Array) -> Array:
        y = z.copy()
        for j in np.flatnonzero(self.bounded).tolist():
            low, high = self.low[j], self.high[j]
            if np.isfinite(high - low):
                folded = high - np.abs((z[..., j] - low) % (2 * (high - low)) - (high - low))
            else:
                folded = 2 * (low if np.isfinite(low) else high) - z[..., j]
            y[..., j] = np.where((z[..., j] < low) | (z[..., j] > high), folded, z[..., j])
        return np.clip(y, self.low, self.high)

    def pull(self, mean: Array) -> Array:
        # A posterior that lies outside belongs at the nearest edge, not at its mirror image.
        return np.clip(mean, self.low, self.high) - mean

    def rings(self, z: Array) -> Iterator[list[Array]]:
        for ring in range(1, _MOST_FOLDS + 1):
            ranges = [self._cells(j, -ring, ring) for j in range(len(self.low))]
            cells = [cell for cell in itertools.product(*ranges) if max(map(abs, cell)) == ring]
            if not cells:
                return
            maps = np.array([[self._image(j, c) for j, c in enumerate(cell)] for cell in cells])
            yield [z * signs + shifts for signs, shifts in maps.transpose(0, 2, 1)]

    def mirrored(self, mixtures: Mixtures, tolerance: float) -> Mixtures:
        for j in np.flatnonzero(self.bounded).tolist():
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
            mixtures = _joined(pieces)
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
                yield (
                    side,
                    far if depth % 2 else near,
                    scale,
                    _ramp_terms(side * (means - fold) / stds),
                )

    def _cells(self, j: int, first: int, last: int) -> range:
        """Return which mirror cells exist on an axis; cell 0 is the inside."""
        limit = _MOST_FOLDS if np.isfinite(self.high[j] - self.low[j]) else 1
        lowest, highest = -limit * np.isfinite(self.low[j]), limit * np.isfinite(self.high[j])
        return range(int(np.clip(first, lowest, 0)), int(np.clip(last, 0, highest)) + 1)

    def _reached(self, j: int, means: Array, stds: Array, relevant: Mask) -> range:
        below = np.max(self.low[j] - means + _REACH * stds, where=relevant, initial=0.0)
        above = np.max(means + _REACH * stds - self.high[j], where=relevant, initial=0.0)
        width = self.high[j] - self.low[j]
        first, last = (int(min(a / width, _MOST_FOLDS)) + (a > 0) for a in (below, above))
        return self._cells(j, -first, last)

    def _image(self, j: int, cell: int) -> tuple[float, float]:
        """Return (sign, shift) such that sign * alpha + shift is alpha's image in the cell."""
        wall = self.high[j] if cell > 0 else self.low[j]
        whole = cell - np.sign(cell) * (cell % 2)
        shift = whole * (self.high[j] - self.low[j]) if whole else 0.0
        return (-1.0, 2 * wall + shift) if cell % 2 else (1.0, shift)


@dataclass(frozen=True, eq=False)
class Mapping(Boundary):
    """Each range is stretched over the whole line: a box by the probit, a half line by the log."""

    nudges: Array  # how far inside a value that lies exactly on a bound is taken to be

    @classmethod
    def around(cls, low: Array, high: Array, y: Array) -> "Mapping":
        gaps = np.minimum(y - low, high - y)
        nearest = np.min(gaps, axis=0, where=gaps > 0, initial=np.inf)
        nudges = np.where(np.isfinite(high - low), (high - low) / len(y), nearest) / 2
        return cls(low, high, np.where(np.isfinite(nudges), nudges, 1e-9))

    def marginal(self, j: int) -> "Mapping":
        return Mapping(self.low[[j]], self.high[[j]], self.nudges[[j]])

    @property
    def _axes(self) -> tuple[Mask, Index, Array, Array]:
        """Return which axes are boxes, the half lines' directions, the anchors and the widths."""
        has_low, has_high = np.isfinite(self.low), np.isfinite(self.high)
        box = has_low & has_high
        anchors = np.where(has_low, self.low, np.where(has_high, self.high, 0.0))
        return (
            box,
            has_low.astype(int) - has_high,
            anchors,
            np.where(box, self.high - self.low, 1.0),
        )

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
        stretched = np.where(box, widths * ndtr(z), sides * np.exp(np.minimum(sides * z, 300.0)))
        return np.clip(np.where(self.bounded, anchors + stretched, z), self.low, self.high)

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
            for n, term in enumerate(_hermite_functions(means / spread), 1):
                yield width * (stds / spread) ** n * term / np.sqrt(n)
        elif side:
            term = side * np.exp(np.minimum(side * means + stds**2 / 2, 300.0))
            yield anchor + term
            for n in itertools.count(1):
                term = term * side * stds / np.sqrt(n)
                yield term
        else:
            yield from Folding(self.low, self.high).hermite_terms(j, means, stds)


def choose_boundary(low: Array, high: Array, y: Array) -> Boundary:
    """Return the boundary for training parameters (N, k)."""
    folding = Folding(low, high)
    return folding if folding.bounded.sum() <= MOST_FOLDED else Mapping.around(low, high, y)


def _hermite_functions(t: Array) -> Iterator[Array]:
    """Yield phi(t) He_n(-t) / sqrt(n!) for n = 0, 1, ..."""
    previous, current = np.zeros(t.shape), np.exp(-(np.minimum(t**2, 600.0) + LOG_2PI) / 2)
    t = np.clip(t, -25.0, 25.0)
    for n in itertools.count():
        yield current
        previous, current = current, (-t * current - np.sqrt(n) * previous) / np.sqrt(n + 1)


def _ramp_terms(t: Array) -> Iterator[Array]:
    """Yield the Hermite terms of max(t + Z, 0), for a standard normal Z."""
    step = ndtr(t)
    yield next(_hermite_functions(t)) + t * step
    yield step
    for n, term in enumerate(_hermite_functions(t), 2):
        yield term / np.sqrt(n * (n - 1))


def _reflected(mixtures: Mixtures, j: int, sign: float, shift: float) -> Mixtures:
    """Return the mixtures with coordinate j sent to sign * (z - shift)."""
    signs = np.where(np.arange(mixtures.offsets.shape[1]) == j, sign, 1.0)
    centres = mixtures.centres * signs
    centres[..., j] -= sign * shift
    factors = mixtures.factors * np.outer(signs, signs)
    return Mixtures(mixtures.weights, np.zeros(mixtures.offsets.shape), centres, factors)


def _joined(pieces: list[Mixtures]) -> Mixtures:
    if len(pieces) == 1:
        return pieces[0]
    k = pieces[0].offsets.shape[1]
    return Mixtures(
        np.hstack([piece.weights for piece in pieces]),
        pieces[0].offsets,
        np.hstack([piece.means for piece in pieces]),
        np.hstack([np.broadcast_to(p.factors, (*p.weights.shape, k, k)) for p in pieces]),
    )
