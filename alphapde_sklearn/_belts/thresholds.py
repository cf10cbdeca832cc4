"""The value of a belt's statistic on each of its contours.

A threshold at alpha is a quantile among events simulated there, and held-out events lie only near
it. Judged each at its *own* parameters, they stand in however sharp the statistic is, but blur
the kernel density's wiggles in alpha. Judged all at the *same* alpha they keep the wiggles, but
stand in only if their distribution changes slowly. So we take the second wherever it applies,
and the first elsewhere.
"""

from functools import partial

import numpy as np

from .._densities.posterior.tables.interpolation import stencils
from .._densities.sums.tiles import blocks
from .._shared.inputs.events import Events
from .._shared.statistics import distinct_rows, effective_size
from .._shared.typing import Array
from .ordering import Ordering
from .windows import BeltWindows

_DRAWS = 10_000  # from the kernel density at each alpha: the level is then good to 0.005
_DRAWS_AT_ONCE = 500_000
# A window holds up to this many times n ** (4 / (k + 4)) of the n held-out events. More of them
# lower a threshold's noise; fewer let it follow alpha more closely.
_OWN_WINDOW, _SAME_WINDOW = 2.5, 6.0
_NARROWEST_SAME = 1.3  # a narrower window has more noise than the wiggles that it would keep
# Judging events at the same alpha costs a likelihood for each of them. For one parameter it is
# done at so many points and interpolated; for several, only on a grid of at most so many.
_MOST_ANCHORS, _MOST_JOINT_ANCHORS = 41, 125
# The mean loss in log likelihood from judging a window's events at its centre. A Gaussian loses
# this much at a radius of 1.2 standard deviations.
_MOST_DROP = 0.15
_PILOT_EVENTS = 1000
TIE = 5e-5  # keeps events that tie with a threshold inside, whatever the rounding of their sums


def kernel_thresholds(
    ordering: Ordering, grid: Array, level: float, rng: np.random.Generator
) -> Array:
    """Return the thresholds that enclose `level` of the kernel density's own p(x | alpha), (G,)."""
    source, thresholds = ordering.model.source, np.empty(len(grid))
    for part in blocks(len(grid), _DRAWS_AT_ONCE / _DRAWS):
        u = np.vstack([source.simulate(point, _DRAWS, rng) for point in grid[part]])
        values = ordering.at(u, np.repeat(grid[part], _DRAWS, axis=0))
        thresholds[part] = np.quantile(values.reshape(-1, _DRAWS), 1 - level, axis=1)
    return thresholds


def held_out_thresholds(ordering: Ordering, events: Events, grid: Array, level: float) -> Array:
    """Return the thresholds that enclose `level` of the held-out events at each alpha, (G,)."""
    first, labels = distinct_rows(grid)
    points, held_out = grid[first], _HeldOut(ordering, events, level)
    thresholds = np.full(len(points), np.nan)
    if points.shape[1] == 1 and len(points) > _MOST_ANCHORS:
        # They crowd towards the ends, where a likelihood ratio's threshold changes fastest.
        steps = np.linspace(0, 1, _MOST_ANCHORS)
        steps -= 0.12 * np.sin(2 * np.pi * steps)
        anchors = np.unique(np.round(steps * (len(points) - 1)).astype(int))
        found = held_out.same_thresholds(points[anchors])
        line = ordering.model.scales.straight(points)[:, 0]
        near, weights = stencils(line[anchors], line)
        thresholds = (found[near] * weights).sum(1)
        thresholds[anchors] = found
    elif len(points) <= _MOST_JOINT_ANCHORS:
        thresholds = held_out.same_thresholds(points)
    if (missing := np.isnan(thresholds)).any():
        thresholds[missing] = held_out.own_thresholds(points[missing])
    return thresholds[labels] - TIE


class _HeldOut:
    """Events that the kernels have not seen."""

    def __init__(self, ordering: Ordering, events: Events, level: float) -> None:
        self._ordering, self._events, self._level = ordering, events, level
        self._u = ordering.model.whiten(events.X)
        self._best = ordering.best(self._u)
        self._windows = BeltWindows(events.y, events.weights, ordering.model.scales)
        size, k = effective_size(events.weights), events.y.shape[1]
        self._unit_share = size ** (4 / (k + 4)) / size
        self._own = ordering.at(self._u, events.y, self._best)

    def own_thresholds(self, points: Array) -> Array:
        """Return the thresholds with each event judged at its own parameters."""
        widest = min(_OWN_WINDOW * self._unit_share, 1.0)
        quantiles = partial(_own_quantiles, self._windows, self._own, 1 - self._level, widest)
        centres = np.clip(points, *self._events.simulated)
        tasks = [centres[part] for part in blocks(len(points), 1e6 / len(self._u))]
        return np.concatenate(self._ordering.runner.map(quantiles, tasks, "thresholds"))

    def same_thresholds(self, points: Array) -> Array:
        """Return the thresholds with all events judged at each point, or NaN where that fails."""
        result, centres = np.full(len(points), np.nan), np.clip(points, *self._events.simulated)
        narrowest, widest = (size * self._unit_share for size in (_NARROWEST_SAME, _SAME_WINDOW))
        # A few events rule out the points where the likelihood is far too sharp.
        few = slice(None, None, len(self._u) // _PILOT_EVENTS + 1)
        pilot = BeltWindows(
            self._events.y[few], self._events.weights[few], self._ordering.model.scales
        )
        drops = self._own[few] - self._ordering.on_grid(self._u[few], points, self._best[few]).T
        chosen = [
            j
            for j, centre in enumerate(centres)
            if pilot.widest_below(drops[j], 3 * _MOST_DROP, centre, narrowest)
        ]
        if not chosen:
            return result
        table = self._ordering.on_grid(self._u, points[chosen], self._best)
        for j, values in zip(chosen, table.T, strict=True):
            share = self._windows.widest_below(self._own - values, _MOST_DROP, centres[j], widest)
            if share >= narrowest:
                threshold, share = self._windows.quantile(
                    values, centres[j], 1 - self._level, share, steady=True
                )
                result[j] = threshold if share >= narrowest else np.nan
        return result


def _own_quantiles(
    windows: BeltWindows, values: Array, share: float, widest: float, points: Array
) -> Array:
    return np.array([windows.quantile(values, p, share, widest, steady=False)[0] for p in points])
