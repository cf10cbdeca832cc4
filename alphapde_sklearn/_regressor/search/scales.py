"""The parameters as a search sees them: which scales are worth a try, and no exact ties."""

from dataclasses import replace

import numpy as np

from ..._shared.inputs.events import Events
from ..._shared.statistics import (
    distinct_rows,
    independent_columns,
    mean_and_std,
    spacings,
    standardize,
)
from ..._shared.typing import Array, Mask
from ..features.scaling import RankScaling
from ..options import Options

_LEAST_RATIO = 3.0  # of the largest value to the smallest; over less, a logarithm is nearly a line
_PROMISING = 0.03  # a smaller gain for one Gaussian is lost on kernels that can bend
_ROWS, _COLUMNS = 5000, 100  # of the regression, which then takes a fraction of a second
_ROWS_PER_COLUMN = 10  # so that the regression leaves residuals to judge by
_SLACK = 1e-4  # of a tied parameter's spread: far above the least width of a kernel, and invisible


def loosened(events: Events, options: Options) -> Events:
    """Return the events with a trace of noise on each parameter that the others fix exactly.

    Across an exact tie every narrower kernel scores better, so the search would choose too narrow.
    """
    z = options.scales.straight(events.y)
    tied = (np.ptp(z, axis=0) > 0) & (spacings(z) == 0)  # continuous ones that vary
    tied[independent_columns(z, events.weights)] = False
    if not tied.any():
        return events
    first, copies = distinct_rows(events.X, events.y)
    noise = np.random.default_rng(0).standard_normal((len(first), len(tied)))[copies]
    moved = options.scales.natural(z + _SLACK * z.std(0) * noise)
    inside = (moved >= options.low) & (moved <= options.high)
    return replace(events, y=np.where(tied & inside, moved, events.y))


def scales_to_try(events: Events, given: list[str], low: Array) -> list[list[str]]:
    """Return the scales with every "auto" settled: the plain choice, and perhaps a rival."""
    y, kinds = events.y, np.array(given, object)
    unsettled = kinds == "auto"
    kinds[unsettled] = "linear"
    spread = (y.min(0) > 0) & (y.max(0) > _LEAST_RATIO * y.min(0))
    negative = np.isfinite(low) & (low < 0)  # then the user expects such values
    eligible, discrete = unsettled & spread & ~negative, spacings(y) > 0
    # Discrete values are scored between their neighbours, which each scale does in its own way.
    # So they go by their grid, and stay linear unless it is clearly more even in the logarithm.
    for j in np.flatnonzero(eligible & discrete):
        values = np.unique(y[:, j])
        if _unevenness(np.log(values)) < _unevenness(values) / 2:
            kinds[j] = "log"
    if not (eligible & ~discrete).any():
        return [kinds.tolist()]
    # A summary follows errors that grow with the value, so only a skewed parameter needs more.
    logs = np.log(np.where(eligible, y, 1.0))
    spreads = [np.log(mean_and_std(each, events.weights)[1] + 1e-300) for each in (y, logs)]
    skewed = spreads[0] > spreads[1] + events.weights @ logs  # as below, with no regressor
    promising = _box_cox(events, kinds == "log", eligible & ~discrete & skewed)
    rival = np.where(promising, "log", kinds).tolist()
    return [kinds.tolist(), rival] if promising.any() else [kinds.tolist()]


def _unevenness(values: Array) -> float:
    """Return the spread of the log gaps between sorted values, which is zero for an even grid."""
    return float(np.log(np.diff(values)).std())


def _regressors(X: Array, y: Array, weights: Array) -> Array:
    """Return a constant, and the values and ranks of the observables that follow y most closely."""
    values, ranks = (
        np.nan_to_num(standardize(view, weights))
        for view in (X, RankScaling.fit(X, weights).transform(X))
    )
    correlations = np.abs((ranks.T * weights) @ standardize(y, weights)).max(1)
    chosen = np.argsort(-correlations)[: min(_COLUMNS, len(X) // _ROWS_PER_COLUMN + 1)]
    return np.c_[np.ones(len(X)), values[:, chosen], ranks[:, chosen]]


def _box_cox(events: Events, log: Mask, eligible: Mask) -> Mask:
    """Return the eligible parameters whose logarithm a linear regression prefers, each in turn.

    With C the covariance of the residuals, the mean log likelihood in the user's units is
    -log det C / 2 - sum of mean log y, up to a constant (Box and Cox 1964).
    """
    some = events.subset(np.arange(0, len(events), len(events) // _ROWS + 1))
    weights, k = some.weights, len(log)
    logs = np.log(np.where(log | eligible, some.y, 1.0))
    regressors = _regressors(some.X, np.where(log | eligible, logs, some.y), weights)
    targets, roots = np.hstack([some.y, logs]), np.sqrt(weights)[:, None]
    targets = (targets - weights @ targets) * roots
    slopes = np.linalg.lstsq(regressors * roots, targets, rcond=None)[0]
    residuals = targets - (regressors * roots) @ slopes
    floor = 1e-12 * (targets**2).sum(0) + 1e-300  # for tied and noise-free parameters
    covariance = residuals.T @ residuals + np.diag(floor)

    def likelihood(chosen: Mask) -> float:
        columns = np.arange(k) + k * chosen
        log_determinant = np.linalg.slogdet(covariance[np.ix_(columns, columns)])[1]
        return float(-log_determinant / 2 - weights @ logs @ chosen)

    chosen = log
    for j in np.flatnonzero(eligible):
        trial = chosen | (np.arange(k) == j)
        if likelihood(trial) > likelihood(chosen) + _PROMISING:
            chosen = trial
    return chosen & eligible
