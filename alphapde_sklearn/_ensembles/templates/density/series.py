"""An orthogonal series density (Neyman 1937), for events that each say very little.

    p(z | u) = prod_j N(z_j) [1 + sum_f sum_t b_ft P_f(z) T_t(u)]

The P are orthonormal under the normal, and the T are the constant and orthonormal lines in u.
Each coefficient is then a plain mean, and those that are mere noise can be dropped one by one.
"""

import itertools

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy.special import ndtr

from ...._densities.sums.gaussians import LOG_2PI
from ...._densities.sums.tiles import blocks
from ...._shared.runtime.storage import Record
from ...._shared.statistics import effective_size
from ...._shared.typing import Array
from ..shrinkage import shrinkage

_HIGHEST_DEGREE = 8  # resolves an eighth of a column's events, or two periods of an angle
_MOST_PRODUCTS = 120  # all those of two columns, and the lowest ones of more
_FLOOR = 0.2  # of the bracket; below it the logarithm goes on as a straight line
_BLOCK = 8192  # events


def legendre_products(z: Array, count: int) -> Array:
    """Return up to `count` orthonormal functions of independent standard normals z (d, ...).

    They are the Legendre polynomials of each column's probability, and products of two of those,
    from the smoothest on.
    """
    highest = min(_HIGHEST_DEGREE, count // len(z) + 1)
    table = np.moveaxis(legvander(2 * ndtr(z) - 1, highest), -1, 0)
    for n, polynomial in enumerate(table):
        polynomial *= (2 * n + 1) ** 0.5
    degrees, columns = range(1, len(table)), range(len(z))
    # A column's own shape matters more than a dependence of the same degree.
    factors = [(1.0 * n, n, i, 0, i) for n in degrees for i in columns]
    for n, m in itertools.product(degrees, degrees):
        factors += [(2 * (n + m) - 1.5, n, i, m, j) for i, j in itertools.combinations(columns, 2)]
    chosen = sorted(factors)[:count]
    result = np.empty((len(chosen), *z.shape[1:]), z.dtype)
    for row, (_, n, i, m, j) in zip(result, chosen, strict=True):
        np.multiply(table[n, i], table[m, j], out=row)
    return result


class Series(Record, stored_as="Series"):
    """The coefficients of the products, each a line in u."""

    coefficients: Array  # (F, 1 + k)
    log_norm: float  # the mean over u of what the floor adds to the integral

    @classmethod
    def fit(cls, z: Array, u: Array, weights: Array, rng: np.random.Generator) -> "Series":
        """Fit events z (d, n), and shrink each coefficient by its noise, which is 1 / size."""
        weights, size = weights / weights.sum(dtype=float), effective_size(weights)
        lines = np.c_[np.ones(len(u)), u]
        gram = (lines.T * np.abs(weights)) @ lines
        whitener = np.linalg.inv(np.linalg.cholesky(gram + 1e-9 * np.eye(len(gram))))
        weighted = lines @ whitener.T * weights[:, None]
        means: Array = sum(  # type: ignore[assignment]
            legendre_products(z[:, rows], _MOST_PRODUCTS) @ weighted[rows]
            for rows in blocks(len(u), _BLOCK)
        )
        # Of so many coefficients that are pure noise, about one or two pass this threshold.
        threshold = np.log(means.size)
        series = cls(means * shrinkage(size * means**2, threshold) @ whitener, 0.0)
        some = u[None, :_BLOCK]
        brackets = series._brackets(rng.normal(size=(len(z), 1, some.shape[1])), some)
        added = np.mean(np.exp(_floored_log(brackets)) - brackets)
        return cls(series.coefficients, float(np.log1p(added)))

    def log_density(self, z: Array, seen: Array, u: Array) -> Array:
        """Return log p of z (d, G, n), of which `seen` (d, 1, n) exist, at u (G, 1 or n, k)."""
        normal = -((z**2 + LOG_2PI) * seen).sum(0) / 2
        return normal + _floored_log(self._brackets(z, u)) * seen.all(0) - self.log_norm

    def _brackets(self, z: Array, u: Array) -> Array:
        lines = np.tensordot(self.coefficients.T, legendre_products(z, _MOST_PRODUCTS), 1)
        return 1 + lines[0] + (lines[1:] * np.moveaxis(u, -1, 0)).sum(0)


def _floored_log(values: Array) -> Array:
    return np.log(np.maximum(values, _FLOOR)) + np.minimum(values / _FLOOR - 1, 0)
