"""How many events of each sample a pseudo-experiment holds. The signal's come first."""

from typing import NamedTuple

import numpy as np

from ...._shared.inputs.priors import fraction_at
from ...._shared.typing import Array, Index
from ...likelihood.counting.yields import Yields
from ...likelihood.model import ChannelModel

_MOST_TRIES = 10_000  # enough for six fractions that are each flat from 0 to 1


class FixedTotal(NamedTuple):
    """A multinomial share of a given total, at fractions drawn from their priors."""

    model: ChannelModel
    n_events: int

    def typical(self, alpha: Array) -> Array:
        # Medians that add up to about one or more are scaled down, to leave some signal.
        b = self.model.medians / max(1.1 * float(self.model.medians.sum()), 1.0)
        return self.n_events * np.r_[1 - b.sum(), b]

    def shares(self, rng: np.random.Generator) -> Array:
        """Draw the backgrounds' shares. Their priors are cut where they add up to one."""
        for _ in range(_MOST_TRIES):
            b = np.clip([fraction_at(f, rng.random()) for f in self.model.fractions.values()], 0, 1)
            if b.sum() <= 1:
                return b
        raise ValueError(
            "The background fractions nearly always add up to over 1. Narrow their priors."
        )

    def draw(self, alpha: Array, rates: Array, rng: np.random.Generator) -> Index:
        # The last entry gets the remainder, which is the signal's share.
        return np.roll(rng.multinomial(self.n_events, np.r_[self.shares(rng), 0]), 1)


class PoissonCounts(NamedTuple):
    """Independent counts, at yields drawn from their priors. Their mu is a number."""

    yields: Yields

    def typical(self, alpha: Array) -> Array:
        medians = np.array([list(self.yields.references.values())])
        return self.yields.expected(self.yields.nominal(alpha[None]), medians)[0]

    def draw(self, alpha: Array, rates: Array, rng: np.random.Generator) -> Index:
        drawn = [max(fraction_at(prior, rng.random()), 0) for prior in self.yields.priors.values()]
        varied = self.yields.nominal(alpha[None]) * rates
        return rng.poisson(self.yields.expected(varied, np.array([drawn]))[0])
