"""Local interpolation and Gauss-Legendre quadrature on uneven knots.

Two knots with next to nothing between them mark a step. No stencil reaches across one.
"""

import functools

import numpy as np

from ...._shared.typing import Array, Index, Mask

CUBIC = 4  # knots in a stencil
_STEP_WIDTH = 1e-9  # of the neighbouring intervals, or else a few roundings
_OVERSHOOT = 1.0  # how far a log density may rise above the knots on either side


def steps_among(knots: Array) -> Mask:
    """Return which intervals are steps, (G - 1,)."""
    widths = knots[1:] - knots[:-1]
    steps = widths <= 4 * np.spacing(np.abs(knots[1:]))
    steps[1:-1] |= widths[1:-1] < _STEP_WIDTH * np.minimum(widths[:-2], widths[2:])
    return steps


def intervals_of(knots: Array, points: Array) -> Index:
    """Return the interval that holds each point, or the nearest one."""
    return np.searchsorted(knots[1:-1], points)


def stencils(knots: Array, points: Array, size: int = CUBIC, spare: int = 0) -> tuple[Index, Array]:
    """Return the knots around each point, and their Lagrange weights, both (S, size).

    Unlike a spline, this does not let the huge values of a far tail ring through the peak. Between
    close steps fewer knots have weight: all that there are, less `spare`.
    """
    at, slots = intervals_of(knots, points), np.arange(size)
    steps = np.flatnonzero(steps_among(knots))
    if len(steps) or len(knots) < size + spare:
        piece, inside = np.searchsorted(steps, at), np.isin(at, steps)
        start = np.where(inside, at, np.append(0, steps + 1)[piece])
        end = np.where(inside, at + 2, np.append(steps + 1, len(knots))[piece])
        count = np.minimum(end - start - spare, size)
        first = np.clip(at + 1 - (count + 1) // 2, start, end - count)
        used = slots < count[:, None]
        index = first[:, None] + slots * used
    else:
        index = np.clip(at + 1 - size // 2, 0, len(knots) - size)[:, None] + slots
        used = np.ones((1, size), bool)
    near = knots[index]
    others = (slots[:, None] != slots) & used[:, None, :] & used[:, :, None]
    spans = np.where(others, near[:, :, None] - near[:, None, :], 1.0)
    ratios = (points[:, None] - near)[:, None, :] / spans
    return index, np.where(others, ratios, 1.0).prod(2) * used


def combine(values: Array, axis: int, index: Index, weights: Array) -> Array:
    """Apply stencils along one axis of an array."""
    n_knots = values.shape[axis]
    if n_knots > 200 or values.size < 8 * n_knots:  # a dense product would mostly multiply zeros
        moved = np.moveaxis(values, axis, -1)
        return np.moveaxis(np.einsum("...si,si->...s", moved[..., index], weights), -1, axis)
    places = (index + n_knots * np.arange(len(index))[:, None]).ravel()
    matrix = np.bincount(places, weights.ravel(), len(index) * n_knots).reshape(-1, n_knots)
    return np.moveaxis(np.tensordot(values, matrix, (axis, 1)), -1, axis)


def resample(values: Array, axis: int, knots: Array, points: Array) -> Array:
    """Interpolate a log density along one axis of an array, without inventing peaks."""
    result = combine(values, axis, *stencils(knots, points))
    left, right = neighbours(values, axis)
    limit = ceiling(np.maximum(left, right)).take(intervals_of(knots, points), axis)
    return np.minimum(result, limit, out=limit)


def ceiling(highest: Array, n_axes: int = 1) -> Array:
    """Return the most that interpolation may give beside knots of this height."""
    return highest + n_axes * _OVERSHOOT


def neighbours(values: np.ndarray, axis: int) -> tuple[np.ndarray, np.ndarray]:
    """Return views of the values at the start and at the end of each interval of an axis."""
    before = (slice(None),) * axis
    return values[(*before, slice(-1))], values[(*before, slice(1, None))]


_legendre = functools.cache(np.polynomial.legendre.leggauss)


def quadrature(knots: Array, order: int) -> tuple[Array, Array]:
    """Return nodes and weights with `order` nodes between neighbours on the knots' last axis."""
    nodes, weights = _legendre(order)
    halves, shape = np.diff(knots)[..., None] / 2, (*knots.shape[:-1], -1)
    points = knots[..., :-1, None] + halves * (nodes + 1)
    return points.reshape(shape), (halves * weights).reshape(shape)
