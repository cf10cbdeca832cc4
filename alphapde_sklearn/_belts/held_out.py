"""The events that set and test a belt's contours, with what every step needs to know of them."""

from dataclasses import dataclass

from .._shared.inputs.events import Events
from .._shared.typing import Array, Index
from .ordering import Ordering


@dataclass(frozen=True, eq=False)
class HeldOut:
    """Events that the kernels have not seen. Each array has one row for each event."""

    ordering: Ordering
    events: Events
    u: Array  # their queries
    best: Array  # what the ordering subtracts from their log likelihoods
    at_truth: Array  # their statistic at the parameters that they were simulated with

    @classmethod
    def of(cls, ordering: Ordering, events: Events) -> "HeldOut":
        u = ordering.model.whiten(events.X)
        best = ordering.best(u)
        return cls(ordering, events, u, best, ordering.at(u, events.y, best))

    def at(self, rows: Index, y: Array) -> Array:
        """Return the statistic of event `rows[i]` at y[i], (n,)."""
        return self.ordering.at(self.u[rows], y, self.best[rows])

    def on_grid(self, rows: slice, points: Array) -> Array:
        """Return the statistic of some events at every point, (G, n)."""
        return self.ordering.on_grid(self.u[rows], points, self.best[rows]).T
