"""The E step of EM for Gaussian mixtures, with missing values integrated out.

Kernel j has the centre c and the precision matrix P. An event with m missing values is known only
to lie at z + t N: z is its point, the m rows of N are the directions in which it was not observed,
and t is unknown. Under each kernel t is normal, with

    precision A = N P N',    mean A^-1 g,    where g = N P (c - z).

Integrating t out adds (g A^-1 g - log det A + m log 2 pi) / 2 to the kernel's log density at z.
This is the E step of Ghahramani and Jordan (1994), in coordinates where gaps need not lie on axes.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from ...._shared.typing import Array, Index
from ...sums.gaussians import LOG_2PI, Ellipsoids, transposed
from ...sums.tiles import exp_below_peak
from ..gaps import Cloud

# A rough answer may be in float32, while its rounding of an exponent stays below this.
_ROUNDING = 0.01
_LOWEST = -40.0  # lighter shares are raised to this, because subnormal floats are slow


class Members:
    """S mixtures of M kernels each, laid end to end. Arrays about events are (S * M, n)."""

    def __init__(self, kernels: Ellipsoids, n_members: int, rough: bool = False) -> None:
        """A `rough` answer is computed in float32, if that rounds the exponents little."""
        self.kernels, self.n_members = kernels, n_members
        # A log density is linear in the `_monomials` of z, so one product gives them all.
        coefficients = kernels.coefficients()[:, :-1]
        # Exponents cancel to a few units from terms of this size.
        sizes = np.abs(coefficients[:, -1]) + np.abs(coefficients[:, :-1]).max(1)
        rounds_little = sizes.max() * np.finfo(np.float32).eps < _ROUNDING
        single = rough and len(kernels) > 1 and rounds_little
        self._coefficients = coefficients.astype(np.float32 if single else float)

    def moments(self, cloud: Cloud, weights: Array) -> Array:
        """Return each kernel's weighted sum of E (z, 1)(z, 1)', (S * M, d + 1, d + 1).

        An event counts by its weight times the kernel's responsibility for it. The last row then
        holds the sum of z, and the last entry the count: all that the M step needs.
        """
        n_kernels, d = len(self.kernels), self.kernels.ndim
        sums = np.zeros((n_kernels, d + 1, d + 1))
        monomial_sums = np.zeros(self._coefficients.shape)
        for rows, z, directions in cloud.tiles(n_kernels):
            monomials = self._monomials(z)
            shares, t_means, t_covariances = self._exponents(monomials, z, directions)
            self._normalise(shares, weights[rows])
            monomial_sums += shares @ monomials.T
            if directions.size:
                # E (z + t N)(z + t N)' = z z' + z E(t) N + (z E(t) N)' + N' E(t' t) N
                z_and_one = monomials[-d - 1 :]
                cross, square = _gap_terms(z_and_one, directions, shares, t_means, t_covariances)
                sums[:, :d] += cross
                sums[:, :, :d] += transposed(cross)
                sums[:, :d, :d] += square

        # Each monomial is one entry of the upper triangle, and of its mirror image.
        i, j = self.kernels.pairs
        i, j = np.append(i, np.arange(d + 1)), np.append(j, np.full(d + 1, d))
        sums[:, i, j] += monomial_sums
        sums[:, j, i] += monomial_sums * (i != j)
        return sums

    def log_likelihoods(self, cloud: Cloud) -> Array:
        """Return each member's log density of what was observed of each event, (S, N)."""
        result = np.empty((self.n_members, len(cloud)))
        for rows, z, directions in cloud.tiles(len(self.kernels)):
            exponents, _, _ = self._exponents(self._monomials(z), z, directions)
            result[:, rows] = self._normalise(exponents, 1.0)
        return result

    def shares(self, cloud: Cloud) -> Iterator[tuple[Index, Array]]:
        """Yield rows, and the kernels' responsibilities for them. Each member's sum to one."""
        for rows, z, directions in cloud.tiles(len(self.kernels)):
            shares, _, _ = self._exponents(self._monomials(z), z, directions)
            self._normalise(shares, 1.0)
            yield rows, shares

    def expected(self, cloud: Cloud) -> tuple[Array, Array]:
        """Return the mean (N, d) and covariance (N, d, d) of where the events may lie."""
        centres = cloud.points.copy()
        covariances = np.zeros((*cloud.points.shape, self.kernels.ndim))
        for rows, z, directions in cloud.tiles(len(self.kernels)):
            if directions.size:
                shares, t_means, t_covariances = self._exponents(self._monomials(z), z, directions)
                self._normalise(shares, 1 / self.n_members)
                # The mean of t over the kernels, and its covariance by the law of total variance.
                t_mean = np.einsum("ank,kn->an", t_means, shares)
                t_means -= t_mean[..., None]
                about_mean = t_means[:, None] * t_means + t_covariances
                t_covariance = np.einsum("abnk,kn->nab", about_mean, shares)
                centres[rows] += np.einsum("an,nad->nd", t_mean, directions)
                covariances[rows] = transposed(directions) @ t_covariance @ directions
        return centres, covariances

    @cached_property
    def _precisions(self) -> tuple[Array, Array]:
        """Return P as (d, d * kernels), and P c as (d, kernels)."""
        whiteners, d = self.kernels.whiteners, self.kernels.ndim
        precisions = (transposed(whiteners) @ whiteners).T.reshape(d, -1)
        return precisions.astype(self._coefficients.dtype), self._coefficients[:, -d - 1 : -1].T

    def _monomials(self, z: Array) -> Array:
        """Return z_i z_j for i <= j, then z, then 1, with a column for each point (n, d)."""
        i, j = self.kernels.pairs
        z = np.ascontiguousarray(z.T, self._coefficients.dtype)
        return np.concatenate([z[i] * z[j], z, np.ones_like(z[:1])])

    def _exponents(
        self, monomials: Array, z: Array, directions: Array
    ) -> tuple[Array, Array, Array]:
        """Return the K kernels' log terms (K, n) at events with the `directions` N, (n, m, d).

        The mean (m, n, K) and the covariance (m, m, n, K) of t follow; they are empty if m is 0.
        """
        exponents = self._coefficients @ monomials
        if not directions.size:
            return exponents, directions, directions
        n, m, d = directions.shape
        P, Pc = self._precisions
        z, N = z.astype(exponents.dtype), directions.astype(exponents.dtype)
        NP = (N.reshape(-1, d) @ P).reshape(n, m, d, -1)
        NPz = (z[:, None, None] @ NP)[:, :, 0]
        g = (N @ Pc - NPz).swapaxes(0, 1)
        A = np.ascontiguousarray((N[:, None] @ NP).transpose(1, 2, 0, 3))
        t_covariances, log_volumes = _invert_in_place(A)
        t_means = (t_covariances * g).sum(1)
        exponents += (log_volumes + (t_means * g).sum(0)).T / 2
        return exponents, t_means, t_covariances

    def _normalise(self, exponents: Array, weights: Array | float) -> Array:
        """Turn exponents into weighted shares in place, and return each member's log sums."""
        terms = transposed(exponents.reshape(self.n_members, -1, exponents.shape[1]))
        peaks = exp_below_peak(terms, _LOWEST)
        totals = terms.sum(-1)
        terms *= (weights / totals).astype(terms.dtype)[..., None]
        return peaks + np.log(totals)


