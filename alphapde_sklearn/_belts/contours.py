"""The contours of a belt for each set of observables that events may have."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from .._regressor.fitting.model import Model
from .._shared.inputs.events import Events
from .._shared.runtime.storage import Record
from .._shared.statistics import effective_size
from .._shared.typing import Array, Index, Mask
from .coverage import checked_thresholds
from .held_out import HeldOut
from .ordering import Ordering
from .thresholds import held_out_thresholds, kernel_thresholds

_FEWEST_HELD_OUT = 10
# Where a likelihood costs a sum over every kernel, only so many held-out events are judged for each
# parameter, or the fit would grow as N^2. They leave a contour's coverage a noise of about 0.01.
_ENOUGH_EVENTS, _ENOUGH_OUTSIDE = 5000, 100  # the second: those beyond the contours
_AFFORDABLE = 1.5e4  # ns of `Source.cost` for each held-out event; cheaper sums judge them all


class Contours(Record, stored_as="Contours"):
    """What sets thresholds. A likelihood of fewer observables needs thresholds of its own."""

    level: float
    seed: int
    names: tuple[str, ...]
    held_out: tuple[Array, Array, Array] | None  # X, y and weights; None trusts the kernels

    @cached_property
    def _known(self) -> dict[bytes, tuple[Array, tuple[str, ...]]]:
        return {}

    def thresholds(
        self, ordering: Ordering, grid: Array, observed: Mask
    ) -> tuple[Array, tuple[str, ...]]:
        """Return the thresholds (G,) for events with these columns of X, and their problems."""
        if not observed.any():  # such an event rules nothing out
            return np.full(len(grid), -1.0), ()
        if (key := observed.tobytes()) not in self._known:
            self._known[key] = self._find(ordering, ordering.model.scales.wrap(grid), observed)
        return self._known[key]

    def _find(
        self, ordering: Ordering, grid: Array, observed: Mask
    ) -> tuple[Array, tuple[str, ...]]:
        model = ordering.model
        if self.held_out is None:
            query = model.whiten(np.where(observed, model.territory.mean, np.nan)[None])
            source = replace(model.source, density=next(model.source.density.split(query))[1])
            ordering = replace(ordering, model=replace(model, source=source))
            rng = np.random.default_rng(self.seed)
            return kernel_thresholds(ordering, grid, self.level, rng), ()
        X, y, weights = self.held_out
        needed = observed & np.isfinite(model.territory.std)
        rows: Index = np.flatnonzero(~np.isnan(X[:, needed]).any(1))
        if len(rows) < len(X) and (
            not len(rows) or effective_size(weights[rows]) < _FEWEST_HELD_OUT
        ):
            raise ValueError(
                f"Only {len(rows)} held-out event(s) have all of the columns "
                f"{np.flatnonzero(observed).tolist()}, which is too few to set their contours. "
                "Simulate more such events, or pass calibrate=False."
            )
        rows = self._affordable(model, rows, weights[rows])
        X, weights = np.where(observed, X[rows], np.nan), weights[rows] / weights[rows].sum()
        events = Events(X, y[rows], weights, rows, model.flat, self.names, (), {})
        held_out = HeldOut.of(ordering, events)
        thresholds = held_out_thresholds(held_out, grid, self.level)
        return checked_thresholds(held_out, grid, thresholds, self.level)

    def _affordable(self, model: Model, rows: Index, weights: Array) -> Index:
        """Return a random share of the held-out rows, whose cost grows only as their number."""
        enough = max(_ENOUGH_EVENTS * len(self.names), _ENOUGH_OUTSIDE / (1 - self.level))
        needed = enough / effective_size(weights)
        if needed >= 1:
            return rows
        share = max(needed, _AFFORDABLE / model.source.cost(len(rows)))
        return rows[np.random.default_rng(self.seed).random(len(rows)) < share]
