"""Log densities of mixtures to about six digits, and not in far tails: enough to find a shape."""

import numpy as np

from ..._kernels.mixtures import Mixtures
from ..._sums.tiles import CACHE_TILE, blocks
from ..._typing import Array, Index

_LOWEST = -80.0  # below the tallest component, in the log; float32 reaches no further
_SHARPEST = 1e4  # distance over width, beyond which an expanded square cancels too much


class Outline:
    """With one parameter, a product and a float32 exp. With more, the plain density."""

    def __init__(self, mixtures: Mixtures) -> None:
        self._mixtures, self._coefficients = mixtures, None
        if mixtures.offsets.shape[1] > 1:
            return
        heights, centres = mixtures.log_heights, mixtures.centres[..., 0]
        tallest = heights.argmax(1)[:, None]
        self._levels, self._origins = (
            np.take_along_axis(a, tallest, 1) for a in (heights, centres)
        )
        sharpness = np.broadcast_to(np.sqrt(0.5) / mixtures.factors[..., 0, 0], heights.shape)
        z = (centres - self._origins) * sharpness
        if np.abs(z).max() < _SHARPEST:
            constant = heights - self._levels - z * z
            self._coefficients = np.stack([constant, 2 * z * sharpness, -(sharpness**2)], axis=1)

    def logpdf(self, rows: Index, points: Array) -> Array:
        """Return the log density of some rows at their own points (q, S, k), (q, S)."""
        if self._coefficients is None:
            return self._mixtures[rows].logpdf(points)
        t, m = points[..., 0] - self._origins[rows], self._coefficients.shape[2]
        powers, sums = np.stack([np.ones(t.shape), t, t * t], axis=2), np.empty(t.shape)
        for some in blocks(len(rows), CACHE_TILE / (m * t.shape[1])):
            coefficients = self._coefficients[rows[some]]
            for part in blocks(t.shape[1], CACHE_TILE / (m * len(coefficients))):
                terms = (powers[some, part] @ coefficients).astype(np.float32)
                np.exp(np.maximum(terms, _LOWEST, out=terms), out=terms)
                sums[some, part] = terms.sum(2) if m > 1024 else terms @ np.ones(m, np.float32)
        return np.log(sums) + self._levels[rows]
