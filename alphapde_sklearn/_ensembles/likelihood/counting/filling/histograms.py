"""Each sample's share of each cell, with its noise, and how the variations change it."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_matrix

from ....._shared.typing import Array, Index, Mask
from .changes import Locate, Morph, ShapeResponse
from .noise import one_more_event, typical_weights
from .samples import Described, Source

# Simulated background events that a cell needs, effectively. Its count is then known to 25%, which
# is allowed for; with fewer, cells would be chosen for their downward fluctuations.
_VOUCHING = 16


@dataclass(frozen=True, eq=False)
class Histograms:
    """Those of S samples in C cells, with V variations."""

    shares: Array  # (S, C)
    noise: Array  # (S, C): their variances, from the finite simulation
    changes: Array  # (V, S, C): zero where a morph stands for them
    # (V, S, C): the noise if a variation's own events replaced the nominal ones, or else zero.
    other_noise: Array
    morphs: tuple[Morph, ...] = ()

    @classmethod
    def one_cell(cls, n_samples: int, n_variations: int) -> "Histograms":
        ones, none = np.ones((n_samples, 1)), np.zeros((n_variations, n_samples, 1))
        return cls(ones, 0 * ones, none, none)

    @classmethod
    def nominal(
        cls, samples: list[Described], yields: Array, locate: Locate, size: int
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
            least = one_more_event(typical, shares[s])
            noise[s] = np.where(thin, noise[s] + added * typical**2, np.maximum(noise[s], least))
            shares[s] += added * typical
        shares /= shares.sum(1, keepdims=True)
        noise *= size > 1  # a lone cell holds exactly the yield
        none = np.zeros((0, *shares.shape))
        return cls(shares, noise, none, none)

    def varied(
        self, sources: list[Source], responses: list[dict[int, ShapeResponse]], locate: Locate
    ) -> "Histograms":
        """Return them with each source's responses, which are by the number of the sample."""
        size, morphs, first = self.shares.shape[1], [], 0
        changes, other_noise = np.zeros((2, sum(map(len, sources)), *self.shares.shape))
        for source, found in zip(sources, responses, strict=True):
            for s, response in found.items():
                if response.is_morphed:
                    roots = np.sqrt((self.shares[s] + response.smoothed[:, 0]).clip(0))
                    morphs.append(Morph(first + len(source) - 1, s, roots))
                else:
                    changes[first : first + len(source), s] = response.smoothed[:, 0]
            for v, side in enumerate(source):
                for s, _, events, _ in (change for change in side if not change.paired):
                    # By the smoothed shares, so that no cell's variance follows its own luck.
                    varied = self.shares[s] + found[s].at(1 if v == len(source) - 1 else -1)
                    typical = typical_weights(locate(events.features), events.weights, size)
                    # A morph's noise is that of its events before they move.
                    held = self.shares[s] if found[s].is_morphed else varied
                    other_noise[first + v, s] = typical * np.maximum(held, typical) * (size > 1)
            first += len(source)
        return Histograms(self.shares, self.noise, changes, other_noise, tuple(morphs))

    def variances(self, yields: Array) -> Array:
        """Return those of the counts (C,), by chance and by the simulation's noise."""
        variances = yields @ self.shares + yields**2 @ self.noise
        return variances + 1e-12 * variances.sum()

    def noise_added_at(self, strengths: Array) -> Array:
        """Return the noise (S, C) that other samples add, if they act with some strengths (V,).

        Other samples O_v make the shares (1 - sum s_v) N + sum s_v O_v, with independent terms.
        Smoothing leans on the nominal events N at any strength, so their own noise is the least.
        The likelihood has that already, as a fixed fraction of the changed shares.
        """
        acting = strengths[:, None] * self.other_noise.any(2)  # (V, S)
        of_nominal = (1 - acting.sum(0)[:, None]) ** 2 * self.noise
        of_others = np.tensordot(strengths**2, self.other_noise, 1)
        change = np.einsum("vs,vsc->sc", acting, self.changes)
        relative = np.divide(change, self.shares, out=0 * change, where=self.shares > 0)
        return (of_nominal + of_others - self.noise * (1 + relative).clip(0) ** 2).clip(0)

    def scaled(self, factors: Array | float, of_noise: Array | float) -> "Histograms":
        """Return them with the shares times some factors (S, C), and the noise times others."""
        each = np.broadcast_to(factors, self.shares.shape)
        return Histograms(
            self.shares * factors,
            self.noise * of_noise,
            self.changes * factors,
            self.other_noise * of_noise,
            tuple(Morph(v, s, roots * np.sqrt(each[s])) for v, s, roots in self.morphs),
        )

    def reordered(self, samples: Index, variations: Index) -> "Histograms":
        """Return them with the samples and the variations in other orders."""
        new_samples, new_variations = np.argsort(samples), np.argsort(variations)
        return Histograms(
            self.shares[samples],
            self.noise[samples],
            self.changes[variations][:, samples],
            self.other_noise[variations][:, samples],
            tuple(Morph(new_variations[v], new_samples[s], each) for v, s, each in self.morphs),
        )


def is_vouched(background: Array, variance: Array, fewest: float = _VOUCHING) -> Mask:
    """Return whether cells hold enough simulated background."""
    return np.asarray((background > 0) & (background**2 >= fewest * variance))


def sums_in(events: Described, cells: Index, size: int) -> Array:
    """Return a sample's share of each cell and its variance, (2, C), given each event's cell.

    Cells get independent factors, so each needs its Poisson variance. Multinomial ones would leave
    the ratio of two large cells too sure.
    """
    table = csr_matrix((events.weights, (events.groups, cells)), (events.groups.max() + 1, size))
    variances = np.ravel(table.power(2).sum(0))
    if events.squares is not None:
        variances = np.maximum(variances, np.bincount(cells, events.squares, size))
    return np.array([np.ravel(table.sum(0)), variances])
