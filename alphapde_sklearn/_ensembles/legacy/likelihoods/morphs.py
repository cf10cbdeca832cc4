"""The likelihood's shapes between and beyond their variations."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.special import logsumexp

from ...._shared.runtime.storage import Record
from ...._shared.typing import Array, Index
from ..shapes.shape import Shape
from ..shapes.terms import Clipped, Curve

_STEPS = 3
# Beyond the simulated range a shape may turn back, so moves past this |u| end within that margin.
_EDGE, _MARGIN = 1.05, 0.1
_ONE_SIDED = 0.25  # both sides move the estimate the same way, the lesser by this much of the other


def forms_of(sides: Array) -> Array:
    """Return each variation's part in its nuisance, and in that one's square, (2, S)."""
    return np.where(sides == 0, [[1.0], [0.0]], [sides / 2, np.full(len(sides), 0.5)])


def strengths_of(nuisances: Array, forms: Array) -> Array:
    """Return how strongly the variations act, by the parabola that format 2 was fitted with."""
    square = np.where(np.abs(nuisances) < 1, nuisances**2, 2 * np.abs(nuisances) - 1)
    return forms[0] * nuisances + forms[1] * square


class Morphs(Record, stored_as="Morphs"):
    """S variations of M sources, and the B parts of the background.

    A variation moves the point at which the signal's shape is asked, and changes the shapes'
    coefficients. Both are quadratic in a two-sided nuisance from -1 to 1, and linear elsewhere.
    """

    names: tuple[str, ...]  # of the sources
    sources: Index  # (S,): which one each variation belongs to
    sides: Array  # (S,): -1 or 1, or 0 if it is mirrored
    warps: tuple[Curve, ...]  # functions of the middle of the move
    shifts: tuple[Curve, ...]  # the warps without the changes of shape, by their starts
    ranges: Array  # (S, 2, k): where each warp was simulated; it is constant beyond
    signal: Array  # (S, ...): the changes of its coefficients
    parts: tuple[Shape, ...]
    shares: Array  # (B,): the parts' nominal shares of the background
    backgrounds: tuple[Array, ...]  # for each part (S, ...), like `signal`
    tilts: Curve  # the mean score of each variation's change of shape, and of each part's share
    problems: tuple[str, ...] = ()

    def forms_at(self, u: Array) -> Array:
        """Return how the variations follow their nuisances in a fit near one point, (2, S).

        Two sides that move the estimate the same way there would have no slope between them, and
        so add no error. The larger is mirrored instead.
        """
        forms, shifts = forms_of(self.sides), self._shifts(u[None])[:, 0]
        for i in np.flatnonzero(self.sides < 0):
            down, up = shifts[i : i + 2]
            if down @ up > _ONE_SIDED * max(down @ down, up @ up):
                forms[:, i : i + 2] = [(0, 1) if up @ up > down @ down else (-1, 0), (0, 0)]
        return forms

    def moved(self, u: Array, strengths: Array) -> Array:
        """Return where the variations move points u, (G, k)."""
        u = _carried(self._warps, u, strengths)
        inside = u.clip(-_EDGE, _EDGE)
        return inside + _MARGIN * np.tanh((u - inside) / _MARGIN)

    @cached_property
    def _warps(self) -> Clipped:
        return Clipped(self.warps, self.ranges)

    @cached_property
    def _shifts(self) -> Clipped:
        return Clipped(self.shifts, self.ranges)

    def log_parts(self, t: Array, strengths: Array, k: int) -> list[Array]:
        """Return each part's log density, (n, G), or (n, 1) if nothing varies it."""
        return [
            part.on_grid(t, np.zeros((len(strengths), k)), np.tensordot(strengths, changes, 1))
            if changes.any() and strengths.any()
            else part.on_grid(t, np.zeros((1, k)))
            for part, changes in zip(self.parts, self.backgrounds, strict=True)
        ]


def _carried(warps: Clipped, u: Array, strengths: Array) -> Array:
    """Return where points u flow in unit time, at the sum of strengths times warps.

    Mirrored or repeated, a flow follows a response that curves, which a single step would not.
    """

    def step(points: Array) -> Array:
        return np.einsum("sgk,gs->gk", warps(points), strengths) / _STEPS

    for _ in range(_STEPS):
        u = u + step(u + step(u) / 2)
    return u


def log_correction(whole: Shape, parts: Sequence[Shape], shares: Array, t: Array) -> Array:
    """Return what makes the parts add up to the whole background, which the closure has tested."""
    if len(parts) < 2:
        return np.zeros(len(t))
    return whole.at_origin(t) - logsumexp([part.at_origin(t) for part in parts], 0, shares[:, None])
