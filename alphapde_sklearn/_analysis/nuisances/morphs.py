"""The likelihood's shapes between and beyond their variations."""

from collections.abc import Sequence

import numpy as np
from scipy.special import logsumexp

from ..._runtime.storage import Record
from ..._statistics import distinct_rows
from ..._typing import Array, Index
from ..shapes.shape import Shape
from ..smoothing.terms import Curve


class Morphs(Record):
    """S variations of M sources, and the B parts of the background.

    A variation moves the point at which the signal's shape is asked, and changes the shapes'
    coefficients. Both are quadratic in a two-sided nuisance from -1 to 1, and linear elsewhere.
    """

    names: tuple[str, ...]  # of the sources
    sources: Index  # (S,): which one each variation belongs to
    sides: Array  # (S,): -1 or 1, or 0 if it is mirrored
    warps: tuple[Curve, ...]
    ranges: Array  # (S, 2, k): where each warp was simulated; it is constant beyond
    signal: Array  # (S, ...): the changes of its coefficients
    parts: tuple[Shape, ...]
    shares: Array  # (B,): the parts' nominal shares of the background
    backgrounds: tuple[Array, ...]  # for each part (S, ...), like `signal`
    tilts: Curve  # the mean score of each variation's change of shape, and of each part's share
    problems: tuple[str, ...] = ()

    def strengths(self, nuisances: Array) -> Array:
        """Return how much of each variation applies at some nuisances (G, M), (G, S)."""
        return strengths_of(nuisances[:, self.sources], self.sides)

    def moved(self, u: Array, strengths: Array) -> Array:
        """Return where the variations move points u, (G, k)."""
        first, labels = distinct_rows(u)
        moves = [
            warp(u[first].clip(*ends)) for warp, ends in zip(self.warps, self.ranges, strict=True)
        ]
        return u + np.einsum(
            "sgk,gs->gk", np.reshape(moves, (-1, len(first), u.shape[1]))[:, labels], strengths
        )

    def log_parts(self, t: Array, strengths: Array, k: int) -> list[Array]:
        """Return each part's log density, (n, G), or (n, 1) if nothing varies it."""
        return [
            part.on_grid(t, np.zeros((len(strengths), k)), np.tensordot(strengths, changes, 1))
            if changes.any() and strengths.any()
            else part.on_grid(t, np.zeros((1, k)))
            for part, changes in zip(self.parts, self.backgrounds, strict=True)
        ]


def strengths_of(nuisances: Array, sides: Array) -> Array:
    """Return 1 where a nuisance is at a variation's side, and 0 at the nominal and other side."""
    square = np.where(np.abs(nuisances) < 1, nuisances**2, 2 * np.abs(nuisances) - 1)
    return np.where(sides == 0, nuisances, (sides * nuisances + square) / 2)


def log_correction(whole: Shape, parts: Sequence[Shape], shares: Array, t: Array) -> Array:
    """Return what makes the parts add up to the whole background, which the closure has tested."""
    if len(parts) < 2:
        return np.zeros(len(t))
    origin = np.zeros((len(t), whole.terms.degrees.shape[1]))
    return whole.at(t, origin) - logsumexp(
        [part.at(t, origin) for part in parts], 0, shares[:, None]
    )
