"""Which columns are used, and the scaling and summary that follow."""

from dataclasses import replace

import numpy as np
from scipy import stats

from ..._densities.kernels.gaps import complete_rows, patterns_of
from ..._densities.kernels.whitening import Frame
from ..._shared.independence import near_originals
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
from ..summaries.summary import LocationScale, fit_location_scale
from .gaps import InformativeGaps
from .scaling import RankScaling
from .summary import Summary

_FEWEST_COMPLETE = 20
_FIXED = 1e-5  # of its spread, the most that other columns leave open of one that they fix
_FEWEST_GROUPS = 3  # with fewer, each fold would learn from a single one
_JUDGED = 50_000  # events that show whether those with equal parameters share their noise
# They do if their squared distances are under this share of those between adjacent parameters. For
# independent events the share is 1, and it is 0.5 if half of the noise's variance is shared.
_ALIKE = 0.6
_BY_CHANCE = 1e-3  # a whole number that events share by nature must not land in a single fold


class Features(Record, stored_as="Features"):
    """What the kernels see of X: the outputs of a summary, if there is one, and some columns."""

    columns: Index  # the observables that carry information
    scaling: RankScaling | None
    summary: LocationScale | Summary | None  # the latter in models from before version 0.4
    chosen: Index | None = None  # the columns that the kernels see, if the user named them
    gaps: InformativeGaps | None = None
    ties: Frame | None = None  # of X, if some columns were left out as sums of others

    @classmethod
    def fit_scaling(cls, X: Array, weights: Array, rank: bool) -> "Features":
        # Where values are missing, a column that repeats others may be all that an event has.
        columns = _varying(X, weights) if np.isnan(X).any() else _informative(X, weights)
        return cls.of_columns(X, weights, columns, rank)

    @property
    def sees_observables(self) -> bool:
        """Whether the kernels have a density of X, or of some of its columns."""
        return self.summary is None and (self.chosen is None or len(self.chosen) > 0)

    def learn_gaps(self, events: Events) -> "Features":
        """Return the features with what the events show about missing values."""
        X, weights = events.X, events.weights
        if np.isnan(X).any():
            return replace(self, gaps=InformativeGaps.of(self._plain(X), events.y, weights))
        leaves_out = self.summary is not None or (self.scaling is not None and self.chosen is None)
        if leaves_out and len(self.columns) < len(_varying(X, weights)):
            return replace(self, ties=Frame.of(X, np.zeros((len(X), 1)), weights))
        return self

    def completed(self, X: Array) -> Array:
        """Return X with the missing values that its other columns fix exactly."""
        if self.ties is None or not np.isnan(X).any():
            return X
        X, lines = X.copy(), self.ties.loadings(X.shape[1])
        intercepts, slopes = lines[:, 0], lines[:, 1:]
        for rows, observed in patterns_of(X):
            part, axes = self.ties.given(observed)
            seen = axes[: len(part.columns), : slopes.shape[1]]
            unseen = np.linalg.norm(slopes - slopes @ seen.T @ seen, axis=1)
            fixed = ~observed & (unseen < _FIXED * np.linalg.norm(slopes, axis=1))
            u = part.observables(X[rows])[:, : len(seen)] @ seen
            X[np.ix_(rows, fixed)] = intercepts[fixed] + u @ slopes[fixed].T
        return X

    @classmethod
    def of_columns(cls, X: Array, weights: Array, columns: Index, rank: bool) -> "Features":
        columns = columns if len(columns) else np.zeros(1, np.intp)
        return cls(columns, RankScaling.fit(X[:, columns], weights) if rank else None, None)

    def scaled(self, X: Array) -> Array:
        """Return the columns that carry information, after any scaling."""
        X = X[:, self.columns]
        return X if self.scaling is None else self.scaling.transform(X)

    def unsummarised(self, X: Array) -> Array:
        """Return what the kernels take in of queries, where there is no summary."""
        return self._plain(X) if self.gaps is None else self.gaps.of_queries(self._plain(X))

    def unsummarised_events(self, X: Array) -> Array:
        """Return the same of simulated events."""
        return self._plain(X) if self.gaps is None else self.gaps.of_events(self._plain(X))

    def _plain(self, X: Array) -> Array:
        if self.summary is None and self.chosen is not None:
            own = self.chosen_of(X)
            return own if own.shape[1] else np.zeros((len(X), 1))
        return X if self.scaling is None else self.scaled(X)

    def chosen_of(self, X: Array) -> Array:
        """Return the chosen columns, after any scaling."""
        if self.chosen is None:
            return X[:, :0]
        return self.scaled(X)[:, np.isin(self.columns, self.chosen)]

    def transform(self, X: Array) -> Array:
        """Return what the kernels take in. The summary of an incomplete row is NaN."""
        X = self.completed(X)
        if self.summary is None:
            return self.unsummarised(X)
        complete = complete_rows(X[:, self.columns])
        inputs = self.scaled(X) if isinstance(self.summary, Summary) else X
        outputs = np.full((len(X), self.summary.n_outputs), np.nan)
        if complete.any():
            outputs[complete] = self.summary.transform(inputs[complete])
        return np.hstack([outputs, self.chosen_of(X)])


