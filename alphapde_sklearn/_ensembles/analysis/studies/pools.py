"""Test events to draw ensembles from, at any value of the nuisances."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...._shared.statistics import systematic_draws
from ...._shared.typing import Array, Index
from ...._shared.warnings import warn
from ...templates.responses import Responses
from ...variations import Backgrounds, Varied, same_events


class EventPool(NamedTuple):
    """Events, and how each of S variations changes them and their weights."""

    X: Array
    weights: Array  # their mean is one
    shifts: Sequence[Array | None]
    reweightings: Array  # (S, n)

    @classmethod
    def of(cls, X: Array, weights: Array, varied: list[tuple[Array, Array]]) -> "EventPool":
        shifts = [
            None if np.array_equal(X, other, equal_nan=True) else np.nan_to_num(other - X)
            for other, _ in varied
        ]
        weights = weights / weights.mean()
        changes = np.reshape([w / w.mean() - weights for _, w in varied], (-1, len(X)))
        return cls(X, weights, shifts, changes)

    def draw(self, size: int, again: bool, strengths: Array, rng: np.random.Generator) -> Array:
        weights = np.maximum(self.weights + strengths @ self.reweightings, 1e-12)
        chances = weights / weights.sum() if np.ptp(weights) > 1e-9 else None
        again = again or size > len(self.X)
        if again or chances is None or not size:
            rows = rng.choice(len(self.X), size, again, chances)
        else:  # drawn one by one, the heavy events would run out, and their weights count for less
            order = rng.permutation(len(self.X))
            rows = order[systematic_draws(chances[order], size, rng)]
        each = zip(strengths, self.shifts, strict=True)
        return self.X[rows] + sum(s * shift[rows] for s, shift in each if shift is not None)


class Pools(NamedTuple):
    """A pool of signal for each true value, and one for each background."""

    signals: list[EventPool]
    backgrounds: list[EventPool]
    names: tuple[str, ...]  # of the sources
    responses: Responses
    log_rates: Array  # (P, V, 1 + B): of each variation on each sample, at each true value

    @classmethod
    def of(
        cls,
        X: Array,
        weights: Array,
        members: list[Index],
        backgrounds: Backgrounds,
        sources: dict[str, list[Varied]],
        log_rates: Array,
    ) -> "Pools":
        """Return the pools, given the variations' rates (V, 1 + B) over all of them."""
        varied = [one for each in sources.values() for one in each]
        for name, each in sources.items():
            for one in each:
                paired = one.paired and all(same_events(one.X[rows], X[rows]) for rows in members)
                if not (paired and all(same for *_, same in one.backgrounds.values())):
                    raise ValueError(
                        f"systematics[{name!r}] is another sample, which cannot be interpolated. "
                        "Pass these test events shifted or reweighted, or study that sample alone."
                    )
            pairs = [(one.X, X) for one in each]
            pairs += [
                (v[0], backgrounds[key][0]) for one in each for key, v in one.backgrounds.items()
            ]
            if any((np.isnan(one) != np.isnan(other)).any() for one, other in pairs):
                warn(
                    f"systematics[{name!r}] changes which values are missing. The experiments keep "
                    "the nominal gaps, so their pulls may be too narrow. Study its samples alone."
                )
        signals = [
            EventPool.of(X[rows], weights[rows], [(v.X[rows], v.weights[rows]) for v in varied])
            for rows in members
        ]
        others = [
            EventPool.of(*sample, [v.backgrounds.get(key, sample)[:2] for v in varied])
            for key, sample in backgrounds.items()
        ]
        rates = np.tile(log_rates, (len(members), 1, 1))
        for of_pool, rows in zip(rates, members, strict=True):
            of_pool[:, 0] += np.log([v.weights[rows].sum() / weights[rows].sum() for v in varied])
        responses = Responses.of([len(each) for each in sources.values()])
        return cls(signals, others, tuple(sources), responses, rates)

    def effects(self, pool: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Draw the sources, and return the variations' strengths and the factors on the yields."""
        nuisances = rng.standard_normal((1, len(self.names)))
        log_factors, _ = self.responses.rates(self.log_rates[[pool]]).log_factors(nuisances)
        return self.responses.strengths(nuisances[0]), np.exp(log_factors[0].sum(0))

    def draw(
        self,
        pool: int,
        counts: Index,
        again: list[bool],
        strengths: Array,
        rng: np.random.Generator,
    ) -> Array:
        """Return so many events of the signal and of each background."""
        parts = zip([self.signals[pool], *self.backgrounds], counts, again, strict=True)
        return np.vstack([each.draw(size, repeat, strengths, rng) for each, size, repeat in parts])
