"""How a systematic source acts at any value t of its nuisance, from its variations at -1 and 1.

Measurements, tests, toys and pseudo-experiments all use these rules. They are HistFactory's
(Cranmer and others 2012), in the forms that pyhf takes by default: `code4p` for shapes, and `code4`
for rates. Beyond one deviation only the nearer side acts, so a response never turns back there.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._shared.typing import Array, Index

_POWERS = np.arange(1, 7)  # of t, in the polynomial that joins a rate's two sides
# The value, slope and curvature of each power at t = 1, and then at t = -1.
_AT_ONE = np.array([np.ones(6), _POWERS, _POWERS * (_POWERS - 1)])
_AT_MINUS_ONE = _AT_ONE * (-1.0) ** (_POWERS - np.arange(3)[:, None])
_JOINING = np.linalg.inv(np.vstack([_AT_ONE, _AT_MINUS_ONE]))
_LEAST_FACTOR = 1e-10  # the polynomial dips below zero for rates beyond about 30


class Rates(NamedTuple):
    """The factors of M sources on S yields, at one alpha or at each of G.

    f(t) = up^t above 1,   down^-t below -1,   and between them 1 + sum_i a_i t^i

    The six coefficients make f and its first two derivatives continuous.
    """

    log_down: Array  # (G or 1, M, S)
    log_up: Array
    coefficients: Array  # (6, G or 1, M, S)

    @classmethod
    def of(cls, log_down: Array, log_up: Array) -> "Rates":
        down, up = np.exp(log_down), np.exp(log_up)
        at_one = [up - 1, up * log_up, up * log_up**2]
        at_minus_one = [down - 1, -down * log_down, down * log_down**2]
        return cls(log_down, log_up, np.tensordot(_JOINING, np.array(at_one + at_minus_one), 1))

    def log_factors(self, nuisances: Array) -> tuple[Array, Array]:
        """Return log f and d log f / dt at nuisances (G, M), each (G, M, S)."""
        t = nuisances[..., None]
        inner = t.clip(-1, 1)
        # Horner's rule, for the polynomial and its derivative together, in place.
        inner, value = np.broadcast_arrays(inner, self.coefficients[-1])
        inner, value, slope = inner.copy(), value.copy(), np.zeros(inner.shape)
        for coefficient in (*self.coefficients[-2::-1], 1.0):
            slope *= inner
            slope += value
            value *= inner
            value += coefficient
        slope = np.where(value > _LEAST_FACTOR, slope, 0)
        value = np.maximum(value, _LEAST_FACTOR)
        outer_slope = np.where(t > 0, self.log_up, -self.log_down)
        between = np.abs(t) < 1
        return (
            np.where(between, np.log(value), outer_slope * t),
            np.where(between, slope / value, outer_slope),
        )


class Responses(NamedTuple):
    """The V variations of M sources. A source has a pair, down and up, or one that is mirrored."""

    owners: Index  # (V,): the source of each variation
    sides: Array  # (V,): -1, 1, or 0 if it is mirrored

    @classmethod
    def of(cls, counts: Sequence[int]) -> "Responses":
        """Return those of sources with so many variations each."""
        sides = [side for count in counts for side in ((0.0,) if count == 1 else (-1.0, 1.0))]
        return cls(np.repeat(np.arange(len(counts)), np.array(counts, np.intp)), np.array(sides))

    def strengths(self, nuisances: Array) -> Array:
        """Return the share of each variation's change that acts at nuisances (..., M), (..., V).

        It is t for a mirrored one. For a pair it is (h(t) -+ t) / 2, where h is |t| beyond one
        deviation, and t^2 (15 - 10 t^2 + 3 t^4) / 8 within.
        """
        t = nuisances[..., self.owners]
        square = np.minimum(t**2, 1)
        h = np.where(square < 1, square * (15 - 10 * square + 3 * square**2) / 8, np.abs(t))
        return np.where(self.sides == 0, t, (h + self.sides * t) / 2)

    def strength_slopes(self, nuisances: Array) -> Array:
        """Return the derivative of each strength in its own source's nuisance, (..., V)."""
        t = nuisances[..., self.owners].clip(-1, 1)
        h_slope = t * (15 - 20 * t**2 + 9 * t**4) / 4
        return np.where(self.sides == 0, 1.0, (h_slope + self.sides) / 2)

    def by_source(self, values: Array) -> Array:
        """Return the sums (G, M, ...) over each source's variations of some values (G, V, ...)."""
        first, last = np.flatnonzero(self.sides <= 0), np.flatnonzero(self.sides >= 0)
        is_pair = (first != last).reshape(-1, *[1] * (values.ndim - 2))
        return np.asarray(values[:, first] + is_pair * values[:, last])

    def ends(self, changes: Array, axis: int = 0) -> tuple[Array, Array]:
        """Return each source's change at t = -1 and at t = 1, from the variations' on an axis."""
        changes = np.moveaxis(changes, axis, -1)
        down = (changes * np.where(self.sides == 0, -1, 1))[..., self.sides <= 0]
        up = changes[..., self.sides >= 0]
        return np.moveaxis(down, -1, axis), np.moveaxis(up, -1, axis)

    def rates(self, log_rates: Array) -> Rates:
        """Return the sources' rates, from the logarithms of their variations', (G or 1, V, S)."""
        return Rates.of(*self.ends(log_rates, axis=1))
