"""Simulated events, in random order and dealt into folds."""

from dataclasses import replace

import numpy as np

from ..._shared.runtime.storage import Record
from ..._shared.statistics import copy_labels, without_copies
from ..._shared.typing import Array, Index

FOLDS = 4  # a summary trains on three of them, and a density on the even or the odd ones


class Sample(Record, stored_as="Sample"):
    """One sample. A background has no parameters, so its u has no columns."""

    X: Array
    u: Array
    weights: Array  # they add up to one, and some may be negative
    groups: Index  # the same for an event that was reweighted to several values of u
    rows: Index  # where each event stood as given

    @classmethod
    def of(cls, X: Array, u: Array, weights: Array, seed: int) -> "Sample":
        """Return the distinct events, since copies say no more than the event."""
        rows, merged = without_copies(weights, *_with_columns(X, u))
        order = np.random.default_rng(seed).permutation(np.flatnonzero(merged))
        rows = rows[order]
        _, first, labels = np.unique(copy_labels(X[rows]), return_index=True, return_inverse=True)
        groups = np.argsort(np.argsort(first))[labels]
        return cls(X[rows], u[rows], merged[order] / merged.sum(), groups, rows)

    @property
    def folds(self) -> Index:
        return self.groups % FOLDS

    def take(self, rows: Index | slice) -> "Sample":
        return Sample(*(values[rows] for values in self.__getstate__().values()))

    def varied(self, nominal: tuple[Array, Array], X: Array, weights: Array) -> "Sample":
        """Return these events with other values and weights, given like the `nominal` X and u."""
        rows, merged = without_copies(weights, *_with_columns(*nominal))
        weights = merged[np.searchsorted(rows, self.rows)]
        return replace(self, X=X[self.rows], weights=weights / weights.sum())


def _with_columns(*tables: Array) -> list[Array]:
    return [table for table in tables if table.shape[1]]
