"""Keep intervals covering where few independent events, or many columns, leave little to go on."""

from dataclasses import replace

import numpy as np
from scipy import stats
from scipy.optimize import brentq

from ..._shared.independence import capped_weights, independent_size, related_events
from ..._shared.inputs.events import Events
from ..._shared.statistics import effective_size, independent_columns, standardize
from ..._shared.typing import Index
from ..options import Options, Rule
from .sample import TrainingSample

# Weights are capped until this many events count, and so many more for each column, but no further
# than to this share of the events. A covariance from fewer has no meaning.
_LEAST_SIZE, _EVENTS_PER_COLUMN, _MOST_SHARE = 30, 3, 0.25
# With this many events for each column the paper's kernels are safe, even if each event came a
# hundred times. Copies are then not looked for.
_PLENTY_PER_COLUMN = 5000
_FEW_COPIES = 0.6  # while this share of the events is independent, the paper's h is within a tenth
# A posterior with this share of the variance of its errors covers 0.86 at a level of 0.9. The rule
# of thumb is kept down to there. Other kernels also learn their shapes, so they have less to spare.
_TOLERATED, _TOLERATED_IF_SHAPED = 0.8, 0.87
_MOST_COLUMNS, _KEPT_COLUMNS = 0.8, 0.25  # for each independent event
_FALSE_ALARMS = 0.05  # the chance that a column which says nothing is kept for its correlation


def limit_to_independent_events(events: Events, options: Options) -> tuple[Events, Options, float]:
    """Return the events and options that the number of independent events allows, and that number.

    Heavy weights are capped, and a table that is too wide for its events loses columns. A user who
    names one of the textbook's rules for h gets the textbook's treatment instead.
    """
    kish_size = effective_size(events.weights)
    n_columns = events.X.shape[1] + events.y.shape[1]
    has_papers_kernels = options.is_global and options.summary is None
    is_plentiful = has_papers_kernels and kish_size > _PLENTY_PER_COLUMN * n_columns
    if is_plentiful or options.bandwidth in (Rule.SCOTT, Rule.SILVERMAN):
        return events, options, kish_size

    events, n_independent = cap_heavy_weights(events)
    if options.bandwidth is Rule.AUTO and options.summary is None and options.columns is None:
        options = options._replace(columns=_supported_columns(events, n_independent))
    return events, options, n_independent


def cap_heavy_weights(events: Events) -> tuple[Events, float]:
    """Return the events with heavy weights capped, and how many independent ones they then are."""
    labels = related_events(events.X, events.y)
    n_originals = labels.max() + 1
    needed = _LEAST_SIZE + _EVENTS_PER_COLUMN * (events.X.shape[1] + events.y.shape[1])
    weights = capped_weights(labels, events.weights, min(needed, _MOST_SHARE * n_originals))
    return replace(events, weights=weights), independent_size(labels, weights)


def choose_bandwidth(sample: TrainingSample, options: Options, n_independent: float) -> float:
    """Return the h that the option ``bandwidth`` stands for."""
    if not isinstance(options.bandwidth, Rule):
        return options.bandwidth
    if options.bandwidth is not Rule.AUTO:
        return sample.rule_of_thumb(silverman=options.bandwidth is Rule.SILVERMAN)

    h = 1.0  # local and fitted kernels already have the size of their events
    if options.is_global:
        has_copies = n_independent < _FEW_COPIES * effective_size(sample.weights)
        h = sample.rule_of_thumb(size=n_independent if has_copies else None)
        if options.prior:
            h = max(h, sample.smooth_bandwidth())
    return _covering_bandwidth(h, n_independent, len(sample.frame.columns), options.is_global)


def _supported_columns(events: Events, size: float) -> Index | None:
    """Return a selection of the columns, if `size` events could not support them all.

    With as many columns as events, the kernels' regression would fit exactly, and leave no error.
    The selection is spread evenly over the columns that clearly follow a parameter, or else over
    all. Taking the best ones would fit their noise.
    """
    most = max(_MOST_COLUMNS * size - 1, 2)
    if events.X.shape[1] <= most:
        return None
    X = np.nan_to_num(standardize(events.X, events.weights))  # a missing value is at the mean
    if len(independent_columns(X, events.weights)) <= most:
        return None
    y = standardize(events.y, events.weights)
    correlations = np.abs((X.T * events.weights) @ y).max(1)
    # Without any relation, r^2 follows a beta distribution.
    by_chance = stats.beta.isf(_FALSE_ALARMS / X.shape[1] / y.shape[1], 0.5, max(size - 2, 1) / 2)
    clear = correlations**2 > by_chance
    varying = np.flatnonzero(clear if clear.any() else np.ptp(X, axis=0))
    places = np.linspace(0, len(varying) - 1, max(int(_KEPT_COLUMNS * size), 1))
    return varying[np.unique(places.round().astype(np.intp))]


def _covering_bandwidth(h: float, size: float, n_columns: int, is_global: bool) -> float:
    """Return h, or if its intervals would cover too little, the h at which they cover.

    So h jumps where the shortfall passes what is tolerated. That is meant: ordinary data keep the
    paper's h to the last digit, and where we must leave it, we aim at the full coverage.
    """

    def share(bandwidth: float) -> float:
        return _variance_share(bandwidth, size, n_columns, is_global)

    if share(h) >= (_TOLERATED if is_global else _TOLERATED_IF_SHAPED):
        return h
    return float(brentq(lambda at: share(at) - 1, h, 1e4))


def _variance_share(h: float, n: float, d: int, is_global: bool) -> float:
    """Return a posterior's variance over what a 90% interval needs, for normal events.

    All variances are in units of that of alpha given x, for n events of d observables.
    """
    freedom = max(n - d - 1, 2)  # the degrees of freedom of a linear regression of alpha on x
    fitted = freedom / (freedom + d + 1)  # what the regression leaves of the residuals' variance
    leverage = (d + 1) / (freedom - 1)  # the regression's own error at a new event
    # An estimated variance calls for Student's quantile, where a posterior uses the normal one.
    student = (stats.t.ppf(0.95, freedom) / stats.norm.ppf(0.95)) ** 2
    if not is_global:
        return fitted * h**2 / ((1 + leverage) * student)
    # Kish's number of the kernels' weights w_i(x) is n E[w]^2 / E[w^2]. Both means are Gaussian
    # integrals, which are taken at a typical query, |x|^2 = d.
    overlap = h**2 * (2 + h**2) / (1 + h**2) ** 2
    neighbours = 1 + (n - 1) * overlap ** (d / 2) * np.exp(-d / ((1 + h**2) * (2 + h**2)))
    # With M = `neighbours`, the posterior is a mixture of kernels of variance h^2 on M residuals,
    # whose variance about their own mean is 1 - 1 / M. All of that is scaled by `fitted`.
    spread = fitted * (h**2 + 1 - 1 / neighbours)
    # The truth misses the posterior's mean by its own noise, by the regression's error, and by the
    # mean of those M residuals. That has the variance 1 / M - 1 / n, since all n of them sum to 0.
    error = 1 + leverage + fitted * (1 / neighbours - 1 / n)
    return float(spread / (error * student))
