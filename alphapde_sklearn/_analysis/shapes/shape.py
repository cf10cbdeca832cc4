"""What a family of distributions must offer to serve as an ensemble's likelihood."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from ..._runtime.storage import Record
from ..._typing import Array, Index, Mask


class Draws(NamedTuple):
    """Simulated events in random order, as a shape sees them."""

    t: Array  # (N, d): the statistics
    blurred: Array  # the same with ties broken
    u: Array  # (N, k): the stretched parameters; zero for background
    weights: Array  # near any u, they add up to the effective number of events
    groups: Index  # events that share their observables have one label

    def take(self, rows: Index | Mask | slice) -> "Draws":
        return Draws(
            self.t[rows], self.blurred[rows], self.u[rows], self.weights[rows], self.groups[rows]
        )


class Shape(Record, ABC):
    """p(t | u). Shapes with the same other fields may be mixed by mixing their coefficients."""

    coefficients: Array

    @abstractmethod
    def at(self, t: Array, u: Array) -> Array:
        """Return the log density of event i at u[i], (n,)."""

    @abstractmethod
    def on_grid(self, t: Array, grid: Array) -> Array:
        """Return the log density of every event at every point, (n, G)."""

    @abstractmethod
    def refitted(self, draws: Draws) -> "Shape":
        """Return the shape with its coefficients moved to fit other events."""

    @abstractmethod
    def like(self, background: Draws, rng: np.random.Generator) -> "Shape":
        """Return a shape of events without parameters, whose densities compare with these."""

    @abstractmethod
    def pooled(self, t: Array) -> tuple[Array, Array]:
        """Return the events that the shape can tell apart, and how many each stands for."""

    def leverage(self, point: Array) -> float:
        """Return the variance that local detail of the shape has at one u, over an event's."""
        return 0.0

    @property
    def degree(self) -> int:
        """The degree up to which the shape has followed the noise of the simulation."""
        return 0


def log_mixture(log_signal: Array, log_background: Array | None, fraction: float) -> Array:
    """Return log((1 - b) p_s + b p_b)."""
    if log_background is None:
        return log_signal
    return np.logaddexp(log_signal + np.log1p(-fraction), log_background + np.log(fraction))
