"""Write incomplete events as complete ones, without guessing a value or losing one."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ..._inputs.variations import Simulation
from ..._runtime.storage import Record
from ..._typing import Array, Index, Mask

# The quantile that stands in a gap. Amid real values, a shape would confuse the two.
_EDGE = 0.01


class Coding(Record):
    """The columns that were simulated, with a placeholder in each gap, then flags of the gaps."""

    columns: Index
    placeholders: Array
    flagged: Index  # which of those columns have gaps

    @classmethod
    def of(cls, simulation: Simulation, lacking: Mask | bool) -> "Coding | None":
        """Return the coding of a simulation, or None if it is complete and nothing is `lacking`."""
        gaps = lacking | np.any([np.isnan(X).any(0) for X in _tables(simulation)], axis=0)
        if not gaps.any():
            return None
        X = simulation.events.X
        columns = np.flatnonzero(~np.isnan(X).all(0))
        if not len(columns):
            raise ValueError("Every value of X is missing. Pass the simulated observables.")
        placeholders = np.nanquantile(X[:, columns], _EDGE, axis=0, method="lower")
        return cls(columns, placeholders, np.flatnonzero(gaps[columns]))

    def __call__(self, X: Array) -> Array:
        missing = np.isnan(X := X[:, self.columns])
        return np.hstack([np.where(missing, self.placeholders, X), missing[:, self.flagged]])

    def applied(self, simulation: Simulation) -> Simulation:
        def coded(samples: dict[str, Any]) -> dict[str, Any]:
            return {name: (self(X), *rest) for name, (X, *rest) in samples.items()}

        events, backgrounds, fractions, sources = simulation
        sources = {
            name: [v._replace(X=self(v.X), backgrounds=coded(v.backgrounds)) for v in sides]
            for name, sides in sources.items()
        }
        return Simulation(replace(events, X=self(events.X)), coded(backgrounds), fractions, sources)

    def places(self, column: int) -> Index:
        """Return where a column and its flag stand once coded, as far as they exist."""
        own = np.flatnonzero(self.columns == column)
        return np.r_[own, len(self.columns) + np.flatnonzero(np.isin(self.flagged, own))]


def _tables(simulation: Simulation) -> Iterator[Array]:
    yield simulation.events.X
    yield from (X for X, _ in simulation.backgrounds.values())
    for varied in (varied for sides in simulation.sources.values() for varied in sides):
        yield varied.X
        yield from (X for X, *_ in varied.backgrounds.values())
