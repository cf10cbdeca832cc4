"""The Poisson likelihood of counts in cells. A channel's total is the case of one cell.

The finite simulation leaves each expectation nu uncertain by a factor gamma, of relative variance
tau. That is profiled in closed form, as in Barlow and Beeston's method (Conway 2011):

    log L = n log(gamma nu) - gamma nu + (log gamma - gamma + 1) / tau,
    gamma = (1 + n tau) / (1 + nu tau)

The coordinates z are nu, then tau.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import betaln, xlogy

from ...._shared.typing import Array, Index
from ..model import ChannelModel
from ..term import Term, jacobian_of
from .cells import Cells
from .histograms import Histograms

_NOTHING = 1e-10  # the least nu, which keeps its logarithm finite
_LEAST_NOISE = 1e-5  # over a count's own variance, which keeps 1 / tau finite


@dataclass(frozen=True, eq=False)
class Counts(Term):
    """The counts of one data set (1, C), or of one for each point (G, C)."""

    model: ChannelModel
    histograms: Histograms
    observed: Array
    cells: Cells | None = None
    # The variance of a count over its mean. Cross-fitted versions that put an event in different
    # cells each add their share of it there, so counts are averages and need not be whole. The
    # likelihood and the toys take this for one, which errs on the safe side.
    dispersion: float = 1.0
    inflation: float = 1.0  # of its noise, to allow for other terms with the same simulated events

    @property
    def has_strength(self) -> bool:
        """Whether its last parameter is mu."""
        return self.model.yields is not None and self.model.yields.has_strength

    def pooled(self, other: "Counts") -> "Counts":
        """Return the term of two ensembles in the same cells, which share each gamma."""
        histograms = Histograms(*map(np.add, self.histograms, other.histograms))
        inflation = 1 / (1 / self.inflation + 1 / other.inflation)
        observed = self.observed + other.observed
        return replace(self, histograms=histograms, observed=observed, inflation=inflation)

    def locate(self, theta: Array) -> Array:
        """Return nu and then tau of each cell, (G, 2 C)."""
        (shares, noise, changes), yields = self.histograms, self.model.yields_at(theta)
        nu = np.maximum(yields @ shares, _NOTHING)
        # Before the shapes change: a cell that a source has emptied must not excuse any count.
        tau = yields**2 @ noise / nu**2 + _LEAST_NOISE / (1 + nu)
        for s in np.flatnonzero(changes.any((0, 2))):
            nu += yields[:, [s]] * (self.model.strengths(theta) @ changes[:, s])
        return np.hstack([np.maximum(nu, _NOTHING), tau])

    def means(self, theta: Array) -> Array:
        """Return nu, (G, C)."""
        return np.split(self.locate(theta), 2, axis=1)[0]

    def jacobian(self, theta: Array) -> Array:
        return jacobian_of(self.locate, theta, self.model.steps(theta))

    def _parts(self, z: Array) -> tuple[Array, Array, Array, Array]:
        """Return nu, tau, gamma, and the term that constrains gamma."""
        nu, tau = np.split(z, 2, axis=1)
        excess = (self.observed - nu) * tau / (1 + nu * tau)
        return nu, tau, 1 + excess, (np.log1p(excess) - excess) / tau

    def log_likelihood(self, z: Array) -> Array:
        """Return it less its value at nu = n, which keeps large counts precise."""
        (nu, _, gamma, constraint), n = self._parts(z), self.observed
        return (xlogy(n, gamma * nu) - xlogy(n, n) + n - gamma * nu + constraint).sum(1)

    def gradient(self, z: Array) -> Array:
        nu, tau, gamma, constraint = self._parts(z)
        return np.hstack([self.observed / nu - gamma, -constraint / tau])

    def variance(self, z: Array) -> Array:
        """Return that of each count about nu, (G, C)."""
        nu, tau = np.split(z, 2, axis=1)
        return nu + tau * nu**2

    def information(self, z: Array, jacobian: Array) -> Array:
        slopes = jacobian[:, : z.shape[1] // 2]
        return slopes.transpose(0, 2, 1) @ (slopes / self.variance(z)[..., None])

    def sandwich(self, z: Array, jacobian: Array) -> tuple[Array, Array]:
        """Return the score's variance, and the part of it that the simulation causes."""
        simulated = np.tile(1 - np.split(z, 2, axis=1)[0] / self.variance(z), 2)[..., None]
        return self.information(z, jacobian), self.information(z, jacobian * simulated**0.5)

    def spurious_score(self, theta: Array) -> Array:
        """Return the mean score at a true point, (p,), which is not zero if the noise is inflated.

        By the factor K, gamma then absorbs Poisson scatter that is no fault of the simulation. With
        x = nu tau, a cell adds (1 - 1 / K) x / (1 + x)^2 d log tau / 2, to second order in n - nu.
        """
        nu, tau = np.split(self.locate(theta[None])[0], 2)
        slopes = self.jacobian(theta[None])[0, len(nu) :]
        return (1 - 1 / self.inflation) * nu / (1 + nu * tau) ** 2 @ slopes / 2

    def take(self, rows: Index | slice) -> "Counts":
        return replace(self, observed=self.observed[rows])

    def draw(self, theta: Array, count: int, rng: np.random.Generator) -> Array:
        """Return so many data sets at one point. Each has its own gamma."""
        nu, tau = np.split(self.locate(theta[None])[0], 2)
        return rng.poisson(nu * rng.gamma(1 / tau, tau, (count, len(nu)))).astype(float)

    def log_probability(self, theta: Array) -> Array:
        """Return the chance that `draw` gives each data set, which is negative binomial, (G,)."""
        (nu, tau), n = np.split(self.locate(theta[None])[0], 2), self.observed
        # scipy's nbinom would refuse the observed counts, which need not be whole.
        orderings = -betaln(n + 1, 1 / tau) - np.log(n + 1 / tau)
        return (orderings + n * np.log(nu * tau) - (n + 1 / tau) * np.log1p(nu * tau)).sum(1)

    def pearson(self, theta: Array) -> tuple[float, float, float]:
        """Return Pearson's chi^2 at one point, and its mean and variance if that point is true.

        One event is added to each variance, so that a lone event in an empty cell is no misfit.
        """
        z = self.locate(theta[None])
        nu, variance = np.split(z[0], 2)[0], self.variance(z)[0]
        scatter, scale = variance - (1 - self.dispersion) * nu, variance + 1
        spread = (2 * scatter**2 + self.dispersion * nu) / scale**2
        return ((self.observed[0] - nu) ** 2 / scale).sum(), (scatter / scale).sum(), spread.sum()
