"""Test events to draw ensembles from, at any value of the nuisances."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._inputs.variations import Backgrounds, Varied
from .._typing import Array, Index
from .nuisances.morphs import strengths_of


class Pool(NamedTuple):
    """Events, and how each of S variations changes them and their weights."""

    X: Array
    shifts: Sequence[Array | None]
    reweightings: Array  # (S, n), relative

    @classmethod
    def of(cls, X: Array, varied: list[tuple[Array, Array]]) -> "Pool":
        shifts = [
            None if np.array_equal(X, other, equal_nan=True) else np.nan_to_num(other - X)
            for other, _ in varied
        ]
        return cls(X, shifts, np.reshape([w / w.mean() - 1 for _, w in varied], (-1, len(X))))

    def draw(self, size: int, again: bool, strengths: Array, rng: np.random.Generator) -> Array:
        weights = np.maximum(1 + strengths @ self.reweightings, 1e-12)
        chances = weights / weights.sum() if np.ptp(weights) > 1e-9 else None
        rows = rng.choice(len(self.X), size, again or size > len(self.X), chances)
        each = zip(strengths, self.shifts, strict=True)
        return self.X[rows] + sum(s * shift[rows] for s, shift in each if shift is not None)


class Pools(NamedTuple):
    """A pool of signal for each true value, and one for each background."""

    signals: list[Pool]
    backgrounds: list[Pool]
    sources: Index  # (S,): which source each variation belongs to
    sides: Array

    @classmethod
    def of(
        cls,
        X: Array,
        members: list[Index],
        backgrounds: Backgrounds,
        sources: dict[str, list[Varied]],
    ) -> "Pools":
        varied, owners, sides = [], [], []
        for m, (name, each) in enumerate(sources.items()):
            for one in each:
                if not (one.paired and all(paired for *_, paired in one.backgrounds.values())):
                    raise ValueError(
                        f"systematics[{name!r}] is another sample, which cannot be interpolated. "
                        "Pass these test events shifted or reweighted, or study that sample alone."
                    )
            varied += each
            owners += [m] * len(each)
            sides += [-1.0, 1.0] if len(each) == 2 else [0.0]
        signals = [
            Pool.of(X[rows], [(v.X[rows], v.weights[rows]) for v in varied]) for rows in members
        ]
        others = [
            Pool.of(sample[0], [v.backgrounds.get(key, sample)[:2] for v in varied])
            for key, sample in backgrounds.items()
        ]
        return cls(signals, others, np.array(owners, np.intp), np.array(sides))

    def draw(self, pool: int, counts: Index, again: list[bool], rng: np.random.Generator) -> Array:
        """Return so many events of the signal and of each background, at random nuisances."""
        nuisances = rng.standard_normal(self.sources.max(initial=-1) + 1)
        strengths = strengths_of(nuisances[self.sources], self.sides)
        parts = zip([self.signals[pool], *self.backgrounds], counts, again, strict=True)
        return np.vstack([each.draw(size, repeat, strengths, rng) for each, size, repeat in parts])
