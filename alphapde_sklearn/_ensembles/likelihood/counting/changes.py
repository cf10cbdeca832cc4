"""How each variation changes the samples' shares of the cells, without what is likely to be noise.

Noise would pass for a shape that the data can rule out, and so constrain the source. Worse, if a
source moves events, both its sides hold minus the nominal sample's own noise, so a fit could pull
it just to undo that. Those sides are therefore split into an odd part, (up - down) / 2, in which
that noise cancels, and an even part, (up + down) / 2. Each is kept only as far as it is clear.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import orth
from scipy.sparse import csr_matrix

from ...._shared.typing import Array, Index
from .samples import Change, Described, Source

_CLEAR = 2.0  # deviations by which a change of shape must exceed what its noise would give

Locate = Callable[[Array], Index]


class _Tables(NamedTuple):
    """A change, as the weight that each independent event adds to each cell."""

    nominal: csr_matrix  # of the nominal events
    others: tuple[csr_matrix, ...] = ()  # of any other samples

    @classmethod
    def of(cls, change: Change, locate: Locate, size: int) -> "_Tables":
        before, after = (e.table(locate(e.features), size) for e in (change.before, change.after))
        return cls(after - before) if change.paired else cls(-before, (after,))

    def mixed(self, own: float, other: "_Tables", theirs: float) -> "_Tables":
        """Return a linear combination of two changes."""
        others = *(own * t for t in self.others), *(theirs * t for t in other.others)
        return _Tables(own * self.nominal + theirs * other.nominal, others)

    def moments(self) -> tuple[Array, Array]:
        """Return the change (C,), and its covariance (C, C)."""
        sums, covariances = zip(*map(_moments, (self.nominal, *self.others)), strict=True)
        return np.sum(sums, axis=0), np.sum(covariances, axis=0)


def shape_changes(
    samples: list[Described], sources: list[Source], locate: Locate, shares: Array, expected: Array
) -> Array:
    """Return the changes (V, S, C) of the shares (S, C), given the expected counts (C,)."""
    size, found = len(expected), [np.zeros((0, *shares.shape))]

    @cache
    def parts_of(s: int, moved: bool) -> _Parts:
        trends = _trends(samples[s], locate(samples[s].features), size, moved)
        return _Parts.of(shares, trends, expected)

    for source in sources:
        changes = np.zeros((len(source), *shares.shape))
        sides = [{change.which: _Tables.of(change, locate, size) for change in s} for s in source]
        for s in {change.which for side in source for change in side}:
            moved = any(change.moves for side in source for change in side if change.which == s)
            parts = parts_of(s, moved)
            having = [v for v, side in enumerate(sides) if s in side]
            if moved and len(having) == 2:
                down, up = (side[s] for side in sides)
                odd, even = (parts.denoised(up.mixed(0.5, down, half)) for half in (-0.5, 0.5))
                changes[:, s] = even - odd, even + odd
            else:
                changes[having, s] = [parts.denoised(sides[v][s]) for v in having]
        found.append(changes)
    return np.concatenate(found)


class _Parts(NamedTuple):
    """Projectors (C, C) on three parts of a change, which is measured in Poisson errors."""

    scale: Array  # (C,): one over those errors
    mimicked: Array  # what looks like a change of the yields
    smooth: Array  # what else lies along the trends, and holds little of the noise
    rest: Array

    @classmethod
    def of(cls, shares: Array, trends: Array, expected: Array) -> "_Parts":
        scale = (expected + 1e-12 * expected.sum()) ** -0.5
        mimicked, both = (_projector(basis * scale) for basis in (shares, np.r_[shares, trends]))
        return cls(scale, mimicked, both - mimicked, np.eye(len(scale)) - both)

    def denoised(self, tables: _Tables) -> Array:
        """Return a change x, (C,). What could mimic a yield stays whole.

        Each other part B x is dropped unless |B x|^2 is above a threshold. The smooth one then
        stays whole, since less of it would make the source look more like a yield. The rest has
        many directions, and is shrunk by 1 - threshold / |B x|^2, as in James and Stein's rule.
        """
        change, covariance = tables.moments()
        change, covariance = change * self.scale, covariance * np.outer(self.scale, self.scale)
        kept, smooth, rest = self.mimicked @ change, self.smooth @ change, self.rest @ change
        if smooth @ smooth > _threshold(self.smooth @ covariance):
            kept += smooth
        if rest @ rest > (threshold := _threshold(self.rest @ covariance)):
            kept += rest * (1 - threshold / (rest @ rest))
        return kept / self.scale


def _threshold(noise: Array) -> float:
    """Return what |B x|^2 must exceed, given B V for the covariance V of x.

    Noise alone gives it the mean tr(B V), and the variance 2 tr(B V B V).
    """
    return float(abs(np.trace(noise)) + _CLEAR * np.sqrt(2 * abs((noise * noise.T).sum())))


def _moments(table: csr_matrix) -> tuple[Array, Array]:
    """Return the sums over independent rows (C,), and their covariance if the total is given.

    For rows x_r with the totals t_r, and the sums a, that is sum_r (x_r - a t_r) (x_r - a t_r)^T.
    An event that a source moves leaves one cell and enters the next, so the two are anticorrelated,
    and a smooth change is known far better than its cells are.
    """
    sums, totals = np.ravel(table.sum(0)), np.ravel(table.sum(1))
    squares, across = (table.T @ table).toarray(), np.outer(sums, table.T @ totals)
    return sums, squares - across - across.T + np.outer(sums, sums) * (totals @ totals)


def _trends(events: Described, cells: Index, size: int, moved: bool) -> Array:
    """Return the changes of a sample's shares, (2 q, C), by weights simple in a feature.

    For `moved` events the ratios are left out. Their wiggles are fitted to the nominal sample's
    noise, which such events do not share, so a change along them would undo it.
    """
    known = np.nan_to_num(events.features[events.n_ratios if moved else 0 :])
    centred = known - known.mean(1, keepdims=True)
    powers = np.vstack([centred, centred**2]) * events.weights
    return np.array([np.bincount(cells, each, size) for each in powers])


def _projector(rows: Array) -> Array:
    basis = orth(rows.T / (np.linalg.norm(rows, axis=1) + 1e-300), rcond=1e-6)
    return basis @ basis.T
