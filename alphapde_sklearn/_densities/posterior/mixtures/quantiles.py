"""CDFs and quantiles of one-dimensional Gaussian mixtures, given as arrays (q, m)."""

import numpy as np
from scipy.special import ndtr, ndtri

from ...._shared.typing import Array, Index
from ...sums.twins import Twin

_MOST_STEPS = 200
_BRACKET = 1e-7  # in kernel widths; a bracket this narrow ends the search


def mixture_cdf(weights: Array, means: Array, stds: Array, points: Array) -> Array:
    """Return the mass of each row below its point, (q,)."""
    if normal_sums.compiled:
        scales = np.ones(means.shape[1]) / stds
        return normal_sums(weights, means, scales, np.arange(len(points)), points)[0]
    return np.einsum("qm,qm->q", weights, ndtr((points[:, None] - means) / stds))


@Twin
def normal_sums(weights: Array, means: Array, scales: Array, rows: Index, points: Array) -> Array:
    """Return the CDF of rows at their points, and sqrt(2 pi) times their density, (2, n).

    `scales` (q or 1, m) are one over the standard deviations.
    """
    weights, scales = weights[rows], scales[rows % len(scales)]
    z = (points[:, None] - means[rows]) * scales
    terms = ndtr(z), scales * np.exp(-0.5 * np.minimum(z * z, 1400))
    return np.array([np.einsum("qm,qm->q", weights, term) for term in terms])


def mixture_ppf(weights: Array, means: Array, stds: Array, masses: Array, error: float) -> Array:
    """Return where each row's CDF reaches its mass, to within `error` kernel widths, (q,).

    It is most accurate for the lower tail.
    """
    scales, total = np.ones(means.shape[1]) / stds, weights.sum(1)
    stds = np.broadcast_to(stds, means.shape)
    target = ndtri(masses / total)
    # The mixture's quantile lies between those of its components.
    bracket = means + stds * target[:, None]
    low, high = bracket.min(1), bracket.max(1)
    mean = np.einsum("qm,qm->q", weights, means) / total
    variance = sum(np.einsum("qm,qm,qm->q", weights, a, a) for a in (means - mean[:, None], stds))
    points = np.clip(mean + np.sqrt(variance / total) * target, low, high)
    narrowest = stds.min(1)
    tolerance = np.maximum(_BRACKET * narrowest, 4 * np.spacing(np.abs(points)))
    # A step of Newton's method leaves an error of its own square.
    last_step = np.maximum(np.sqrt(error) * narrowest, tolerance)
    rows = np.arange(len(points))
    for step in range(_MOST_STEPS):
        at = points[rows]
        cdf, density = normal_sums(weights, means, scales, rows, at) / total[rows]
        # On the probit scale a CDF is nearly a straight line, even far into its tails.
        probit = ndtri(np.minimum(cdf, 1.0))
        below = probit < target[rows]
        low[rows], high[rows] = np.where(below, at, low[rows]), np.where(below, high[rows], at)
        with np.errstate(all="ignore"):
            newton = at + (target[rows] - probit) * np.exp(-0.5 * probit**2) / density
        # An occasional bisection breaks Newton's cycles on the flats between peaks.
        usable = (low[rows] <= newton) & (newton <= high[rows]) & (step % 6 != 5)
        points[rows] = np.where(usable, newton, (low[rows] + high[rows]) / 2)
        settled = np.abs(newton - at) <= last_step[rows]
        points[rows[settled]] = newton[settled]
        rows = rows[~settled & (high[rows] - low[rows] > tolerance[rows])]
        if not len(rows):
            break
    return points
