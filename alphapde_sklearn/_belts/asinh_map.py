"""Monotone maps under which a column that spans decades becomes an ordinary one."""

import numpy as np

from .._shared.runtime.storage import Record
from .._shared.typing import Array

# A logarithm's origin lies this far beyond the data's end, in distances from there to the median.
_OFFSETS = 4.0 ** np.arange(-6, 2)
_CROWDED = 0.2  # the mean distance in u from an even spread


class AsinhMap(Record, stored_as="Stretch"):
    """(f(x - origin) - shift) / scale for each column, with f = asinh(. / softness) or identity."""

    origin: Array
    softness: Array  # infinite for the identity
    shift: Array
    scale: Array

    @classmethod
    def spanning(cls, ends: Array, origin: Array, softness: Array) -> "AsinhMap":
        """Return the map that takes the ends (2, d) to -1 and 1."""
        low, high = cls(origin, softness, np.zeros(len(origin)), np.ones(len(origin)))(ends)
        return cls(origin, softness, (low + high) / 2, np.where(high > low, (high - low) / 2, 1.0))

    def __call__(self, x: Array) -> Array:
        moved = x - self.origin
        if (curved := np.isfinite(self.softness)).any():
            moved[..., curved] = np.arcsinh(moved[..., curved] / self.softness[curved])
        return (moved - self.shift) / self.scale

    def inverse(self, u: Array) -> Array:
        moved, curved = u * self.scale + self.shift, np.isfinite(self.softness)
        moved[..., curved] = np.sinh(np.clip(moved[..., curved], -200, 200)) * self.softness[curved]
        return moved + self.origin

    def log_jacobian(self, x: Array) -> Array:
        """Return the log of the product of the slopes, (n,)."""
        curved = np.isfinite(self.softness)
        runs = np.hypot((x - self.origin)[:, curved], self.softness[curved])
        return -np.log(runs).sum(1) - np.log(self.scale).sum()


def _candidate_maps(column: Array, ends: Array) -> list[tuple[float, float]]:
    """Return (origin, softness) of the identity, and of logarithms from beyond each end."""
    middle = float(np.median(column))
    offsets = [(end, (end - middle) * offset) for end in ends for offset in _OFFSETS]
    return [(middle, np.inf)] + [(end + gap, abs(gap) / 8) for end, gap in offsets if abs(gap) > 0]


def evenly_spreading(y: Array) -> AsinhMap:
    """Return the map to -1 to 1 that is linear, unless a logarithm spreads y far more evenly."""
    ends, levels = np.array([y.min(0), y.max(0)]), np.linspace(0.01, 0.99, 50)
    chosen = []
    for j, quantiles in enumerate(np.quantile(y, levels, axis=0).T):
        options = _candidate_maps(y[:, j], ends[:, j])
        maps = (AsinhMap.spanning(ends[:, [j]], *np.array(option)[:, None]) for option in options)
        crowding = np.array(
            [np.abs(m(quantiles[:, None])[:, 0] + 1 - 2 * levels).mean() for m in maps]
        )
        chosen.append(options[crowding.argmin() if crowding[0] > crowding.min() + _CROWDED else 0])
    return AsinhMap.spanning(ends, *np.transpose(chosen))
