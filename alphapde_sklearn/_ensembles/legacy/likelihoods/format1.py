"""The calibrated likelihoods of stored format 1."""

from functools import partial

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy.special import log_softmax

from ...._densities.sums.gaussians import Ellipsoids
from ...._densities.sums.tiles import CACHE_TILE, blocks, log_sum_exp
from ...._regressor.features.features import Features
from ...._regressor.features.summary import Summary
from ...._shared.runtime.storage import Record
from ...._shared.typing import Array, Index
from ..shapes.cells import QuantilePartition
from .observed import Likelihood, Observed

# This share of the noise has Cauchy tails, so that no one event can outweigh an ensemble.
_OUTLIERS = 1e-5


class Basis(Record, stored_as="Basis"):
    """Products of Legendre polynomials; the first is the constant."""

    limits: Array  # (2, k)
    degrees: Index  # (L, k)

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


class CellModel(Record, stored_as="CellModel"):
    """p(cell | alpha) = softmax(coefficients @ basis(alpha))."""

    partition: QuantilePartition
    basis: Basis
    coefficients: Array  # (C, L)
    covariances: Array  # (C, L, L): what the finite simulation leaves uncertain about them
    information: float  # what an event says about alpha, in nats, less the optimism of the fit
    background: Array | None = None  # (C,) probabilities
    n_background: float = np.inf

    def observe(self, versions: Array) -> Observed:
        """Return the terms of an ensemble, from each fold's statistics (folds, n, columns)."""
        cells = self.partition.cells(versions.reshape(-1, versions.shape[2]))
        seen, counts = np.unique(cells, return_counts=True)
        return Observed(
            counts / len(versions),
            lambda grid: self._log_probabilities(grid)[seen],
            None if self.background is None else np.log(self.background[seen]),
            self._inflation,
        )

    def _log_probabilities(self, grid: Array) -> Array:
        return np.maximum(log_softmax(self.coefficients @ self.basis(grid).T, axis=0), -30.0)

    def _inflation(self, n_events: int, alpha: Array, b: float, precision: float) -> Array:
        signal = np.exp(self._log_probabilities(alpha[None])[:, 0])
        background = np.zeros(len(signal)) if self.background is None else self.background
        terms, slopes = self.basis(alpha[None])[0], self.basis.gradient(alpha)
        mixed, expected = (1 - b) * signal + b * background, (1 - b) * signal
        scores = self.coefficients @ slopes.T
        scores = (scores - signal @ scores) * (expected / mixed)[:, None]
        inverse = np.linalg.pinv(scores.T @ (scores * mixed[:, None]), hermitian=True) / len(alpha)
        leverage = np.einsum("ci,ij,cj->c", scores, inverse, scores)
        # Noise in a cell's probability moves the estimate as a surplus of events in it would.
        noise = expected**2 * np.minimum(self.covariances @ terms @ terms, 1.0)
        noise += b**2 * background / self.n_background
        # Noise in its slope looks like information, and makes the peak too narrow.
        slope_noise = np.einsum("ij,cji->c", inverse, slopes @ self.covariances @ slopes.T)
        spurious = min(float((expected**2 / mixed) @ slope_noise), 0.5)
        return np.array([[1 + n_events * leverage @ noise], [1]]) / (1 - spurious) ** 2


class ResponseModel(Record, stored_as="ResponseModel"):
    """The statistic's density for signal at any alpha, and for background."""

    basis: Basis
    means: Array  # (L, k)
    scale_basis: Basis
    log_scales: Array  # (L', k)
    noise: Ellipsoids
    leverage: Array  # (L, L): the variance of mu(alpha) is basis' leverage basis, in sigma^2
    background: Ellipsoids | None = None  # of (t - background_frame[0]) / background_frame[1]
    background_frame: Array | None = None
    n_background: float = np.inf

    def observe(self, versions: Array) -> Observed:
        """Return the terms of an ensemble, from each fold's statistics (folds, n, columns)."""
        t = _dealt(versions)[:, : self.means.shape[1]]
        log_background = None
        if self.background is not None and self.background_frame is not None:
            centre, scale = self.background_frame
            log_background = (
                _log_density(self.background, (t - centre) / scale) - np.log(scale).sum()
            )
        signal = partial(self.log_signal, t)
        return Observed(np.ones(len(t)), signal, log_background, self._inflation)

    def log_signal(self, t: Array, grid: Array) -> Array:
        """Return log p(t | alpha), (n, G)."""
        means, log_scales = self.basis(grid) @ self.means, self.scale_basis(grid) @ self.log_scales
        result = np.empty((len(t), len(grid)))
        for rows in blocks(len(t), CACHE_TILE / 4 / len(grid)):
            z = (t[rows, None] - means) * np.exp(-log_scales)
            result[rows] = _log_density(self.noise, z.reshape(-1, t.shape[1])).reshape(
                -1, len(grid)
            )
        return result - log_scales.sum(1)

    def _inflation(self, n_events: int, alpha: Array, b: float, precision: float) -> Array:
        terms = self.basis(alpha[None])[0]
        leverage = (1 - b) * terms @ self.leverage @ terms + b**2 / self.n_background
        return np.array([[1 + n_events * leverage], [1]])


def _log_density(mixture: Ellipsoids, z: Array) -> Array:
    exponents = mixture.exponents(z, slice(None))
    core = exponents[:, 0] if len(mixture) == 1 else log_sum_exp(np.asfortranarray(exponents))
    tails = np.log(_OUTLIERS) - (z.shape[1] + 1) / 2 * np.log1p(np.einsum("nk,nk->n", z, z))
    return np.logaddexp(core, tails)


class CalibratedLikelihood(Likelihood, stored_as="CalibratedLikelihood"):
    """Statistics of the events, and a model of their distribution."""

    features: Features
    summary: Summary | None  # None if there are no more observables than parameters
    discriminant: Summary | None
    model: CellModel | ResponseModel

    def observe(self, X: Array) -> Observed:
        x = self.features.scaled(X)
        parts = [x[None] if self.summary is None else self.summary.versions(x)]
        if self.discriminant is not None and isinstance(self.model, CellModel):
            parts.append(self.discriminant.versions(x))
        folds = np.arange(max(map(len, parts)))
        return self.model.observe(np.concatenate([p[folds % len(p)] for p in parts], axis=2))


def _dealt(versions: Array) -> Array:
    """Give each event the summary of one fold in turn, so that it is like an out-of-fold one."""
    rows = np.arange(versions.shape[1])
    return versions[rows % len(versions), rows]
