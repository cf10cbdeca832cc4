"""Estimate a quantile at one value of alpha, from the events simulated near it."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._shared.inputs.parameters import LINEAR, Scales
from .._shared.statistics import effective_size, mean_and_std, spacings
from .._shared.typing import Array, Index, Mask

# With fewer events for each term and parameter, a window is fitted by a plane, not a quadratic.
_EVENTS_PER_TERM = 30
# A window starts at about this many events, and doubles until it errs by so many deviations.
_FEWEST_EVENTS, _OBJECTION = 150, 3.5
# The share of steady values below a quantile may curve by this much of share * (1 - share). For a
# Gaussian likelihood that allows a radius of one standard deviation, and a bias of 0.002.
_SLOW = 0.22
_WEAK = 0.2  # alpha explains at most this much of the variance of steady values
_FENCE = 5.0  # interquartile ranges beyond which a value does not pull harder on a trend


@dataclass(frozen=True, eq=False)
class Window:
    """A local polynomial regression on the events near one value of alpha, its centre."""

    rows: Index
    average: Array  # the weights of a plain local mean
    terms: Array  # (m, L); all but the first vanish at the centre
    n_lower: int  # the terms below the highest degree

    @classmethod
    def of(cls, rows: Index, z: Array, weights: Array) -> "Window":
        """Return the window of events at offsets z (m, k) within the unit ball."""
        average = weights * (1 - (z**2).sum(1))
        average /= average.sum()
        plane, (a, b) = np.column_stack([np.ones(len(z)), z]), np.triu_indices(z.shape[1])
        if (plane.shape[1] + len(a)) * z.shape[1] * _EVENTS_PER_TERM > effective_size(average):
            return cls(rows, average, plane, 1)
        return cls(rows, average, np.hstack([plane, z[:, a] * z[:, b]]), plane.shape[1])

    @cached_property
    def central(self) -> Array:
        """The weights that give the polynomial's value at the centre."""
        return self._smoother[0] / self._smoother[0].sum()

    @property
    def curvature(self) -> Array:
        """The weights that give how much the highest degree changes that value."""
        return self.central - self._fit(self.terms[:, : self.n_lower])[0]

    @cached_property
    def _smoother(self) -> Array:
        return self._fit(self.terms)

    def _fit(self, terms: Array) -> Array:
        """Return the matrix that takes values to their least-squares coefficients."""
        # The ridge drops the highest degree where alpha takes too few values to show it.
        ridge = np.diag(1e-6 * (np.arange(terms.shape[1]) >= self.n_lower))
        weighted = terms.T * self.average
        return np.linalg.pinv(weighted @ terms + ridge) @ weighted

    def quantile(self, values: Array, share: float) -> float:
        """Return the quantile at the centre, from the values of `rows`."""
        order = np.argsort(values)
        return float(values[order[np.argmax(np.cumsum(self.central[order]) >= share)]])

    def trend(self, values: Array) -> tuple[Array, float]:
        """Return the fit to the values of `rows`, less that at the centre, and its R^2."""
        low, high = np.quantile(values, [0.25, 0.75])
        tamed = np.clip(values, low - _FENCE * (high - low), high + _FENCE * (high - low))
        trend = self.terms[:, 1:] @ (self._smoother[1:] @ tamed)
        explained, total = mean_and_std(np.column_stack([trend, tamed]), self.average)[1] ** 2
        return trend, explained / total if total else 0.0


class BeltWindows:
    """The windows that a sample of events offers."""

    def __init__(self, y: Array, weights: Array, scales: Scales = LINEAR) -> None:
        z = scales.straight(y)
        # A window on a circle may reach over the seam, so the spread must not depend on it.
        sides = scales.start, scales.start + scales.period / 2
        std = np.minimum(*(mean_and_std(scales.near(z, at), weights)[1] for at in sides))
        self._scales, self._unit = scales, np.where(std > 0, std, np.inf)
        self._z, self._weights, self._size = z, weights, effective_size(weights)
        # Between discrete values, a quadratic needs three of them.
        self._least_radius = max(2.1 * float(np.linalg.norm(spacings(z) / self._unit)), 1e-300)

    def around(self, point: Array, widest: float) -> Iterator[tuple[float, Window]]:
        """Yield ever larger shares of the events, and their windows. Above 1, they flatten out."""
        centre = self._scales.straight(point)
        offsets = (self._scales.near(self._z, centre) - centre) / self._unit
        distances = np.linalg.norm(offsets, axis=1)
        steps = np.arange(int(np.log2(max(widest * self._size / _FEWEST_EVENTS, 1.0))), -1, -1)
        shares = widest / 2.0**steps
        radii = np.quantile(distances, np.minimum(shares, 1.0))
        radii = np.maximum(radii * np.maximum(shares ** (1 / len(point)), 1.01), self._least_radius)
        for share, radius in zip(shares, radii, strict=True):
            rows = np.flatnonzero(distances < radius)
            yield share, Window.of(rows, offsets[rows] / radius, self._weights[rows])

    def widest_below(self, values: Array, limit: float, point: Array, widest: float) -> float:
        """Return the largest share at which the values' mean stays below a limit, or 0."""
        windows = self.around(point, widest)
        return max((s for s, w in windows if w.average @ values[w.rows] < limit), default=0.0)

    def quantile(
        self, values: Array, point: Array, share: float, widest: float, *, steady: bool
    ) -> tuple[float, float]:
        """Return a quantile of the events' values at a point, and the share of events behind it.

        The window grows for as long as all narrower ones agree with its answer (Lepski's rule).
        `steady` values must be distributed nearly alike all over it; others lose their trend.
        """
        narrower: list[tuple[Array, Array]] = []
        found = [(np.nan, 0.0)]
        for size, window in self.around(point, widest):
            trend, strength = window.trend(values[window.rows])
            local = values[window.rows] - (0.0 if steady else trend)
            trial = window.quantile(local, share)
            if steady and (
                strength > _WEAK or _differs(window.curvature, local < trial, 0.0, share, _SLOW)
            ):
                break
            if any(
                _differs(weights, other < trial, share, share) > 0
                or _differs(weights, other <= trial, share, share) < 0
                for weights, other in narrower
            ):
                # The last one's bias may only just have hidden in the noise.
                return found[max(len(found) - 2, 1)]
            narrower.append((window.central, local))
            found.append((trial, size))
        return found[-1]


def _differs(weights: Array, below: Mask, expected: float, share: float, margin: float = 0) -> int:
    """Return the sign of a weighted share's excess, if that is beyond noise and the margin."""
    variance, excess = share * (1 - share), float(weights @ below) - expected
    slack = max(_OBJECTION * float(variance * weights @ weights) ** 0.5, margin * variance)
    return int(np.sign(excess)) if abs(excess) > slack else 0
