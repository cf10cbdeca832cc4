"""Bounds that hold probability, as in Tobin's (1958) censored regression."""

from collections.abc import Iterator
from itertools import count

import numpy as np

from ...._shared.typing import Array, Mask
from ...kernels.mixtures import Mixtures
from .boundary import Boundary, Tilt

# A trapezoid rule over a standard normal. At a kink it errs by 3e-4 of a kernel's width.
_NODES = np.linspace(-6, 6, 97)
_WEIGHTS = np.exp(-(_NODES**2) / 2) / np.exp(-(_NODES**2) / 2).sum()


class Censoring(Boundary, stored_as="Censoring"):
    """alpha = clip(latent, low, high), so what spills over a bound lies exactly on it."""

    latent: Boundary  # the same bounds, but open where events lie on one

    @property
    def atoms(self) -> Mask:
        return np.array([self.low > self.latent.low, self.high < self.latent.high])

    @property
    def folds(self) -> bool:
        return self.latent.folds

    @property
    def periodic(self) -> Mask:
        return self.latent.periodic

    def contains(self, y: Array) -> Mask:
        return super().contains(y) & self.latent.contains(y)

    def marginal(self, j: int) -> Boundary:
        if not self.atoms[:, j].any():
            return self.latent.marginal(j)
        return Censoring(self.low[[j]], self.high[[j]], self.latent.marginal(j))

    def outer(self, z: Array) -> Array:
        return np.clip(self.latent.outer(z), self.low, self.high)

    def hermite_terms(self, j: int, means: Array, stds: Array) -> Iterator[Array]:
        if not self.atoms[:, j].any():
            yield from self.latent.hermite_terms(j, means, stds)
            return
        near, values = self._near_values(j, means, stds)
        previous, polynomial = np.zeros(len(_NODES)), np.ones(len(_NODES))
        for n, term in zip(count(), self.latent.hermite_terms(j, means, stds), strict=False):
            term = np.array(np.broadcast_to(term, near.shape))
            term[near] = values @ (_WEIGHTS * polynomial)
            yield term
            # The recurrence of He_n / sqrt(n!).
            following = (_NODES * polynomial - np.sqrt(n) * previous) / np.sqrt(n + 1)
            previous, polynomial = polynomial, following

    def variances(self, j: int, means: Array, stds: Array) -> Array:
        near, values = self._near_values(j, means, stds)
        result = np.array(np.broadcast_to(self.latent.variances(j, means, stds), near.shape))
        result[near] = (values - (values @ _WEIGHTS)[:, None]) ** 2 @ _WEIGHTS
        return result

    def _near_values(self, j: int, means: Array, stds: Array) -> tuple[Mask, Array]:
        """Return the kernels that reach an atom, and the parameter at the nodes of each."""
        means, stds = np.broadcast_arrays(means, stds)
        axis, near = self.marginal(j), np.zeros(means.shape, bool)
        for side, bound, is_atom in zip(
            (1, -1), (axis.low, axis.high), self.atoms[:, j], strict=True
        ):
            if is_atom:
                near |= side * (means - axis.inner(bound)[0]) < _NODES[-1] * stds
        z = means[near, None] + stds[near, None] * _NODES
        return near, axis.outer(z[..., None])[..., 0]

    # The kernels know only the latent parameter.

    def inner(self, y: Array) -> Array:
        return self.latent.inner(y)

    def place(self, y: Array) -> Array:
        return self.latent.place(y)

    def turns(self, z: Array) -> list[Array]:
        return self.latent.turns(z)

    def log_jacobian(self, z: Array) -> Array:
        return self.latent.log_jacobian(z)

    def rings(self, z: Array) -> Iterator[list[Array]]:
        return self.latent.rings(z)

    def inward_shift(self, mean: Array) -> Array:
        return self.latent.inward_shift(mean)

    def mirrored(self, mixtures: Mixtures, tolerance: float) -> Mixtures:
        return self.latent.mirrored(mixtures, tolerance)

    def inner_range(self) -> tuple[Array, Array]:
        return self.latent.inner_range()

    def tilt(self) -> Tilt | None:
        return self.latent.tilt()
