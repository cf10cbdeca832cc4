"""Importance sampling that learns its proposal, for a density that the kernels' draws all miss.

A posterior that presses against the edge of its prior, or into a corner of its bounds, is made of
the kernels' far tails. Here a Student's t is fitted to weighted draws, round after round, with the
weights tempered while they are too uneven (Koblents and Miguez 2015, "A population Monte Carlo
scheme with transformed weights"). It lives where the limits are mapped to infinity, so no draw is
lost beyond them.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtri, gammaln, softmax

from ..._shared.statistics import effective_size
from ..._shared.typing import Array
from .bounds.mapping import Mapping

_FREEDOM = 6.0  # the tails must be heavier than the exponential ones that an edge is mapped to
_MOST_ROUNDS = 40  # each narrows the proposal several times, so these reach the thinnest posterior
_EVEN_ENOUGH = 0.15  # the share of effective draws that a round fits to
_POWERS = 0.5 ** np.arange(60)  # of the weights; the first that makes them even enough is used
_FINAL_ROUNDS = 2  # at full power


@dataclass(frozen=True, eq=False)
class StudentProposal:
    """y = mapping.outer(centre + root t), for a standard multivariate Student's t."""

    mapping: Mapping
    centre: Array  # (k,)
    root: Array  # (k, k), lower triangular

    @classmethod
    def adapted_to(
        cls,
        log_density: Callable[[Array], Array],
        limits: Array,
        start: Array,
        levels: Array,
        noise: Array,
    ) -> "StudentProposal":
        """Return a proposal for a density within limits (2, k), from a wide cloud of points (n, k).

        `levels` (S,) are uniform, `noise` (S, k) is standard normal, and each round uses them anew.
        """
        mapping = Mapping.around(limits[0], limits[1], start)
        z = mapping.inner(start)
        proposal, final_rounds = cls(mapping, z.mean(0), np.diag(z.std(0))), 0
        for _ in range(_MOST_ROUNDS):
            y, log_proposal = proposal.draw(levels, noise)
            log_weights = log_density(y) - log_proposal
            possible = np.isfinite(log_weights)
            if possible.sum() <= 2 * len(proposal.centre):
                break
            weights, power = _tempered(log_weights[possible])
            proposal = proposal._refitted(mapping.inner(y[possible]), weights)
            final_rounds += power == 1
            if final_rounds == _FINAL_ROUNDS:
                break
        return proposal

    def draw(self, levels: Array, noise: Array) -> tuple[Array, Array]:
        """Return draws (S, k), and their log density under this proposal."""
        k = len(self.centre)
        t = noise * np.sqrt(_FREEDOM / chdtri(_FREEDOM, levels))[:, None]
        z = self.centre + t @ self.root.T
        log_norm = gammaln((_FREEDOM + k) / 2) - gammaln(_FREEDOM / 2)
        log_norm -= k / 2 * np.log(_FREEDOM * np.pi) + np.log(np.diag(self.root)).sum()
        log_density = log_norm - (_FREEDOM + k) / 2 * np.log1p((t**2).sum(1) / _FREEDOM)
        return self.mapping.outer(z), log_density + self.mapping.log_jacobian(z)

    def _refitted(self, z: Array, weights: Array) -> "StudentProposal":
        """Return the proposal whose centre and scale are the draws' mean and covariance."""
        centre = weights @ z
        covariance = (z - centre).T * weights @ (z - centre)
        covariance += 1e-6 * self.root @ self.root.T  # so that it stays positive definite
        return replace(self, centre=centre, root=np.linalg.cholesky(covariance))


def _tempered(log_weights: Array) -> tuple[Array, float]:
    """Return normalised weights that are even enough, and the power to which they were raised."""
    for power in _POWERS:
        weights = softmax(power * log_weights)
        if effective_size(weights) >= _EVEN_ENOUGH * len(weights):
            break
    return weights, power