def _invert_in_place(A: Array) -> tuple[Array, Array]:
    """Return the inverses of positive matrices (m, m, n, K), and log det (2 pi A^-1), (n, K).

    This is Gauss-Jordan elimination on all matrices at once, since m is small and n K is large.
    """
    log_volumes = np.full(A.shape[2:], len(A) * LOG_2PI, A.dtype)
    for j in range(len(A)):
        pivot = np.maximum(A[j, j], 1e-20)
        log_volumes -= np.log(pivot)
        column = A[:, j].copy()
        column[j] = 0
        A[:, j] = 0
        A[j, j] = 1
        A[j] /= pivot
        A -= column[:, None] * A[j]
    return A, log_volumes


def _gap_terms(
    z_and_one: Array, directions: Array, shares: Array, t_means: Array, t_covariances: Array
) -> tuple[Array, Array]:
    """Return each kernel's sums of N' E(t') (z, 1), (K, d, d + 1), and N' E(t' t) N, (K, d, d).

    The sums run over n events, each weighted by the kernel's `shares` (K, n).
    """
    (n, m, d), n_kernels = directions.shape, len(shares)
    N = directions.astype(shares.dtype)
    first_moments = t_means * shares.T
    second_moments = (t_means[:, None] * t_means + t_covariances) * shares.T

    displacements = transposed(N) @ first_moments.swapaxes(0, 1)  # (n, d, K)
    cross = (z_and_one @ displacements.reshape(n, -1)).reshape(d + 1, d, n_kernels)

    half = transposed(N)[:, None] @ second_moments.transpose(2, 0, 1, 3)  # (n, m, d, K)
    square = (N.reshape(n * m, d).T @ half.reshape(n * m, -1)).reshape(d, d, n_kernels)
    return cross.T, square.T
