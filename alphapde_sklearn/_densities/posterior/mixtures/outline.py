"""Log densities of mixtures of one parameter, to about six digits and not in far tails.

That is enough to find their shapes, and several times quicker than `Mixtures.logpdf`.
"""

import numpy as np

from ...._shared.typing import Array, Index
from ...kernels.mixtures import Mixtures
from ...sums.tiles import CACHE_TILE, blocks, equal_runs, raise_to
from ...sums.twins import Twin

_LOWEST = -80.0  # below the tallest component, in the log; float32 reaches no further
_SHARPEST = 1e4  # distance over width, beyond which an expanded square cancels too much


class Outline:
    """A product and a float32 exp, or the plain density where the product would cancel."""

    def __init__(self, mixtures: Mixtures) -> None:
        self._mixtures, self._coefficients = mixtures, None
        heights, centres = mixtures.log_heights, mixtures.centres[..., 0]
        tallest = np.arange(len(heights)), heights.argmax(1)
        self._levels, self._origins = heights[tallest][:, None], centres[tallest][:, None]
        sharpness = np.sqrt(0.5) / mixtures.factors[..., 0, 0]
        coefficients = np.empty((len(heights), 3, heights.shape[1]))
        constant, z, square = coefficients.swapaxes(0, 1)
        np.multiply(centres - self._origins, sharpness, out=z)
        if max(z.max(), -z.min()) < _SHARPEST:
            # h - (z - s t)^2 = (h - z^2) + 2 z s t - s^2 t^2
            np.subtract(heights - self._levels, np.square(z, out=square), out=constant)
            z *= 2 * sharpness
            np.multiply(sharpness, -sharpness, out=square)
            self._coefficients = coefficients

    def logpdf(self, rows: Index, points: Array) -> Array:
        """Return the log density of rows (S,), in increasing order, at their points (S, k)."""
        if self._coefficients is None:
            result = np.empty(len(rows))
            owners, positions = equal_runs(rows)
            result[positions] = self._mixtures[owners].logpdf(points[positions])
            return result
        sums = parabola_sums(self._coefficients, rows, points[:, 0] - self._origins[rows, 0])
        return np.log(np.maximum(sums, np.exp(_LOWEST))) + self._levels[rows, 0]


@Twin
def parabola_sums(coefficients: Array, rows: Index, t: Array) -> Array:
    """Return the sums of exp(a + b t + c t^2), in float32, for coefficients (q, 3, m) of rows."""
    (owners, positions), m = equal_runs(rows), coefficients.shape[2]
    t, result = t[positions], np.empty(len(rows))
    powers, sums = np.ones((*t.shape, 3)), np.empty(t.shape)
    powers[..., 1], powers[..., 2] = t, t * t
    for some in blocks(len(owners), CACHE_TILE / (m * t.shape[1])):
        near = coefficients[owners[some]]
        for part in blocks(t.shape[1], CACHE_TILE / (m * len(near))):
            terms = (powers[some, part] @ near).astype(np.float32)
            np.exp(raise_to(terms.reshape(-1, m), _LOWEST), out=terms.reshape(-1, m))
            sums[some, part] = terms.sum(2) if m > 1024 else terms @ np.ones(m, np.float32)
    result[positions] = sums
    return result
