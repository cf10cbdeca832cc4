"""Smooth functions of the parameters over the simulated range."""

import itertools

import numpy as np
from numpy.polynomial.legendre import legvander

from ..._runtime.storage import Record
from ..._typing import Array, Index


class Basis(Record):
    """Products of Legendre polynomials; the first is the constant."""

    limits: Array  # (2, k)
    degrees: Index  # (L, k)

    @classmethod
    def up_to(cls, degree: int, y: Array) -> "Basis":
        """Return the terms up to a total degree that the distinct values of y can determine."""
        most = [min(degree, len(np.unique(column)) - 1) for column in y.T]
        terms = [t for t in itertools.product(*(range(m + 1) for m in most)) if sum(t) <= degree]
        return cls(np.array([y.min(0), y.max(0)]), np.array(terms))

    def __len__(self) -> int:
        return len(self.degrees)

    def __call__(self, y: Array) -> Array:
        """Return the terms at parameters (n, k), (n, L)."""
        low, high = self.limits
        tables = legvander((2 * y - low - high) / (high - low), int(self.degrees.max()))
        return tables[:, np.arange(y.shape[1]), self.degrees].prod(2)

    def gradient(self, point: Array) -> Array:
        """Return the derivatives at one point, in units of each parameter's range, (k, L)."""
        steps = 1e-5 * np.diag(self.limits[1] - self.limits[0])
        return (self(point + steps) - self(point - steps)) / 2e-5
