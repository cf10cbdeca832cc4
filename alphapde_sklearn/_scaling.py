"""Monotone maps of each observable, which tame skew, heavy tails and sentinels."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.special import ndtr, ndtri

from ._storage import Record
from ._typing import Array

# Knots lie this far apart in normal scores. Closer ones would copy the noise of the sample into
# the map; so would knots with fewer events beyond them.
_KNOT_SPACING, _EVENTS_BEYOND = 0.5, 10


def weighted_quantiles(column: Array, weights: Array, levels: Array) -> tuple[Array, Array]:
    """Return the sample's values at the levels, and the middle of each one's share of the CDF."""
    values, inverse = np.unique(column, return_inverse=True)
    masses = np.bincount(inverse, weights) / weights.sum()
    cumulative = np.cumsum(masses)
    # The offset keeps rounding from deciding a level that falls exactly between two values.
    found = np.minimum(np.searchsorted(cumulative, levels + 1e-10), len(values) - 1)
    return values[found], (cumulative - masses / 2)[found]


def robust_location_scale(X: Array, weights: Array) -> tuple[Array, Array]:
    """Return medians, and spreads that match a normal's deviation but ignore the outer 5%."""
    levels = np.array([0.05, 0.5, 0.95])
    low, median, high = np.transpose([weighted_quantiles(c, weights, levels)[0] for c in X.T])
    spread = np.where(high > low, (high - low) / 3.29, np.ptp(X, axis=0))
    return median, np.where(spread > 0, spread, 1.0)


@dataclass(frozen=True, eq=False)
class RankScaling(Record):
    """A smooth, strictly increasing map of each column to a standard normal."""

    knots: tuple[Array, ...]  # for each column (2, K): values, and their normal scores

    @classmethod
    def fit(cls, X: Array, weights: Array) -> "RankScaling":
        extreme = -ndtri(min(_EVENTS_BEYOND / len(np.unique(X, axis=0)), 0.1))
        scores = np.linspace(-extreme, extreme, 2 * int(np.ceil(extreme / _KNOT_SPACING)) + 1)
        knots = []
        for column in X.T:
            values, levels = weighted_quantiles(column, weights, ndtr(scores))
            if values[0] == values[-1]:  # nearly constant: only the extremes differ
                values, levels = weighted_quantiles(column, weights, np.array([0.0, 0.5, 1.0]))
            values, first = np.unique(values, return_index=True)
            knots.append(np.array([values, ndtri(np.clip(levels[first], 1e-15, 1 - 1e-15))]))
        return cls(tuple(knots))

    @cached_property
    def _curves(self) -> list[PchipInterpolator | None]:
        return [PchipInterpolator(*np.array(k)) if k.shape[1] > 1 else None for k in self.knots]

    def transform(self, X: Array) -> Array:
        result = np.zeros(X.shape)
        for j, ((values, scores), curve) in enumerate(zip(self.knots, self._curves, strict=True)):
            if curve is None:
                continue
            inside = np.clip(X[:, j], values[0], values[-1])
            # Beyond the knots the map grows ever more slowly, so that no value ends up far out.
            slopes = np.diff(scores) / np.diff(values)
            beyond = (X[:, j] - inside) * np.where(X[:, j] < inside, slopes[0], slopes[-1])
            result[:, j] = curve(inside) + np.arcsinh(np.arcsinh(beyond))
        return result
