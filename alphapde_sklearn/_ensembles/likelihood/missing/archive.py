"""Keep the simulation, so that it can be given the gaps of an observed ensemble."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from ...._shared.inputs.events import Events
from ...._shared.inputs.priors import Prior
from ...._shared.runtime.storage import Record
from ...._shared.statistics import totals
from ...._shared.typing import Array, Index, Mask
from ...templates.method import Method
from ...variations import Simulation, Varied
from .rates import MissingRates

_MOST_VALUES, _FEWEST_KEPT = 20_000_000, 20_000
_MOST_LOST = 0.01  # the share of the observed events whose pattern no simulated one can take


class KeptSample(Record, stored_as="KeptSample"):
    """A sample, or how it differs from the nominal one if it has the same events."""

    X: Array | None
    y: Array | None
    weights: Array | None
    paired: bool = False


# Takes a sample's name and what was kept of it, and returns its X, y and weights.
Reader = Callable[[str | None, KeptSample], tuple[Array, Any, Array]]


class Archive(Record, stored_as="Archive"):
    """The samples are by name, and the signal's is None."""

    nominal: dict[Any, KeptSample]
    sources: dict[str, tuple[dict[Any, KeptSample], ...]]
    method: Method
    census: MissingRates | None

    @classmethod
    def of(cls, simulation: Simulation, method: Method) -> "Archive":
        """Keep all of the events, or as many of each sample as fit in `_MOST_VALUES`."""
        events, backgrounds, _, sources = simulation
        moved = sum(not _equal(v.X, events.X) for sides in sources.values() for v in sides)
        most = max(_MOST_VALUES // (events.X.shape[1] * (1 + moved)), _FEWEST_KEPT)
        whole: dict[Any, tuple[Any, ...]] = {None: (events.X, events.y, events.weights)}
        whole |= {name: (X, None, weights) for name, (X, weights) in backgrounds.items()}

        def kept(arrays: tuple[Any, ...], like: tuple[Any, ...] | None = None) -> KeptSample:
            rows: Index | slice = slice(None)
            if len(arrays[0]) > most:  # samples of one length keep the same rows
                rows = np.random.default_rng(0).permutation(len(arrays[0]))[:most]
            X, y, weights = (
                None if array is None or _equal(array, other) else array[rows]
                for array, other in zip(arrays, like or (None,) * 3, strict=True)
            )
            return KeptSample(X, y, weights, like is not None)

        def variation(v: Varied) -> dict[Any, KeptSample]:
            samples: dict[Any, KeptSample] = {}
            samples[None] = kept((v.X, v.y, v.weights), whole[None] if v.paired else None)
            for name, (X, weights, paired) in v.backgrounds.items():
                samples[name] = kept((X, None, weights), whole[name] if paired else None)
            return samples

        return cls(
            {name: kept(arrays) for name, arrays in whole.items()},
            {name: tuple(map(variation, sides)) for name, sides in sources.items()},
            method,
            MissingRates.of(simulation),
        )

    @cached_property
    def calibrations(self) -> dict[tuple[bytes, bytes], Any]:
        """Those that were learnt from it so far, by their patterns of gaps. They are not stored."""
        return {}

    def simulation(self, fractions: dict[str, float | Prior]) -> Simulation:
        """Return the simulation as it was kept."""
        return self._simulation(self._whole, fractions)

    def _whole(self, name: str | None, kept: KeptSample) -> tuple[Array, Any, Array]:
        """Return X, y and the weights of a sample, with the nominal ones where it has none."""
        nominal = self.nominal[name]
        X, y, weights = (
            vars(nominal)[field] if vars(kept)[field] is None else vars(kept)[field]
            for field in ("X", "y", "weights")
        )
        return X, y, weights

    def _simulation(self, read: Reader, fractions: dict[str, float | Prior]) -> Simulation:
        """Return the simulation whose samples are `read` from the kept ones."""

        def varied(samples: dict[Any, KeptSample]) -> Varied:
            others = {
                name: (*read(name, kept)[::2], kept.paired)
                for name, kept in samples.items()
                if name is not None
            }
            return Varied(*read(None, samples[None]), samples[None].paired, others)

        X, y, weights = read(None, self.nominal[None])
        return Simulation(
            Events(X, y, weights, np.arange(len(X)), False, (), (), {}),
            {name: read(name, self.nominal[name])[::2] for name in fractions},
            fractions,
            {name: list(map(varied, sides)) for name, sides in self.sources.items()},
        )

    def hiding(
        self, unsimulated: Mask, patterns: Mask, shares: Array, fractions: dict[str, float | Prior]
    ) -> Simulation:
        """Return the simulation with its `unsimulated` columns seen in these patterns and shares.

        Each event draws a pattern. It is dropped if it lacks a column that this one has.
        """

        def drawn(X: Any, weights: Any, name: str | None) -> tuple[Index, Mask, Array]:
            labels = np.random.default_rng(self.method.seed).choice(len(shares), len(X), p=shares)
            usable = ~(np.isnan(X[:, unsimulated]) & patterns[labels]).any(1)
            mass, left = (totals(labels, np.abs(weights) * m, len(shares)) for m in (1, usable))
            if mass[left == 0].sum() > _MOST_LOST * mass.sum():
                raise ValueError(
                    f"Too few simulated {name or 'signal'} events have all the observables that "
                    "some observed events have. Simulate the gaps as the data have them, or none."
                )
            hidden = np.zeros((usable.sum(), len(unsimulated)), bool)
            hidden[:, unsimulated] = ~patterns[labels[usable]]
            return np.flatnonzero(usable), hidden, mass[labels[usable]] / left[labels[usable]]

        draws = {name: drawn(kept.X, kept.weights, name) for name, kept in self.nominal.items()}

        def with_gaps(name: str | None, kept: KeptSample) -> tuple[Array, Any, Array]:
            X, y, weights = self._whole(name, kept)
            same = kept.paired or kept is self.nominal[name]
            rows, hidden, factors = draws[name] if same else drawn(X, weights, name)
            weights = weights[rows] * factors
            y = None if y is None else y[rows]
            return np.where(hidden, np.nan, X[rows]), y, weights / weights.sum()

        return self._simulation(with_gaps, fractions)


def _equal(one: Array, other: Array | None) -> bool:
    return other is not None and np.array_equal(one, other, equal_nan=True)
