"""Recognise queries that are unlike any simulated event."""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.distance import cdist

from ..._densities.sums.tiles import CACHE_TILE, blocks
from ..._shared.inputs.sentinels import seen_together
from ..._shared.runtime.storage import Record
from ..._shared.statistics import mean_and_std
from ..._shared.typing import Array, Index, Mask
from .novelty import Novelty

FAR = 10.0  # training standard deviations from every event, with one or two observables
# Each further one adds 2 to the squared distance between ordinary events, and some scatter.
_SQUARE_PER_OBSERVABLE = 3.0
# The pairs of a row and an event in one step, and its fewest events. Larger steps share their
# overhead, and smaller ones stop sooner.
_PAIRS, _FEWEST_EVENTS = 8192, 16
# The events and anchors of a goodness of fit, and the least share of the events in each patch.
# More events or anchors change its power little, and smaller patches resolve nothing but noise.
_TEST = 12_000, 500, 1 / 64
# The same for the screening of every query, by a few wide patches. One at an edge is then wide
# enough that a query just beyond the last event is not far.
_SCREEN = 1024, 16, 1 / 8
# A row is far only at this many times the distance of any simulated event, and only where the tail
# of their distances leaves it this chance.
_MARGIN, _FALSE_ALARMS = 1.5, 1e-5
# No row is left more deviations out than this. Its posterior is a spike by then, and beyond it
# quadrature stalls and squares lose their digits.
_FARTHEST = 1e5
_LARGEST = 1e18  # deviations; more would overflow in float32, and be no more impossible


