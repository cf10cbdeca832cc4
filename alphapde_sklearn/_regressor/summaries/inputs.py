"""The observables as regressions take them: in common units, and with their tails drawn in."""

from typing import NamedTuple

import numpy as np
from scipy import stats

from ..._shared.runtime.storage import Record
from ..._shared.statistics import robust_location_scale, sentinels_in, soft_clip, systematic_draws
from ..._shared.typing import Array, Index

# Beyond this many deviations a column hardly grows any more, so a code such as -9999 or a wild
# query cannot dominate a regression.
_SOFT_LIMIT = 6.0
_SUBSAMPLE = 1000  # events that choose a column's transform; two numbers need no more
# The centres and the widths that are tried.
_CENTRES = np.array([0, 0.02, 0.1, 0.25, 0.5, 0.75, 0.9, 0.98, 1])  # quantiles of the column
_WIDTHS = np.geomspace(1e-12, 1, 25)  # in units of its spread
# This share of the events must lie within a width of the centre. A narrower one would blow up the
# noise between them.
_CENTRAL_SHARE = 0.03
# In nats an event. A column that gains less stays linear, which keeps its differences from other
# columns simple.
_LEAST_GAIN = 0.03
# Neighbouring columns are alike if their difference has less spread than either has, and more than
# this share of it, which is only rounding.
_COPY = 1e-6
_LINEAR_WIDTH = 1e3  # in units of the spread: the arcsinh is then a straight line


class Columns(NamedTuple):
    """Three forms of the same events, of which each regression takes the one that suits it."""

    given: Array  # (n, d): X itself
    linear: Array  # (n, v): the columns that vary, centred and scaled
    normal: Array  # those, and some of their differences, each made nearly a standard normal

    def take(self, rows: Index) -> "Columns":
        return Columns(*(form[rows] for form in self))


class Standardizer(Record, stored_as="Standardizer"):
    """Turns X into `Columns`.

    A normal column is the z-score of arcsinh((x - centre) / width), the S_U transform of Johnson
    (1949). It is smooth, which a regression needs to be precise. A large width makes it a straight
    line, a small one at an edge a logarithm, and one in the middle draws in two heavy tails.
    """

    varying: Index  # the columns that carry information
    alike: Index  # the varying columns whose difference from the next is a normal column too
    linear: Array  # (2, v): the location and the scale of x
    johnson: Array  # (2, v + differences): the centre and the width
    normal: Array  # likewise: the location and the scale of the arcsinh

    @classmethod
    def fit(
        cls, X: Array, varying: Index, weights: Array, rng: np.random.Generator
    ) -> "Standardizer":
        """Return the standardizer of some columns, from complete events."""
        varying = varying if len(varying) else np.zeros(1, np.intp)
        linear = np.array(robust_location_scale(X[:, varying], weights))
        drawn = systematic_draws(weights, _SUBSAMPLE, rng)
        alike = _alike(X[drawn][:, varying])
        x = _with_differences(X[:, varying], alike)
        medians, spreads = robust_location_scale(x[drawn], np.ones(_SUBSAMPLE))
        by_column = list(map(_most_normal, x[drawn].T, medians, spreads))
        centres, widths = johnson = np.transpose(by_column)
        normal = robust_location_scale(np.arcsinh((x - centres) / widths), weights)
        return cls(varying, alike, linear, johnson, np.array(normal))

    def transform(self, X: Array) -> Columns:
        """Return the three forms of complete rows (n, d)."""
        x = X[:, self.varying]
        location, scale = self.linear
        linear = soft_clip((x - location) / scale, _SOFT_LIMIT)

        centres, widths = self.johnson
        transformed = np.arcsinh((_with_differences(x, self.alike) - centres) / widths)
        location, scale = self.normal
        normal = soft_clip((transformed - location) / scale, _SOFT_LIMIT)
        return Columns(X, linear, normal)


def _alike(x: Array) -> Index:
    """Return the columns that differ little from the next one, for their own spread.

    Magnitudes, quantiles and the points of a curve are like that. What they say lies in their
    differences, which a regression would have to find, and then to follow over decades.
    """
    spreads, steps = stats.iqr(x, axis=0), stats.iqr(np.diff(x), axis=0)
    least = np.minimum(spreads[1:], spreads[:-1])
    return np.flatnonzero((steps < least) & (steps > _COPY * least))


def _with_differences(x: Array, alike: Index) -> Array:
    return np.hstack([x, x[:, alike + 1] - x[:, alike]])


def _most_normal(column: Array, median: float, spread: float) -> tuple[float, float]:
    """Return the centre and the width under which a column is most likely to be normal."""
    best = median, _LINEAR_WIDTH * spread
    column = column[~sentinels_in(column, np.ones(len(column)))]
    if len(np.unique(column)) <= len(_CENTRES):  # no transform makes a few values normal
        return best
    highest = -np.log(column.std()) + _LEAST_GAIN  # the log likelihood that a transform must beat
    for centre in np.quantile(column, _CENTRES):
        offsets = column - centre
        narrowest = np.quantile(np.abs(offsets[offsets != 0]), _CENTRAL_SHARE)
        for width in spread * _WIDTHS[spread * _WIDTHS >= narrowest]:
            # The mean log likelihood of a normal in t(x) is -log std(t) + mean log t'(x).
            transformed = np.arcsinh(offsets / width)
            log_derivatives = -np.log(np.hypot(offsets, width))
            likelihood = log_derivatives.mean() - np.log(transformed.std())
            if likelihood > highest:
                best, highest = (centre, width), likelihood
    return best
