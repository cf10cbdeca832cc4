"""Count how often a belt holds the held-out events simulated next to each grid point."""

import itertools

import numpy as np
from scipy.spatial import KDTree

from .._shared.runtime.quoting import quote_ranges
from .._shared.statistics import distinct_rows, weighted_quantiles
from .._shared.typing import Array, Index, Mask
from .asinh_map import AsinhMap, evenly_spreading
from .discrepancies import Discrepancies, find_discrepancies
from .held_out import HeldOut
from .thresholds import TIE
from .windows import Window

_NEAREST, _FEWEST = 400, 20  # events that speak for one grid point
# Events are judged at the grid point if that costs them less than this in log likelihood, which
# lowers a Gaussian's coverage by 0.01. Otherwise they are judged at their true parameters.
_NEGLIGIBLE_DROP = 0.02
_WEAK = 0.3  # the share of their variance that the parameters may explain
_TOLERANCE = 0.02  # in coverage at the level 0.68, for what either way of judging leaves out
_SPREAD = 0.47  # sqrt(0.68 * 0.32), which carries that over to other levels
_CORRECTIONS = 2  # rounds in which thresholds may move either way
_WIDENINGS = 20  # each mends every range that is short, so one or two are the rule
_NEVER = -1e100  # a threshold that no event falls below
_GAP = 0.02  # the least distance from all events, where the simulated range is -1 to 1
_MOST_GAP_POINTS = 100  # that are examined
_UNLIKE = 1.2  # the change of their statistic over its spread: a Gaussian's at one deviation away


def checked_thresholds(
    held_out: HeldOut, grid: Array, thresholds: Array, level: float
) -> tuple[Array, tuple[str, ...]]:
    """Return the thresholds, moved where they miss the level, and where they may hold more."""
    events = held_out.events
    to_unit = evenly_spreading(events.y)
    thresholds, problems = _corrected(held_out, grid, thresholds, level, to_unit)
    untested = _untested(held_out, grid, to_unit)
    if not untested.any():
        return thresholds, problems
    where = quote_ranges(events.names, np.array([grid[untested].min(0), grid[untested].max(0)]))
    return np.where(untested, _NEVER, thresholds), (
        f"For {where}, some grid points lie so far from all simulated values that the belt's "
        "coverage there cannot be tested, so every region includes them. Simulate values in "
        "between, or use only those as a grid.",
        *problems,
    )


def _corrected(
    held_out: HeldOut,
    grid: Array,
    thresholds: Array,
    level: float,
    to_unit: AsinhMap,
) -> tuple[Array, tuple[str, ...]]:
    """Move thresholds towards the level, and then only outwards, until none covers too little."""
    events = held_out.events
    points, spread = to_unit(grid), np.sqrt(level * (1 - level))
    nearest, values, weights = _witnesses(held_out, grid, to_unit(events.y), points)
    if not len(nearest):
        return thresholds, ()
    points, stepped = points.clip(-1, 1), len(distinct_rows(events.X)[0]) < len(events) / 2
    places = points[nearest]
    thresholds = thresholds.copy()
    for attempt in itertools.count():
        margins = values - thresholds[nearest]
        residuals = ((margins >= 0) - level)[:, None] / spread
        found = find_discrepancies(places, residuals, weights, _TOLERANCE / _SPREAD)
        boxes = [(box, _inside(places, box)) for box in found.boxes]
        # A contour takes in all the events that tie on it, and so may hold more than it must.
        short, clear = (weights * (inside - level) for inside in (margins >= 0, margins > 2 * TIE))
        boxes = [
            (box, at)
            for box, at in boxes
            if short[at].sum() < 0 or (clear[at].sum() > 0 and not stepped)
        ]
        moved = [(box, at) for box, at in boxes if attempt < _CORRECTIONS or short[at].sum() < 0]
        if not moved:
            break
        if attempt == _CORRECTIONS + _WIDENINGS:
            raise ValueError(
                "No contours were found that cover the held-out events. Use kernels that fit "
                "better, such as covariance='local', or simulate more events."
            )
        shifts = np.zeros(len(grid))
        for box, at in moved:  # the narrowest come last, and have the last word
            shift = weighted_quantiles(margins[at], weights[at], np.array([1 - level]))[0][0]
            shifts[_inside(points, box)] = shift - TIE
        thresholds += shifts
    ranges = Discrepancies(
        np.reshape([box for box, _ in boxes], (-1, 2, grid.shape[1])), found.sizes
    ).ranges()
    return thresholds, tuple(
        f"The belt misses its level for {quote_ranges(events.names, to_unit.inverse(box))}: its "
        f"coverage of held-out events is too high by up to {found.at(*box) * spread:.2f}. Use "
        "kernels that fit better, such as covariance='local', or simulate more events there."
        for box in ranges
    )


