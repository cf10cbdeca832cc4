"""Recognise queries that are unlike any simulated event.

A row is *far* if no event lies within `reach` of it, in standard deviations of each column. It is
*unlike* the simulation if it is far, or if its Mahalanobis distance from the events near it is
much larger than any event's. The second test finds a row that lies beside a thin sheet of events.
"""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.distance import cdist

from ..._densities.sums.tiles import CACHE_TILE, blocks
from ..._shared.inputs.sentinels import seen_together
from ..._shared.runtime.storage import Record
from ..._shared.statistics import extremes, mean_and_std
from ..._shared.typing import Array, Index, Mask
from .novelty import Novelty, Resolution

FAR = 10.0  # training standard deviations from every event, with one or two observables
# Each further one adds 2 to the squared distance between ordinary events, and some scatter.
_SQUARE_PER_OBSERVABLE = 3.0
# The search for a near event compares this many pairs of a row and an event in one step, and at
# least this many events. Larger steps share their overhead, and smaller ones stop sooner.
_PAIRS, _FEWEST_EVENTS = 8192, 16
# For the goodness of fit. More events or anchors change its power little, and smaller patches
# resolve nothing but noise.
_TEST = Resolution(n_events=12_000, n_anchors=500, share=1 / 64)
# For the screening of every query, which must be quick. A patch at an edge is so wide that a query
# just beyond the last event is not far.
_SCREEN = Resolution(n_events=1024, n_anchors=16, share=1 / 8)
# A row is unlike the events only at this many times the distance of any of them, and only where the
# tail of their distances leaves it this chance.
_MARGIN, _FALSE_ALARMS = 1.5, 1e-5
# A row that is more deviations out than this is moved in to here. Its posterior is a spike by
# then, and farther out quadrature stalls and squares lose their digits.
_FARTHEST = 1e5
_LARGEST = 1e18  # deviations; more would overflow in float32, and be no more impossible


