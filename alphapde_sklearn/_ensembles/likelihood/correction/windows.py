"""Means over simulated events as they would be at one point u, by local quadratic regression.

This is LOESS (Cleveland and Devlin 1988), with its span chosen by Lepski's method: a window may be
as wide as no narrower one contradicts.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from ...._shared.statistics import spacings, totals
from ...._shared.typing import Array
from ...templates.density.basis import Dictionary
from ...templates.samples import Sample

_FEWEST, _EVENTS_PER_TERM = 400, 30  # in a window; fewer give no reliable estimate of its noise
_MARGIN = 1.2  # a window's radius over the distance of its last event, which thus keeps some weight
_VALUES_REACHED = 2.2  # the least radius, in spacings of discrete values: three fix a parabola
_RIDGE = 1e-7  # on slopes and curvatures, so that those which the events do not fix are zero
_OCTILES = np.arange(1, 8) / 8  # at which windows must agree on a distribution
_FALSE_ALARM = 0.002  # the chance that noise passes for a contradiction between two windows


class Estimate(NamedTuple):
    """A local regression of q statistics of m events."""

    mean: Array  # (q,)
    operator: Array  # (T, m): from the events' values to the coefficients
    coefficients: Array  # (T, q): of the constant, the slopes and the curvatures in u
    misfit: float  # in deviations, between the two narrowest windows

    @property
    def weights(self) -> Array:
        """Those of the events in the mean, (m,). They add up to one, and some are negative."""
        return self.operator[0]


class Windows:
    """Nested windows about a point, each with twice the events of the last.

    `rows` are the events of the widest, which holds about `most` of them.
    """

    def __init__(self, sample: Sample, point: Array, most: int) -> None:
        k, self.point = sample.u.shape[1], point
        self.terms = Dictionary.polynomials(k, 2)
        distances = np.linalg.norm(sample.u - point, axis=1)
        counts = [min(most, len(distances))]
        while k and counts[0] >= 2 * max(_FEWEST, _EVENTS_PER_TERM * len(self.terms)):
            counts.insert(0, counts[0] // 2)
        least = _VALUES_REACHED * spacings(sample.u[:2000]).max(initial=0) + 1e-12
        lasts = np.array(counts) - 1
        radii = np.unique(np.maximum(_MARGIN * np.partition(distances, lasts)[lasts], least))
        if k and counts[-1] == len(distances):
            radii = np.append(radii, 3 * radii[-1])  # all events alike
        self.rows = np.flatnonzero(distances < radii[-1]) if k else np.arange(counts[0])
        self._table = self.terms(sample.u[self.rows] - point)
        self._groups = sample.groups[self.rows]
        self._reused = sample.groups.max() + 1 < len(sample.groups)
        reach = np.minimum(distances[self.rows] / radii[:, None], 1)
        tricube = 1 - reach * reach * reach
        self._kernels = tricube * tricube * tricube * sample.weights[self.rows]
        self._inverses = [self._inverse(*each) for each in zip(self._kernels, radii, strict=True)]
        self.weights = np.array([each[0] for each in self._inverses]) @ self._table * self._kernels

    def _inverse(self, kernel: Array, radius: float) -> Array:
        inside = np.flatnonzero(kernel)
        degrees, table = self.terms.powers.sum(1), self._table[:, inside]
        ridge = _RIDGE * degrees**4 * min(radius, 2) ** (2 * degrees) * np.abs(kernel).sum()
        return np.linalg.inv((table * kernel[inside]) @ table.T + np.diag(ridge))

    def estimate(self, values: Array, scores: bool = False) -> Estimate:
        """Return the regression of values (q, m) in the least noisy window that may be used.

        `scores` may be strongly correlated, so they are tested in every direction, and their
        variances must agree between the windows too.
        """
        tested = values
        if scores:
            nearest = np.abs(self._kernels[0]) / np.abs(self._kernels[0]).sum()
            spread, axes = np.linalg.eigh((values * nearest) @ values.T)
            widths = np.sqrt(np.abs(spread) + 1e-12 * np.mean(values**2) + 1e-30)
            whitened = (axes / widths).T @ values
            tested = np.vstack([whitened, whitened**2])
        means, squares = self.weights @ tested.T, self.weights**2
        sizes = squares.sum(1, keepdims=True)
        noise = squares @ (tested**2).T - 2 * means * (squares @ tested.T) + sizes * means**2
        spreads = np.maximum(noise / sizes, 1e-12 * (1 + means**2))
        limit, misfits = -ndtri(_FALSE_ALARM / 2 / len(tested)), [0.0]
        for i in range(1, len(means)):
            # A narrow window may have missed a statistic's tails, and so understate its own noise.
            variances = sizes[:i] * np.maximum(spreads[:i], spreads[i])
            misfits.append(float(np.sqrt((means[:i] - means[i]) ** 2 / variances).max()))
        allowed = np.maximum.accumulate(misfits) < limit
        best = np.log(spreads * sizes)[allowed, : len(values)].sum(1).argmin()
        operator = self._inverses[best] @ (self._table * self._kernels[best])
        coefficients = operator @ values.T
        return Estimate(coefficients[0], operator, coefficients, max(misfits[:2]))

    def weights_for(self, values: Array) -> Array:
        """Return the weights that give one statistic (m,) its distribution at the point."""
        edges = np.quantile(np.nan_to_num(values), _OCTILES)
        return self.estimate(1.0 * (values > edges[:, None])).weights

    def residuals(self, estimate: Estimate, values: Array, u: Array) -> Array:
        """Return values (q, m) of events at u (m, k), less their regression."""
        return values - estimate.coefficients.T @ self.terms(u - self.point)

    def noise(self, contributions: Array) -> Array:
        """Return the covariance of a sum of weighted residuals (q, m). A reused event is one."""
        if self._reused:
            contributions = totals(self._groups, contributions.T).T
        return contributions @ contributions.T
