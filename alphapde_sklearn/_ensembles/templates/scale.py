"""The scaled parameters u, which run from -1 to 1 over the simulated range."""

import numpy as np

from ..._shared.runtime.storage import Record
from ..._shared.typing import Array, Mask

_EVEN = 0.15  # a median this near the middle of the range leaves it linear, as responses often are
_LINEAR = 1e-14  # a bend that changes nothing but rounding


class RangeMap(Record, stored_as="Scale"):
    """u = 2 log(1 + bend t) / log(1 + bend) - 1, with t the share of the range below alpha."""

    low: Array
    span: Array
    bend: Array

    @classmethod
    def of(cls, y: Array, linear: Mask | bool = False, log: Mask | bool = False) -> "RangeMap":
        """Return the scale that has the median value at u = 0; a logarithm for log-uniform y.

        Some parameters may be known to be `linear`, or else logarithmic, which comes first.
        """
        low, span = y.min(0), np.ptp(y, axis=0)
        middle = (np.array([np.median(np.unique(column)) for column in y.T]) - low) / span
        even = linear | (np.abs(middle - 0.5) < _EVEN)
        bend = np.where(even, _LINEAR, (1 - 2 * middle) / middle**2)
        return cls(low, span, np.divide(span, low, out=bend, where=log))

    def __call__(self, alpha: Array) -> Array:
        return 2 * np.log1p(self.bend * (alpha - self.low) / self.span) / np.log1p(self.bend) - 1

    def slope(self, alpha: Array) -> Array:
        """Return du / dalpha."""
        return 2 * self.bend / np.log1p(self.bend) / (self.span + self.bend * (alpha - self.low))

    def inverse(self, u: Array) -> Array:
        return self.low + self.span * np.expm1((u + 1) / 2 * np.log1p(self.bend)) / self.bend
