"""Draws from a Gaussian mixture times a prior of any shape, one parameter at a time.

A prior with holes or several peaks turns most plain draws down, and each further parameter
multiplies the loss. Here each parameter is drawn from its normal given the earlier ones, times a
histogram of its own prior, so that none is lost. It is the simulator of Geweke, Hajivassiliou and
Keane, with steps in place of a truncation.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri, softmax

from ..._shared.inputs.priors import Prior
from ..._shared.statistics import pick_components
from ..._shared.typing import Array
from ..kernels.mixtures import Mixtures
from ..sums.tiles import MEMORY_TILE, blocks
from .bounds.boundary import Boundary

# The edges of a histogram: even ones, which find a prior's holes, and quantiles, for its peaks.
_EVEN_EDGES, _QUANTILE_EDGES = 49, 25
_TAIL = 1e-6  # of a prior, beyond the outermost edges
_LEAST = 1e-300


class Steps(NamedTuple):
    """A function of one of the kernels' coordinates that is constant between edges."""

    edges: Array  # (B + 1,), from minus to plus infinity
    heights: Array  # (B,)

    def masses(self, means: Array, stds: Array) -> Array:
        """Return each step's integral under normals (n,), (n, B)."""
        t = (self.edges - means[:, None]) / stds[:, None]
        # Phi(t) = [t > 0] - sign(t) Phi(-|t|), whose differences keep their digits in both tails.
        tails = np.where(t > 0, -1.0, 1.0) * ndtr(-np.abs(t))
        return self.heights * (np.diff(tails) + np.diff(1.0 * (t > 0)))

    def draw(self, means: Array, stds: Array, levels: Array) -> tuple[Array, Array]:
        """Return quantiles (n,) of normals times the steps, and log(normal / that density)."""
        masses, rows = self.masses(means, stds), np.arange(len(means))
        totals = np.maximum(masses.sum(1), _LEAST)
        step = pick_components(masses, levels[:, None])[:, 0]
        above = masses.cumsum(1)[rows, step] - levels * totals
        within = np.clip(1 - above / np.maximum(masses[rows, step], _LEAST), 1e-12, 1 - 1e-12)
        ends = (np.array([self.edges[step], self.edges[step + 1]]) - means) / stds
        side = np.where(ends[0] > 0, -1.0, 1.0)  # an upper tail is read as the lower one
        first, last = ndtr(side * ends)
        t = side * ndtri(np.maximum(first + within * (last - first), _LEAST))
        return means + stds * t, np.log(totals) - np.log(np.maximum(self.heights[step], _LEAST))


def prior_steps(prior: Prior, boundary: Boundary) -> list[Steps]:
    """Return each parameter's prior as a histogram of the kernels' coordinate."""
    levels = np.tile(np.linspace(_TAIL, 1 - _TAIL, _QUANTILE_EDGES)[:, None], len(prior.low))
    quantiles = boundary.inner(prior.quantiles(levels, prior.low, prior.high))
    even = np.linspace(quantiles[0], quantiles[-1], _EVEN_EDGES)
    folded, result = np.logical_or(*np.isfinite(boundary.inner_range())), []
    for j, distribution in enumerate(prior.distributions):
        edges = np.union1d(quantiles[:, j], even[:, j])
        values = boundary.marginal(j).outer(edges[:, None])[:, 0]
        heights = np.abs(np.diff(distribution.cdf(values))) / np.diff(edges)
        # A draw beyond a mirror comes back anywhere. Elsewhere only the prior's tail is left.
        outside = (1.0 if folded[j] else _TAIL) / np.ptp(edges)
        result.append(Steps(np.r_[-np.inf, edges, np.inf], np.r_[outside, heights, outside]))
    return result


def stepwise_draws(
    mixture: Mixtures, steps: list[Steps], choices: Array, noise: Array
) -> tuple[Array, Array]:
    """Return draws (S, k) near one mixture times the steps, and log(mixture / their density).

    `choices` (S,) are levels that choose the components, and `noise` (S, k) is standard normal.
    """
    centres, size = mixture.centres[0], MEMORY_TILE / (_EVEN_EDGES + _QUANTILE_EDGES)
    factors = np.broadcast_to(mixture.factors[0], (*centres.shape, centres.shape[1]))
    stds = np.broadcast_to(mixture.stds[0], centres.shape)

    # A component is chosen by the mass that the steps would leave it, were its axes independent.
    log_weights = np.log(np.maximum(mixture.weights[0], _LEAST))
    logs = log_weights.copy()
    for part in blocks(len(centres), size):
        for j, each in enumerate(steps):
            left = each.masses(centres[part, j], stds[part, j]).sum(1)
            logs[part] += np.log(np.maximum(left, _LEAST))
    shares = softmax(logs)
    chosen = pick_components(shares[None], choices[None])[0]
    log_ratios = log_weights[chosen] - np.log(shares[chosen])

    # z = centre + L t with L lower triangular, so z_j is normal given t_0 ... t_(j-1).
    z, t = np.empty(noise.shape), np.empty(noise.shape)
    for part in blocks(len(noise), size):
        for j, each in enumerate(steps):
            row = factors[chosen[part], j]
            means = centres[chosen[part], j] + (row[:, :j] * t[part, :j]).sum(1)
            z[part, j], log_ratio = each.draw(means, row[:, j], ndtr(noise[part, j]))
            t[part, j] = (z[part, j] - means) / row[:, j]
            log_ratios[part] += log_ratio
    return z, log_ratios
