"""A likelihood for statistics too sharp to count in cells: t = mu(alpha) + sigma(alpha) noise.

mu and log sigma are polynomials and the noise is a Gaussian mixture. They are fitted by maximum
likelihood, so the mean score vanishes at every alpha even if the noise is not quite right.
"""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy.special import logsumexp, softmax
from sklearn.mixture import GaussianMixture

from ..._features.summary import dealt
from ..._runtime.storage import Record
from ..._statistics import effective_size, mean_and_std
from ..._sums.gaussians import Ellipsoids, transposed
from ..._sums.tiles import CACHE_TILE, blocks, log_sum_exp
from ..._typing import Array
from .observed import Observed
from .polynomials import Basis

_HIGHEST_DEGREE = {1: 12, 2: 7, 3: 5}
_COMPONENTS = (1, 2, 4, 8)
_MIXTURE_EVENTS = 5000
# This share of the noise has Cauchy tails, so that no one event can outweigh an ensemble.
_OUTLIERS = 1e-5
_ROUNDS, _STEPS = 2, 5


class ResponseModel(Record):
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
        t = dealt(versions)[:, : self.means.shape[1]]
        log_background = None
        if self.background is not None and self.background_frame is not None:
            centre, scale = self.background_frame
            log_background = (
                _log_density(self.background, (t - centre) / scale) - np.log(scale).sum()
            )
        signal, inflation = partial(self.log_signal, t), partial(self._inflation, len(t))
        return Observed(np.ones(len(t)), signal, log_background, inflation)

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

    def information(self, t: Array, y: Array, weights: Array, rng: np.random.Generator) -> float:
        """Estimate what an event says about alpha, in nats, less the optimism of the fit."""
        events, others = (rng.choice(len(t), size, p=weights) for size in (4000, 500))
        own = _log_density(self.noise, self.residuals(t[events], y[events]))
        own -= (self.scale_basis(y[events]) @ self.log_scales).sum(1)
        rivals = np.column_stack([own, self.log_signal(t[events], y[others])])
        freedom = self.means.size + self.log_scales.size + self.noise.factors.size
        gain = own - logsumexp(rivals, axis=1) + np.log(rivals.shape[1])
        return float(gain.mean() - freedom / effective_size(weights))

    def residuals(self, t: Array, y: Array) -> Array:
        return (t - self.basis(y) @ self.means) * np.exp(-self.scale_basis(y) @ self.log_scales)

    def _inflation(self, n_events: int, alpha: Array, b: float) -> float:
        terms = self.basis(alpha[None])[0]
        return float(
            1 + n_events * ((1 - b) * terms @ self.leverage @ terms + b**2 / self.n_background)
        )


