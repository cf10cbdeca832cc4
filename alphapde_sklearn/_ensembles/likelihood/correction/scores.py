"""The mixture p = sum_s f_s p_s(x | u) of one event, and the derivatives of its logarithm.

The parameters are u and the `free` shares f_s of backgrounds. The signal has the rest.
"""

import numpy as np

from ...._shared.typing import Array, Index
from ...templates.densities import Expansion

_HIGHEST_LOG_RATIO = 600.0  # of signal to background, whose exponential is still finite


def log_mixture(log_signal: Array, which: Index, log_backgrounds: Array, shares: Array) -> Array:
    """Return log p, (G, n), at shares (G, 1 + B) and at the rows `which` of log_signal (U, n).

    A source may push a share below zero. With p = plus - minus, p is then continued as
    plus^2 / (plus + minus), which has the same slope there and stays positive.
    """
    if not len(log_backgrounds):
        return log_signal[which]
    level = log_backgrounds.max(0)
    backgrounds, ratios = np.exp(log_backgrounds - level), log_signal - level
    excess = np.maximum(ratios - _HIGHEST_LOG_RATIO, 0)
    signal = np.exp(ratios - excess)[which]

    def log_sum(shares: Array) -> Array:
        return np.log(shares[:, :1] * signal + shares[:, 1:] @ backgrounds + 1e-300)

    found = log_sum(shares.clip(0))
    if shares.min() < 0:
        found = 2 * found - log_sum(np.abs(shares))
    return found + (level + excess)[which]


def scores(events: Expansion, shares: Array, free: Index) -> Array:
    """Return the score psi = grad log p of each event, (k + F, n)."""
    ratios = _ratios(events, shares)
    return np.vstack([shares[0] * ratios[0] * events.gradients, ratios[free] - ratios[0]])


def summed_hessian(events: Expansion, shares: Array, free: Index, weights: Array) -> Array:
    """Return sum_i w_i Hess log p_i, which is sum_i w_i (Hess p_i / p_i - psi_i psi_i')."""
    psi, gradients = scores(events, shares, free), events.gradients
    weighted, k = weights * _ratios(events, shares)[0], len(gradients)
    total = -(psi * weights) @ psi.T
    total[:k, :k] += shares[0] * (events.hessians @ weighted + (gradients * weighted) @ gradients.T)
    total[k:, :k] -= gradients @ weighted
    total[:k, k:] -= (gradients @ weighted)[:, None]
    return total


def _ratios(events: Expansion, shares: Array) -> Array:
    """Return p_s / p, (1 + B, n)."""
    densities = np.exp(events.log_densities - events.log_densities.max(0))
    return densities / (shares @ densities)
