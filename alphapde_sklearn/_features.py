"""From the user's observables to the ones that the kernels see."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from ._kernels.whitening import independent_columns, mean_and_std
from ._parallel import Runner
from ._scaling import RankScaling
from ._storage import Record
from ._summary import Summary, fit_summary
from ._sums.tiles import MEMORY_TILE, blocks
from ._typing import Array, Index

FAR = 10.0  # training standard deviations from every event


@dataclass(frozen=True, eq=False)
class Features(Record):
    """An optional scaling, then an optional summary."""

    columns: Index  # the observables that carry information
    scaling: RankScaling | None
    summary: Summary | None

    @classmethod
    def fit_scaling(cls, X: Array, weights: Array, rank: bool) -> "Features":
        # Dependence is judged first, because a non-linear map would hide it.
        columns = independent_columns(X, weights)
        columns = columns if len(columns) else np.zeros(1, np.intp)
        return cls(columns, RankScaling.fit(X[:, columns], weights) if rank else None, None)

    def fit_summary(
        self, regressor: Any, X: Array, y: Array, weights: Array, seed: int, runner: Runner
    ) -> tuple["Features", Array]:
        """Return these features followed by a summary, and the events' out-of-fold values."""
        summary, values = fit_summary(regressor, self.scaled(X), y, weights, seed, runner)
        return Features(self.columns, self.scaling, summary), values

    def scaled(self, X: Array) -> Array:
        """Return what a summary takes in."""
        X = X[:, self.columns]
        return X if self.scaling is None else self.scaling.transform(X)

    def transform(self, X: Array) -> Array:
        if self.summary is not None:
            return self.summary.transform(self.scaled(X))
        return X if self.scaling is None else self.scaled(X)


@dataclass(frozen=True, eq=False)
class Territory(Record):
    """Where the simulated events lie, to recognise queries unlike any of them."""

    mean: Array
    std: Array  # infinite for a constant column, which says nothing
    events: Array  # z-scored, in float32

    @classmethod
    def of(cls, X: Array, weights: Array) -> "Territory":
        mean, std = mean_and_std(X, weights)
        std = np.where(std > 0, std, np.inf)
        return cls(mean, std, ((X - mean) / std).astype(np.float32))

    @cached_property
    def _box(self) -> tuple[Array, Array]:
        return self.events.min(0), self.events.max(0)

    def far_rows(self, X: Array) -> Index:
        """Return the rows that are over `FAR` standard deviations from every event."""
        z = (X - self.mean) / self.std
        outside = np.linalg.norm(z - np.clip(z, *self._box), axis=1) > FAR
        rows = np.flatnonzero(~outside)
        # Nearly every row is cleared by one of the first few events.
        start = 0
        while len(rows) and start < len(self.events):
            events = self.events[start : start + max(8, min(4 * start, 65_536))]
            near = np.zeros(len(rows), bool)
            for part in blocks(len(rows), MEMORY_TILE / len(events)):
                near[part] = cdist(z[rows[part]], events, "sqeuclidean").min(1) <= FAR**2
            rows, start = rows[~near], start + len(events)
        return np.union1d(rows, np.flatnonzero(outside))
