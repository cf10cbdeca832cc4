"""One term of the log likelihood, as a function of its channel's parameters theta.

A term is simple in coordinates z of its own, however curved it is in theta.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._shared.typing import Array, Index


def jacobian_of(function: Callable[[Array], Array], theta: Array, steps: Array) -> Array:
    """Return the forward differences (G, r, p) of a function from points (G, p) to (G, r)."""
    count, p = theta.shape
    points = theta[:, None] + steps[..., None, :] * np.eye(1 + p, p, -1)
    values = function(points.reshape(count * (1 + p), p)).reshape(count, 1 + p, -1)
    taken = np.einsum("gpp->gp", points[:, 1:]) - theta  # the steps as they were rounded
    return ((values[:, 1:] - values[:, :1]) / taken[..., None]).transpose(0, 2, 1)


class Term(ABC):
    """Every method takes G points at once."""

    @abstractmethod
    def locate(self, theta: Array) -> Array:
        """Return z (G, r) of points (G, p)."""

    @abstractmethod
    def jacobian(self, theta: Array) -> Array:
        """Return dz / dtheta, (G, r, p)."""

    @abstractmethod
    def log_likelihood(self, z: Array) -> Array: ...

    @abstractmethod
    def gradient(self, z: Array) -> Array: ...

    @abstractmethod
    def information(self, z: Array, jacobian: Array) -> Array:
        """Return about the curvature in theta, (G, p, p), which is positive."""

    def sandwich(self, z: Array, jacobian: Array) -> tuple[Array, Array]:
        """Return the expected information, and the part of it that is the simulation's noise."""
        information = self.information(z, jacobian)
        return information, 0 * information

    def guesses(self) -> Array | None:
        """Return values of alpha, (G, k), at which a narrow peak may lie."""
        return None

    def expanded(self, theta: Array) -> "Term":
        """Return a term that is alike near one point, costs little and has no flat tails."""
        return self

    def take(self, rows: Index | slice) -> "Term":
        """Return the term for some of its data sets, if it has one for each point."""
        return self


class EventTerm(Term):
    """A sum over events. Its first coordinates have `steps`; any others are normal residuals."""

    @property
    @abstractmethod
    def steps(self) -> Array: ...

    @abstractmethod
    def core(self, z: Array) -> Array:
        """Return the log likelihood at points of the first coordinates, (G,)."""

    @abstractmethod
    def core_information(self, z: Array) -> Array:
        """Return about its curvature there, which is positive, (G or 1, q, q)."""

    def log_likelihood(self, z: Array) -> Array:
        q = len(self.steps)
        return self.core(z[:, :q]) - (z[:, q:] ** 2).sum(1) / 2

    def gradient(self, z: Array) -> Array:
        q = len(self.steps)
        points = z[:, None, :q] + np.vstack([np.diag(self.steps), -np.diag(self.steps)])
        up, down = np.split(self.core(points.reshape(-1, q)).reshape(len(z), -1), 2, axis=1)
        return np.hstack([(up - down) / (2 * self.steps), -z[:, q:]])

    def information(self, z: Array, jacobian: Array) -> Array:
        return gauss_newton(self.core_information(z[:, : len(self.steps)]), jacobian)

    def expanded(self, theta: Array) -> Term:
        z, q = self.locate(theta[None]), len(self.steps)
        slope, curvature = self.gradient(z)[0, :q], self.core_information(z[:, :q])[0]
        return Quadratic(self, z[0, :q], slope, curvature)


def gauss_newton(core: Array, jacobian: Array) -> Array:
    """Return the curvature in theta, from that of the first coordinates and of unit residuals."""
    q = core.shape[-1]
    weighted = np.concatenate([core @ jacobian[:, :q], jacobian[:, q:]], axis=1)
    return jacobian.transpose(0, 2, 1) @ weighted


@dataclass(frozen=True, eq=False)
class Quadratic(EventTerm):
    """A term's expansion about one point."""

    term: EventTerm
    centre: Array
    slope: Array
    curvature: Array

    @property
    def steps(self) -> Array:
        return self.term.steps

    def locate(self, theta: Array) -> Array:
        return self.term.locate(theta)

    def jacobian(self, theta: Array) -> Array:
        return self.term.jacobian(theta)

    def core(self, z: Array) -> Array:
        delta = z - self.centre
        return ((self.slope - delta @ self.curvature / 2) * delta).sum(1)

    def core_information(self, z: Array) -> Array:
        return self.curvature[None]
