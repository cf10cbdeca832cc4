"""The statistics that stand for an event: some of its observables, or a summary of them all."""

import numpy as np

from ...._regressor.features.features import Features
from ...._regressor.features.summary import Summary
from ...._shared.runtime.storage import Record
from ...._shared.typing import Array, Index


class Probes(Record, stored_as="Probes"):
    """Sums of piecewise linear functions of some columns."""

    columns: Index
    knots: Array  # (columns, K)
    coefficients: Array  # (F, outputs)

    def features(self, X: Array) -> Array:
        """Return ramps that rise from 0 to 1 between neighbouring knots, (n, F)."""
        gaps = np.diff(self.knots)
        ramps = (X[:, self.columns, None] - self.knots[:, :-1]) / np.where(gaps > 0, gaps, np.inf)
        return np.clip(ramps, 0, 1, out=ramps).reshape(len(X), -1)

    def __call__(self, X: Array) -> Array:
        return self.features(X) @ self.coefficients


class Statistics(Record, stored_as="Statistics"):
    """Some scaled observables or their summary, then any probes of nuisances and discriminant."""

    features: Features
    columns: Index
    summary: Summary | None = None
    probes: Probes | None = None
    discriminant: Summary | None = None

    def versions(self, X: Array) -> Array:
        """Return each fold's statistics of new events, (folds, n, d)."""
        x = self.features.scaled(X)
        parts = [self.summary.versions(x) if self.summary else x[None, :, self.columns]]
        parts += [self.probes(X)[None]] if self.probes else []
        parts += [self.discriminant.versions(x)] if self.discriminant else []
        folds = np.arange(max(map(len, parts)))
        return np.concatenate([part[folds % len(part)] for part in parts], axis=2)
