"""How a mixture on the whole line becomes a distribution inside bounds.

The kernels live in an inner coordinate z, and alpha = outer(z) on each axis. So draws need no
rejection, and nothing has to be renormalised.
"""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...._shared.runtime.storage import Record
from ...._shared.typing import Array, Mask
from ...kernels.mixtures import Mixtures
from ...sums.gaussians import LOG_2PI

HERMITE_TERMS = 16  # the next ones matter only to a kernel in a corner with correlation near 1


@dataclass(frozen=True, eq=False)
class Tilt:
    """Add sum_j (curvature_j z_j^2 / 2 + slope_j z_j) to a log density, inside a box."""

    curvature: Array
    slope: Array
    low: Array
    high: Array

    def __call__(self, points: Array) -> Array:
        return (points * (self.curvature * points / 2 + self.slope)).sum(-1)


class Boundary(Record, ABC, stored_as="Boundary"):
    """The bounds of k parameters; either end may be infinite."""

    low: Array
    high: Array

    @cached_property
    def bounded(self) -> Mask:
        return np.isfinite(self.low) | np.isfinite(self.high)

    @cached_property
    def folds(self) -> bool:
        """Whether `inward_shift` may move a posterior."""
        return bool(np.isfinite(self.inner_range()).any())

    @property
    def periodic(self) -> Mask:
        return np.zeros(len(self.low), bool)

    @property
    def mapped(self) -> Mask:
        """The parameters whose z is not the parameter itself."""
        return np.zeros(len(self.low), bool)

    @property
    def atoms(self) -> Mask:
        """Which lower and upper bounds hold probability, (2, k)."""
        return np.zeros((2, len(self.low)), bool)

    def contains(self, y: Array) -> Mask:
        return np.asarray(((y >= self.low) & (y <= self.high)).all(-1))

    @abstractmethod
    def marginal(self, j: int) -> "Boundary":
        """Return the boundary of parameter j."""

    @abstractmethod
    def inner(self, y: Array) -> Array:
        """Return z for parameters (..., k) inside the bounds."""

    @abstractmethod
    def outer(self, z: Array) -> Array:
        """Return the parameters for z (..., k)."""

    @abstractmethod
    def hermite_terms(self, j: int, means: Array, stds: Array) -> Iterator[Array]:
        """Yield E[outer(z_j) He_n] / sqrt(n!) for n = 0, 1, ..., with z_j normal.

        By Mehler's formula, two parameters' covariance is sum_{n > 0} rho^n a_n b_n.
        """

    def variances(self, j: int, means: Array, stds: Array) -> Array:
        """Return the variance of outer(z_j), with z_j normal."""
        terms = itertools.islice(self.hermite_terms(j, means, stds), 1, 2 * HERMITE_TERMS)
        return sum((term**2 for term in terms), np.zeros(means.shape))

    def place(self, y: Array) -> Array:
        """Return where kernels stand for parameters (..., k), or for the nearest inside."""
        return self.inner(np.clip(y, self.low, self.high))

    def turns(self, z: Array) -> list[Array]:
        """Return points, and the same a period either side of them if there is one."""
        periods = np.where(self.periodic, self.high - self.low, 0.0)
        steps = [(0, -period, period) if period else (0,) for period in periods]
        return [z + shift for shift in itertools.product(*steps)]

    def bounces(self, z: Array) -> list[Array]:
        """Return the images of points in the bounds that cut a ridge, if there are any."""
        return []

    def bounce(self, z: Array, choices: Array) -> tuple[Array, Array]:
        """Return draws (..., k) after their bounce at such a bound, and their weights."""
        return z, np.ones(1)

    def log_jacobian(self, z: Array) -> Array:
        """Return log |dz / d alpha|, (...)."""
        return np.zeros(z.shape[:-1])

    def rings(self, z: Array) -> Iterator[list[Array]]:
        """Yield the other points that `outer` sends to the same place, nearest first."""
        return iter(())

    def inward_shift(self, mean: Array) -> Array:
        """Return the shift (n, k) for posteriors with these inner means."""
        return np.zeros(mean.shape)

    def mirrored(self, mixtures: Mixtures, tolerance: float) -> Mixtures:
        """Return mixtures whose plain density is the right one wherever `inner` can lead."""
        return mixtures

    def inner_range(self) -> tuple[Array, Array]:
        """Return the limits of `inner`."""
        return self.low, self.high

    def tilt(self) -> Tilt | None:
        """Return the log Jacobian, in the form that the search for modes takes."""
        return None


def hermite_functions(t: Array) -> Iterator[Array]:
    """Yield phi(t) He_n(-t) / sqrt(n!) for n = 0, 1, ..."""
    previous, current = np.zeros(t.shape), np.exp(-(np.minimum(t**2, 600.0) + LOG_2PI) / 2)
    t = np.clip(t, -25.0, 25.0)
    for n in itertools.count():
        yield current
        previous, current = current, (-t * current - np.sqrt(n) * previous) / np.sqrt(n + 1)