class EmpiricalSupport(Record, stored_as="Territory"):
    """Where the simulated events lie, to recognise queries unlike any of them."""

    mean: Array  # (d,)
    std: Array  # infinite for a constant column, so that its z-scores are zero
    events: Array  # (N, d): z-scored, in float32; zero where missing
    gaps: NDArray[np.uint8] | None = None  # which are missing, as packed bits; new in format 4
    weights: Array | None = None  # if they differ

    @classmethod
    def of(cls, X: Array, weights: Array) -> "EmpiricalSupport":
        """Return the support of events (N, d), which may have missing values."""
        mean, std = mean_and_std(X, weights)
        std = np.where(std > 0, std, np.inf)
        z, missing = X - mean, np.isnan(X)
        z /= std
        z[missing] = 0.0
        events = z.astype(np.float32)
        gaps = np.trim_zeros(np.packbits(missing), "b").copy()  # empty if none is missing
        return cls(mean, std, events, gaps, weights if np.ptp(weights) > 0 else None)

    @cached_property
    def _box(self) -> tuple[Array, Array]:
        return extremes(self.events)

    @cached_property
    def reach(self) -> float:
        """The distance from every event, in standard deviations, beyond which a row is far."""
        further = max(np.isfinite(self.std).sum() - 2, 0)
        return float(np.sqrt(FAR**2 + _SQUARE_PER_OBSERVABLE * further))

    def far_rows(self, X: Array) -> Index:
        """Return the rows that are beyond the `reach` of every event."""
        z = (X - self.mean) / self.std
        # A row that is so far from the box around all events needs no search.
        beyond_box = z - np.clip(z, *self._box)
        outside = np.nansum(beyond_box**2, axis=1) > self.reach**2
        rows = np.flatnonzero(~outside)
        # Nearly every row is cleared by one of the first few events.
        start = 0
        while len(rows) and start < len(self.events):
            stop = start + max(_FEWEST_EVENTS, _PAIRS // len(rows))
            nearest = _squared_distances(z[rows], self.events[start:stop]).min(1)
            rows, start = rows[nearest > self.reach**2], stop
        return np.union1d(rows, np.flatnonzero(outside))

    def unlike_rows(self, X: Array) -> Index:
        """Return the rows that are far from every event, or from the patch of the nearest ones."""
        parts = blocks(len(X), CACHE_TILE / X.shape[1])
        return np.concatenate([part.start + self._unlike(X[part]) for part in parts])

    def _unlike(self, X: Array) -> Index:
        """Return `unlike_rows` of one block."""
        if not self._varies.any():
            return np.zeros(0, np.intp)
        z = self._as_events(X)
        distances = self._screen.distances(z)
        unlike = distances > self.reach
        if unlike.any():  # `_limit` is at least `reach`, and costs a pass over all events
            unlike = distances > self._limit
        # Nearly every row is so near the middle that it is within reach of the event there.
        squared_norms = np.einsum("ij,ij->i", z, z)
        outer = np.flatnonzero(~(squared_norms <= self._clear_radius**2))  # also where NaN
        if len(outer):
            far = self.far_rows(self.drawn_in(X[outer]))
            unlike[outer[far]] = True
        return np.flatnonzero(unlike)

    @cached_property
    def _clear_radius(self) -> float:
        """The distance from the mean within which the innermost event is surely within reach."""
        innermost = np.sqrt(np.einsum("ij,ij->i", self.events, self.events).min())
        return max(self.reach - float(innermost), 0.0)

    def drawn_in(self, X: Array) -> Array:
        """Return X with absurdly distant rows, such as fill values, moved towards the mean."""
        offsets = X - self.mean
        with np.errstate(divide="ignore", over="ignore"):
            by_column = _FARTHEST * self.std / np.abs(offsets)
        factors = np.fmin.reduce(by_column, axis=1, keepdims=True)
        return np.where(factors < 1, self.mean + np.minimum(factors, 1) * offsets, X)

    def supported(self, X: Array) -> Array:
        """Return X with NaN in place of the values that the simulation cannot interpret.

        Those are in a column that too few events had, either at all or together with another column
        that the row has. Kernels cannot have learnt how two such columns go together, and a
        posterior given both could be far too narrow. One given only the commoner is right, if wide.
        """
        columns, displaces = self._rarely_together
        if not displaces.any():
            return X
        values = X[:, columns]
        displaced = ~np.isnan(values) @ displaces
        X = X.copy()
        X[:, columns] = np.where(displaced, np.nan, values)
        return X

    @cached_property
    def _rarely_together(self) -> tuple[Index, Mask]:
        """The c columns with gaps, the commonest first, and whether i displaces j, (c, c)."""
        if self.gaps is None or not len(self.gaps):
            return np.zeros(0, np.intp), np.zeros((0, 0), bool)
        columns, _, too_few = seen_together(~self._missing())
        return columns, np.triu(too_few)

    def goodness_of_fit(self, X: Array) -> tuple[Array, Array]:
        """Return each row's p-value (n,), and each value's residual (n, d)."""
        # A column that the simulation holds constant can have no other value: its residual is zero
        # or infinite. Those of the columns that vary are overwritten below.
        never_simulated = self._missing().all(0)
        offsets = np.where(never_simulated, np.nan, X - self.mean)
        differs = np.abs(offsets) > np.finfo(np.float32).eps * np.abs(self.mean)
        residuals = np.where(differs, np.copysign(np.inf, offsets), 0 * offsets)  # NaN stays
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
        """Return which of the events' values are missing, (N, d)."""
        if self.gaps is None:  # formats 1 to 3 show them only by a z-score of exactly zero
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
        return Novelty.of(self._with_gaps(), self._weights, _TEST)

    @cached_property
    def _screen(self) -> Novelty:
        return Novelty.of(self._with_gaps(), self._weights, _SCREEN)

    @cached_property
    def _limit(self) -> float:
        """The distance from its patch beyond which a row is unlike the simulation."""
        # An event of next to no weight may lie anywhere, and does not widen the limit.
        counted = self._weights > _FALSE_ALARMS * self._weights.mean()
        z = self._with_gaps()[counted]
        parts = blocks(len(z), CACHE_TILE / z.shape[1])
        farthest = max(self._screen.distances(z[part]).max() for part in parts)
        return max(self.reach, _MARGIN * farthest, self._screen.rare_distance(_FALSE_ALARMS))


def _squared_distances(z: Array, events: Array) -> Array:
    """Return the squared distances in the columns that each row has, (n, m)."""
    missing = np.isnan(z)
    squares = cdist(np.where(missing, 0.0, z), events, "sqeuclidean")
    if missing.any():  # take off what the zeros in place of missing values have added
        squares -= missing @ events.T.astype(float) ** 2
    return squares