def fit_response_model(
    t: Array, y: Array, weights: Array, background: tuple[Array, Array] | None, seed: int
) -> ResponseModel:
    """Fit the first k columns of t."""
    k = y.shape[1]
    t = t[:, :k]
    basis, means = _regress(t, y, weights, _HIGHEST_DEGREE[k], spare=1)
    terms = basis(y)
    sizes = np.abs(t - terms @ means)
    spread = np.where(np.ptp(t, axis=0) > 0, np.ptp(t, axis=0), 1.0)
    log_sizes = np.log(sizes + 0.05 * (weights @ sizes) + 1e-9 * spread)
    scale_basis, log_scales = _regress(log_sizes, y, weights, _HIGHEST_DEGREE[k] // 2, spare=0)
    log_scales[0] += 0.5  # log |z| of a normal z averages about -0.5
    smoother = np.linalg.pinv(terms.T @ (terms * weights[:, None])) @ (terms.T * weights)
    standard = Ellipsoids(np.zeros((1, k)), np.zeros(1), np.eye(k)[None])
    model = ResponseModel(basis, means, scale_basis, log_scales, standard, smoother @ smoother.T)
    for _ in range(_ROUNDS):
        model = replace(model, noise=_fit_mixture(model.residuals(t, y), weights, seed))
        for _ in range(_STEPS):
            model = _scoring_step(model, t, y, weights)
    if background is None:
        return model
    values, shares = background[0][:, :k], background[1]
    centre, scale = mean_and_std(values, shares)
    scale = np.where(scale > 0, scale, 1e-6 * spread)
    return replace(
        model,
        background=_fit_mixture((values - centre) / scale, shares, seed),
        background_frame=np.array([centre, scale]),
        n_background=effective_size(shares),
    )


def _least_squares(terms: Array, values: Array, weights: Array) -> Array:
    weighted = terms.T * weights
    return np.linalg.lstsq(weighted @ terms, weighted @ values, rcond=1e-12)[0]


def _regress(
    values: Array, y: Array, weights: Array, highest: int, spare: int
) -> tuple[Basis, Array]:
    """Fit a polynomial of the degree that Schwarz's criterion prefers, plus `spare`."""
    size, fits, criteria = effective_size(weights), [], []
    for degree in range(highest + 1):
        basis = Basis.up_to(degree, y)
        if degree > 1 and 10 * len(basis) > size:
            break
        terms = basis(y)
        fits.append((basis, _least_squares(terms, values, weights)))
        variances = weights @ (values - terms @ fits[-1][1]) ** 2 + 1e-24 * (weights @ values**2)
        criteria.append(size * np.log(variances + 1e-300).sum() + fits[-1][1].size * np.log(size))
    return fits[min(int(np.argmin(criteria)) + spare, len(fits) - 1)]


def _fit_mixture(z: Array, weights: Array, seed: int) -> Ellipsoids:
    """Return the Gaussian mixture that Schwarz's criterion prefers."""
    # GaussianMixture takes no weights, so resample the events systematically.
    size = int(np.clip(effective_size(weights) + 0.5, 2, _MIXTURE_EVENTS))
    z = z[np.searchsorted(np.cumsum(weights), (np.arange(size) + 0.5) / size)]
    best = GaussianMixture(1, reg_covar=1e-4, random_state=seed).fit(z)
    for count in _COMPONENTS[1:]:
        if 20 * count > len(np.unique(z, axis=0)):
            break
        trial = GaussianMixture(count, reg_covar=1e-3, max_iter=1000, random_state=seed).fit(z)
        if trial.bic(z) >= best.bic(z):
            break
        best = trial
    return Ellipsoids(best.means_, np.log(best.weights_), np.linalg.cholesky(best.covariances_))


def _log_density(mixture: Ellipsoids, z: Array) -> Array:
    exponents = mixture.exponents(z, slice(None))
    core = exponents[:, 0] if len(mixture) == 1 else log_sum_exp(np.asfortranarray(exponents))
    tails = np.log(_OUTLIERS) - (z.shape[1] + 1) / 2 * np.log1p(np.einsum("nk,nk->n", z, z))
    return np.logaddexp(core, tails)


def _scoring_step(model: ResponseModel, t: Array, y: Array, weights: Array) -> ResponseModel:
    """Move mu and sigma by one step of Fisher's scoring."""
    noise, z = model.noise, model.residuals(t, y)
    exponents = noise.exponents(z, slice(None))
    shares = (
        softmax(exponents, axis=1)
        * np.exp(logsumexp(exponents, axis=1) - _log_density(noise, z))[:, None]
    )
    precisions = transposed(noise.whiteners) @ noise.whiteners
    pull = np.einsum("nc,cij,ncj->ni", shares, precisions, z[:, None] - noise.centres)
    terms, scale_terms = model.basis(y), model.scale_basis(y)
    scales = np.exp(scale_terms @ model.log_scales)
    fisher = pull.T @ (pull * weights[:, None]) + np.eye(z.shape[1]) * 1e-3
    moves = np.linalg.solve(fisher, pull.T).T * scales
    means = model.means + np.column_stack(
        [_least_squares(terms, m, weights / s**2) for m, s in zip(moves.T, scales.T, strict=True)]
    )
    stretch = z * pull - 1
    stretch /= np.maximum(weights @ stretch**2, 2.0)
    log_scales = model.log_scales + _least_squares(scale_terms, stretch, weights)
    return replace(model, means=means, log_scales=log_scales)