def _untested(held_out: HeldOut, grid: Array, to_unit: AsinhMap) -> Mask:
    """Return the grid points in gaps of the simulation that no event nearby resembles."""
    events = held_out.events
    u, points, count = to_unit(events.y), to_unit(grid), min(_NEAREST // 4, len(events) // 10)
    tree = KDTree(u)
    typical = np.median(tree.query(u[:1000], [count + 1])[0])
    gaps = (tree.query(points)[0] > max(2 * typical, _GAP)) & (np.abs(points) < 1).all(1)
    examined, unlike = np.flatnonzero(gaps)[:: gaps.sum() // _MOST_GAP_POINTS + 1], []
    for g in examined:
        rows = tree.query(points[g], count)[1].reshape(-1)
        at_truth = held_out.at_truth[rows].clip(_NEVER)
        there = held_out.at(rows, grid[[g] * len(rows)]).clip(_NEVER)
        unlike.append(np.abs(at_truth - there).mean() > _UNLIKE * at_truth.std())
    if gaps.any():  # each point is like the nearest that was examined
        gaps[gaps] = np.array(unlike)[KDTree(points[examined]).query(points[gaps])[1]]
    return gaps


def _witnesses(
    held_out: HeldOut, grid: Array, u: Array, points: Array
) -> tuple[Index, Array, Array]:
    """Return for some events the grid point that each speaks for, its statistic and its weight.

    `u` and `points` are the events' parameters and the grid, both mapped to the range -1 to 1. The
    statistic has lost its trend in the parameters, as if the event were simulated at that point.
    """
    # A grid finer than the events is tested at some of its points.
    size = len(u) // (2 * _FEWEST * grid.shape[1]) + 1
    tested = np.random.default_rng(0).permutation(len(grid))[:size]
    distances, nearest = KDTree(points[tested]).query(u)
    nearest = tested[nearest]
    order = np.lexsort((distances, nearest))
    rows = order[np.arange(len(order)) - np.searchsorted(nearest[order], nearest[order]) < _NEAREST]
    nearest, weights = nearest[rows], held_out.events.weights[rows]
    at_truth = held_out.at_truth[rows].clip(_NEVER)
    values = held_out.at(rows, grid[nearest]).clip(_NEVER)
    usable = np.zeros(len(rows), bool)
    for group in np.split(np.arange(len(rows)), np.flatnonzero(np.diff(nearest)) + 1):
        while len(group) >= _FEWEST * grid.shape[1]:
            reach = 1.05 * distances[rows[group[-1]]] + 1e-300
            offsets = (u[rows[group]] - points[nearest[group]]) / reach
            slow = abs(np.mean(at_truth[group] - values[group])) < _NEGLIGIBLE_DROP
            judged = values[group] if slow else at_truth[group]
            trend, strength = Window.of(group, offsets, weights[group]).trend(judged)
            # Only events on all sides of a point show the trend that must be taken out.
            if strength < _WEAK and np.linalg.norm(offsets.mean(0)) < 0.4:
                values[group], usable[group] = judged - trend, True
                break
            group = group[: len(group) // 2]
    return nearest[usable], values[usable], weights[usable]


def _inside(points: Array, box: Array) -> Mask:
    return np.asarray(((points >= box[0]) & (points <= box[1])).all(1))
