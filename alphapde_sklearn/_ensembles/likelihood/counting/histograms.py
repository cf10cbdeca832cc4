"""Each sample's share of each cell, with its noise, and how the variations change it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...._shared.typing import Array, Index, Mask
from .changes import shape_changes
from .noise import one_more_event, pooled_variances, typical_weights
from .samples import Described, Source

# Simulated background events that a cell needs, effectively. Its count is then known to 20%, which
# is allowed for; with fewer, cells would be chosen for their downward fluctuations.
_VOUCHING = 25


class Histograms(NamedTuple):
    """Those of S samples in C cells."""

    shares: Array  # (S, C)
    noise: Array  # (S, C): their variances, from the finite simulation
    changes: Array  # (V, S, C)

    @classmethod
    def one_cell(cls, n_samples: int, n_variations: int) -> "Histograms":
        ones = np.ones((n_samples, 1))
        return cls(ones, 0 * ones, np.zeros((n_variations, n_samples, 1)))

    @classmethod
    def of(
        cls,
        samples: list[Described],
        sources: list[Source],
        yields: Array,
        locate: Callable[[Array], Index],
        size: int,
    ) -> "Histograms":
        """Fill `size` cells, given each sample's yield and a function from features to cells."""
        places = [locate(events.features) for events in samples]
        each = [sums_in(events, cells, size) for events, cells in zip(samples, places, strict=True)]
        shares, noise = np.stack(each, axis=1)
        shares = shares.clip(0)
        thin = ~is_vouched(yields[1:] @ shares[1:], yields[1:] ** 2 @ noise[1:])
        # In a thin cell, Jeffreys' prior adds half an event, which the backgrounds share.
        added = thin * 0.5 / (len(samples) - 1)
        for s, events in enumerate(samples[1:], 1):
            typical = typical_weights(places[s], events.weights, size)
            noise[s] += np.where(thin, added * typical**2, one_more_event(typical, shares[s]))
            shares[s] += added * typical
        shares /= shares.sum(1, keepdims=True)
        noise *= size > 1  # a lone cell holds exactly the yield
        changes = shape_changes(samples, sources, locate, shares, yields @ shares)
        return cls(shares, noise, changes)


def is_vouched(background: Array, variance: Array) -> Mask:
    """Return whether cells hold enough simulated background."""
    return np.asarray((background > 0) & (background**2 >= _VOUCHING * variance))


def sums_in(events: Described, cells: Index, size: int) -> Array:
    """Return a sample's share of each cell and its variance, (2, C), given each event's cell.

    Cells get independent factors, so each needs its Poisson variance. Multinomial ones would leave
    the ratio of two large cells too sure.
    """
    table = events.table(cells, size)
    variances = np.ravel(table.power(2).sum(0))
    if events.scatter is not None:
        pooled = pooled_variances(cells, events.weights, events.scatter, size)
        variances = np.maximum(variances, pooled)
    return np.array([np.ravel(table.sum(0)), variances])
