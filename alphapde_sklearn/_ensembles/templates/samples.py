"""Simulated events, with each counted once, in random order and dealt into folds."""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from ..._shared.independence import near_originals, stream_positions
from ..._shared.runtime.storage import Record
from ..._shared.statistics import copy_labels, distinct_rows, totals, without_copies
from ..._shared.typing import Array, Index

FOLDS = 4  # a summary trains on three of them, and a density on the even or the odd ones
# In u. Rows farther apart are one event that was reweighted, and tell how the density changes.
_NEAR = 0.1
# Without noise, the event that is nearest in u is also about the nearest in X: within this factor.
_IN_STEP = 3.0


class Sample(Record, stored_as="Sample"):
    """One sample. A background has no parameters, so its u has no columns."""

    X: Array
    u: Array
    weights: Array  # they add up to one, and some may be negative
    groups: Index  # the same for one event, or one draw of its noise, at several values of u
    rows: Index  # where each event stood as given

    @classmethod
    def of(cls, X: Array, u: Array, weights: Array, seed: int) -> "Sample":
        """Return the distinct events, since copies and near copies say no more than one."""
        rows, merged = _merged(X, u, weights)
        order = np.random.default_rng(seed).permutation(np.flatnonzero(merged))
        rows = rows[order]
        labels = copy_labels(X[rows])
        is_reweighted = len(np.unique(labels)) < len(rows)
        if u.shape[1] and not is_reweighted and (places := stream_positions(X, u)) is not None:
            labels = places[rows]
        _, first, labels = np.unique(labels, return_index=True, return_inverse=True)
        groups = np.argsort(np.argsort(first))[labels]
        return cls(X[rows], u[rows], merged[order] / merged.sum(), groups, rows)

    @property
    def folds(self) -> Index:
        return self.groups % FOLDS

    def take(self, rows: Index | slice) -> "Sample":
        return Sample(*(values[rows] for values in self.__getstate__().values()))

    def varied(self, nominal: tuple[Array, Array], X: Array, weights: Array) -> "Sample":
        """Return these events with other values and weights, given like the `nominal` X and u."""
        if len(self.rows) == len(weights):
            weights = weights[self.rows]
        else:
            rows, merged = _merged(*nominal, weights)
            weights = merged[np.searchsorted(rows, self.rows)]
        return replace(self, X=X[self.rows], weights=weights / weights.sum())


def _merged(X: Array, u: Array, weights: Array) -> tuple[Index, Array]:
    """Return the rows that are no copy or near copy, with their copies' weights added."""
    rows, weights = without_copies(weights, *(table for table in (X, u) if table.shape[1]))
    X, u = X[rows], u[rows]
    originals = near_originals(X, u) if X.shape[1] else None
    if originals is None or _are_simulated_values(X, u, originals):
        return rows, weights
    is_near = (np.abs(u - u[originals]) < _NEAR).all(1)
    kept, labels = np.unique(np.where(is_near, originals, np.arange(len(X))), return_inverse=True)
    return rows[kept], totals(labels, weights)


def _are_simulated_values(X: Array, u: Array, originals: Index) -> bool:
    """Return whether clusters of events are the discrete values of u, seen with little noise.

    Near copies share the noise of their original, so their clusters scatter from one u to the next.
    """
    first = np.unique(originals)
    if not u.shape[1] or not len(distinct_rows(u)[0]) == len(distinct_rows(u[first])[0]) == len(
        first
    ):
        return False
    centres = np.nan_to_num(X[first])
    centres = centres / (centres.std(0) + 1e-300)
    nearest_in_u = KDTree(u[first]).query(u[first], 2)[1][:, 1]
    to_nearest_in_u = np.linalg.norm(centres - centres[nearest_in_u], axis=1)
    to_nearest = KDTree(centres).query(centres, 2)[0][:, 1]
    return bool(np.median(to_nearest_in_u) < _IN_STEP * np.median(to_nearest))
