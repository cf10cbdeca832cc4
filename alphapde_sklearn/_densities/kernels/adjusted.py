"""Kernels on the residual r = (alpha - m(x)) / s(x) that a location and a scale leave.

    p(x, alpha) = q(x, r) / prod_j s_j(x)

The change of variables is exact. It is the regression adjustment of Blum and Francois (2010),
inside the paper's density. A slice of q is a Gaussian mixture in r, and so it is one in alpha.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Protocol

import numpy as np
from scipy.special import softmax

from ..._shared.runtime.storage import Record
from ..._shared.typing import Array, Index
from ..sums.choice import KernelSum
from ..sums.tiles import MEMORY_TILE, blocks
from ..sums.windows import Terms
from .density import Density
from .mixtures import Mixtures, MixtureTiles
from .whitening import Frame


class ParameterDensity(Protocol):
    def logpdf(self, y: Array) -> Array: ...  # (n,), at points (n, k)


class AdjustedDensity(Record, stored_as="AdjustedDensity"):
    """It has the methods of a `Density`. A query is u, then m and s of all k parameters."""

    residuals: Density  # q
    frame: Frame  # of the same u, but of alpha
    events: Array  # the simulated events, as queries
    weights: Array
    # p(alpha) is no marginal of these kernels. Only a likelihood needs it, so a trial has none.
    training_prior: ParameterDensity | None = None
    shown: tuple[int, ...] | None = None  # of a marginal: which of a query's parameters it has

    @property
    def n_parameters(self) -> int:
        return self.residuals.n_parameters

    @property
    def rtol(self) -> float:
        return self.residuals.rtol

    @property
    def algorithm(self) -> int:
        return self.residuals.algorithm

    @property
    def joint_sum(self) -> KernelSum:
        return self.residuals.joint_sum

    @property
    def observable_sum(self) -> KernelSum:
        return self.residuals.observable_sum

    @property
    def has_terms(self) -> bool:
        return self.residuals.has_terms

    def marginal(self, j: int) -> "AdjustedDensity":
        return replace(
            self,
            residuals=self.residuals.marginal(j),
            frame=self.frame.marginal(j)[0],
            training_prior=None,
            shown=self.shown or (j,),
        )

    def split(self, queries: Array) -> Iterator[tuple[Index, "AdjustedDensity | Density", Array]]:
        for rows, density, u in self.residuals.split(queries):
            if density is self.residuals:
                yield rows, self, queries[rows, : self.events.shape[1]]
            else:  # kernels without a summary answer the incomplete rows
                yield rows, density, u

    def parameter_widths(self) -> Array:
        """Return the typical width of a kernel in the posterior of each event, (N, k)."""
        return self._parts(self.events)[2] * np.median(self.residuals.slice_widths(), axis=0)

    slice_widths = parameter_widths

    def parameter_centres(self) -> Array:
        return self._parts(self.events)[1]

    def mean(self, queries: Array, load: int) -> Array:
        u, m, s = self._parts(queries)
        return m + s * self.residuals.mean(u, load)

    def mixtures(self, queries: Array, tolerance: float, load: int) -> MixtureTiles:
        u, m, s = self._parts(queries)
        for rows, tile in self.residuals.mixtures(u, tolerance, load):
            # Means and shapes that all rows shared are now each row's own.
            for part in blocks(len(rows), MEMORY_TILE / 4 / tile.means[0].size):
                some, location, scale = tile[part], m[rows[part]], s[rows[part]]
                means, factors = scale[:, None] * some.means, scale[:, None, :, None] * some.factors
                offsets = location + scale * some.offsets
                yield rows[part], Mixtures(some.weights, offsets, means, factors)

    def terms(self, queries: Array, share: float) -> Iterator[tuple[Index, Terms, Array]]:
        u, m, s = self._parts(queries)
        # Terms count from their own frame's mean.
        origins = m + s * self.residuals.frame.y_mean - self.frame.y_mean
        for rows, terms, units in self.residuals.terms(u, share):
            origin, scale = origins[rows[terms.rows], 0], s[rows[terms.rows], 0]
            moved = replace(terms, means=origin + scale * terms.means)
            yield rows, replace(moved, sharpness=terms.sharpness / scale), units / s[rows, 0]

    def log_evidence(self, queries: Array, load: int) -> Array:
        return self.residuals.log_evidence(self._parts(queries)[0], load)

    def log_joint(self, queries: Array, y: Array, load: int, floor: Array | None = None) -> Array:
        u, m, s = self._parts(queries)
        log_volume = np.log(s).sum(1)
        floor = None if floor is None else floor + log_volume
        return self.residuals.log_joint(u, (y - m) / s, load, floor) - log_volume

    def log_joint_and_evidence(self, queries: Array, y: Array, load: int) -> tuple[Array, Array]:
        u, m, s = self._parts(queries)
        joint, evidence = self.residuals.log_joint_and_evidence(u, (y - m) / s, load)
        return joint - np.log(s).sum(1), evidence

    def log_joint_grid(self, queries: Array, grid: Array, load: int) -> Array:
        # Every row meets the grid at other residuals, so rows share no work.
        result = np.empty(len(queries) * len(grid))
        for part in blocks(len(result), MEMORY_TILE / queries.shape[1]):
            rows, points = np.divmod(np.arange(part.start, part.stop), len(grid))
            result[part] = self.log_joint(queries[rows], grid[points], load * len(grid))
        return result.reshape(len(queries), len(grid))

    def log_training_prior(self, y: Array, load: int) -> Array:
        assert self.training_prior is not None
        return self.training_prior.logpdf(y)

    def event_shares(self, queries: Array) -> Iterator[tuple[slice, Array]]:
        return self.residuals.event_shares(self._parts(queries)[0])

    def simulate(self, y: Array, size: int, rng: np.random.Generator) -> Array:
        """Return queries from p(x | alpha): the simulated ones, each by its posterior at y."""
        n = len(self.events)
        joint = self.log_joint(self.events, np.tile(y, (n, 1)), n)
        chances = softmax(joint - self.log_evidence(self.events, n) + np.log(self.weights))
        return self.events[rng.choice(n, size, p=chances)]

    def _parts(self, queries: Array) -> tuple[Array, Array, Array]:
        """Return u (n, d1), and m and s of this density's parameters, (n, k)."""
        d1 = self.frame.n_observables
        m, s = np.hsplit(queries[:, d1:], 2)
        shown = slice(None) if self.shown is None else list(self.shown)
        return np.ascontiguousarray(queries[:, :d1]), m[:, shown], s[:, shown]
