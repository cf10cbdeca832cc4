"""Choose the knots of a `Table`, however narrow the distributions are."""

from collections.abc import Callable, Sequence

import numpy as np

from ..._inputs.priors import Prior
from ..._sums.grid import along
from ..._typing import Array, Mask
from .interpolation import resample
from .table import Table

# Takes k axes and returns the log density of q distributions on their product, (q, G_1, ..., G_k).
LogDensity = Callable[[list[Array]], Array]

# By the number of parameters: the probability that one interval may misplace, the steps in log
# density that its quadrature can follow, and the most knots on an axis.
_TOLERANCE = {1: 3e-7, 2: 2e-5, 3: 1e-4, 4: 5e-4}
_STEEPEST = {1: 1.0, 2: 2.0, 3: 2.5, 4: 3.0}
_MOST_KNOTS = {1: 20_000, 2: 500, 3: 90, 4: 36}
_DEPTH = 25.0  # a density this far below the peak, in logs, holds no mass
_MOST_ROUNDS = 80
_TRIM_ABOVE = 4000  # entries of one table, beyond which its empty margins are cut off


_NEGLIGIBLE = 1e-14  # a table may ignore this much of a prior in either tail
_QUANTILES = np.array([1e-4, 0.03, 0.25, 0.5, 0.75, 0.97, 1 - 1e-4])


def prior_knots(prior: Prior, low: Array, high: Array, count: int) -> list[Array]:
    """Return first knots that span the prior, with `count` of them across a given range."""
    axes = []
    for j, distribution in enumerate(prior.distributions):
        start, end = prior.low[j], prior.high[j]
        if not np.isfinite(start):
            start = min(distribution.ppf(_NEGLIGIBLE), low[j])
        if not np.isfinite(end):
            end = max(distribution.isf(_NEGLIGIBLE), high[j])
        # A density may be infinite, or already zero, at the very end.
        inset = 1e-12 * min(end - start, high[j] - low[j]) + 2 * np.spacing(np.abs([start, end]))
        start, end = start + inset[0], end - inset[1]
        even = np.linspace(max(start, low[j]), min(end, high[j]), count)
        # Heavy tails get knots at growing distances, which halving would take long to find.
        reach = (high[j] - low[j]) * 4.0 ** np.arange(30)
        extra = np.concatenate(
            [[start, end], distribution.ppf(_QUANTILES), low[j] - reach, high[j] + reach]
        )
        extra = np.unique(extra[(extra >= start) & (extra <= end)])
        apart = np.abs(extra[:, None] - even).min(1) > 0.2 * (even[1] - even[0])
        between = (extra > even[0]) & (extra < even[-1])
        axes.append(np.union1d(even, extra[apart | ~between]))
    return axes


def tabulate(log_density: LogDensity, axes: Sequence[Array]) -> Table:
    """Halve intervals, starting from the given knots, until interpolation predicts the middles."""
    axes = list(axes)
    k = len(axes)
    values = log_density(axes)
    unsettled = [np.ones(len(axis) - 1, bool) for axis in axes]
    for _ in range(_MOST_ROUNDS):
        if not any(flags.any() for flags in unsettled):
            break
        for j in range(k):
            peaks = _peaks(values)
            values, axes[j], unsettled[j] = _refine(log_density, axes, values, j, unsettled[j])
            if (_peaks(values) > peaks + 1).any():  # other axes were judged beside the peak
                unsettled = [
                    flags if i == j else np.ones_like(flags) for i, flags in enumerate(unsettled)
                ]
    return Table(tuple(axes), _finite(values))


def _peaks(values: Array) -> Array:
    return values.max(axis=tuple(range(1, values.ndim)), keepdims=True)


def _finite(values: Array, peaks: Array | None = None) -> Array:
    """Replace log 0 by a level that holds no mass, but that a cubic does not overshoot from."""
    peaks = _peaks(values) if peaks is None else peaks
    return np.where(np.isneginf(values), peaks - 1.5 * _DEPTH, values)


def _refine(
    log_density: LogDensity, axes: list[Array], values: Array, j: int, unsettled: Mask
) -> tuple[Array, Array, Mask]:
    """Add the middles of axis j's unsettled intervals; return values, knots and what is left."""
    k, knots = len(axes), axes[j]
    others = tuple(i for i in range(1, k + 1) if i != j + 1)
    middles = (knots[:-1] + knots[1:]) / 2
    distinct = np.diff(knots) > 64 * np.spacing(np.abs(middles))
    where = np.flatnonzero(unsettled & distinct)
    if not len(where) or len(knots) >= _MOST_KNOTS[k]:
        return values, knots, np.zeros_like(unsettled)
    found = log_density([middles[where] if i == j else axis for i, axis in enumerate(axes)])
    peaks = np.maximum(_peaks(values), _peaks(found))
    old, new = _finite(values, peaks) - peaks, _finite(found, peaks) - peaks
    error = np.abs(resample(old, j + 1, knots, middles[where]) - new)
    left, right = old.take(where, j + 1), old.take(where + 1, j + 1)
    highest = np.maximum(np.maximum(left, right), new)
    step = highest - np.minimum(np.minimum(left, right), new)

    # Weigh each fault by the share of the mass that it concerns.
    volume = np.prod(
        np.broadcast_arrays(1.0, *(along(np.gradient(axes[i - 1]), i, k + 1) for i in others)),
        axis=0,
    )
    total = np.exp(np.maximum(old, -700)) * volume * along(np.gradient(knots), j + 1, k + 1)
    mass = np.exp(np.maximum(highest, -700)) * volume * along(np.diff(knots)[where], j + 1, k + 1)
    mass /= total.sum(axis=tuple(range(1, k + 1)), keepdims=True) + 1e-300
    # Halving divides a cubic's error by about 16.
    fault = np.minimum(error, 10.0) / 8 + np.minimum(step / (2 * _STEEPEST[k]), 2.0) ** 6 * 1e-3
    again = ((mass * fault).sum(axis=others) > _TOLERANCE[k]).any(0)
    # A peak can hide between knots wherever the curve bends more than it lies below the top.
    bend = np.maximum(new - (left + right) / 2, error)
    again |= ((bend > 2) & (highest + bend > -_DEPTH)).any(axis=(0, *others))

    order = np.argsort(np.concatenate([knots, middles[where]]))
    knots = np.concatenate([knots, middles[where]])[order]
    values = np.concatenate([values, found], axis=j + 1).take(order, j + 1)
    pieces = np.ones(len(unsettled), int)
    pieces[where] = 2
    flags = np.zeros(len(unsettled), bool)
    flags[where] = again
    flags = np.repeat(flags, pieces)
    if values[0].size > _TRIM_ABOVE and k > 1:
        live = (values - peaks).max(axis=(0, *others)) > -_DEPTH
        live[:-1] |= flags
        first, last = np.flatnonzero(live)[[0, -1]]
        first, last = max(first - 3, 0), min(last + 4, len(knots))
        values = values.take(np.arange(first, last), j + 1)
        knots, flags = knots[first:last], flags[first : last - 1]
    return values, knots, flags
