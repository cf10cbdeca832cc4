"""Estimate, from its values alone, where a table needs more knots."""

import functools
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d

from ...._shared.statistics import along
from ...._shared.typing import Array, Mask
from .interpolation import CUBIC, combine, neighbours, stencils, steps_among

_DEPTH = 25.0  # a cell with this much less than all the mass, in logs, holds none
# By the number of parameters: the steps in log density that count as an error of 1e-3.
_STEEPEST = {1: 3.0, 2: 3.0, 3: 3.0, 4: 3.5}
# The most that the log density may bulge beside the highest knot, which callers take for the mode.
_TOP_BULGE = {1: 0.03, 2: 0.125, 3: 1.0, 4: 1.0}
# A peak with heavy tails towers over the knots beside it, by up to this many of their errors.
_CUSP = 1000.0


class Faults(NamedTuple):
    """What is wrong along one axis of q distributions."""

    errors: Array  # (q, G - 1): the share of mass, or of variance, that each interval may misplace
    hiding: Mask  # (G - 1,): where a peak may lie between knots
    live: Mask  # (G,): the knots at which any row may have mass


def find_faults(axes: list[Array], values: Array) -> list[Faults]:
    """Return the faults of each axis, for finite log densities (q, G_1, ..., G_k)."""
    k, every = len(axes), tuple(range(1, len(axes) + 1))
    cells = [along(_cell_widths(axis), j, k + 1) for j, axis in enumerate(axes, 1)]
    shares = functools.reduce(np.add, map(np.log, cells), values)
    shares = shares - shares.max(every, keepdims=True)
    masses = np.exp(np.maximum(shares, -700.0))
    totals = masses.sum(every, keepdims=True)
    masses /= totals
    shares -= np.log(totals)

    crests = [_crests(values, j) for j in every]
    summits = functools.reduce(np.logical_and, crests)
    shapes = [_shape(values, j, axis, crests[j - 1], summits) for j, axis in enumerate(axes, 1)]
    live = shares + sum(_at_knots(rise, j) for j, (_, rise) in enumerate(shapes, 1)) > -_DEPTH
    top = (values == values.max(every, keepdims=True)) & (masses > 1e-3)
    faults = []
    for j, (axis, (error, rise)) in enumerate(zip(axes, shapes, strict=True), 1):
        others = tuple(i for i in every if i != j)
        widths = np.diff(axis)
        errors = (np.maximum(*neighbours(masses / cells[j - 1], j)) * error).sum(others) * widths
        hiding = (rise > 1) & np.logical_or(*neighbours(live, j))
        hiding |= (rise > _TOP_BULGE[k]) & np.logical_or(*neighbours(top, j))
        weights = _leverage(axis, masses.sum(others))
        faults.append(Faults(errors * weights, hiding.any((0, *others)), live.any((0, *others))))
    return faults


def _shape(values: Array, j: int, knots: Array, crests: Mask, summits: Mask) -> tuple[Array, Array]:
    """Return each interval's relative error, and how far the truth may rise above its ends."""
    middles = (knots[:-1] + knots[1:]) / 2
    cubic = combine(values, j, *stencils(knots, middles, CUBIC, spare=1))
    quintic = combine(values, j, *stencils(knots, middles, CUBIC + 2))
    left, right = neighbours(values, j)
    miss, bulge = np.abs(quintic - cubic), cubic - (left + right) / 2
    steep = np.minimum((np.abs(right - left) + 3 * np.abs(bulge)) / _STEEPEST[values.ndim - 1], 3.0)
    steep *= steep * steep
    cusps = np.logical_or(*neighbours(summits, j)) & (miss > 0.5)
    rise = np.maximum(bulge, 0) + miss * np.where(cusps, _CUSP, 2.0)
    # A density that falls to zero at an end curves without limit there, and hides nothing.
    inner = np.zeros(len(middles))
    inner[CUBIC - 1 : 1 - CUBIC] = 1
    rise *= np.maximum(along(inner, j, values.ndim), np.logical_or(*neighbours(crests, j)))
    rise *= along(1.0 - steps_among(knots), j, values.ndim)
    return np.minimum(miss, 1.0) + 1e-3 * steep * steep, rise


def _cell_widths(knots: Array) -> Array:
    padded = np.concatenate([knots[:1], knots, knots[-1:]])
    return (padded[2:] - padded[:-2]) / 2


def _crests(values: Array, j: int) -> Mask:
    """Return the knots that are no lower than their neighbours along an axis."""
    return values >= maximum_filter1d(values, 3, axis=j, mode="nearest")


def _at_knots(rise: Array, j: int) -> Array:
    """Return the larger value of the intervals on either side of each knot."""
    padded = np.concatenate([rise.take([0], j), rise, rise.take([-1], j)], axis=j)
    return np.maximum(*neighbours(padded, j))


def _leverage(knots: Array, masses: Array) -> Array:
    """Return (1 + z^2) / 2 for each interval, by which its mass also counts in the variance."""
    places = (knots - knots[0]) / (knots[-1] - knots[0])
    squares = (places - (masses @ places)[:, None]) ** 2
    variance = (masses * (squares + _cell_widths(places) ** 2 / 12)).sum(1, keepdims=True)
    return (1 + np.minimum(*neighbours(squares, 1)) / np.maximum(variance, 1e-200)) / 2
