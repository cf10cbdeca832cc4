"""From the user's X to the features x, which are what the kernels see.

- With the default options, x is X itself.
- With a rank scaling, x is the informative columns of X, each mapped to a standard normal.
- With `columns`, x is those columns alone, after any scaling.
- With a summary, x is its outputs m and log s, followed by any such `columns`.

Without a summary, a column whose missing values depend on the parameters also adds a flag.
"""

from dataclasses import replace

import numpy as np
from scipy import stats

from ..._densities.kernels.gaps import complete_rows, patterns_of
from ..._densities.kernels.whitening import Frame
from ..._shared.independence import near_originals
from ..._shared.inputs.events import Events
from ..._shared.inputs.limits import LARGEST_VALUE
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

_FEWEST_COMPLETE = 20  # events without missing values, for a summary to learn from
_FIXED = 1e-5  # other columns determine one if they leave less than this share of its deviation
_FEWEST_GROUPS = 3  # with fewer, each fold would learn from a single one
# Whether events with equal parameters share their noise is judged on this many of them.
_JUDGED = 50_000
# They do if their squared distances are under this share of those between adjacent parameters. For
# independent events the share is 1, and it is 0.5 if half of the noise's variance is shared.
_ALIKE = 0.6
# The level of that test is strict. A false alarm would put all the events of a discrete value in
# one fold, whose regressions would then never see that value.
_BY_CHANCE = 1e-3


class Features(Record, stored_as="Features"):
    """What the kernels see of X: the outputs of a summary, if there is one, and some columns."""

    columns: Index  # the observables that carry information
    scaling: RankScaling | None
    summary: LocationScale | Summary | None  # the latter in models from before version 0.4
    chosen: Index | None = None  # the columns that the kernels see, if the user named them
    gaps: InformativeGaps | None = None  # the columns that get a flag for missing values
    ties: Frame | None = None  # the linear relations in X, if columns were left out for them

    @classmethod
    def fit_scaling(cls, X: Array, weights: Array, rank: bool) -> "Features":
        """Return the features of the informative columns of X, with a scaling if `rank`."""
        # Where values are missing, a column that repeats others may be all that an event has.
        columns = _varying(X, weights) if np.isnan(X).any() else _informative(X, weights)
        return cls.of_columns(X, weights, columns, rank)

    @property
    def sees_observables(self) -> bool:
        """Whether the kernels have a density of X, or of some of its columns."""
        return self.summary is None and (self.chosen is None or len(self.chosen) > 0)

    def learn_gaps(self, events: Events) -> "Features":
        """Return the features, prepared for queries with missing values.

        If the events have some too, this finds those that depend on the parameters (`gaps`). If
        not, a query may still lack a column and have a redundant one that was left out. `ties`
        then keeps their relation, so that `completed` can recover the missing value.
        """
        X, weights = events.X, events.weights
        if np.isnan(X).any():
            return replace(self, gaps=InformativeGaps.of(self._plain(X), events.y, weights))
        leaves_out = self.summary is not None or (self.scaling is not None and self.chosen is None)
        if leaves_out and len(self.columns) < len(_varying(X, weights)):
            return replace(self, ties=Frame.of(X, np.zeros((len(X), 1)), weights))
        return self

    def completed(self, X: Array) -> Array:
        """Return X with each missing value filled in that the row's others determine exactly."""
        if self.ties is None or not np.isnan(X).any():
            return X
        X = X.copy()
        # Every column is linear in the whitened coordinates u:  x = intercepts + slopes u.
        loadings = self.ties.loadings(X.shape[1])
        intercepts, slopes = loadings[:, 0], loadings[:, 1:]
        for rows, observed in patterns_of(X):
            # The observed columns fix u along the orthonormal rows of `known`. A missing column is
            # determined if its slopes have no part outside those directions.
            frame, axes = self.ties.given(observed)
            known = axes[: len(frame.columns), : slopes.shape[1]]
            undetermined = np.linalg.norm(slopes - slopes @ known.T @ known, axis=1)
            fixed = ~observed & (undetermined < _FIXED * np.linalg.norm(slopes, axis=1))
            u = frame.observables(X[rows])[:, : len(known)] @ known
            X[np.ix_(rows, fixed)] = intercepts[fixed] + u @ slopes[fixed].T
        return X

    @classmethod
    def of_columns(cls, X: Array, weights: Array, columns: Index, rank: bool) -> "Features":
        """Return the features of the given columns of X, with a scaling if `rank`."""
        columns = columns if len(columns) else np.zeros(1, np.intp)  # kernels need at least one
        scaling = RankScaling.fit(X[:, columns], weights) if rank else None
        return cls(columns, scaling, summary=None)

    def scaled(self, X: Array) -> Array:
        """Return the columns that carry information, after any scaling."""
        X = X[:, self.columns]
        return X if self.scaling is None else self.scaling.transform(X)

    def unsummarised(self, X: Array) -> Array:
        """Return the features of queries as they would be without a summary, with any flags."""
        x = self._plain(X)
        return x if self.gaps is None else self.gaps.of_queries(x)

    def unsummarised_events(self, X: Array) -> Array:
        """Return `unsummarised` for simulated events, whose missing values are flagged as 1."""
        x = self._plain(X)
        return x if self.gaps is None else self.gaps.of_events(x)

    def _plain(self, X: Array) -> Array:
        """Return the features without a summary or flags. No columns at all become one of zeros."""
        if self.summary is None and self.chosen is not None:
            x = self.chosen_of(X)
            return x if x.shape[1] else np.zeros((len(X), 1))
        return X if self.scaling is None else self.scaled(X)

    def chosen_of(self, X: Array) -> Array:
        """Return the chosen columns, after any scaling."""
        if self.chosen is None:
            return X[:, :0]
        return self.scaled(X)[:, np.isin(self.columns, self.chosen)]

    def transform(self, X: Array) -> Array:
        """Return the features x of queries X (n, d). The summary of an incomplete row is NaN."""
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
    """Return the features that the options ask for, and the events' x, out of fold."""
    X, weights, chosen = events.X, events.weights, options.columns
    if options.summary is not None:
        summary, outputs = summarise(events, options, groups)
        return with_summary(events, options, summary, outputs)
    if chosen is None:
        features = Features.fit_scaling(X, weights, options.rank)
    else:
        features = Features.of_columns(X, weights, chosen, options.rank)
        features = replace(features, chosen=chosen)
    features = features.learn_gaps(events)
    return features, features.unsummarised_events(X)


