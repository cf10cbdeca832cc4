"""What events say about Gaussian kernels: likelihoods and expected moments, gaps integrated out."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from ..._shared.typing import Array, Index
from ..sums.gaussians import LOG_2PI, Ellipsoids, transposed
from ..sums.tiles import exp_below_peak
from .gaps import Cloud

# A rough answer may be in float32, while its rounding of an exponent stays below this.
_ROUNDING = 0.01
_LOWEST = -40.0  # lighter shares are raised to this, because subnormal floats are slow


class Members:
    """S mixtures of M kernels each, laid end to end. Arrays about events are (S * M, n)."""

    def __init__(self, kernels: Ellipsoids, n_members: int, rough: bool = False) -> None:
        self.kernels, self.n_members = kernels, n_members
        coefficients = kernels.coefficients()[:, :-1]
        # Exponents cancel to a few units from terms of this size.
        sizes = np.abs(coefficients[:, -1]) + np.abs(coefficients[:, :-1]).max(1)
        single = rough and len(kernels) > 1 and sizes.max() * np.finfo(np.float32).eps < _ROUNDING
        self._coefficients = coefficients.astype(np.float32 if single else float)

    def moments(self, cloud: Cloud, weights: Array) -> Array:
        """Return each kernel's weighted sum of (z, 1)(z, 1)', (S * M, d + 1, d + 1)."""
        size, d = len(self.kernels), self.kernels.ndim
        plain, sums = np.zeros(self._coefficients.shape), np.zeros((size, d + 1, d + 1))
        for rows, z, gaps in cloud.tiles(size):
            features = self._features(z)
            shares, means, covariances = self._exponents(features, z, gaps)
            self._normalise(shares, weights[rows])
            plain += shares @ features.T
            if gaps.size:  # E (z + t N)(z + t N)' = z z' + z t N + (z t N)' + N' E(t' t) N
                n, m, _ = gaps.shape
                gaps, ones = gaps.astype(shares.dtype), features[-d - 1 :]
                second = (means[:, None] * means + covariances) * shares.T
                moved = transposed(gaps) @ (means * shares.T).swapaxes(0, 1)
                cross = (ones @ moved.reshape(n, -1)).reshape(d + 1, d, size).T
                half = transposed(gaps)[:, None] @ second.transpose(2, 0, 1, 3)
                square = gaps.reshape(n * m, d).T @ half.reshape(n * m, -1)
                sums[:, :d] += cross
                sums[:, :, :d] += transposed(cross)
                sums[:, :d, :d] += square.reshape(d, d, size).T
        a, b = self.kernels.pairs
        a, b = np.append(a, np.arange(d + 1)), np.append(b, np.full(d + 1, d))
        sums[:, a, b] += plain
        sums[:, b, a] += plain * (a != b)
        return sums

    def log_likelihoods(self, cloud: Cloud) -> Array:
        """Return each member's log density of what was observed of each event, (S, N)."""
        result = np.empty((self.n_members, len(cloud)))
        for rows, z, gaps in cloud.tiles(len(self.kernels)):
            result[:, rows] = self._normalise(self._exponents(self._features(z), z, gaps)[0], 1.0)
        return result

    def shares(self, cloud: Cloud) -> Iterator[tuple[Index, Array]]:
        """Yield rows, and how each member shares them out among its kernels."""
        for rows, z, gaps in cloud.tiles(len(self.kernels)):
            shares = self._exponents(self._features(z), z, gaps)[0]
            self._normalise(shares, 1.0)
            yield rows, shares

    def expected(self, cloud: Cloud) -> tuple[Array, Array]:
        """Return the mean (N, d) and covariance (N, d, d) of where the events may lie."""
        centres, spreads = cloud.points.copy(), np.zeros((*cloud.points.shape, self.kernels.ndim))
        for rows, z, gaps in cloud.tiles(len(self.kernels)):
            if gaps.size:
                shares, means, covariances = self._exponents(self._features(z), z, gaps)
                self._normalise(shares, 1 / self.n_members)
                mean = np.einsum("ank,kn->an", means, shares)
                means -= mean[..., None]
                spread = np.einsum("abnk,kn->nab", means[:, None] * means + covariances, shares)
                centres[rows] += np.einsum("an,nad->nd", mean, gaps)
                spreads[rows] = transposed(gaps) @ spread @ gaps
        return centres, spreads

    @cached_property
    def _precisions(self) -> tuple[Array, Array]:
        """Return P as (d, d * kernels), and P c as (d, kernels)."""
        whiteners, d = self.kernels.whiteners, self.kernels.ndim
        precisions = (transposed(whiteners) @ whiteners).T.reshape(d, -1)
        return precisions.astype(self._coefficients.dtype), self._coefficients[:, -d - 1 : -1].T

    def _features(self, z: Array) -> Array:
        a, b = self.kernels.pairs
        z = np.ascontiguousarray(z.T, self._coefficients.dtype)
        return np.concatenate([z[a] * z[b], z, np.ones_like(z[:1])])

    def _exponents(self, features: Array, z: Array, gaps: Array) -> tuple[Array, Array, Array]:
        """Return log terms, and the mean (m, n, K) and covariance (m, m, n, K) of t under each."""
        exponents = self._coefficients @ features
        if not gaps.size:
            return exponents, gaps, gaps
        (n, m, d), (precisions, pulls) = gaps.shape, self._precisions
        z, gaps = z.astype(exponents.dtype), gaps.astype(exponents.dtype)
        bent = (gaps.reshape(-1, d) @ precisions).reshape(n, m, d, -1)
        # In t the exponent is g t - t A t / 2, with g = N P (c - z) and A = N P N'.
        g = (gaps @ pulls - (z[:, None, None] @ bent)[:, :, 0]).swapaxes(0, 1)
        inverse = np.ascontiguousarray((gaps[:, None] @ bent).transpose(1, 2, 0, 3))
        gain = np.full(g.shape[1:], m * LOG_2PI, g.dtype)
        for j in range(m):  # Gauss-Jordan elimination, for all events and kernels at once
            pivot = np.maximum(inverse[j, j], 1e-20)
            gain -= np.log(pivot)
            column = inverse[:, j].copy()
            column[j], inverse[:, j], inverse[j, j] = 0, 0, 1
            inverse[j] /= pivot
            inverse -= column[:, None] * inverse[j]
        means = (inverse * g).sum(1)
        exponents += (gain + (means * g).sum(0)).T / 2
        return exponents, means, inverse

    def _normalise(self, exponents: Array, weights: Array | float) -> Array:
        """Turn exponents into weighted shares in place, and return each member's log sums."""
        terms = transposed(exponents.reshape(self.n_members, -1, exponents.shape[1]))
        peaks = exp_below_peak(terms, _LOWEST)
        totals = terms.sum(-1)
        terms *= (weights / totals).astype(terms.dtype)[..., None]
        return peaks + np.log(totals)
