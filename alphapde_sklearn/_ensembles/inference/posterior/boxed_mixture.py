"""One Gaussian mixture inside a box, as a posterior or as a proposal for drawing from one."""

import warnings
from collections.abc import Iterator

import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc
from sklearn.exceptions import ConvergenceWarning
from sklearn.mixture import GaussianMixture

from ...._densities.kernels.mixtures import Mixtures
from ...._densities.posterior.bounds.mapping import Mapping
from ...._densities.posterior.mixtures.tile import MixtureTile, draws_from
from ...._densities.posterior.source import Source, Tile
from ...._shared.statistics import effective_size, systematic_draws
from ...._shared.typing import Array, Index

_MOST_COMPONENTS, _MOST_DRAWS = 32, 12_000  # the cost of a fit grows with both
_ROUGH_DRAWS = 2500  # enough for a proposal, whose faults the next weights make good
_TOLERANCE = 1e-9  # of tail probabilities


class MixtureSource(Source, stored_as="MixtureSource"):
    """The distribution of `boundary.outer(z)`, with z from the mixture, whatever the query."""

    weights: Array  # (m,)
    means: Array  # (m, k)
    factors: Array  # (m, k, k), lower Cholesky factors
    boundary: Mapping
    peak: Array | None = None  # the mode, if it is known better than a fit to draws gives it

    @classmethod
    def fit(
        cls, z: Array, weights: Array, boundary: Mapping, rough: bool = False
    ) -> "MixtureSource":
        """Fit weighted draws (n, k), and double the components while that improves the AIC."""
        most = _ROUGH_DRAWS if rough else _MOST_DRAWS
        weights, k = weights / weights.sum(), z.shape[1]
        mean = weights @ z
        factor = np.linalg.cholesky(((z - mean).T * weights) @ (z - mean) + 1e-24 * np.eye(k))
        best = cls(np.ones(1), mean[None], factor[None], boundary)
        size, rng = min(effective_size(weights), most), np.random.default_rng(0)
        rows = systematic_draws(weights, int(min(2 * size, len(z), most)), rng)
        whitened, cost = np.linalg.solve(factor, (z[rows] - mean).T).T, (k + 1) * (k + 2) / 2
        merit, count, failures = size * weights @ best.inner_logpdf(z) - cost, 2, 0
        while count <= min(_MOST_COMPONENTS, size / (5 * cost)) and failures < 2:
            em = GaussianMixture(count, reg_covar=1e-10, max_iter=40, random_state=0)
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", ConvergenceWarning)  # the merit judges the result
                em.fit(whitened)
            factors = factor @ np.linalg.cholesky(em.covariances_)
            found = cls(em.weights_, mean + em.means_ @ factor.T, factors, boundary)
            score = size * weights @ found.inner_logpdf(z) - 2 * cost * count
            best, merit, failures = (
                (found, score, 0) if score > merit else (best, merit, failures + 1)
            )
            count *= 2
        return best

    @property
    def _mixtures(self) -> Mixtures:
        offsets = np.zeros((1, self.means.shape[1]))
        return Mixtures(self.weights[None], offsets, self.means[None], self.factors[None])

    def inner_logpdf(self, z: Array) -> Array:
        return self._mixtures.logpdf(z[None])[0]

    def inner_draws(self, count: int, seed: int) -> Array:
        """Return quasi-random draws of z; `count` is a power of two."""
        cube = qmc.Sobol(1 + self.means.shape[1], seed=seed).random(count).clip(1e-12, 1 - 1e-12)
        return draws_from(self._mixtures, cube[:, 0], ndtri(cube[:, 1:]))[0]

    @property
    def support(self) -> tuple[Array, Array]:
        return self.boundary.low, self.boundary.high

    def keep(self, kept: tuple[int, ...]) -> "MixtureSource":
        """Return the distribution with the other parameters integrated out."""
        rows, box = list(kept), self.boundary
        factors = np.linalg.cholesky(
            self.factors[:, rows] @ self.factors[:, rows].transpose(0, 2, 1)
        )
        boundary = Mapping(box.low[rows], box.high[rows], box.nudges[rows])
        peak = None if self.peak is None or len(rows) == 1 else self.peak[rows]
        return MixtureSource(self.weights, self.means[:, rows], factors, boundary, peak)

    def marginal(self, j: int) -> "MixtureSource":
        return self.keep((j,))

    def tiles(self, u: Array, load: int, tail: float = 1.0) -> Iterator[tuple[Index, Tile]]:
        tile = MixtureTile(self._mixtures, self.boundary, _TOLERANCE * tail)
        return ((np.array([row]), tile) for row in range(len(u)))

    def mode(self, u: Array, load: int) -> Array:
        return super().mode(u, load) if self.peak is None else np.tile(self.peak, (len(u), 1))
