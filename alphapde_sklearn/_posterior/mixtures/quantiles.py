"""CDFs and quantiles of one-dimensional Gaussian mixtures, given as arrays (q, m)."""

import numpy as np
from scipy.special import ndtr, ndtri

from ..._typing import Array

_MOST_STEPS = 200
_CONVERGED = 1e-7  # in kernel widths; Newton's last step squares it


def mixture_cdf(weights: Array, means: Array, stds: Array, points: Array) -> Array:
    """Return the mass of each row below its point, (q,)."""
    return np.einsum("qm,qm->q", weights, ndtr((points[:, None] - means) / stds))


def mixture_ppf(weights: Array, means: Array, stds: Array, masses: Array) -> Array:
    """Return where each row's CDF reaches its mass, (q,). Most accurate for the lower tail."""
    stds = np.broadcast_to(stds, means.shape)
    total = weights.sum(1)
    weights, target = weights / total[:, None], ndtri(masses / total)
    # The mixture's quantile lies between those of its components.
    bracket = means + stds * target[:, None]
    low, high = bracket.min(1), bracket.max(1)
    mean = (weights * means).sum(1)
    spread = np.sqrt((weights * ((means - mean[:, None]) ** 2 + stds**2)).sum(1))
    points = np.clip(mean + spread * target, low, high)
    tolerance = np.maximum(_CONVERGED * stds.min(1), 4 * np.spacing(np.abs(points)))
    rows = np.arange(len(points))
    for step in range(_MOST_STEPS):
        at = points[rows]
        z = (at[:, None] - means[rows]) / stds[rows]
        # On the probit scale a CDF is nearly a straight line, even far into its tails.
        probit = ndtri(np.minimum(np.einsum("qm,qm->q", weights[rows], ndtr(z)), 1.0))
        density = (weights[rows] / stds[rows] * np.exp(-0.5 * np.minimum(z * z, 1400))).sum(1)
        below = probit < target[rows]
        low[rows], high[rows] = np.where(below, at, low[rows]), np.where(below, high[rows], at)
        with np.errstate(all="ignore"):
            newton = at + (target[rows] - probit) * np.exp(-0.5 * probit**2) / density
        # An occasional bisection breaks Newton's cycles on the flats between peaks.
        usable = (low[rows] <= newton) & (newton <= high[rows]) & (step % 6 != 5)
        points[rows] = np.where(usable, newton, (low[rows] + high[rows]) / 2)
        settled = np.abs(newton - at) <= tolerance[rows]
        points[rows[settled]] = newton[settled]
        rows = rows[~settled & (high[rows] - low[rows] > tolerance[rows])]
        if not len(rows):
            break
    return points
