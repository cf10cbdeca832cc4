"""Means over simulated events as they would be at one point u, by local quadratic regression.

This is LOESS (Cleveland and Devlin 1988), with its span chosen by Lepski's method: a window may be
as wide as no narrower one contradicts.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree
from scipy.special import ndtri

from ...._shared.statistics import spacings, totals
from ...._shared.typing import Array, Index
from ...templates.density.basis import Dictionary
from ...templates.samples import Sample
from ...templates.shrinkage import shrinkage

_FEWEST, _EVENTS_PER_TERM = 400, 30  # in a window; fewer give no reliable estimate of its noise
_MARGIN = 1.2  # a window's radius over the distance of its last event, which thus keeps some weight
_VALUES_REACHED = 2.2  # the least radius, in spacings of discrete values: three fix a parabola
_RIDGE = 1e-7  # on slopes and curvatures, so that those which the events do not fix are zero
_OCTILES = np.arange(1, 8) / 8  # at which windows must agree on a distribution
_FALSE_ALARM = 0.002  # the chance that noise passes for a contradiction between two windows
# Deviations between the two narrowest windows that show a bias in the narrowest. A smaller
# difference is mostly the bias of the wider one, which is 16 times as large for a smooth function.
_UNRESOLVED = 5.0
_NEIGHBOURS = 16  # with which each event is paired: a twenty-fifth of the narrowest window at most
_CLEAR = 3.0  # deviations by which neighbours must agree to show a lack of fit


class Estimate(NamedTuple):
    """A local regression of q statistics of m events."""

    mean: Array  # (q,)
    operator: Array  # (T, m): from the events' values to the coefficients
    coefficients: Array  # (T, q): of the constant, the slopes and the curvatures in u
    unresolved: float  # the bias that the next window shows in the narrowest, in deviations
    misfit: Array  # (q, q): the covariance of the true means about the regression, if clear

    @property
    def weights(self) -> Array:
        """Those of the events in the mean, (m,). They add up to one, and some are negative."""
        return self.operator[0]


def best_window(
    weights: Array, values: Array, wanted: int | None = None, errors: Array | None = None
) -> tuple[Index, Array]:
    """Return the least noisy window that no narrower one contradicts, and its unresolved bias.

    `weights` (W, m) give the mean in each window, from the narrowest on. `values` are (..., q, m),
    of which the noise of the first `wanted` counts. Both results have the shape (...). The noise is
    the values' scatter about their mean, unless `errors` of their shape give a draw of it.
    """
    means, squares = values @ weights.T, weights.T**2  # the former is (..., q, W)
    inverse_sizes = squares.sum(0)
    # The variance of one event in each window, sum_i w_i^2 (t_i - mean)^2 / sum_i w_i^2.
    if errors is None:
        scatter = values**2 @ squares - 2 * means * (values @ squares) + means**2 * inverse_sizes
    else:
        scatter = errors**2 @ squares
    variances = np.maximum(scatter / inverse_sizes, 1e-12 * (1 + means**2))

    # By how many deviations each window differs from a narrower one, at most.
    deviations = np.zeros((*values.shape[:-2], len(weights)))
    for i in range(1, len(weights)):
        # A narrow window may have missed a statistic's tails, and so understate its own noise.
        noise = inverse_sizes[:i] * np.maximum(variances[..., :i], variances[..., [i]])
        deviations[..., i] = np.sqrt((means[..., :i] - means[..., [i]]) ** 2 / noise).max((-2, -1))
    limit = -ndtri(_FALSE_ALARM / 2 / values.shape[-2])
    is_allowed = np.maximum.accumulate(deviations, axis=-1) < limit
    log_noise = np.log(variances * inverse_sizes)[..., :wanted, :].sum(-2)
    # No narrower window can vouch for the narrowest. If the next one contradicts it, the values
    # change on a finer scale still, and that difference is a measure of its bias.
    first = deviations[..., :2].max(-1)
    unresolved = first * shrinkage(first**2, _UNRESOLVED**2, power=2)
    return np.where(is_allowed, log_noise, np.inf).argmin(-1), unresolved


def lack_of_fit(u: Array, weights: Array, residuals: Array) -> Array:
    """Return the covariance (q, q) of the true means about a regression, or zero if none is seen.

    The residual r (q, m) of an event at u (m, k) is the regression's miss there, plus noise. Events
    that are neighbours in u share the miss, but not the noise. So over such pairs

        tau^2 = sum_ij w_i w_j r_i r_j / sum_ij w_i w_j

    This is the test of Zheng (1996), taken in each direction in which the r are uncorrelated. The
    versions of a reused event do share noise, but they lie at other values of u, and so far apart.
    """
    # A walk through the leaves keeps neighbours close, if a leaf is far smaller than `_NEIGHBOURS`.
    order = KDTree(u, leafsize=_NEIGHBOURS // 4).indices
    weights, residuals = weights[order], residuals[:, order]
    axes = np.linalg.eigh((residuals * np.abs(weights)) @ residuals.T)[1]
    terms = weights * (axes.T @ residuals)
    lags = range(1, _NEIGHBOURS + 1)
    products = np.hstack([terms[:, lag:] * terms[:, :-lag] for lag in lags])
    total = products.sum(1).clip(0)
    variances = total / sum(weights[lag:] @ weights[:-lag] for lag in lags)
    # Without a miss the products are uncorrelated, so their squares add up to the total's variance.
    chi2 = total**2 / ((products**2).sum(1) + 1e-300)
    kept = shrinkage(chi2, _CLEAR**2, power=2)
    return np.asarray((axes * variances * kept) @ axes.T)


class Windows:
    """Nested windows about a point, each with twice the events of the last.

    `rows` are the events of the widest, which holds about `most` of them.
    """

    def __init__(self, sample: Sample, point: Array, most: int) -> None:
        k, self.point = sample.u.shape[1], point
        self.terms = Dictionary.polynomials(k, 2)
        distances = np.linalg.norm(sample.u - point, axis=1)
        fewest = max(_FEWEST, _EVENTS_PER_TERM * len(self.terms))
        counts = [min(most, len(distances))]
        while k and counts[0] >= 2 * fewest:
            counts.insert(0, counts[0] // 2)
        self.narrower = counts[-2] if len(counts) > 1 else None  # the events of the next window
        least = _VALUES_REACHED * spacings(sample.u[:2000]).max(initial=0) + 1e-12
        lasts = np.array(counts) - 1
        radii = np.unique(np.maximum(_MARGIN * np.partition(distances, lasts)[lasts], least))
        if k and counts[-1] == len(distances):
            radii = np.append(radii, 3 * radii[-1])  # all events alike
        self.rows = np.flatnonzero(distances < radii[-1]) if k else np.arange(counts[0])
        self.table = self.terms(sample.u[self.rows] - point)
        is_reused = sample.groups.max() + 1 < len(sample.groups)
        self.groups = sample.groups[self.rows] if is_reused else None
        reach = np.minimum(distances[self.rows] / radii[:, None], 1)
        tricube = 1 - reach * reach * reach
        self._kernels = tricube * tricube * tricube * sample.weights[self.rows]
        self._inverses = [self._inverse(*each) for each in zip(self._kernels, radii, strict=True)]
        self.weights = np.array([each[0] for each in self._inverses]) @ self.table * self._kernels

    def _inverse(self, kernel: Array, radius: float) -> Array:
        inside = np.flatnonzero(kernel)
        degrees, table = self.terms.powers.sum(1), self.table[:, inside]
        ridge = _RIDGE * degrees**4 * min(radius, 2) ** (2 * degrees) * np.abs(kernel).sum()
        return np.linalg.inv((table * kernel[inside]) @ table.T + np.diag(ridge))

    def estimate(self, values: Array, scores: bool = False) -> Estimate:
        """Return the regression of values (q, m) in the least noisy window that may be used.

        `scores` may be strongly correlated, so they are tested in every direction, and their
        variances must agree between the windows too.
        """
        tested = self._whitened_with_squares(values) if scores else values
        best, unresolved = best_window(self.weights, tested, len(values))
        operator = self._inverses[best] @ (self.table * self._kernels[best])
        coefficients = operator @ values.T
        misfit: Array = np.zeros((len(values), len(values)))
        if scores and best == 0 and len(self.point):  # no narrower window vouches for this one
            inside = np.flatnonzero(self._kernels[0])
            residuals = values[:, inside] - coefficients.T @ self.table[:, inside]
            offsets = self.table[1 : 1 + len(self.point), inside].T
            misfit = lack_of_fit(offsets, self._kernels[0, inside], residuals)
        return Estimate(coefficients[0], operator, coefficients, float(unresolved), misfit)

    def _whitened_with_squares(self, values: Array) -> Array:
        """Return values (q, m) made uncorrelated in the narrowest window, then their squares."""
        nearest = np.abs(self._kernels[0]) / np.abs(self._kernels[0]).sum()
        variances, axes = np.linalg.eigh((values * nearest) @ values.T)
        widths = np.sqrt(np.abs(variances) + 1e-12 * np.mean(values**2) + 1e-30)
        whitened = (axes / widths).T @ values
        return np.vstack([whitened, whitened**2])

    def weights_for(self, values: Array) -> Array:
        """Return the weights that give one statistic (m,) its distribution at the point."""
        edges = np.quantile(np.nan_to_num(values), _OCTILES)
        return self.estimate(1.0 * (values > edges[:, None])).weights

    def residuals(self, estimate: Estimate, values: Array, u: Array) -> Array:
        """Return values (q, m) of events at u (m, k), less their regression."""
        return values - estimate.coefficients.T @ self.terms(u - self.point)

    def noise(self, contributions: Array) -> Array:
        """Return the covariance of a sum of weighted residuals (q, m). A reused event is one."""
        if self.groups is not None:
            contributions = totals(self.groups, contributions.T).T
        return contributions @ contributions.T
