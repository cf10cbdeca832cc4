"""Recognise queries that are unlike any simulated event."""

from functools import cached_property

import numpy as np
from scipy.spatial.distance import cdist

from ..._shared.runtime.storage import Record
from ..._shared.statistics import mean_and_std
from ..._shared.typing import Array, Index

FAR = 10.0  # training standard deviations from every event, with one or two observables
# Each further one adds 2 to the squared distance between ordinary events, and some scatter.
_SQUARE_PER_OBSERVABLE = 3.0
# The pairs of a row and an event in one step, and its fewest events. Larger steps share their
# overhead, and smaller ones stop sooner.
_PAIRS, _FEWEST_EVENTS = 8192, 16


class Territory(Record, stored_as="Territory"):
    """Where the simulated events lie, to recognise queries unlike any of them."""

    mean: Array
    std: Array  # infinite for a constant column, which says nothing
    events: Array  # z-scored, in float32; zero where missing

    @classmethod
    def of(cls, X: Array, weights: Array) -> "Territory":
        mean, std = mean_and_std(X, weights)
        std = np.where(std > 0, std, np.inf)
        return cls(mean, std, np.nan_to_num((X - mean) / std).astype(np.float32))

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


def _squared_distances(z: Array, events: Array) -> Array:
    """Return the squared distances in the columns that each row has, (n, m)."""
    missing = np.isnan(z)
    squares = cdist(np.where(missing, 0.0, z), events, "sqeuclidean")
    return squares - missing @ events.T.astype(float) ** 2 if missing.any() else squares
