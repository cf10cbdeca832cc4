"""Recognise queries that are unlike any simulated event."""

from functools import cached_property

import numpy as np
from scipy.spatial.distance import cdist

from .._runtime.storage import Record
from .._statistics import mean_and_std
from .._sums.tiles import MEMORY_TILE, blocks
from .._typing import Array, Index

FAR = 10.0  # training standard deviations from every event, with one or two observables
# Each further one adds 2 to the squared distance between ordinary events, and some scatter.
_SQUARE_PER_OBSERVABLE = 3.0


class Territory(Record):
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
            events = self.events[start : start + max(8, min(4 * start, 65_536))]
            near = np.zeros(len(rows), bool)
            for part in blocks(len(rows), MEMORY_TILE / len(events)):
                near[part] = _squared_distances(z[rows[part]], events).min(1) <= self.reach**2
            rows, start = rows[~near], start + len(events)
        return np.union1d(rows, np.flatnonzero(outside))


def _squared_distances(z: Array, events: Array) -> Array:
    """Return the squared distances in the columns that each row has, (n, m)."""
    missing = np.isnan(z)
    squares = cdist(np.where(missing, 0.0, z), events, "sqeuclidean")
    return squares - missing @ events.T.astype(float) ** 2 if missing.any() else squares
