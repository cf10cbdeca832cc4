"""When the first held-out events show that a candidate is beaten (Maron and Moore, 1994)."""

import numpy as np

from ..._shared.statistics import effective_size
from ..._shared.typing import Array, Index

_FEWEST_UNITS = 50  # below this the mean of their gaps is too far from normal
_N_STANDARD_ERRORS = 2.5  # with normal gaps, a winner then fails one look in 160
_INDIFFERENCE = 0.005  # a lead in mean log posterior that is not worth more splits
# A leader's score this far below all that were seen, a twentieth of the density, marks a new kind
# of event. Milder failures on rare events go unnoticed, and can cost a lead of about 0.02.
_OUTLIER = 3.0


def uncertainty_if_beaten(
    scores: Array, leader: Array, weights: Array, units: Index
) -> float | None:
    """Return the uncertainty of a candidate's gap, if its first `scores` make a lead unlikely.

    The other arrays are about all events. Weights sum to one; different units are independent.
    """
    seen = len(scores)
    share = weights[:seen].sum()
    gaps = scores - leader[:seen]
    mean = weights[:seen] @ gaps / share
    unit_weights = np.bincount(units[:seen], weights[:seen]).astype(float)
    if not mean < 0 or effective_size(unit_weights) < _FEWEST_UNITS:
        return None
    # For independent units of variance s^2, the final mean less this one has the variance
    # s^2 [(1 - share)^2 W_seen / share^2 + W_rest], where W sums the units' squared weights.
    # That is `factor` times this mean's own; with equal weights, the finite-population 1 - share.
    rest = np.bincount(units[seen:], weights[seen:])
    factor = (1 - share) ** 2 + share**2 * (rest @ rest) / (unit_weights @ unit_weights)
    deviations = np.bincount(units[:seen], weights[:seen] * (gaps - mean)) / share
    error = np.linalg.norm(deviations) * np.sqrt(factor)
    # Where the leader fails on events still to come, the candidate may not.
    failures = np.maximum(leader[:seen].min() - _OUTLIER - leader[seen:], 0)
    margin = float(_N_STANDARD_ERRORS * error + weights[seen:] @ failures)
    return margin if mean + margin < _INDIFFERENCE else None
