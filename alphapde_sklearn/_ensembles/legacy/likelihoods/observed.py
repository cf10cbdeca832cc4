"""What an ensemble's likelihood is made of."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...._densities.sums.tiles import CACHE_TILE, blocks
from ...._shared.runtime.storage import Record
from ...._shared.typing import Array

# Takes parameters (G, k), the variations' strengths (G, S) and fractions (G, B). Returns the log
# densities of signal and each background, (m, G) or (m, 1), and what to add so that mean scores
# vanish, (G,).
Variations = Callable[[Array, Array, Array], tuple[list[Array], Array]]


class Observed(NamedTuple):
    """An ensemble as m terms: events, or cells with the number of events in each."""

    counts: Array  # (m,)
    log_signal: Callable[[Array], Array]  # log p_s at parameters (G, k), (m, G)
    log_background: Array | None  # log p_b, (m,)
    # The true variance over the likelihood's, with and without the simulation's own: (2, 1), or for
    # each parameter and then b. It takes the number of events, the parameters (k,), b, and the
    # precision of b's prior.
    inflation: Callable[[int, Array, float, float], Array] = lambda *_: np.ones((2, 1))
    # What to add to the slope in b, at parameters (G, k), so that its mean vanishes.
    tilt: Callable[[Array], Array] | None = None
    guesses: Array | None = None  # (m, k): where peaks too narrow for any grid may lie
    summaries: Array | None = None  # (folds, n, k), if the likelihood rests on them
    variations: Variations | None = None

    def terms(
        self, grid: Array, strengths: Array, fractions: Array, nominal: float
    ) -> tuple[Array, Array]:
        """Return each term's log likelihood at G points, and what to add to their sum, (G,)."""
        if self.variations is not None:
            densities, extra = self.variations(grid, strengths, fractions)
        else:
            densities, extra = [self.log_signal(grid)], np.zeros(len(grid))
            if self.log_background is not None:
                densities.append(self.log_background[:, None])
                fractions = fractions.sum(1, keepdims=True)
        if len(densities) == 1:
            return densities[0], extra
        total = fractions.sum(1)
        if self.tilt is not None:
            extra = extra + self.tilt(grid) * (total - nominal)
        level = functools.reduce(np.maximum, densities)
        shares = np.vstack([1 - total, fractions.T]).clip(1e-300)
        mixed = sum(
            share * np.exp(each - level) for share, each in zip(shares, densities, strict=True)
        )
        return np.log(mixed) + level, extra

    def log_likelihood(self, grid: Array, fractions: Array) -> Array:
        """Return sum_i log((1 - b) p_s(x_i | alpha) + b p_b(x_i)), (G, B)."""
        result = np.empty((len(grid), len(fractions)))
        for part in blocks(len(grid), max(16 * CACHE_TILE / len(self.counts), 64)):
            signal = self.log_signal(grid[part])
            if self.log_background is None:
                result[part] = (self.counts @ signal)[:, None]
                continue
            level = np.maximum(signal, self.log_background[:, None])
            signal = np.exp(signal - level)
            background = np.exp(self.log_background[:, None] - level) - signal
            result[part] = (self.counts @ level)[:, None]
            for few in blocks(len(fractions), CACHE_TILE / signal.size):
                mixed = fractions[few, None, None] * background + signal
                result[part, few] += (self.counts @ np.log(mixed, out=mixed)).T
        return result


class Likelihood(Record, ABC, stored_as="Likelihood"):
    """The densities of signal and background events."""

    @abstractmethod
    def observe(self, X: Array) -> Observed:
        """Return the terms of an ensemble."""

    def problems(self, names: tuple[str, ...], ends: Array | None = None) -> tuple[str, ...]:
        """Return what is known to be wrong, anywhere or between some ends (2, k)."""
        return ()


class Silent(Likelihood, stored_as="Silent"):
    """The likelihood of events with nothing observed, which leaves every prior as it is."""

    def observe(self, X: Array) -> Observed:
        return Observed(np.ones(1), lambda grid: np.zeros((1, len(grid))), None)
