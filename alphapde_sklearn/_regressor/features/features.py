"""Which columns are used, and the scaling and summary that follow."""

from dataclasses import replace

import numpy as np

from ..._densities.kernels.gaps import complete_rows
from ..._shared.inputs.events import Events
from ..._shared.runtime.storage import Record
from ..._shared.statistics import (
    distinct_rows,
    independent_columns,
    mean_and_std,
    related_rows,
    robust_location_scale,
)
from ..._shared.typing import Array, Index
from ..options import Options
from .scaling import RankScaling
from .summary import Summary, fit_summary

_FEWEST_COMPLETE = 20
_JUDGED, _ALIKE = 50_000, 0.6  # events, and the ratio of their squared distances


class Features(Record, stored_as="Features"):
    """An optional scaling, then an optional summary."""

    columns: Index  # the observables that carry information
    scaling: RankScaling | None
    summary: Summary | None

    @classmethod
    def fit_scaling(cls, X: Array, weights: Array, rank: bool) -> "Features":
        columns: Index
        if np.isnan(X).any():  # a column that repeats others may be all that an event has
            columns = np.flatnonzero(mean_and_std(X, weights)[1] > 0)
        else:
            columns = _informative(X, weights)
        columns = columns if len(columns) else np.zeros(1, np.intp)
        return cls(columns, RankScaling.fit(X[:, columns], weights) if rank else None, None)

    def scaled(self, X: Array) -> Array:
        """Return what a summary takes in."""
        X = X[:, self.columns]
        return X if self.scaling is None else self.scaling.transform(X)

    def unsummarised(self, X: Array) -> Array:
        """Return what the kernels take in where there is no summary."""
        return X if self.scaling is None else self.scaled(X)

    def transform(self, X: Array) -> Array:
        """Return what the kernels take in. The summary of an incomplete row is NaN."""
        if self.summary is None:
            return self.unsummarised(X)
        x = self.scaled(X)
        complete = complete_rows(x)
        result = np.full((len(x), len(self.summary.outputs)), np.nan)
        if complete.any():
            result[complete] = self.summary.transform(x[complete])
        return result


def fit_features(
    events: Events, options: Options, groups: Index | None = None
) -> tuple[Features, Array]:
    """Return the features that the options ask for, and the events' own, out of fold."""
    features = Features.fit_scaling(events.X, events.weights, options.rank)
    if not options.summarised:
        return features, features.transform(events.X)
    x = features.scaled(events.X)
    rows = np.flatnonzero(complete_rows(x))
    if len(rows) < min(_FEWEST_COMPLETE, len(x)):
        raise ValueError(
            f"A summary learns from complete events, and only {len(rows)} of {len(x)} have every "
            "observable. Pass summary=None, which integrates the missing ones out."
        )
    some = events if len(rows) == len(x) else events.subset(rows)
    related = None if groups is None else groups[rows]
    if related is not None or _near_copies(x[rows], some.y):
        related = related_rows(x[rows], some.y, related)
    summary, found = fit_summary(
        options.regressor, x[rows], some.y, some.weights, options.seed, options.runner, related
    )
    values = np.full((len(x), found.shape[1]), np.nan)
    values[rows] = found
    return replace(features, summary=summary), values


def _near_copies(x: Array, y: Array) -> bool:
    """Return whether events with equal parameters are more alike than those with adjacent ones."""
    labels = distinct_rows(y)[1]
    order = np.argsort(labels, kind="stable")[:_JUDGED]
    same = np.diff(labels[order]) == 0
    if same.all() or not same.any():
        return False
    scale = robust_location_scale(x[order], np.ones(len(order)))[1]
    steps = (np.diff(x[order], axis=0) / scale) ** 2
    return bool(np.median(steps[same].sum(1)) < _ALIKE * np.median(steps[~same].sum(1)))


def _informative(X: Array, weights: Array) -> Index:
    """Return the independent columns. That is judged first, because a scaling would hide it."""
    columns = independent_columns(X, weights)
    if len(columns) < X.shape[1]:
        # A code in the same rows makes any columns look alike. A true relation holds under
        # all weights, so judge again with those that leave such rows no more say than others.
        location, scale = robust_location_scale(X, weights)
        fair = weights / np.clip(np.abs((X - location) / scale).max(1), 1, 1e100) ** 2
        columns = max(columns, independent_columns(X, fair / fair.sum()), key=len)
    return columns
