"""Local cubic interpolation and Gauss-Legendre quadrature on uneven knots."""

import numpy as np

from ..._typing import Array, Index


def stencils(knots: Array, points: Array) -> tuple[Index, Array]:
    """Return the four knots around each point, and their Lagrange weights, both (S, 4).

    Unlike a spline, this does not let the huge values of a far tail ring through the peak.
    """
    first = np.clip(np.searchsorted(knots, points) - 2, 0, len(knots) - 4)
    index = first[:, None] + np.arange(4)
    near = knots[index]
    others = ~np.eye(4, dtype=bool)
    spans = np.where(others, near[:, :, None] - near[:, None, :], 1.0)
    ratios = (points[:, None] - near)[:, None, :] / spans
    return index, np.where(others, ratios, 1.0).prod(2)


def resample(values: Array, axis: int, knots: Array, points: Array) -> Array:
    """Interpolate along one axis of an array."""
    index, weights = stencils(knots, points)
    if len(knots) > 200:  # the dense product would mostly multiply zeros
        moved = np.moveaxis(values, axis, -1)
        return np.moveaxis(np.einsum("...si,si->...s", moved[..., index], weights), -1, axis)
    matrix = np.zeros((len(points), len(knots)))
    np.put_along_axis(matrix, index, weights, axis=1)
    return np.moveaxis(np.tensordot(values, matrix, (axis, 1)), -1, axis)


def quadrature(knots: Array, order: int) -> tuple[Array, Array]:
    """Return nodes and weights with `order` nodes between neighbouring knots."""
    nodes, weights = np.polynomial.legendre.leggauss(order)
    halves = np.diff(knots)[:, None] / 2
    return (knots[:-1, None] + halves * (nodes + 1)).ravel(), (halves * weights).ravel()
