"""The value of a belt's statistic on each of its contours.

A threshold at alpha is a quantile among events simulated there, and held-out events lie only near
it. There are two ways to let them stand in:

- Judge them all at that *same* alpha. This follows the kernel density's wiggles in alpha, but is
  right only if the events' distribution changes slowly.
- Judge each at its *true* parameters. This is right however sharp the statistic is, but it
  averages over the wiggles.

So we take the first wherever it applies, and the second elsewhere.
"""

from functools import partial

import numpy as np

from .._densities.posterior.tables.interpolation import stencils
from .._densities.sums.tiles import blocks
from .._shared.statistics import distinct_rows, effective_size
from .._shared.typing import Array
from .held_out import HeldOut
from .ordering import Ordering
from .windows import BeltWindows

_DRAWS = 10_000  # from the kernel density at each alpha: the level is then good to 0.005
_DRAWS_AT_ONCE = 500_000
# A window holds up to this many times n ** (4 / (k + 4)) of the n held-out events. More of them
# lower a threshold's noise; fewer let it follow alpha more closely.
_TRUE_WINDOW, _SAME_WINDOW = 2.5, 6.0
# A quadratic in several parameters is noisier. For two, this wider window took the scatter of the
# coverage over a grid from 0.029 to 0.020, and from 0.035 to 0.028.
_JOINT_TRUE_WINDOW = 6.0
_NARROWEST_SAME = 1.3  # a narrower window has more noise than the wiggles that it would keep
# Judging events at the same alpha costs a likelihood for each of them. For one parameter it is
# done at so many points and interpolated; for several, only on a grid of at most so many.
_MOST_ANCHORS, _MOST_JOINT_ANCHORS = 41, 125
# The mean loss in log likelihood from judging a window's events at its centre. A Gaussian loses
# this much at a radius of 1.2 standard deviations.
_MOST_DROP = 0.15
_PILOT_EVENTS = 1000
_EVERY = slice(None)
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


def held_out_thresholds(held_out: HeldOut, grid: Array, level: float) -> Array:
    """Return the thresholds that enclose `level` of the held-out events at each alpha, (G,)."""
    first, labels = distinct_rows(grid)
    points = grid[first]
    thresholds = np.full(len(points), np.nan)
    if points.shape[1] == 1 and len(points) > _MOST_ANCHORS:
        # Anchors crowd towards the ends, where a likelihood ratio's threshold changes fastest.
        steps = np.linspace(0, 1, _MOST_ANCHORS)
        steps -= 0.12 * np.sin(2 * np.pi * steps)
        anchors = np.unique(np.round(steps * (len(points) - 1)).astype(int))
        found = _judged_at_same(held_out, points[anchors], level)
        line = held_out.ordering.model.scales.straight(points)[:, 0]
        near, weights = stencils(line[anchors], line)
        thresholds = (found[near] * weights).sum(1)
        thresholds[anchors] = found
    elif len(points) <= _MOST_JOINT_ANCHORS:
        thresholds = _judged_at_same(held_out, points, level)
    if (missing := np.isnan(thresholds)).any():
        thresholds[missing] = _judged_at_truth(held_out, points[missing], level)
    return thresholds[labels] - TIE


def _judged_at_truth(held_out: HeldOut, points: Array, level: float) -> Array:
    """Return the thresholds at some points, with each event judged at its true parameters."""
    factor = _TRUE_WINDOW if points.shape[1] == 1 else _JOINT_TRUE_WINDOW
    widest = min(factor * _unit_share(held_out), 1.0)
    quantiles = partial(_quantiles, _windows(held_out), held_out.at_truth, 1 - level, widest)
    centres = np.clip(points, *held_out.events.simulated)
    tasks = [centres[part] for part in blocks(len(points), 1e6 / len(held_out.u))]
    return np.concatenate(held_out.ordering.runner.map(quantiles, tasks, "thresholds"))


def _judged_at_same(held_out: HeldOut, points: Array, level: float) -> Array:
    """Return the thresholds with all events judged at each point, or NaN where that fails."""
    result, centres = np.full(len(points), np.nan), np.clip(points, *held_out.events.simulated)
    narrowest = _NARROWEST_SAME * _unit_share(held_out)
    widest = _SAME_WINDOW * _unit_share(held_out)

    # A few events rule out the points where the likelihood is far too sharp.
    few = slice(None, None, len(held_out.u) // _PILOT_EVENTS + 1)
    pilot = _windows(held_out, few)
    drops = held_out.at_truth[few] - held_out.on_grid(few, points)
    chosen = [
        j
        for j, centre in enumerate(centres)
        if pilot.widest_below(drops[j], 3 * _MOST_DROP, centre, narrowest)
    ]
    if not chosen:
        return result

    windows = _windows(held_out)
    for j, values in zip(chosen, held_out.on_grid(_EVERY, points[chosen]), strict=True):
        share = windows.widest_below(held_out.at_truth - values, _MOST_DROP, centres[j], widest)
        if share >= narrowest:
            threshold, share = windows.quantile(values, centres[j], 1 - level, share, steady=True)
            result[j] = threshold if share >= narrowest else np.nan
    return result


def _windows(held_out: HeldOut, rows: slice = _EVERY) -> BeltWindows:
    events = held_out.events
    return BeltWindows(events.y[rows], events.weights[rows], held_out.ordering.model.scales)


def _unit_share(held_out: HeldOut) -> float:
    """Return n^(4 / (k + 4)) / n, the rate at which a window's best share of the events falls."""
    size, k = effective_size(held_out.events.weights), held_out.events.y.shape[1]
    return size ** (4 / (k + 4)) / size


def _quantiles(
    windows: BeltWindows, values: Array, share: float, widest: float, points: Array
) -> Array:
    return np.array([windows.quantile(values, p, share, widest, steady=False)[0] for p in points])
