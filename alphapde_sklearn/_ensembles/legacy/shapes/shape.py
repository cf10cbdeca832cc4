"""What a family of distributions must offer to serve as an ensemble's likelihood."""

from abc import ABC, abstractmethod

import numpy as np

from ...._shared.runtime.storage import Record
from ...._shared.typing import Array
from .terms import LegendreTerms


class Shape(Record, ABC, stored_as="Shape"):
    """p(t | u), the density of the statistics t at the stretched parameters u."""

    coefficients: Array
    terms: LegendreTerms

    @abstractmethod
    def on_grid(self, t: Array, grid: Array, changes: Array | None = None) -> Array:
        """Return the log density of every event at every point, (n, G).

        Each point may have its own `changes` to the coefficients.
        """

    @abstractmethod
    def pooled(self, t: Array) -> tuple[Array, Array]:
        """Return the events that the shape can tell apart, and how many each stands for."""

    def at_origin(self, t: Array) -> Array:
        """Return the log density at u = 0, where a background's shape is asked, (n,)."""
        return self.on_grid(t, np.zeros((1, self.terms.degrees.shape[1])))[:, 0]

    def leverage(self, point: Array) -> float:
        """Return the variance that local detail of the shape has at one u, over an event's."""
        return 0.0
