"""Which columns are used, and the scaling and summary that follow."""

from dataclasses import replace

import numpy as np

from .._inputs.events import Events
from .._inputs.options import Options
from .._runtime.storage import Record
from .._statistics import independent_columns, robust_location_scale
from .._typing import Array, Index
from .scaling import RankScaling
from .summary import Summary, fit_summary


class Features(Record):
    """An optional scaling, then an optional summary."""

    columns: Index  # the observables that carry information
    scaling: RankScaling | None
    summary: Summary | None

    @classmethod
    def fit_scaling(cls, X: Array, weights: Array, rank: bool) -> "Features":
        # Dependence is judged first, because a non-linear map would hide it.
        columns = independent_columns(X, weights)
        if len(columns) < X.shape[1]:
            # A code in the same rows makes any columns look alike. A true relation holds under
            # all weights, so judge again with those that leave such rows no more say than others.
            location, scale = robust_location_scale(X, weights)
            fair = weights / np.clip(np.abs((X - location) / scale).max(1), 1, 1e100) ** 2
            columns = max(columns, independent_columns(X, fair / fair.sum()), key=len)
        columns = columns if len(columns) else np.zeros(1, np.intp)
        return cls(columns, RankScaling.fit(X[:, columns], weights) if rank else None, None)

    def scaled(self, X: Array) -> Array:
        """Return what a summary takes in."""
        X = X[:, self.columns]
        return X if self.scaling is None else self.scaling.transform(X)

    def transform(self, X: Array) -> Array:
        if self.summary is not None:
            return self.summary.transform(self.scaled(X))
        return X if self.scaling is None else self.scaled(X)


def fit_features(events: Events, options: Options) -> tuple[Features, Array]:
    """Return the features that the options ask for, and the events' own, out of fold."""
    X, y, weights = events.X, events.y, events.weights
    features = Features.fit_scaling(X, weights, options.rank)
    if not options.summarised:
        return features, features.transform(X)
    summary, values = fit_summary(
        options.regressor, features.scaled(X), y, weights, options.seed, options.runner
    )
    return replace(features, summary=summary), values
