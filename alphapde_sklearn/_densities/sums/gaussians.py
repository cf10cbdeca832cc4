"""Weighted sets of normalised Gaussians: the terms of a kernel sum."""

from abc import ABC, abstractmethod
from functools import cache, cached_property

import numpy as np
from scipy.spatial.distance import cdist

from ..._shared.runtime.storage import Record
from ..._shared.typing import Array, Index

LOG_2PI = float(np.log(2 * np.pi))
EVERY = slice(None)  # the index of all terms


class Gaussians(Record, ABC, stored_as="Gaussians"):
    """N terms in d dimensions, whose weights sum to one."""

    centres: Array  # (N, d)
    log_weights: Array  # (N,)

    def __len__(self) -> int:
        return len(self.centres)

    @property
    def ndim(self) -> int:
        return int(self.centres.shape[1])

    @cached_property
    def log_heights(self) -> Array:
        """The log of each term at its own centre, (N,)."""
        log_volumes = np.log(np.einsum("nii->ni", self.factors_of(EVERY))).sum(1)
        return self.log_weights - log_volumes - self.ndim * LOG_2PI / 2

    @cached_property
    def _columns(self) -> tuple[Array, Array]:
        coefficients = self.coefficients()
        return np.ascontiguousarray(coefficients.T), np.abs(coefficients).max(0)

    def every_exponent(self, points: Array, atol: float, terms: slice = EVERY) -> Array:
        """Return the log of a run of terms (q, m): by one product, unless that would cancel."""
        features, (coefficients, magnitudes) = self.features(points), self._columns
        exponents = features @ coefficients[:, terms]
        rough = np.abs(features) @ magnitudes * np.finfo(float).eps > atol
        if rough.any():
            exponents[rough] = self.exponents(points[rough], terms)
        return exponents

    @abstractmethod
    def widths(self) -> Array:
        """Return the largest standard deviation of each term, or a little more, (N,)."""

    @abstractmethod
    def exponents(self, points: Array, index: Index | slice) -> Array:
        """Return the log of the chosen terms at each point, from plain differences, (q, m)."""

    @abstractmethod
    def features(self, points: Array) -> Array:
        """Return (q, F), such that `features @ coefficients.T` are the exponents.

        The last coefficient is 1, so that the last feature shifts a whole row.
        """

    @abstractmethod
    def coefficients(self) -> Array:
        """Return (N, F); the one before last is the constant term."""

    @abstractmethod
    def project(self, rows: Array) -> "Gaussians":
        """Return the marginal along orthonormal directions, given as (d', d).

        A row of zeros gives an axis on which the terms are all alike, and centred at 0.
        """

    @abstractmethod
    def widened(self, factor: float) -> "Gaussians":
        """Return the same terms with every standard deviation multiplied."""

    @abstractmethod
    def factors_of(self, index: Index | slice) -> Array:
        """Return Cholesky factors of the chosen covariances, broadcastable to (m, d, d)."""


class Spheres(Gaussians, stored_as="Spheres"):
    """Terms that share one isotropic width."""

    width: float

    def widths(self) -> Array:
        return np.full(len(self), self.width)

    def exponents(self, points: Array, index: Index | slice) -> Array:
        result = cdist(points, self.centres[index], "sqeuclidean")
        result *= -0.5 / self.width**2
        result += self.log_heights[index]
        return result

    def features(self, points: Array) -> Array:
        z = points / self.width
        return np.column_stack([z, np.ones(len(z)), -0.5 * (z * z).sum(1)])

    def coefficients(self) -> Array:
        z = self.centres / self.width
        return np.column_stack([z, self.log_heights - 0.5 * (z * z).sum(1), np.ones(len(z))])

    def project(self, rows: Array) -> "Spheres":
        return Spheres(self.centres @ rows.T, self.log_weights, self.width)

    def widened(self, factor: float) -> "Spheres":
        return Spheres(self.centres, self.log_weights, self.width * factor)

    def factors_of(self, index: Index | slice) -> Array:
        return self.width * np.eye(self.ndim)[None]


class Ellipsoids(Gaussians, stored_as="Ellipsoids"):
    """Terms with a covariance each."""

    factors: Array  # (N, d, d) lower Cholesky factors

    @property
    def pairs(self) -> tuple[Index, ...]:
        return index_pairs(self.ndim)

    @cached_property
    def whiteners(self) -> Array:
        return invert_lower(self.factors)

    def widths(self) -> Array:
        # The Frobenius norm of a covariance bounds its largest eigenvalue.
        return np.sqrt(np.linalg.norm(self.factors @ transposed(self.factors), axis=(1, 2)))

    def exponents(self, points: Array, index: Index | slice) -> Array:
        whiteners, centres = self.whiteners[index], self.centres[index]
        result = np.zeros((len(points), len(centres)))
        for row in whiteners.transpose(1, 0, 2):
            z = points @ row.T
            z -= np.einsum("md,md->m", row, centres)
            z *= z
            result += z
        result *= -0.5
        result += self.log_heights[index]
        return result

    def features(self, points: Array) -> Array:
        a, b = self.pairs
        ones, zeros = np.ones((len(points), 1)), np.zeros((len(points), 1))
        return np.concatenate([points[:, a] * points[:, b], points, ones, zeros], axis=1)

    def coefficients(self) -> Array:
        # -(z - c)' P (z - c) / 2 = -z' P z / 2 + z' P c - c' P c / 2
        a, b = self.pairs
        precisions = transposed(self.whiteners) @ self.whiteners
        linear = np.einsum("nij,nj->ni", precisions, self.centres)
        constant = self.log_heights - 0.5 * (linear * self.centres).sum(1)
        quadratic = precisions[:, a, b] * np.where(a == b, -0.5, -1.0)
        return np.column_stack([quadratic, linear, constant, np.ones(len(self))])

    def project(self, rows: Array) -> "Ellipsoids":
        size = len(rows)
        if np.array_equal(rows, np.eye(size, self.ndim)):
            factors = self.factors[:, :size, :size]
        else:
            roots = rows @ self.factors
            factors = np.linalg.cholesky(roots @ transposed(roots) + np.diag(~rows.any(1)))
        return Ellipsoids(self.centres @ rows.T, self.log_weights, factors)

    def widened(self, factor: float) -> "Ellipsoids":
        return Ellipsoids(self.centres, self.log_weights, self.factors * factor)

    def factors_of(self, index: Index | slice) -> Array:
        return self.factors[index]


@cache
def index_pairs(ndim: int) -> tuple[Index, ...]:
    """Return the rows and columns of an upper triangle, which numpy is slow to list."""
    return np.triu_indices(ndim)


def transposed(matrices: Array) -> Array:
    """Transpose each matrix of a stack."""
    return np.swapaxes(matrices, -1, -2)


def invert_lower(factors: Array) -> Array:
    """Invert a stack of lower triangular matrices; many times faster than `np.linalg.inv`."""
    inverse = np.zeros(factors.shape)
    for i in range(factors.shape[-1]):
        inverse[..., i, i] = 1.0
        if i:
            inverse[..., i, :i] = -np.einsum(
                "...j,...jk->...k", factors[..., i, :i], inverse[..., :i, :i]
            )
        inverse[..., i, : i + 1] /= factors[..., i, i, None]
    return inverse