class EmpiricalSupport(Record, stored_as="Territory"):
    """Where the simulated events lie, to recognise queries unlike any of them."""

    mean: Array
    std: Array  # infinite for a constant column, which says nothing
    events: Array  # z-scored, in float32; zero where missing
    gaps: NDArray[np.uint8] | None = None  # which are missing, as packed bits; new in format 4
    weights: Array | None = None  # if they differ

    @classmethod
    def of(cls, X: Array, weights: Array) -> "EmpiricalSupport":
        mean, std = mean_and_std(X, weights)
        std = np.where(std > 0, std, np.inf)
        events = np.nan_to_num((X - mean) / std).astype(np.float32)
        gaps = np.trim_zeros(np.packbits(np.isnan(X)), "b").copy()
        return cls(mean, std, events, gaps, weights if np.ptp(weights) > 0 else None)

    @cached_property
    def _box(self) -> tuple[Array, Array]:
        return self.events.min(0), self.events.max(0)

    @cached_property
    def reach(self) -> float:
        """The distance from every event, in standard deviations, beyond which a row is far."""
        further = max(np.isfinite(self.std).sum() - 2, 0)
        return float(np.sqrt(FAR**2 + _SQUARE_PER_OBSERVABLE * further))

    def far_rows(self, X: Array) -> Index:
        """Return the rows that are beyond the `reach` of every event."""
        z = (X - self.mean) / self.std
        outside = np.nansum((z - np.clip(z, *self._box)) ** 2, axis=1) > self.reach**2
        rows = np.flatnonzero(~outside)
        # Nearly every row is cleared by one of the first few events.
        start = 0
        while len(rows) and start < len(self.events):
            stop = start + max(_FEWEST_EVENTS, _PAIRS // len(rows))
            nearest = _squared_distances(z[rows], self.events[start:stop]).min(1)
            rows, start = rows[nearest > self.reach**2], stop
        return np.union1d(rows, np.flatnonzero(outside))

    def unlike_rows(self, X: Array) -> Index:
        """Return the rows that are far from every event, or far in the shape of those near them."""
        parts = blocks(len(X), CACHE_TILE / X.shape[1])
        return np.concatenate([part.start + self._unlike(X[part]) for part in parts])

    def _unlike(self, X: Array) -> Index:
        if not self._varies.any():
            return np.zeros(0, np.intp)
        z = self._as_events(X)
        unlike = (distances := self._screen.distances(z)) > self.reach
        if unlike.any():
            unlike = distances > self._limit
        # Nearly every row is so near the middle that it is within reach of the event there.
        outer = ~(np.einsum("ij,ij->i", z, z) <= self._clear_radius**2)
        if outer.any():
            unlike[np.flatnonzero(outer)[self.far_rows(self.drawn_in(X[outer]))]] = True
        return np.flatnonzero(unlike)

    @cached_property
    def _clear_radius(self) -> float:
        innermost = np.sqrt(np.einsum("ij,ij->i", self.events, self.events).min())
        return max(self.reach - float(innermost), 0.0)

    def drawn_in(self, X: Array) -> Array:
        """Return X, with rows such as fill values moved straight in to where kernels resolve."""
        offsets = X - self.mean
        with np.errstate(divide="ignore", over="ignore"):
            room = np.fmin.reduce(_FARTHEST * self.std / np.abs(offsets), axis=1, keepdims=True)
        return np.where(room < 1, self.mean + np.minimum(room, 1) * offsets, X)

    def supported(self, X: Array) -> Array:
        """Return X without the values that too few events had, alone or beside another of the row.

        Kernels cannot have learnt how two such columns go together, and a posterior given both
        could be far too narrow. One given only the commoner of them is right, if wider.
        """
        columns, yields = self._yielding
        if not yields.any():
            return X
        X, values = X.copy(), X[:, columns]
        X[:, columns] = np.where(~np.isnan(values) @ yields, np.nan, values)
        return X

    @cached_property
    def _yielding(self) -> tuple[Index, Mask]:
        """Some columns, the commonest first, and whether column i displaces column j of them."""
        if self.gaps is None or not len(self.gaps):
            return np.zeros(0, np.intp), np.zeros((0, 0), bool)
        columns, _, too_few = seen_together(~self._missing())
        return columns, np.triu(too_few)

    def goodness_of_fit(self, X: Array) -> tuple[Array, Array]:
        """Return each row's p-value (n,), and each value's residual (n, d)."""
        # A column that the simulation holds constant can have no other value.
        offsets = np.where(self._missing().all(0), np.nan, X - self.mean)
        differs = np.abs(offsets) > np.finfo(np.float32).eps * np.abs(self.mean)
        residuals = np.where(differs, np.copysign(np.inf, offsets), 0 * offsets)
        p_values = np.where(differs[:, ~self._varies].any(1), 0.0, 1.0)
        if self._varies.any():
            z = self._as_events(X)
            p_values *= self._test.p_values(z)
            residuals[:, self._varies] = self._test.residuals(z)
        return p_values, residuals

    @cached_property
    def _varies(self) -> Mask:
        return np.isfinite(self.std)

    def _as_events(self, X: Array) -> Array:
        """Return the columns that vary, z-scored and rounded as the events are."""
        z = X.T[self._varies]  # a copy in which each column is contiguous, and so fast
        z -= self.mean[self._varies, None]
        with np.errstate(over="ignore"):
            z /= self.std[self._varies, None]
        return z.clip(-_LARGEST, _LARGEST, out=z).astype(np.float32).T

    def _missing(self) -> Mask:
        if self.gaps is None:
            return self.events == 0
        bits = np.zeros(self.events.size + 8, bool)
        bits[: 8 * len(self.gaps)] = np.unpackbits(self.gaps)
        return bits[: self.events.size].reshape(self.events.shape)

    def _with_gaps(self) -> Array:
        """Return the events' columns that vary, with NaN where they are missing."""
        return np.where(self._missing(), np.float32(np.nan), self.events)[:, self._varies]

    @property
    def _weights(self) -> Array:
        return np.ones(len(self.events)) if self.weights is None else self.weights

    @cached_property
    def _test(self) -> Novelty:
        return Novelty.of(self._with_gaps(), self._weights, *_TEST)

    @cached_property
    def _screen(self) -> Novelty:
        return Novelty.of(self._with_gaps(), self._weights, *_SCREEN)

    @cached_property
    def _limit(self) -> float:
        """The distance from its patch beyond which a row is unlike the simulation."""
        counted = self._weights > _FALSE_ALARMS * self._weights.mean()
        z = self._with_gaps()[counted]
        parts = blocks(len(z), CACHE_TILE / z.shape[1])
        farthest = max(self._screen.distances(z[part]).max() for part in parts)
        return max(self.reach, _MARGIN * farthest, self._screen.rare_distance(_FALSE_ALARMS))


def _squared_distances(z: Array, events: Array) -> Array:
    """Return the squared distances in the columns that each row has, (n, m)."""
    missing = np.isnan(z)
    squares = cdist(np.where(missing, 0.0, z), events, "sqeuclidean")
    return squares - missing @ events.T.astype(float) ** 2 if missing.any() else squares