def summarise(
    events: Events, options: Options, groups: Index | None = None
) -> tuple[LocationScale, Array]:
    """Return a summary, and the events' outputs out of fold, (N, 2 k); NaN for incomplete events.

    Events with the same label in `groups` (N,) share a fold. Without at least a few such groups,
    the events that belong together are inferred from their values.
    """
    columns = _summarised_columns(events, options)
    x = events.X[:, columns]
    rows = np.flatnonzero(complete_rows(x))
    if len(rows) < min(_FEWEST_COMPLETE, len(x)):
        raise ValueError(
            f"A summary learns from complete events, and only {len(rows)} of {len(x)} have every "
            "observable. Pass summary=None, which integrates the missing ones out."
        )
    complete = events if len(rows) == len(x) else events.subset(rows)
    related = None if groups is None else groups[rows]
    if related is None or len(np.unique(related)) < _FEWEST_GROUPS:
        related = near_originals(x[rows], complete.y)
        if x.size and _share_noise(x[rows], complete.y):
            related = related_rows(x[rows], complete.y, related)
    summary, found = fit_location_scale(
        complete, columns, options.summary, options.scales, related, options.seed, options.runner
    )
    outputs = np.full((len(x), found.shape[1]), np.nan)
    outputs[rows] = found
    return summary, outputs


def with_summary(
    events: Events, options: Options, summary: LocationScale, outputs: Array
) -> tuple[Features, Array]:
    """Return the features and the events' x, from what `summarise` has found."""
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
    n_distinct = len(distinct_rows(X)[0])
    if 2 * X.shape[1] > n_distinct:
        return _varying(X, weights)
    return Features.fit_scaling(X, weights, rank=False).columns


def _varying(X: Array, weights: Array) -> Index:
    """Return the columns that are not constant."""
    _, std = mean_and_std(X, weights)
    return np.flatnonzero(std > 0)


def _share_noise(x: Array, y: Array) -> bool:
    """Return whether events with equal parameters are more alike than those with adjacent ones.

    They are if one simulation was reused for several rows, as when an object is measured twice.
    A regression could then recognise the object, so its rows must share a fold.
    """
    _, labels = distinct_rows(y)
    order = np.argsort(labels, kind="stable")[:_JUDGED]
    same = np.diff(labels[order]) == 0
    # Each step to the next value is compared with the step just before it, within a value. Those
    # are in the same place, so a scatter that changes along the parameter does not count.
    last_steps = np.flatnonzero(same[:-1] & ~same[1:])
    if not len(last_steps):
        return False
    _, scale = robust_location_scale(x[order], np.ones(len(order)))
    steps = np.diff(x[order], axis=0) / scale
    squares = (steps**2).sum(1)
    within, between = squares[last_steps], squares[last_steps + 1]
    # A sign test: for independent events, either step is the shorter one half of the time.
    n_shorter = np.count_nonzero(within < between)
    if stats.binom.sf(n_shorter - 1, len(within), 0.5) > _BY_CHANCE:
        return False
    return bool(np.median(within) < _ALIKE * np.median(between))


def _informative(X: Array, weights: Array) -> Index:
    """Return the columns that are neither constant nor linear functions of earlier ones.

    This is judged before any scaling, which would bend such a relation and so hide it.
    """
    columns = independent_columns(X, weights)
    if len(columns) < X.shape[1]:
        # A code in the same rows makes any columns look alike. A true relation holds under
        # all weights, so judge again with those that leave such rows no more say than others.
        location, scale = robust_location_scale(X, weights)
        largest_scores = np.abs((X - location) / scale).max(1)
        fair = weights / np.clip(largest_scores, 1, LARGEST_VALUE) ** 2
        columns = max(columns, independent_columns(X, fair / fair.sum()), key=len)
    return columns