def fit_features(
    events: Events, options: Options, groups: Index | None = None
) -> tuple[Features, Array]:
    """Return the features that the options ask for, and the events' own, out of fold."""
    X, weights, chosen = events.X, events.weights, options.columns
    if options.summary is not None:
        return with_summary(events, options, *summarise(events, options, groups))
    if chosen is None:
        features = Features.fit_scaling(X, weights, options.rank)
    else:
        features = replace(Features.of_columns(X, weights, chosen, options.rank), chosen=chosen)
    features = features.learn_gaps(events)
    return features, features.unsummarised_events(X)


def summarise(
    events: Events, options: Options, groups: Index | None = None
) -> tuple[LocationScale, Array]:
    """Return a summary, and the events' outputs out of fold, which are NaN for incomplete ones."""
    columns = _summarised_columns(events, options)
    x = events.X[:, columns]
    rows = np.flatnonzero(complete_rows(x))
    if len(rows) < min(_FEWEST_COMPLETE, len(x)):
        raise ValueError(
            f"A summary learns from complete events, and only {len(rows)} of {len(x)} have every "
            "observable. Pass summary=None, which integrates the missing ones out."
        )
    some = events if len(rows) == len(x) else events.subset(rows)
    related = None if groups is None else groups[rows]
    if related is None or len(np.unique(related)) < _FEWEST_GROUPS:
        related = near_originals(x[rows], some.y)
        if x.size and _share_noise(x[rows], some.y):
            related = related_rows(x[rows], some.y, related)
    how = options.summary, options.scales, related, options.seed, options.runner
    summary, found = fit_location_scale(some, columns, *how)
    outputs = np.full((len(x), found.shape[1]), np.nan)
    outputs[rows] = found
    return summary, outputs


def with_summary(
    events: Events, options: Options, summary: LocationScale, outputs: Array
) -> tuple[Features, Array]:
    """Return the features and the events' own, from what `summarise` has found."""
    columns = _summarised_columns(events, options)
    if options.columns is not None:
        columns = np.union1d(columns, options.columns)
    features = Features.of_columns(events.X, events.weights, columns, options.rank)
    features = replace(features, summary=summary, chosen=options.columns).learn_gaps(events)
    return features, np.hstack([outputs, features.chosen_of(events.X)])


def _summarised_columns(events: Events, options: Options) -> Index:
    """Return the columns that a row needs for its summary."""
    X, weights = events.X, events.weights
    if options.regressor is not None:  # it gets all of X
        return np.flatnonzero(~np.isnan(X).all(0))
    # In a wide table any column is a sum of others by chance, and still carries information.
    if 2 * X.shape[1] > len(distinct_rows(X)[0]):
        return _varying(X, weights)
    return Features.fit_scaling(X, weights, rank=False).columns


def _varying(X: Array, weights: Array) -> Index:
    return np.flatnonzero(mean_and_std(X, weights)[1] > 0)


def _share_noise(x: Array, y: Array) -> bool:
    """Return whether events with equal parameters are more alike than those with adjacent ones."""
    labels = distinct_rows(y)[1]
    order = np.argsort(labels, kind="stable")[:_JUDGED]
    same = np.diff(labels[order]) == 0
    # Each step to the next value is compared with the step just before it, within a value. Those
    # are in the same place, so a scatter that changes along the parameter does not count.
    within = np.flatnonzero(same[:-1] & ~same[1:])
    if not len(within):
        return False
    scale = robust_location_scale(x[order], np.ones(len(order)))[1]
    steps = ((np.diff(x[order], axis=0) / scale) ** 2).sum(1)
    nearer = np.count_nonzero(steps[within] < steps[within + 1])
    if stats.binom.sf(nearer - 1, len(within), 0.5) > _BY_CHANCE:
        return False
    return bool(np.median(steps[within]) < _ALIKE * np.median(steps[within + 1]))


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
