"""Gaussian process regression with a length scale for each column, which finds those that matter.

Equations are those of Rasmussen and Williams, Gaussian Processes for Machine Learning (2006).
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_solve, cholesky, lapack
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

from ..._densities.sums.tiles import CACHE_TILE, blocks
from ..._shared.runtime.storage import Record
from ..._shared.typing import Array, Index
from .inputs import Columns

# An L1 penalty on the inverse length scales, in nats. It sets those of useless columns to zero.
_PENALTY = 3.0
_EVALUATIONS = 30  # of the likelihood; later ones move the predictions by far less than their error
_LARGEST_INVERSE = 100.0  # inverse length scale, in units of a column's deviation
_SAME_PLACE = 1e-6  # in length scales; the rough term has a cusp there
_LEAST_LOG_NOISE = -14.0  # keeps the covariance matrix positive in float64
# The range and the start of the log of each variance: smooth, rough, linear and noise.
_LOG_LIMITS = [(-6.0, 6.0), (-14.0, 4.0), (-10.0, 3.0), (_LEAST_LOG_NOISE, 1.0)]
_LOG_STARTS = (-0.5, -1.0, -2.0, -2.0)
# The inverse length scales start from the better of these norms. The smooth start alone would
# explain a curve of many turns as noise, and stay there.
_STARTING_NORMS = (0.5, 8.0)


class Covariance(NamedTuple):
    """k(x, x') = smooth Matern_5/2(r) + rough Matern_1/2(r) + linear x.x' / d, plus noise.

    Here r = |inverse_lengths (x - x')|. Simulators need the first term, and real tables the second.
    """

    inverse_lengths: Array
    smooth: float
    rough: float
    linear: float
    noise: float


class GaussianProcess(Record, stored_as="GaussianProcess"):
    """The posterior mean of one target: Matern functions on each event, and a plane."""

    used: Index  # the columns of finite length scale
    inverse_lengths: Array
    centres: Array  # the training events, in units of the length scales
    heights: Array  # (2, events): of the smooth and of the rough function on each
    slopes: Array

    def predict(self, columns: Columns) -> Array:
        """Return the predictions, (n,)."""
        result = columns.normal @ self.slopes
        points = columns.normal[:, self.used] * self.inverse_lengths
        for rows in blocks(len(points), CACHE_TILE / len(self.centres)):
            smooth, rough, _ = _matern(points[rows], self.centres)
            result[rows] += smooth @ self.heights[0] + rough @ self.heights[1]
        return result


def condition(covariance: Covariance, x: Array, y: Array, noise_factors: Array) -> GaussianProcess:
    """Return the process given events x (n, d) and y (n,).

    The variance of each event's noise is that of the covariance, times its `noise_factors` (n,).
    """
    used = np.flatnonzero(covariance.inverse_lengths)
    inverse_lengths = covariance.inverse_lengths[used]
    centres = x[:, used] * inverse_lengths
    linear = covariance.linear / x.shape[1]
    matrix = linear * x @ x.T
    for rows in blocks(len(x), CACHE_TILE / len(x)):
        smooth, rough, _ = _matern(centres[rows], centres)
        matrix[rows] += covariance.smooth * smooth + covariance.rough * rough
    noise = np.maximum(covariance.noise * noise_factors, np.exp(_LEAST_LOG_NOISE))
    matrix[np.diag_indices(len(x))] += noise
    # mean(x) = k(x, events) (K + noise)^-1 y, which is eq. 2.25.
    factor = cholesky(matrix.T, lower=True, overwrite_a=True, check_finite=False)
    dual = cho_solve((factor, True), y, check_finite=False)
    heights = np.outer([covariance.smooth, covariance.rough], dual)
    slopes = linear * x.T @ dual
    return GaussianProcess(used, inverse_lengths, centres, heights, slopes)


def most_likely_covariance(x: Array, y: Array) -> Covariance:
    """Return the covariance of most marginal likelihood, for a target of unit spread."""
    d = x.shape[1]
    products = x @ x.T / d

    def cost(point: Array) -> tuple[float, Array]:
        """Return the penalised -log p(y) and its gradient, at (inverse lengths, log variances)."""
        inverse_lengths, variances = point[:d], np.exp(point[d:])
        smooth_variance, rough_variance, linear_variance, noise = variances
        scaled = x * inverse_lengths
        smooth, rough, r = _matern(scaled, scaled)
        matrix = smooth_variance * smooth + rough_variance * rough + linear_variance * products
        matrix[np.diag_indices(len(x))] += noise
        precision, log_determinant = _inverse(matrix)
        dual = precision @ y
        # -log p(y) = (y' K^-1 y + log det K) / 2 + constant, which is eq. 5.8.
        value = (y @ dual + log_determinant) / 2 + _PENALTY * inverse_lengths.sum()

        # Each `by_...` is a derivative of that value. The one in the entries of K is eq. 5.9, and
        # the rest follow by the chain rule.
        by_entry = (precision - np.outer(dual, dual)) / 2
        by_variance = [np.vdot(by_entry, term) for term in (smooth, rough, products)]
        by_variance.append(np.trace(by_entry))
        # With r^2 = 5 D for a pair's squared distance D, dk/dD is -5/6 (1 + r) exp(-r) for the
        # smooth term, and -5/2 exp(-r) / r for the rough one.
        inverse_r = np.divide(1, r, out=np.zeros(r.shape), where=r > _SAME_PLACE)
        dk_dD = -2.5 * rough * (smooth_variance / 3 * (1 + r) + rough_variance * inverse_r)
        by_distance = by_entry * dk_dD
        # D_ik = sum_j l_j^2 (x_ij - x_kj)^2 for inverse lengths l. Expanding the square gives the
        # derivative in l_j^2 without an array of all the differences.
        by_square = 2 * by_distance.sum(1) @ x**2 - 2 * (x * (by_distance @ x)).sum(0)
        by_inverse_length = 2 * inverse_lengths * by_square + _PENALTY
        by_log_variance = variances * by_variance
        return value, np.r_[by_inverse_length, by_log_variance]

    starts = [np.r_[np.full(d, norm / np.sqrt(d)), _LOG_STARTS] for norm in _STARTING_NORMS]
    start = min(starts, key=lambda point: cost(point)[0])
    bounds = [(0.0, _LARGEST_INVERSE)] * d + _LOG_LIMITS
    options = {"maxfun": _EVALUATIONS}
    point = minimize(cost, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options).x
    return Covariance(point[:d], *np.exp(point[d:]))


def _matern(first: Array, second: Array) -> tuple[Array, Array, Array]:
    """Return two correlations between points (n, d) and (m, d), and r, all (n, m).

    With r = sqrt(5) times the distance, the smooth one is the Matern 5/2 of eq. 4.17. The rough one
    is exp(-r), the Matern 1/2 with a length scale that lets the two share their exponential.
    """
    r = np.sqrt(5) * cdist(first, second)
    rough = np.exp(-r)
    return (1 + r + r * r / 3) * rough, rough, r


def _inverse(matrix: Array) -> tuple[Array, float]:
    """Return the inverse of a positive matrix, and the log of its determinant."""
    factor = cholesky(matrix.T, lower=True, overwrite_a=True, check_finite=False)
    log_determinant = 2 * np.log(np.diag(factor)).sum()
    lower = lapack.dpotri(factor, lower=True, overwrite_c=True)[0]
    inverse = lower + lower.T  # LAPACK fills one triangle; this counts the diagonal twice
    inverse[np.diag_indices(len(inverse))] /= 2
    return inverse, float(log_determinant)
