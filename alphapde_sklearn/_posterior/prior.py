"""A product of scipy distributions, cut off at the bounds."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._storage import Record
from .._typing import Array
from .interpolation import along

_NEGLIGIBLE = 1e-14  # a table may ignore this much of a prior in either tail
_QUANTILES = np.array([1e-4, 0.03, 0.25, 0.5, 0.75, 0.97, 1 - 1e-4])


@dataclass(frozen=True, eq=False)
class Prior(Record):
    """Independent parameters. The distributions are the user's, and are stored as they are."""

    distributions: tuple[Any, ...]
    low: Array
    high: Array

    @classmethod
    def within(cls, distributions: tuple[Any, ...], low: Array, high: Array) -> "Prior":
        ends = np.array([distribution.support() for distribution in distributions], float)
        return cls(distributions, np.maximum(low, ends[:, 0]), np.minimum(high, ends[:, 1]))

    def masses(self, low: Array, high: Array) -> Array:
        """Return each distribution's probability of a range, (k,)."""
        ranges = zip(
            self.distributions, np.maximum(low, self.low), np.minimum(high, self.high), strict=True
        )
        return np.array([max(d.cdf(b) - d.cdf(a), d.sf(a) - d.sf(b), 0.0) for d, a, b in ranges])

    def logpdf(self, y: Array) -> Array:
        """Return the log density at points (n, k), (n,)."""
        return np.sum([self._axis_logpdf(j, column) for j, column in enumerate(y.T)], axis=0)

    def on_axes(self, axes: list[Array]) -> Array:
        """Return the log density on a product of axes, (G_1, ..., G_k)."""
        terms = (along(self._axis_logpdf(j, axis), j, len(axes)) for j, axis in enumerate(axes))
        return sum(terms, np.zeros(()))

    def knots(self, low: Array, high: Array, count: int) -> list[Array]:
        """Return first knots that span the prior, with `count` of them across a given range."""
        axes = []
        for j, distribution in enumerate(self.distributions):
            start, end = self.low[j], self.high[j]
            if not np.isfinite(start):
                start = min(distribution.ppf(_NEGLIGIBLE), low[j])
            if not np.isfinite(end):
                end = max(distribution.isf(_NEGLIGIBLE), high[j])
            # A density may be infinite, or already zero, at the very end.
            inset = 1e-12 * min(end - start, high[j] - low[j]) + 2 * np.spacing(
                np.abs([start, end])
            )
            start, end = start + inset[0], end - inset[1]
            even = np.linspace(max(start, low[j]), min(end, high[j]), count)
            # Heavy tails get knots at growing distances, which halving would take long to find.
            reach = (high[j] - low[j]) * 4.0 ** np.arange(30)
            extra = np.concatenate(
                [[start, end], distribution.ppf(_QUANTILES), low[j] - reach, high[j] + reach]
            )
            extra = np.unique(extra[(extra >= start) & (extra <= end)])
            apart = np.abs(extra[:, None] - even).min(1) > 0.2 * (even[1] - even[0])
            between = (extra > even[0]) & (extra < even[-1])
            axes.append(np.union1d(even, extra[apart | ~between]))
        return axes

    def _axis_logpdf(self, j: int, values: Array) -> Array:
        inside = (values >= self.low[j]) & (values <= self.high[j])
        return np.where(inside, self.distributions[j].logpdf(values), -np.inf)
