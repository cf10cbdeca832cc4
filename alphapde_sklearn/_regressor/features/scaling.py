"""Monotone maps of each observable, which tame skew, heavy tails and sentinels."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.special import ndtr, ndtri

from ..._shared.runtime.storage import Record
from ..._shared.statistics import distinct_rows, sentinels_in, weighted_quantiles
from ..._shared.typing import Array

# Knots lie this far apart in normal scores. Closer ones would copy the noise of the sample into
# the map; so would knots with fewer events beyond them.
_KNOT_SPACING, _EVENTS_BEYOND = 0.5, 10


class RankScaling(Record, stored_as="RankScaling"):
    """A smooth, strictly increasing map of each column to a standard normal."""

    knots: tuple[Array, ...]  # for each column (2, K): values, and their normal scores

    @classmethod
    def fit(cls, X: Array, event_weights: Array) -> "RankScaling":
        extreme = -ndtri(min(_EVENTS_BEYOND / len(distinct_rows(X)[0]), 0.1))
        scores = np.linspace(-extreme, extreme, 2 * int(np.ceil(extreme / _KNOT_SPACING)) + 1)
        knots = []
        for column in X.T:
            seen = ~np.isnan(column)
            column, weights = (column[seen], event_weights[seen]) if seen.any() else np.ones((2, 1))
            values, levels = weighted_quantiles(column, weights, ndtr(scores))
            if values[0] == values[-1]:  # nearly constant: only the extremes differ
                values, levels = weighted_quantiles(column, weights, np.array([0.0, 0.5, 1.0]))
            elif np.diff(values).max() > np.ptp(values) / 4:
                values, levels = _beside_codes(column, weights, values, levels)
            values, first = np.unique(values, return_index=True)
            knots.append(np.array([values, ndtri(np.clip(levels[first], 1e-15, 1 - 1e-15))]))
        return cls(tuple(knots))

    @cached_property
    def _curves(self) -> list[PchipInterpolator | None]:
        return [PchipInterpolator(*np.array(k)) if k.shape[1] > 1 else None for k in self.knots]

    def transform(self, X: Array) -> Array:
        result = np.zeros(X.shape)
        for j, curve, inside, slope in self._split(X):
            # Beyond the knots the map grows ever more slowly, so that no value ends up far out.
            result[:, j] = curve(inside) + np.arcsinh(np.arcsinh((X[:, j] - inside) * slope))
        return result

    def log_slopes(self, X: Array) -> Array:
        """Return the log of the derivative of `transform` in each value, (n, d)."""
        result = np.zeros(X.shape)
        for j, curve, inside, slope in self._split(X):
            beyond = (X[:, j] - inside) * slope
            outer = slope / (np.hypot(1, beyond) * np.hypot(1, np.arcsinh(beyond)))
            result[:, j] = np.log(np.where(beyond == 0, curve(inside, 1), outer).clip(1e-300))
        return result

    def _split(self, X: Array) -> Iterator[tuple[int, PchipInterpolator, Array, Array]]:
        """Yield each column that varies, its curve, its values within the knots, and end slopes."""
        for j, ((values, scores), curve) in enumerate(zip(self.knots, self._curves, strict=True)):
            if curve is not None:
                inside = np.clip(X[:, j], values[0], values[-1])
                slopes = np.diff(scores) / np.diff(values)
                yield j, curve, inside, np.where(X[:, j] < inside, slopes[0], slopes[-1])


def _beside_codes(
    column: Array, weights: Array, values: Array, levels: Array
) -> tuple[Array, Array]:
    """Add knots at the ends of the real values, or the stretch to a code would flatten them."""
    coded = sentinels_in(column, weights)
    if not np.isin(values, column[coded]).any():
        return values, levels
    real = column[~coded]
    below = weights[column < real.min()].sum(), weights[column < real.max()].sum()
    ends, shares = weighted_quantiles(column, weights, np.array(below) / weights.sum())
    return np.append(values, ends), np.append(levels, shares)
