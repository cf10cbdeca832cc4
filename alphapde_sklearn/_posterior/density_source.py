"""What every source does that stands on a kernel density, whatever its prior."""

from dataclasses import dataclass

import numpy as np

from .._kernels.density import Density
from .._typing import Array
from .source import Source


@dataclass(frozen=True, eq=False)
class DensitySource(Source):
    """Posteriors that come from simulated events."""

    density: Density

    def leading_events(self, u: Array, count: int, load: int) -> Array:
        """Return the heaviest events, their weights and the effective number, (n, 3, count)."""
        result = np.empty((len(u), 3, count))
        # No truncation, so that there are enough events to name even where one dominates.
        for rows, index, shares in self.density.event_weights(u, 0.0, 0):
            top = np.argpartition(-shares, count - 1)[:, :count]
            top = np.take_along_axis(top, np.argsort(-np.take_along_axis(shares, top, 1)), 1)
            result[rows, 0], result[rows, 1] = index[top], np.take_along_axis(shares, top, 1)
            result[rows, 2] = 1 / (shares**2).sum(1, keepdims=True)
        return result
