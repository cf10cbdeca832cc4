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
    """A smooth, strictly increasing map of each column to a standard normal.

    The quantile at level p is mapped to the normal score Phi^-1(p) at a few knots, and a monotone
    cubic (PCHIP) joins those. Unlike a map through every event, it has a useful derivative.
    """

    knots: tuple[Array, ...]  # for each column (2, K): values, and their normal scores

    @classmethod
    def fit(cls, X: Array, event_weights: Array) -> "RankScaling":
        """Return the map of events (N, d), which may have missing values."""
        n_distinct = len(distinct_rows(X)[0])
        tail = min(_EVENTS_BEYOND / n_distinct, 0.1)
        extreme = -ndtri(tail)
        n_each_side = int(np.ceil(extreme / _KNOT_SPACING))
        levels = ndtr(np.linspace(-extreme, extreme, 2 * n_each_side + 1))
        return cls(tuple(_knots(column, event_weights, levels) for column in X.T))

    @cached_property
    def _curves(self) -> list[PchipInterpolator | None]:
        return [PchipInterpolator(*np.array(k)) if k.shape[1] > 1 else None for k in self.knots]

    def transform(self, X: Array) -> Array:
        """Return the normal scores, (n, d). A constant column becomes zero."""
        result = np.zeros(X.shape)
        for j, curve, inside, slope in self._split(X):
            # Beyond the knots the map grows ever more slowly, so that no value ends up far out.
            beyond = (X[:, j] - inside) * slope
            result[:, j] = curve(inside) + np.arcsinh(np.arcsinh(beyond))
        return result

    def log_slopes(self, X: Array) -> Array:
        """Return the log of the derivative of `transform` in each value, (n, d)."""
        result = np.zeros(X.shape)
        for j, curve, inside, slope in self._split(X):
            beyond = (X[:, j] - inside) * slope
            # The chain rule, with arcsinh'(t) = 1 / hypot(1, t).
            outer = slope / (np.hypot(1, beyond) * np.hypot(1, np.arcsinh(beyond)))
            derivatives = np.where(beyond == 0, curve(inside, nu=1), outer)
            result[:, j] = np.log(derivatives.clip(1e-300))
        return result

    def _split(self, X: Array) -> Iterator[tuple[int, PchipInterpolator, Array, Array]]:
        """Yield the position and the curve of each column that varies, and two arrays (n,).

        They are its values clipped to the outer knots, and the slope of the end that each is past.
        """
        for j, ((values, scores), curve) in enumerate(zip(self.knots, self._curves, strict=True)):
            if curve is not None:
                inside = np.clip(X[:, j], values[0], values[-1])
                slopes = np.diff(scores) / np.diff(values)
                yield j, curve, inside, np.where(X[:, j] < inside, slopes[0], slopes[-1])


def _knots(column: Array, weights: Array, wanted: Array) -> Array:
    """Return a column's distinct quantiles near the `wanted` levels, and their scores, (2, K)."""
    seen = ~np.isnan(column)
    if not seen.any():  # it is treated as a constant
        return np.array([[1.0], [0.0]])
    column, weights = column[seen], weights[seen]
    values, levels = weighted_quantiles(column, weights, wanted)
    if values[0] == values[-1]:  # nearly constant: only the extremes differ
        values, levels = weighted_quantiles(column, weights, np.array([0.0, 0.5, 1.0]))
    elif np.diff(values).max() > np.ptp(values) / 4:  # so long a step may lead to a code
        values, levels = _beside_codes(column, weights, values, levels)
    values, first = np.unique(values, return_index=True)
    scores = ndtri(np.clip(levels[first], 1e-15, 1 - 1e-15))
    return np.array([values, scores])


def _beside_codes(
    column: Array, weights: Array, values: Array, levels: Array
) -> tuple[Array, Array]:
    """Return the knots' values and levels, with two more if some knot is a code such as -9999.

    The new ones are the lowest and the highest real value. Without them, the real values beyond the
    last real knot would lie on the long, flat piece that leads to the code, and become alike.
    """
    coded = sentinels_in(column, weights)
    if not np.isin(values, column[coded]).any():
        return values, levels
    real = column[~coded]
    below = weights[column < real.min()].sum(), weights[column < real.max()].sum()
    ends, shares = weighted_quantiles(column, weights, np.array(below) / weights.sum())
    return np.append(values, ends), np.append(levels, shares)
