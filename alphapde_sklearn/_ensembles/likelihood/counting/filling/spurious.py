"""The spurious-signal test: simulated background, moved by each source, must give no signal.

The model holds a source's changes without their noise, and so may have lost some of what is real.
With r the simulated background less the model at the same value of the nuisance, a fit finds

    mu = sum_c a_c r_c,      a = row of mu in  I^-1 E / variances,      I = 1 + E E^T / variances

to first order, where E holds the effects of the parameters on the counts. The square of that is
averaged over each source's prior, and what is clear beyond its noise is added to mu's variance.
"""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import brentq

from ....._shared.typing import Array
from .changes import ShapeResponse

_CLEAR = 2.0  # errors of its own noise that a signal must exceed, which noise does once in twenty
_BRACKET = 1e6  # a factor either side of the variance that one cell with all the signal would need


def information_of(effects: Array, variances: Array) -> Array:
    """Return the Fisher information (P, P) of counts and of standard normal priors.

    Each row of `effects` (P, C) is the change of the counts by one prior width; mu's comes first.
    """
    return effects / variances @ effects.T + np.eye(len(effects))


def spurious_signals(
    responses: Sequence[dict[int, ShapeResponse]], yields: Array, effects: Array, variances: Array
) -> Array:
    """Return the signal that each source fakes, in errors of mu, (M,).

    `responses` has those of the samples that each source changes, by their number.
    """
    row = np.linalg.inv(information_of(effects, variances))[0]
    per_event = row @ effects / variances / np.sqrt(row[0])
    found = np.zeros(len(responses))
    for j, source in enumerate(responses):
        for s in source.keys() - {0}:
            knots, simulated, smoothed = source[s]
            prior = np.exp(-(knots**2) / 2)
            signals = yields[s] * (simulated - smoothed) @ per_event
            tallied = signals.T * np.sqrt(prior / prior.sum())
            square, noise = np.sum(tallied[0] ** 2), np.sum(tallied[1:] ** 2)
            if square > _CLEAR**2 * noise:  # the backgrounds' signals add up at worst
                found[j] += np.sqrt(square - noise)
    return found


def covering_variances(spurious: float, effects: Array, variances: Array) -> Array:
    """Return further variances of the counts (C,) that add a signal to the error, in quadrature.

    The `spurious` signal is in errors of mu. They are in proportion to the squared signal, so the
    cells that measure mu get them, and those that measure the nuisances do not.
    """
    shape = effects[0] ** 2

    def variance_of_mu(size: float) -> float:
        return float(np.linalg.inv(information_of(effects, variances + size * shape))[0, 0])

    plain = variance_of_mu(0.0)
    goal = plain * (1 + spurious**2)
    least, most = plain * spurious**2 / _BRACKET, plain * spurious**2 * _BRACKET
    if not variance_of_mu(least) < goal < variance_of_mu(most):  # the data say nothing of mu
        return 0 * shape
    log_size = brentq(lambda x: variance_of_mu(np.exp(x)) - goal, *np.log([least, most]), xtol=1e-3)
    return np.exp(log_size) * shape
