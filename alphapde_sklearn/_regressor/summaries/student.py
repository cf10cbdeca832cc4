"""Robust losses. Student's t judges networks and fits scales; the pseudo-Huber fits locations.

Least squares would spend a regression on the events that are worst determined. A likelihood weighs
each event by its own scale, and the heavy tails keep wild events from steering the fit.
"""

import numpy as np

from ..._shared.typing import Array

# Degrees of freedom: heavy enough for outliers, and about 0.01 nats from a normal's own likelihood.
_FREEDOM = 8
_HUBER_KNEE = 1.5  # scales; for normal errors, a location then loses 2% of its precision


def loss(errors: Array, log_scales: Array) -> Array:
    """Return -log t(errors / s) + log s, up to a constant."""
    residuals = errors * np.exp(-log_scales)
    return (_FREEDOM + 1) / 2 * np.log1p(residuals**2 / _FREEDOM) + log_scales


def robustness(residuals: Array) -> Array:
    """Return the factor w that makes the loss's derivative in a residual r equal to w r."""
    return (_FREEDOM + 1) / (_FREEDOM + residuals**2)


def huber_robustness(residuals: Array) -> Array:
    """Return the factor w of `robustness` for the pseudo-Huber loss, which is linear far out.

    Locations are fitted by this one. Student's would give up on a small group of events that lie
    far from the rest, such as exact zeros, even if the observables tell them apart.
    """
    return 1 / np.sqrt(1 + (residuals / _HUBER_KNEE) ** 2)
