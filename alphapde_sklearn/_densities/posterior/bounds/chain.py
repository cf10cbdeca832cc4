"""A change of variable and then mirrors, for parameters that differ in their scales or bounds."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ...._shared.typing import Array, Index, Mask
from ...kernels.mixtures import Mixtures
from .boundary import Boundary, Tilt
from .folding import Folding
from .mapping import Mapping

_NARROW = 1e-4  # in the logarithm; for a narrower kernel, E[f^2] - E[f]^2 has lost its digits
_SWEEPS = 20  # of the projection onto a box, which only needs to come near


class Chain(Boundary, stored_as="Chain"):
    """alpha = mapping.outer(folding.outer(z)). Only a logarithmic parameter takes both steps.

    Neither step keeps the parameters that are `cut` inside their bounds: `WeightedSource` does.
    What lies beyond such a bound bounces back along the ridge, once, and the rest is dropped.
    """

    mapping: Mapping
    folding: Folding
    log: Mask
    cut: Array  # (2, k): the range of z of those parameters, and no limit for the others
    ridge: Array  # (k, k): the correlated noise of z, along which a posterior may be moved

    @property
    def cuts(self) -> bool:
        return bool(np.isfinite(self.cut).any())

    @property
    def folds(self) -> bool:
        return self.folding.folds or self.cuts

    @property
    def periodic(self) -> Mask:
        return self.folding.periodic

    @property
    def mapped(self) -> Mask:
        return self.mapping.bounded

    def contains(self, y: Array) -> Mask:
        return super().contains(y) & ((y > 0) | ~self.log).all(-1)

    def marginal(self, j: int) -> "Chain":
        return Chain(
            self.low[[j]],
            self.high[[j]],
            self.mapping.marginal(j),
            self.folding.marginal(j),
            self.log[[j]],
            self.cut[:, [j]],
            self.ridge[j, j, None, None],
        )

    def inner(self, y: Array) -> Array:
        return self.mapping.inner(y)

    def outer(self, z: Array) -> Array:
        y = self.mapping.outer(self.folding.outer(z))
        return np.where((z < self.cut[0]) | (z > self.cut[1]), y, np.clip(y, self.low, self.high))

    def place(self, y: Array) -> Array:
        inside = np.where(self.periodic, y, np.clip(y, self.low, self.high))
        return self.folding.place(self.inner(inside))

    def log_jacobian(self, z: Array) -> Array:
        return self.mapping.log_jacobian(z)

    def bounces(self, z: Array) -> list[Array]:
        return [self._bounced(z, side, j) for side, j in np.argwhere(np.isfinite(self.cut))]

    def bounce(self, z: Array, choices: Array) -> tuple[Array, Array]:
        """Return draws (..., k) after their bounce, and their weights.

        A draw beyond several bounds takes the one that its choice, from 0 to 1, points to, and
        stands for them all.
        """
        beyond = np.concatenate([z < self.cut[0], z > self.cut[1]], axis=-1)
        counts = beyond.sum(-1)
        side, j = np.divmod(
            (beyond.cumsum(-1) > (choices * counts)[..., None]).argmax(-1), len(z.T)
        )
        result, out = z.copy(), counts > 0
        result[out] = self._bounced(z[out], side[out], j[out])
        return result, np.maximum(counts, 1)

    def _bounced(self, z: Array, side: Index, j: Index) -> Array:
        """Reflect in a bound under the metric of the ridge C: z - 2 (z_j - bound) C_j / C_jj."""
        z_j = np.take_along_axis(z, np.broadcast_to(j, z.shape[:-1])[..., None], -1)[..., 0]
        steps = 2 * (z_j - self.cut[side, j]) / self.ridge[j, j]
        return z - steps[..., None] * self.ridge[j]

    def rings(self, z: Array) -> Iterator[list[Array]]:
        pending = self.bounces(z)  # they go with the first ring
        for ring in self.folding.rings(z):
            yield pending + ring + [image for point in ring for image in self.bounces(point)]
            pending = []
        if pending:
            yield pending

    def mirrored(self, mixtures: Mixtures, tolerance: float) -> Mixtures:
        return self.folding.mirrored(mixtures, tolerance)

    def inner_range(self) -> tuple[Array, Array]:
        return self.folding.inner_range()

    def inward_shift(self, mean: Array) -> Array:
        # The nearest point inside the cuts, in the metric of the ridge, by Hildreth's method.
        point, forces = mean.copy(), np.zeros(mean.shape)
        for j in np.flatnonzero(np.isfinite(self.cut).any(0)).tolist() * _SWEEPS:
            free = point[:, j] - forces[:, j] * self.ridge[j, j]
            force = (np.clip(free, *self.cut[:, j]) - free) / self.ridge[j, j]
            point += np.outer(force - forces[:, j], self.ridge[j])
            forces[:, j] = force
        return point - mean + self.folding.inward_shift(point)

    def tilt(self) -> Tilt:
        # The Jacobian of a logarithm has no mirror image, so the search must stay inside.
        tilt = self.mapping.tilt()
        low, high = np.where(self.log, self.inner_range(), [tilt.low, tilt.high])
        return replace(tilt, low=low, high=high)

    def hermite_terms(self, j: int, means: Array, stds: Array) -> Iterator[Array]:
        if self.log[j]:
            return self.folding.exponential_terms(j, means, stds, 1)
        return self._step(j).hermite_terms(j, means, stds)

    def variances(self, j: int, means: Array, stds: Array) -> Array:
        if not self.log[j]:
            return self._step(j).variances(j, means, stds)
        terms = self.hermite_terms(j, means, stds)
        mean, slope = next(terms), next(terms)
        square = next(self.folding.exponential_terms(j, means, stds, 2))
        return np.where(stds < _NARROW, slope**2, np.maximum(square - mean**2, 0.0))

    def _step(self, j: int) -> Boundary:
        return self.mapping if self.mapping.bounded[j] else self.folding
