"""Kernels with one shape per event. The posterior is still an exact Gaussian mixture."""

from functools import cached_property

import numpy as np

from .._sums.gaussians import Ellipsoids, invert_lower
from .._sums.tiles import MEMORY_TILE, blocks
from .._typing import Array
from .density import Density
from .mixtures import Mixtures, MixtureTiles, heaviest


class LocalDensity(Density):
    """p(alpha | x) = sum_i w_i(x) Normal(alpha; a_i + B_i u, S_i)."""

    kernels: Ellipsoids

    @cached_property
    def _conditionals(self) -> tuple[Array, Array]:
        """Return [B_i, a_i] about the frame's regression, (N, k, d1 + 1), and the roots of S_i."""
        d1 = self.frame.n_observables
        centres, factors = self.kernels.centres, self.kernels.factors
        slopes = factors[:, d1:, :d1] @ invert_lower(factors[:, :d1, :d1])
        intercepts = centres[:, d1:, None] - slopes @ centres[:, :d1, None]
        lines = np.concatenate([slopes, intercepts], axis=2)
        return self.frame.y_factor @ lines, self.frame.y_factor @ factors[:, d1:, d1:]

    def mean(self, u: Array, load: int) -> Array:
        lines, _ = self._conditionals
        result = self.frame.regression(u)
        for rows, index, weights in self.event_weights(u, self.rtol, load):
            average = np.tensordot(weights, lines[index], 1)
            result[rows] += np.einsum("qkd,qd->qk", average[..., :-1], u[rows]) + average[..., -1]
        return result

    def mixtures(self, u: Array, tolerance: float, load: int) -> MixtureTiles:
        lines, factors = self._conditionals
        pruning = tolerance * self.observable_sum.direct(load).pruning
        for rows, index, weights in self.event_weights(u, tolerance, load):
            chosen = heaviest(weights, pruning)
            per_row = chosen.shape[1] * max(lines[0].size, factors[0].size)
            for part in blocks(len(rows), MEMORY_TILE / 2 / per_row):
                queries, events = u[rows[part]], index[chosen[part]]
                padded = np.column_stack([queries, np.ones(len(queries))])
                means = np.einsum("qmkd,qd->qmk", lines[events], padded)
                kept = np.take_along_axis(weights[part], chosen[part], axis=1)
                offsets = self.frame.regression(queries)
                yield rows[part], Mixtures(kept, offsets, means, factors[events])
