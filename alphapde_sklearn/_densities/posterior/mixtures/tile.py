"""Moments, quantiles, modes and draws of Gaussian mixtures seen through a boundary."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, cached_property, reduce

import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc

from ...._shared.statistics import pick_components
from ...._shared.typing import Array
from ...kernels.mixtures import Mixtures
from ...sums.gaussians import transposed
from ...sums.tiles import MEMORY_TILE, blocks
from ..bounds.boundary import HERMITE_TERMS, Boundary
from ..bounds.censoring import Censoring
from ..curves import Curves
from .modes import find_modes
from .quantiles import mixture_cdf, mixture_ppf
from .tracing import trace

_CREDIBILITY_DRAWS = 2048  # quasi-random; the error is under 0.01


@cache
def _quasi_random(k: int) -> tuple[Array, Array]:
    """Return levels (S,) that choose a component, and normal noise (S, k)."""
    points = qmc.Halton(1 + k, scramble=False).random(_CREDIBILITY_DRAWS + 1)
    points = points[1:]  # the first lies on the edge of the cube
    return points[:, 0], ndtri(points[:, 1:])


def draws_from(mixtures: Mixtures, levels: Array, noise: Array) -> Array:
    """Return draws (q, S, k), for levels (q, S) and normal noise (q, S, k) that rows may share."""
    chosen = mixtures.components(pick_components(mixtures.weights, levels))
    return chosen.centres + np.einsum("...ij,...j->...i", chosen.factors, noise)


@dataclass(frozen=True, eq=False)
class MixtureTile:
    """The distribution of `boundary.outer(z)`, with z from the mixtures."""

    mixtures: Mixtures
    boundary: Boundary
    tolerance: float

    @cached_property
    def _mirrored(self) -> Mixtures:
        return self.boundary.mirrored(self.mixtures, self.tolerance)

    def logpdf(self, points: Array) -> Array:
        boundary = self.boundary
        z = boundary.inner(np.clip(points, boundary.low, boundary.high))
        z = np.broadcast_to(z, (len(self.mixtures), *z.shape[1:]))
        inner = reduce(np.logaddexp, map(self._mirrored.logpdf, [z, *boundary.bounces(z)]))
        return np.where(boundary.contains(points), inner + boundary.log_jacobian(z), -np.inf)

    def mean(self) -> Array:
        first = np.stack([next(terms) for terms in self._hermite_series()], axis=-1)
        return np.einsum("qm,qmk->qk", self._weights, first)

    def cov(self) -> Array:
        weights, factors, stds = self._weights, self.mixtures.factors, self.mixtures.stds
        correlation = factors @ transposed(factors) / (stds[..., None] * stds[..., None, :])
        terms = (np.stack(term, axis=-1) for term in zip(*self._hermite_series(), strict=True))
        centres = next(terms)
        centres = centres - np.einsum("qm,qmk->qk", weights, centres)[:, None]
        result = transposed(centres * weights[..., None]) @ centres
        k = centres.shape[2]
        power = 1 - np.eye(k)  # the diagonal comes from `variances`
        n_terms = HERMITE_TERMS if self.boundary.bounded.any() else 1  # a straight line has one
        for _ in range(n_terms if k > 1 else 0):
            term, power = next(terms), power * correlation
            result += np.einsum("qmi,qmj,qmij->qij", term * weights[..., None], term, power)
        inner = self.mixtures.centres
        for j in range(k):
            variances = self.boundary.variances(j, inner[..., j], stds[..., j])
            result[:, j, j] += (weights * variances).sum(1)
        return result

    def mode(self) -> Array:
        return self.boundary.outer(find_modes(self.mixtures, self.boundary, self.tolerance))

    def cdf(self, y: Array) -> Array:
        result = 1.0 * (y >= self.boundary.high)
        on_atom = (y == self.boundary.low) & self.boundary.atoms[0]
        between = ((y > self.boundary.low) | on_atom) & (y < self.boundary.high)
        z = self.boundary.inner(np.where(between, y, self.boundary.outer(np.zeros(y.shape))))
        for j in range(y.shape[1]):
            terms, (start, _) = self._marginal_terms(j)
            mass = mixture_cdf(*terms, z[:, j]) - mixture_cdf(*terms, np.full(len(y), start))
            result[between[:, j], j] = np.clip(mass, 0, 1)[between[:, j]]
        return result

    def ppf(self, levels: Array) -> Array:
        q, k = self.mixtures.offsets.shape
        z = np.empty((q, len(levels), k))
        for j in range(k):
            (weights, means, stds), (start, end) = self._marginal_terms(j)
            for i, level in enumerate(levels):
                # An upper quantile is a lower one of the mirror image, which keeps its digits.
                sign, tail, edge = (1, level, start) if level <= 0.5 else (-1, 1 - level, -end)
                terms = weights, sign * means, stds
                outside = mixture_cdf(*terms, np.full(q, edge)) if edge > -np.inf else 0.0
                z[:, i, j] = sign * mixture_ppf(*terms, np.full(q, tail) + outside, self.tolerance)
        return transposed(self.boundary.outer(np.clip(z, *self.boundary.inner_range())))

    def sample(self, size: int, rng: np.random.Generator) -> Array:
        q, k = self.mixtures.offsets.shape
        result = np.empty((q, size, k))
        for part in blocks(size, MEMORY_TILE / (q * k * k)):
            shape = (q, part.stop - part.start)
            z = draws_from(self.mixtures, rng.random(shape), rng.standard_normal((*shape, k)))
            result[:, part] = self.boundary.outer(z)
        return result

    def credibility(self, y: Array) -> Array:
        at_y, boundary = self.logpdf(y[:, None]), self.boundary
        if y.shape[1] == 1:
            height = np.exp(np.minimum(at_y[:, 0], 300.0))
            on_atom = ((y == [*boundary.low, *boundary.high]) & boundary.atoms[:, 0]).any(1)
            return np.where(on_atom, 0.0, self.curves(heights=height).mass_above(height))
        z = draws_from(self.mixtures, *_quasi_random(y.shape[1]))
        return (self.logpdf(self.boundary.outer(z)) > at_y).mean(1)

    def curves(self, tail: float = 1.0, heights: Array | None = None) -> Curves:
        total = self.mixtures.weights.sum(1)
        how, boundary = (total, self.tolerance / 100, tail, heights), self.boundary
        if isinstance(boundary, Censoring):
            latent = trace(self._mirrored, boundary.latent, *how)
            return latent.censored(
                *np.where(boundary.atoms[:, 0], [*boundary.low, *boundary.high], [-np.inf, np.inf])
            )
        return trace(self._mirrored, boundary, *how)

    @cached_property
    def _weights(self) -> Array:
        return self.mixtures.weights / self.mixtures.weights.sum(1, keepdims=True)

    def _hermite_series(self) -> list[Iterator[Array]]:
        centres, stds = self.mixtures.centres, self.mixtures.stds
        return [
            self.boundary.hermite_terms(j, centres[..., j], stds[..., j])
            for j in range(centres.shape[2])
        ]

    def _marginal_terms(self, j: int) -> tuple[tuple[Array, Array, Array], tuple[float, float]]:
        """Return weights, means and widths of parameter j, and the range in which they count."""
        boundary = self.boundary.marginal(j)
        marginal = self.mixtures.marginal(j)
        marginal = Mixtures(self._weights, marginal.offsets, marginal.means, marginal.factors)
        mirrored = boundary.mirrored(marginal, self.tolerance)
        start, end = boundary.inner_range()
        terms = mirrored.weights, mirrored.centres[..., 0], mirrored.stds[..., 0]
        return terms, (start[0], end[0])
