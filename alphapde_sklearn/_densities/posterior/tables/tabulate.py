"""Refine the knots of a `Table` until it is accurate, however narrow the distributions are."""

import math
from collections.abc import Callable, Generator, Iterator, Sequence

import numpy as np

from ...._shared.typing import Array, Index, Mask
from .faults import Faults, find_faults
from .interpolation import steps_among
from .table import Table

# Takes k axes and returns the log density of q distributions on their product, (q, G_1, ..., G_k).
LogDensity = Callable[[list[Array]], Array]
# Yields the axes on which it needs the log density, is sent that, and at last yields the table.
Refinement = Generator[list[Array] | Table, Array, None]

# By the number of parameters: the estimated error that each axis may leave, the one above which
# we refuse, and the most entries in one distribution's table.
_TOLERANCE = {1: 1e-5, 2: 1e-3, 3: 4e-3, 4: 1e-2}
_TOO_COARSE = {1: 1e-4, 2: 1e-2, 3: 3e-2, 4: 5e-2}
_MOST_ENTRIES = {1: 100_000, 2: 1_000_000, 3: 2_000_000, 4: 2_000_000}
_FAR_FROM_DONE = 1e-2  # the error of one interval that halving would not cure
_MOST_ROUNDS = 400  # enough to halve down through a hundred decades
_NOTHING = 1000.0  # log 0 is stored as this much below the peak
_TRIM_ABOVE = 1000  # entries of one table, beyond which its empty margins are cut off
_ROW_COST = 0.03  # of one more row at a point, beside that of the point itself


class TooRoughError(ValueError):
    """A table would need too many points, as along a thin ridge."""


def tabulate(log_density: LogDensity, axes: Sequence[Array]) -> Table:
    """Return a table of q distributions on shared knots, starting from the given ones.

    Intervals are halved until the estimated error is small and no peak can hide between knots,
    or else it is refused. A peak is found if it bends the log density at some knot.
    """
    refinement = _refine(axes)
    step = next(refinement)
    while not isinstance(step, Table):
        step = refinement.send(log_density(step))
    return step


def tabulate_each(
    log_density: Callable[[Index, list[Array]], Array], axes: Sequence[Array], n_rows: int
) -> Iterator[tuple[int, Table]]:
    """Yield each row with the table that it would get alone, but evaluate neighbours together."""
    refinements = [_refine(axes) for _ in range(n_rows)]
    steps = {row: next(refinement) for row, refinement in enumerate(refinements)}
    while wanted := {row: step for row, step in steps.items() if not isinstance(step, Table)}:
        steps = {row: refinements[row].send(found) for row, found in _evaluate(log_density, wanted)}
        yield from ((row, step) for row, step in steps.items() if isinstance(step, Table))


def _evaluate(
    log_density: Callable[[Index, list[Array]], Array], wanted: dict[int, list[Array]]
) -> Iterator[tuple[int, Array]]:
    """Yield the values that each row wants, from the union of their axes where that is cheaper."""
    rows = list(wanted)
    union = [np.unique(np.concatenate(axes)) for axes in zip(*wanted.values(), strict=True)]
    together = _size(union) * (1 + _ROW_COST * (len(rows) - 1))
    if together > sum(map(_size, wanted.values())) or (
        len(rows) > 1 and len(rows) * _size(union) > _MOST_ENTRIES[3]
    ):
        for half in (rows[: len(rows) // 2], rows[len(rows) // 2 :]):
            yield from _evaluate(log_density, {row: wanted[row] for row in half})
        return
    for row, values in zip(rows, log_density(np.array(rows), union), strict=True):
        yield row, values[np.ix_(*map(np.searchsorted, union, wanted[row]))][None]


def _refine(first: Sequence[Array]) -> Refinement:
    axes = [np.union1d(axis, _middles(axis, ~steps_among(axis))) for axis in first]
    k = len(axes)
    values = yield list(axes)
    for _ in range(_MOST_ROUNDS):
        faults = find_faults(axes, _finite(values))
        splits = [_to_split(f, axis, _TOLERANCE[k]) for f, axis in zip(faults, axes, strict=True)]
        if k > 1 and values[0].size > _TRIM_ABOVE:
            for j, fault in enumerate(faults):
                start, end = _occupied(fault.live, splits[j])
                values = values.take(np.arange(start, end), j + 1)
                axes[j], splits[j] = axes[j][start:end], splits[j][start : end - 1]
        before = _size(axes)
        for j in range(k):
            middles = _middles(axes[j], splits[j])
            if k == 1:  # a round costs more than its knots, so what is far from done is quartered
                worst = splits[0] & (faults[0].errors > _FAR_FROM_DONE).any(0)
                ends = [axes[0][:-1][worst], axes[0][1:][worst]]
                quarters = (np.vstack(ends) + np.mean(ends, axis=0)) / 2
                middles = np.setdiff1d(np.append(middles, quarters), axes[0])
            wanted = [middles if i == j else axis for i, axis in enumerate(axes)]
            if len(middles) and _size(axes) + _size(wanted) <= _MOST_ENTRIES[k]:
                found = yield wanted
                knots = np.concatenate([axes[j], middles])
                order = np.argsort(knots)
                axes[j] = knots[order]
                values = np.concatenate([values, found], axis=j + 1).take(order, j + 1)
        if _size(axes) == before:
            break
    error = max(fault.errors.sum(1).max() for fault in faults)
    if error > _TOO_COARSE[k] or any(fault.hiding.any() for fault in faults):
        raise TooRoughError(
            "The posterior has finer structure than its quadrature can follow. Use parameters that "
            "are less correlated and near zero, a smoother prior, or a larger bandwidth."
        )
    yield Table(tuple(axes), _finite(values))


def _to_split(faults: Faults, knots: Array, tolerance: float) -> Mask:
    """Return the intervals that may hide a peak, and the worst of each row that errs too much."""
    errors = faults.errors[faults.errors.sum(1) > tolerance]
    ranked = np.sort(errors)
    spared = np.minimum((ranked.cumsum(1) < tolerance / 4).sum(1), ranked.shape[1] - 1)
    worst = (errors >= ranked[np.arange(len(ranked)), spared, None]).any(0)
    return (worst | faults.hiding) & ~steps_among(knots)


def _occupied(live: Mask, split: Mask) -> tuple[int, int]:
    """Return the range of knots that hold mass or will be refined, with room for stencils."""
    first, last = np.flatnonzero(live | np.append(split, False))[[0, -1]]
    return max(first - 2, 0), min(last + 3, len(live))


def _middles(knots: Array, chosen: Mask) -> Array:
    return (knots[:-1][chosen] + knots[1:][chosen]) / 2


def _size(axes: Sequence[Array]) -> int:
    return math.prod(map(len, axes))


def _finite(values: Array) -> Array:
    """Replace log 0 by a level that holds no mass."""
    empty = values == -np.inf
    if not empty.any():
        return values
    peaks = values.max(axis=tuple(range(1, values.ndim)), keepdims=True)
    return np.where(empty, peaks - _NOTHING, values)
