"""p(alpha) of the simulation, for a density whose kernels do not give it.

Appendix B divides a posterior by the model's own p(alpha), so that what smoothing does to both
cancels. Here that is the average of the events' posteriors. It is estimated from draws, as a smooth
density of each parameter times a copula.
"""

import numpy as np
from scipy.special import logsumexp, ndtr, ndtri
from sklearn.mixture import GaussianMixture

from ..._densities.kernels.adjusted import AdjustedDensity
from ..._densities.posterior.bounds.boundary import Boundary
from ..._densities.posterior.bounds.folding import Folding
from ..._densities.posterior.mixtures.source import KernelSource
from ..._densities.sums.gaussians import LOG_2PI
from ..._shared.runtime.storage import Record
from ..._shared.statistics import effective_size, systematic_draws
from ..._shared.typing import Array

_EVENTS, _DRAWS = 5000, 8  # at most so many events, and the draws from each one's posterior
# Bin edges lie this times N^(-1/5) apart in normal scores, which is the best rate for a frequency
# polygon (Scott 1985). His factor of 2.15 suits a normal; a smaller one follows edges better.
_STEP = 1.6
_EVENTS_BEYOND = 2  # the outermost edges
_MOST_COMPONENTS = 16  # of the copula


class AveragePosterior(Record, stored_as="AveragePosterior"):
    """p(z) = prod_j p_j(z_j) g(t) / prod_j phi(t_j), with t the normal scores and g a mixture.

    Beyond the draws it stays level, so that a likelihood falls off there as the posterior does.
    """

    edges: Array  # (k, bins + 1): the quantiles of each parameter
    levels: Array  # (bins + 1,): their probabilities
    log_weights: Array  # (components,) of g
    means: Array  # (components, k)
    whiteners: Array  # (components, k, k): the transposed inverse roots of their covariances
    floor: float  # of the copula, where the simulation has no event
    turn: Array  # (2, k): the one turn of a periodic parameter that holds its density

    def logpdf(self, z: Array) -> Array:
        marginals, scores = np.zeros(len(z)), np.empty(z.shape)
        for j, edges in enumerate(self.edges):
            middles, heights = (edges[1:] + edges[:-1]) / 2, np.diff(self.levels) / np.diff(edges)
            marginals += np.interp(z[:, j], middles, np.log(heights))
            scores[:, j] = ndtri(np.interp(z[:, j], edges, self.levels))
        each = zip(self.means, self.whiteners, strict=True)
        squares = np.column_stack([(((scores - mean) @ root) ** 2).sum(1) for mean, root in each])
        log_heights = self.log_weights + np.log(np.einsum("cii->ci", self.whiteners)).sum(1)
        copula = logsumexp(log_heights - squares / 2, axis=1) + (scores**2).sum(1) / 2
        inside = ((z >= self.turn[0]) & (z <= self.turn[1])).all(1)
        return np.where(inside, marginals + np.logaddexp(copula, np.log(self.floor)), -np.inf)


def average_posterior(density: AdjustedDensity, boundary: Boundary, seed: int) -> AveragePosterior:
    """Return the density of draws from the posteriors of the simulated events."""
    rng, k = np.random.default_rng(seed), density.n_parameters
    size = min(effective_size(density.weights), _EVENTS)
    queries = density.events[systematic_draws(density.weights, int(np.ceil(size)), rng)]
    unbounded = KernelSource(density, Folding.nowhere(k))
    draws = unbounded.sample(queries, np.array([seed]), _DRAWS, len(queries))

    period = np.where(boundary.periodic, boundary.high - boundary.low, np.inf)
    turn = np.outer([-0.5, 0.5], period)
    for j in np.flatnonzero(boundary.periodic).tolist():
        circle = boundary.marginal(j)
        draws[..., [j]] = circle.place(draws[..., [j]])
        placed = circle.place(np.linspace(circle.low, circle.high, 1001))
        turn[:, j] += (placed.min() + placed.max()) / 2

    extreme = -ndtri(min(_EVENTS_BEYOND / size, 0.05))
    n_bins = int(2 * extreme / (_STEP * size**-0.2)) + 1
    levels = ndtr(np.linspace(-extreme, extreme, n_bins + 1))
    edges = np.quantile(draws.reshape(-1, k), levels, axis=0).T
    # One draw of each event, so that they are independent, as the choice of a mixture assumes.
    scores = ndtri((draws[:, 0].argsort(0).argsort(0) + 0.5) / len(draws))
    return AveragePosterior(edges, levels, *_mixture(scores, seed), 1 / size, turn)


def _mixture(scores: Array, seed: int) -> tuple[Array, Array, Array]:
    """Return the log weights, means and whiteners of the mixture of least BIC.

    The first rival is the standard normal, which means independent parameters.
    """
    (n, k), size = scores.shape, 1
    best: tuple[Array, Array, Array] = np.zeros(1), np.zeros((1, k)), np.eye(k)[None]
    lowest, failures = (scores**2).sum() + n * k * LOG_2PI, 0
    # Two failures in a row, since a ring or a cross has no correlation for one component to find.
    while k > 1 and failures < 2 and size <= min(_MOST_COMPONENTS, n / 2):
        model = GaussianMixture(size, max_iter=1000, random_state=seed).fit(scores)
        criterion, size, failures = model.bic(scores), 2 * size, failures + 1
        if criterion < lowest:
            best = np.log(model.weights_), model.means_, model.precisions_cholesky_
            lowest, failures = criterion, 0
    return best
