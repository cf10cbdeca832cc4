"""Asimov data: simulated events, weighted so that they stand for data at one point.

Each background counts by its share. The signal counts by local regression, and each of its events
gives a statistic as taken at that event's own u. That mean changes slowly with u, however sharp
the response.
"""

import copy
from typing import NamedTuple

import numpy as np

from ...._shared.typing import Array, Index
from ...templates.shrinkage import shrinkage
from ..calibration import Calibrated, Evaluated
from .windows import Estimate, Windows

# A flexible density errs in detail too fine for a wide window, and too small for a narrow one to
# see. On the problems of benchmarks/many_parameters.py, a window of half the events errs least.
_WIDEST = 0.5
_FEW = 2000  # events; so few train no such detail, and may all be used
# Let that bias grow in proportion to a window's share s of the events, while its variance falls as
# 1 / s. Then a s^2 + b / s is least where a s^2 = b / (2 s): the squared bias is half the variance.
_BIAS_AT_BEST = 0.5
# The log of a factor of two in information. Windows that are duller than the point by less give
# errors that cover; by a factor of five, they miss a small decay rate by three errors.
_DULL = 0.7


class Moments(NamedTuple):
    """Those of q statistics of one event."""

    mean: Array  # g, (q,)
    variance: Array  # V, (q, q)
    noise: Array  # N, (q, q): the covariance of the mean, from the finite simulation
    estimates: list[Estimate]  # for each sample
    residuals: list[Array]

    def sensitivity(self, shares: Array, free: Index, derivative: Array) -> Array:
        """Return H: how the mean changes with the true u, then with the free shares, (q, p).

        The signal's regression follows both the events and the point at which the statistics are
        taken. So the mean `derivative` (q, k) of the statistics in that point is taken off.
        """
        signal = self.estimates[0]
        gradient = signal.coefficients[1 : 1 + derivative.shape[1]].T - derivative
        contrasts = [self.estimates[s].mean - signal.mean for s in free]
        return np.column_stack([shares[0] * gradient, *contrasts])


class Asimov:
    """The simulation at a point u and at the samples' shares, from about `most` events of each.

    Every measurement compares its events with these. `expected` also measures such events in place
    of observed ones, and then their `Ensemble` has a `truth`.
    """

    def __init__(self, calibration: Calibrated, u: Array, shares: Array, most: float) -> None:
        self.calibration, self.u, self.shares = calibration, u, shares
        self._most = int(most)
        self.windows = [self.windows_of(each) for each in calibration.nominal]
        while self.windows[0].narrower and self.dullness(self.windows[0].weights[-1]).any():
            self.windows[0] = Windows(calibration.nominal[0].sample, u, self.windows[0].narrower)

    def dullness(self, weights: Array) -> Array:
        """Return how much more events say of each u_j at the point than in a window of the signal.

        A window of duller events cannot see a flexible density's bias at the point: their scores
        are small and quiet, so they vouch for a mean of zero. The result (k,) is the regression of
        `log_information` by the `weights` of one of `windows[0]`, less its plain mean there. A
        small difference counts as zero.
        """
        signal, inside = self.calibration.nominal[0], np.flatnonzero(weights)
        if signal.expansion is None or not self.calibration.is_flexible:
            return np.zeros(len(self.u))
        scores = signal.expansion.gradients[:, self.windows[0].rows[inside]]
        logs = log_information(scores)
        excess = (logs @ weights[inside] - logs.mean(1)).clip(0)
        return excess * shrinkage(excess**2, _DULL**2, power=2)  # a soft threshold, not a test

    def narrowed(self) -> "Asimov | None":
        """Return these data without the signal's widest window, or None if it has only one."""
        if (most := self.windows[0].narrower) is None:
            return None
        narrower = copy.copy(self)
        signal = Windows(self.calibration.nominal[0].sample, self.u, most)
        narrower.windows = [signal, *self.windows[1:]]
        return narrower

    def windows_of(self, events: Evaluated, point: Array | None = None) -> Windows:
        """Return the windows of a sample about the point of these data, or about another."""
        point = self.u if point is None else point
        k, most = events.at.shape[1], self._most
        if k and self.calibration.is_flexible:
            most = min(most, max(int(_WIDEST * len(events.at)), _FEW))
        return Windows(events.sample, point[:k], most)

    def moments(self, values: list[Array], scores: bool = False) -> Moments:
        """Return the moments of statistics, given their values (q, m) in each sample's windows."""
        estimates, residuals = [], []
        second, noise = np.zeros((2, len(values[0]), len(values[0])))
        each = zip(self.calibration.nominal, self.windows, values, self.shares, strict=True)
        for events, windows, statistics, share in each:
            estimate = windows.estimate(statistics, scores)
            estimates.append(estimate)
            residuals.append(windows.residuals(estimate, statistics, events.at[windows.rows]))
            weights = share * estimate.weights
            second += (statistics * weights) @ statistics.T
            squared_bias = self._squared_bias(events, estimate) if scores else 0.0
            noise += (1 + squared_bias) * windows.noise(weights * residuals[-1])
        mean = self.shares @ np.array([estimate.mean for estimate in estimates])
        return Moments(mean, positive(second - np.outer(mean, mean)), noise, estimates, residuals)

    def _squared_bias(self, events: Evaluated, estimate: Estimate) -> float:
        """Return the squared bias that is left in a sample's mean score, over its variance.

        A narrower window than the best is taken to leave no less bias, and its variance is larger.
        """
        if not (events.at.size and self.calibration.is_flexible):
            return 0.0
        share = np.count_nonzero(estimate.weights) / len(events.at)
        return _BIAS_AT_BEST * min(share / _WIDEST, 1.0)


def log_information(scores: Array) -> Array:
    """Return log score^2, whose mean is the logarithm of the information, up to a constant.

    Unlike the mean of score^2, that mean is not led by a few events. The floor keeps it finite.
    """
    return np.log(scores**2 + 1e-12)


def positive(matrix: Array, reflect: bool = True) -> Array:
    """Return a symmetric matrix with its negative eigenvalues reflected, or else set to zero."""
    unit = np.sqrt(np.abs(np.diag(matrix))) + 1e-150
    unit = np.outer(unit, unit) if reflect else np.ones_like(matrix)
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2 / unit)
    return (vectors * (np.abs(values) if reflect else values.clip(0))) @ vectors.T * unit
