"""How to move some events of a sample so that it becomes another sample.

A source often moves a peak, and leaves the continuum under it where it is. If a part of the events,
with the density g, moves by d, then the density f of an observable changes by

    f_after(x) - f(x) = g(x - d) - g(x),        0 <= g <= f

Given d, that is linear in g. Each nominal event then moves with the probability g / f, and can be
followed beyond the other sample, as if the user had moved it.

Matching quantiles (horizontal morphing; Read 1999) would move all events a little, and so distort
the peak beyond the simulated step. But it gives d: the quantiles move by D = d g / f.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import lsq_linear

from ....._shared.statistics import weighted_quantiles
from ....._shared.typing import Array

# The quantiles that give the distance. A peak with a tenth of the events spans five of them.
_LEVELS = np.arange(1, 48) / 48
_BINS = 96  # in which g is found; the time grows with their cube
# Of the second differences of g / f, against a bin's misfit. It settles what the equation leaves
# open, which is any pattern with the period d.
_SMOOTHING = 2.0
# The least weighted correlation of the gradients of flux and density. It is near one for a peak
# that shifts, and near zero for one that only widens.
_CORRELATED = 0.7
# Of a peak, over the range of the events. One that is wider cannot be told from a continuum that a
# source reshapes, or moves across a cut.
_WIDEST = 1 / 3


class Column(NamedTuple):
    """The known values of one observable, with weights that add up to one."""

    values: Array
    weights: Array

    @classmethod
    def of(cls, values: Array, weights: Array) -> "Column":
        known = ~np.isnan(values)
        return cls(values[known], weights[known] / (weights[known].sum() or 1.0))

    def quantiles(self, levels: Array) -> Array:
        return weighted_quantiles(self.values, self.weights, levels)[0]

    def shares(self, edges: Array) -> Array:
        """Return those of the bins between some edges. The outer bins hold what lies beyond."""
        bins = np.searchsorted(edges[1:-1], self.values)
        return np.bincount(bins, self.weights, len(edges) - 1).astype(float)


def partial_moves(x: Array, draws: Array, before: Column, after: Column) -> Array:
    """Return the moves (n,) of values x that turn one column into another, each zero or d.

    An event moves if its uniform draw is below its probability. Missing values stay.
    """
    if not (distance := distance_between(before, after)):
        return np.zeros(len(x))
    edges = _edges(before)
    fractions = moving_fractions(edges, before.shares(edges), after.shares(edges), distance)
    is_moved = (draws < fractions[np.searchsorted(edges[1:-1], x)]) & ~np.isnan(x)
    return distance * is_moved


def distance_between(before: Column, after: Column) -> float:
    """Return d, or zero if the columns show no peak that moves.

    The flux f D is d g. A continuum is smooth, so where g changes quickly, f changes by as much. So
    1 / d is the slope of a regression of the gradient of f on that of the flux, much as in optical
    flow (Lucas and Kanade 1981). Each level is weighted by the squared gradient of the flux, so
    that neither noise nor a sharp feature that stays has much say.
    """
    if not len(before.values) or not len(after.values):
        return 0.0
    start, end = before.quantiles(_LEVELS), after.quantiles(_LEVELS)
    spans = start[2:] - start[:-2]
    has_density = spans > 0  # a value that many events share has none
    x, density = start[1:-1][has_density], 1 / spans[has_density]
    flux = density * (end - start)[1:-1][has_density]
    is_high = np.abs(flux) > np.abs(flux).max(initial=0) / 2
    width = np.sum(1 / density[is_high]) / 2  # at half maximum; each span covers two levels
    if width > _WIDEST * (start[-1] - start[0]):
        return 0.0

    # The gradients are so scaled that their squares add up to the integral of gradient^2 / f.
    scales = np.sqrt(density[1:-1] * (x[2:] - x[:-2]))
    of_flux, of_density = ((each[2:] - each[:-2]) / scales for each in (flux, density))
    weights = of_flux**2
    square, covariance = weights @ of_flux**2, weights @ (of_flux * of_density)
    if covariance**2 <= _CORRELATED**2 * square * (weights @ of_density**2):
        return 0.0
    return float(square / covariance)


def moving_fractions(edges: Array, before: Array, after: Array, distance: float) -> Array:
    """Return g / f in each bin (B,), by least squares, given both samples' shares of the bins."""

    def below(limits: Array) -> Array:
        """Return how much of each bin lies below each limit, (B + 1, B)."""
        return ((limits[:, None] - edges[:-1]) / np.diff(edges)).clip(0, 1)

    limits = np.r_[-np.inf, edges[1:-1], np.inf]
    # Column j has the change of all shares if the whole of bin j moves.
    changes = np.diff(below(limits - distance) - below(limits), axis=0) * before
    # Poisson errors, scaled so that a bin of the mean share has its relative misfit.
    mean = 1 / len(before)
    errors = np.sqrt(mean * np.maximum((before + after) / 2, mean**2))
    curvatures = _SMOOTHING * np.diff(np.eye(len(before)), 2, axis=0)
    design = np.vstack([changes / errors[:, None], curvatures])
    targets = np.r_[(after - before) / errors, np.zeros(len(curvatures))]
    return lsq_linear(design, targets, bounds=(0, 1), method="bvls").x


def _edges(column: Column) -> Array:
    """Return bins whose widths go as 1 / sqrt(f), to resolve a peak and the continuum beside it."""
    quantiles = np.unique(column.quantiles((np.arange(4 * _BINS) + 0.5) / (4 * _BINS)))
    lengths = np.r_[0, np.cumsum(np.sqrt(np.diff(quantiles)))]
    return np.interp(np.linspace(0, lengths[-1], _BINS + 1), lengths, quantiles)
