"""Summaries of a periodic parameter, from curves of its density over one period."""

import numpy as np

from ..._shared.inputs.parameters import Scales
from ..._shared.typing import Array
from .curves import Curves
from .tables.interpolation import quadrature

MEAN, STD, OPPOSITE, QUANTILES = range(4)  # the columns of a summary


def circular_summary(curves: Curves, circle: Scales, levels: Array) -> Array:
    """Return mean, standard deviation, the CDF opposite the mean, and quantiles from there.

    With E exp(i theta) = R exp(i mean), the deviation is sqrt(-2 log R), which for a wrapped normal
    is its own width (Mardia and Jupp 2000, section 3.4). The shape is (q, 3 + Q).
    """
    radian = circle.period / (2 * np.pi)
    nodes, weights = quadrature(curves.knots, 2)
    angles = (nodes - circle.start) / radian
    # A straight line takes the nodes between two knots to the same nodes between their heights.
    masses = weights * quadrature(curves.heights, 2)[0] / curves.areas[:, None]
    direction = np.angle((masses * np.exp(1j * angles)).sum(1, keepdims=True))
    # 1 - R, in the form that keeps the digits of a narrow posterior
    spread = (2 * masses * np.sin((angles - direction) / 2) ** 2).sum(1, keepdims=True)
    std = radian * np.sqrt(-2 * np.log1p(-np.minimum(spread, 1 - 1e-16)))
    mean = circle.wrap(circle.start + radian * direction)
    opposite = curves.cdf(circle.wrap(mean + circle.period / 2))
    return np.hstack([mean, std, opposite, curves.ppf((opposite + levels) % 1)])


def circular_crps(curves: Curves, circle: Scales, y: Array) -> Array:
    """Return E d(alpha, y) - E d(alpha, alpha') / 2 for the arc length d (Grimit and others 2006).

    That is the integral, over the half circles H(t), of (P(H) - [y in H])^2. The shape is (q,).
    """
    half, ends = circle.period / 2, np.tile([0.0, 1.0], (len(y), 1))
    marks = (np.hstack([curves.knots, y]) - circle.start) % half
    t, weights = quadrature(circle.start + np.sort(np.hstack([marks, ends * half])), 2)
    miss = curves.cdf(t + half) - curves.cdf(t) - ((t < y) & (y < t + half))
    return (weights * miss**2).sum(1)
