"""Asimov data: simulated events, weighted so that they stand for data at one point.

Each background counts by its share. The signal counts by local regression, and each of its events
gives a statistic as taken at that event's own u. That mean changes slowly with u, however sharp
the response.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...._shared.typing import Array, Index
from ..calibration import Calibrated, Evaluated, Variant
from .windows import Estimate, Windows

# Takes some rows of a sample, and returns q statistics of those m events, (q, m).
Statistic = Callable[[Evaluated, Index], Array]

# A flexible density errs in detail too fine for a wide window, and too small for a narrow one to
# see. On the problems of benchmarks/many_parameters.py, a window of half the events errs least. Its
# bias then adds about half to its variance, and a narrower one's adds less in proportion. A few
# thousand events train no such detail.
_WIDEST, _UNSEEN, _FEW = 0.5, 0.5, 2000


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
        slopes = signal.coefficients[1 : 1 + derivative.shape[1]].T - derivative
        contrasts = [self.estimates[s].mean - signal.mean for s in free]
        return np.column_stack([shares[0] * slopes, *contrasts])


class Asimov:
    """The simulation at a point u and at the samples' shares, from about `most` events of each."""

    def __init__(self, calibration: Calibrated, u: Array, shares: Array, most: float) -> None:
        self.calibration, self.u, self.shares = calibration, u, shares
        self._most = int(most)
        self.windows = [self._windows(each) for each in calibration.nominal]

    def _windows(self, events: Evaluated, point: Array | None = None) -> Windows:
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
        for events, windows, own, share in each:
            estimates.append(estimate := windows.estimate(own, scores))
            residuals.append(windows.residuals(estimate, own, events.at[windows.rows]))
            second += (own * (share * estimate.weights)) @ own.T
            unseen = _UNSEEN * (scores and events.at.size > 0 and self.calibration.is_flexible)
            unseen *= np.count_nonzero(estimate.weights) / len(events.at) / _WIDEST
            own_noise = windows.noise(share * estimate.weights * residuals[-1])
            noise += (1 + min(unseen, _UNSEEN)) * own_noise
        mean = self.shares @ np.array([estimate.mean for estimate in estimates])
        return Moments(mean, positive(second - np.outer(mean, mean)), noise, estimates, residuals)

    def effects(
        self, statistic: Statistic, moments: Moments, offsets: Array | None = None
    ) -> tuple[Array, Array]:
        """Return how V variations change the mean beyond their shifts, and the noise of that.

        Those are (q, V) and (V, q, q). The signal may be shifted further, by `offsets` (k, V).
        """
        q, count = len(moments.mean), len(self.calibration.variations)
        effects, noise = np.zeros((q, count)), np.zeros((count, q, q))
        for v, variants in enumerate(self.calibration.variations):
            for variant in variants:
                if offsets is not None and variant.which == 0:
                    at = variant.events.at + offsets[:, v]
                    variant = replace(variant, events=replace(variant.events, at=at))
                effect, own = self._effect(statistic, moments, variant)
                effects[:, v] += self.shares[variant.which] * effect
                noise[v] += self.shares[variant.which] ** 2 * own
        return effects, noise

    def _effect(
        self, statistic: Statistic, moments: Moments, variant: Variant
    ) -> tuple[Array, Array]:
        events, which = variant.events, variant.which
        nominal, windows = self.calibration.nominal[which], self.windows[which]

        def residuals(events: Evaluated, rows: Index) -> Array:
            values = statistic(events, rows)
            return windows.residuals(moments.estimates[which], values, events.at[rows])

        def mean_terms(at: Array, weights: Array) -> Array:
            return windows.terms(at - windows.point) @ weights

        def regression_noise(terms: Array) -> Array:
            """Return how each nominal event moves this combination of the coefficients."""
            return terms @ moments.estimates[which].operator * moments.residuals[which]

        if variant.paired:  # the difference is taken event by event, where their noise cancels
            rows = windows.rows
            ratios = events.sample.weights[rows] / nominal.sample.weights[rows]
            change = ratios * residuals(events, rows) - moments.residuals[which]
            found = windows.estimate(change)
            weights = found.weights / (found.weights @ ratios)
            after = mean_terms(events.at[rows], weights * ratios)
            before = mean_terms(nominal.at[rows], weights)
            noise = (change - found.mean[:, None]) * weights - regression_noise(after - before)
            return change @ weights, windows.noise(noise)
        # Another sample is compared where it was simulated, which may be at a single value.
        point = np.clip(windows.point, events.sample.u.min(0), events.sample.u.max(0))
        means, noises, terms = [], [], []
        for each in (events, nominal):
            own = self._windows(each, point)
            found = own.estimate(values := residuals(each, own.rows))
            means.append(found.mean)
            noises.append(own.noise(found.weights * (values - found.mean[:, None])))
            terms.append(mean_terms(each.at[own.rows], found.weights))
        shared = windows.noise(regression_noise(terms[0] - terms[1]))
        return means[0] - means[1], sum(noises, shared)


def positive(matrix: Array, reflect: bool = True) -> Array:
    """Return a symmetric matrix with its negative eigenvalues reflected, or else set to zero."""
    unit = np.sqrt(np.abs(np.diag(matrix))) + 1e-150
    unit = np.outer(unit, unit) if reflect else np.ones_like(matrix)
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2 / unit)
    return (vectors * (np.abs(values) if reflect else values.clip(0))) @ vectors.T * unit
